"""The solver of independent areas: one small dense inverse of V_i = G + R_i for each.

Cells without a direct estimate have zero rows and columns in every V^-1.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae.core._compile import stored
from jaxsae.core._draws import Sampler, draw_normal
from jaxsae.core._effects.effects import Effects, covariance_at
from jaxsae.core._linalg import diagonal, diagonal_matrix, invert, outer, row_sums, square_root
from jaxsae.core._solvers.block_derivatives import summed_logdet, weighted_products
from jaxsae.core._solvers.solver import MSE, Moments, ParameterError, Residuals, is_free
from jaxsae.core._targets import CELLS, Target, combine

# The column products take (p + 1) / 2 times the memory of the design matrix.
MAX_SHARED_PRODUCT_COLUMNS = 10


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockSolver:
    """See `Solver`. Subclasses speed up the methods that take G."""

    effects: Effects = field(metadata={"static": True})
    times: Array
    observed: Array
    design: Array  # zero where unobserved
    sampling: Array  # (m, T, T), zero where unobserved
    nugget: Array
    is_costly = False

    @property
    def sampling_variances(self) -> Array:
        return diagonal(self.sampling)

    @property
    def footprint(self) -> int:
        areas, cells, columns = self.design.shape
        return areas * cells * (cells + columns) * 3

    def fingerprint(self, theta: Array) -> Array:
        """G itself."""
        return covariance_at(self.effects, theta, self.times, self.observed.shape[1])

    def resolution(self, theta: Array) -> Array:
        errors = self.sampling_variances + self.nugget
        least = jnp.min(errors, axis=0, where=self.observed > 0, initial=jnp.inf)
        scale = diagonal(self.fingerprint(theta)) + least
        return (self.observed.T @ self.observed > 0) * outer(lax.rsqrt(scale))

    def at(self, theta: Array, added: Array | None = None) -> "BlockFactor":
        G = self.fingerprint(theta)
        return BlockFactor(self, G if added is None else G[None] + diagonal_matrix(added))

    def along(self, theta: Array) -> Callable[[Array], "BlockFactor"]:
        G, tangent = jax.linearize(self.fingerprint, theta)
        return lambda step: BlockFactor(self, G + tangent(step))

    def moments(self, theta: Array, y: Array) -> Moments:
        return self.at(theta).moments(y)

    def second_order(
        self, theta: Array, error: ParameterError, X: Array, Q: Array, target: Target
    ) -> MSE:
        V, slopes = self.at(theta), jax.jacfwd(self.fingerprint)(theta)
        inverse = self.inverse(V.G)
        S = V.synthetic(target, inverse)
        g1, g2 = V.g1(S, target), _g2(S, X, Q)
        limit = self.g3_limit(theta, target)
        g3 = jnp.minimum(_g3(S, inverse, slopes, error.covariance), limit)
        total = g1 + g2 + 2 * g3
        if error.bias is not None:
            # The weights minimise g1, so it changes by S dG S' alone.
            unbiased = total - jnp.clip(sandwich(S, slopes @ error.bias), -limit, limit)
            total = jnp.where(unbiased > 0, unbiased, total)
        parts = MSE(*map(target.added_up, (total, g1, g2, g3)))
        if target.groups is not None:  # areas share the error of the coefficients
            shared = V.coefficient_error(X, Q, target)
            parts = parts._replace(total=parts.total - parts.g2 + shared, g2=shared)
        # Only rounding can take these below zero, and unlike `maximum` this keeps slopes at zero.
        return MSE(*(jnp.where(part < 0, 0, part) for part in parts))

    def g3_limit(self, theta: Array, target: Target) -> Array:
        return unobserved_limit(self, diagonal(self.fingerprint(theta))[None], len(theta), target)

    def draw_effects(self, root: Array, sampler: Sampler, key: Array) -> Array:
        return combine(sampler(key, self.observed.shape), root)

    def draw_departure(self, root: Array, key: Array) -> Array:
        return draw_normal(key, root)

    def sampling_times(self, weights: Array) -> Array:
        return combine(weights, self.sampling)

    def scaled(self, factor: Array) -> Self:
        return replace(self, sampling=factor * self.sampling)

    def with_variances(self, variances: Array) -> Self:
        sampling = diagonal_matrix(jnp.where(self.observed > 0, variances, 0))
        return replace(self, sampling=sampling, nugget=jnp.zeros_like(self.nugget))

    def without(self, area: Array) -> Self:
        stays = jnp.arange(len(self.observed)) != area
        by_area = replace(self, times=None)  # type: ignore[arg-type]
        masked = jax.tree.map(lambda it: it * jnp.expand_dims(stays, range(1, it.ndim)), by_area)
        return replace(masked, times=self.times)

    def with_design(self, design: Array) -> Self:
        return replace(self, design=design * self.observed[..., None])

    def total(self, G: Array) -> Array:
        """V_i, with an identity in place of the unobserved cells."""
        padding = diagonal_matrix(self.nugget + (1 - self.observed))
        return jnp.broadcast_to(G, padding.shape) * outer(self.observed) + (self.sampling + padding)

    def inverted(self, G: Array) -> tuple[Array, Array]:
        inverse, logdets = invert(self.total(G))
        return inverse * outer(self.observed), logdets

    def inverse(self, G: Array) -> Array:
        return self.inverted(G)[0]

    def solve(self, G: Array, y: Array) -> Array:
        return jnp.einsum("ist,it->is", self.inverse(G), y)

    def products(self, G: Array, y: Array) -> Moments:
        inverse, logdets = self.inverted(G)
        inverse = stored(jnp.moveaxis(inverse, 0, -1))
        fixed_part = jnp.moveaxis(self.total(jnp.zeros_like(G)), 0, -1)
        logdet = summed_logdet(G, fixed_part, inverse, lax.stop_gradient(logdets.sum()))
        return split(logdet, weighted_products(G, fixed_part, inverse, stored(self.columns(y))))

    def columns(self, y: Array) -> Array:
        """X and y side by side, (T, p + 1, m)."""
        return jnp.concatenate([self.design, y[..., None]], axis=-1).transpose(1, 2, 0)


def unobserved_limit(solver: BlockSolver, effects: Array, parameters: int, target: Target) -> Array:
    """g3 is linear in the error of theta. For a cell without an estimate, the predictor can be
    steep where the likelihood is flat, and g3 then exceeds all that the effect can vary by.

    `effects` are their variances, (m, T) or (1, T).
    """
    observed, counts = solver.observed, solver.observed.sum(0)
    if len(counts) == 1:
        return jnp.array(jnp.inf)
    totals = ((effects + solver.sampling_variances) * observed).sum(0)
    mean = jnp.where(counts > 0, totals / jnp.maximum(counts, 1), totals.sum() / counts.sum())
    # Room for an ordinary g3, which is positive even where the effects have no variance.
    deviations = jnp.sqrt(effects / 2 + mean[None] * 2 * parameters / observed.any(1).sum())
    sizes = None if target.weights is None else jnp.abs(target.weights)
    limit = combine(jnp.broadcast_to(deviations, observed.shape), sizes) ** 2
    return jnp.where(combine(1 - observed, sizes) > 0, limit, jnp.inf)


def split(logdet: Array, products: Array) -> Moments:
    return Moments(logdet, products[:-1, :-1], products[:-1, -1], products[-1, -1])


class BlockFactor(NamedTuple):
    """See `Factored`. G is (T, T); with one cell an area it may be each area's own, (m, 1, 1)."""

    solver: BlockSolver
    G: Array

    def moments(self, y: Array) -> Moments:
        return self.solver.products(self.G, y)

    def solve(self, y: Array) -> Array:
        return self.solver.solve(self.G, y)

    def effects_given(self, y: Array) -> Array:
        solved = self.solve(y)
        return combine(solved, self.G.mT) + self.solver.nugget * solved

    def variances(self) -> Array:
        return diagonal(jnp.broadcast_to(self.G, self.solver.sampling.shape) + self.solver.sampling)

    def synthetic(self, target: Target, inverse: Array | None = None) -> Array:
        """The target's combinations of each area's rows of S.

        In an observed row S equals R V^-1, which stays exact when R is tiny beside G.
        """
        solver, G = self
        inverse = solver.inverse(G) if inverse is None else inverse
        weights = jnp.einsum("st,itu->isu", G, inverse) if G.ndim == 2 else G * inverse
        unobserved = jnp.eye(G.shape[-1])[None] - weights
        rows = jnp.where(solver.observed[..., None] > 0, solver.sampling @ inverse, unobserved)
        return rows if target.weights is None else _stacked(target.weights) @ rows

    def g1(self, S: Array, target: Target) -> Array:
        """The variance of S u - (I - S) e: a sum of two terms that cannot be negative."""
        own = _stacked(jnp.eye(S.shape[-1]) if target.weights is None else target.weights)
        return sandwich(S, self.G) + sandwich(own - S, self.solver.sampling)

    def known_error(self, target: Target) -> Array:
        return target.added_up(self.g1(self.synthetic(target), target))

    def coefficient_error(self, X: Array, Q: Array, target: Target) -> Array:
        S = self.synthetic(target)
        return _g2(S, X, Q) if target.groups is None else sandwich(target.added_up(S @ X), Q)

    def lost_variance(self, X: Array, Q: Array) -> Array:
        own = X - self.synthetic(CELLS) @ X
        return self.known_error(CELLS) - sandwich(X, Q) + sandwich(own, Q)

    def residuals(self, y: Array, Q: Array) -> Residuals:
        inverse, X = self.solver.inverse(self.G), self.solver.design
        solved, scores = inverse @ X, self.solve(y)
        spread = _times(solved, Q)
        P = inverse - (spread[:, :, None] * solved[:, None]).sum(-1)
        free = is_free(diagonal(P), diagonal(inverse))
        effects = combine(scores, self.G), (_times(P, self.G) * _stacked(self.G)).sum(1)
        shrinkage = diagonal(self.synthetic(CELLS, inverse))
        return Residuals(
            scores, diagonal(P), diagonal(inverse), *effects, (spread * X).sum(-1), shrinkage, free
        )

    def is_valid(self) -> Array:
        root, scale = square_root(self.G), outer(jnp.sqrt(diagonal(self.G)))
        return jnp.allclose(root @ root.mT, self.G, atol=1e-6 * scale)

    def roots(self) -> tuple[Array, Array, Array]:
        solver, G = self
        return square_root(solver.total(G)), square_root(G), square_root(solver.sampling)


def _stacked(matrices: Array) -> Array:
    return matrices if matrices.ndim == 3 else matrices[None]


def _times(rows: Array, matrices: Array) -> Array:
    """Each area's rows times one matrix, or its own."""
    return jnp.tensordot(rows, matrices, 1) if matrices.ndim == 2 else rows @ matrices


def sandwich(rows: Array, middle: Array) -> Array:
    """The diagonal of rows @ middle @ rows'."""
    return row_sums(_times(rows, middle) * rows)


def _g2(S: Array, X: Array, Q: Array) -> Array:
    if S.shape[-1] == 1 and len(Q) <= MAX_SHARED_PRODUCT_COLUMNS:
        # x'Qx of all replicates as one matrix product.
        return S[..., 0] ** 2 * (outer(X).reshape(len(X), -1) @ Q.ravel())[:, None]
    return sandwich(S @ X, Q)


def _g3(S: Array, inverse: Array, slopes: Array, covariance: Array) -> Array:
    """The predictor's weights G V^-1 change by S dG V^-1, for (T, T, k) slopes dG."""
    areas, rows, cells = S.shape

    def moved(directions: Array) -> Array:
        return _times(S, directions.swapaxes(1, 2).reshape(cells, -1))

    left = moved(slopes).reshape(areas, -1, cells) @ inverse
    return row_sums(left.reshape(areas, rows, -1) * moved(_times(slopes, covariance)))

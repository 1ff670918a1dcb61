"""Linear algebra with V_i = G + R_i for all areas at once, behind one interface.

A solver holds what does not depend on G or on the direct estimates, so replicates share it.
Cells without a direct estimate have zero rows and columns in every V^-1.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae.core._blocks import summed_logdet, weighted_products
from jaxsae.core._compile import stored
from jaxsae.core._kalman import Series, filter_columns
from jaxsae.core._linalg import diagonal, diagonal_matrix, invert, outer, reciprocal, sum_of_logs

# The column products take (p + 1) / 2 times the memory of the design matrix.
MAX_SHARED_PRODUCT_COLUMNS = 10
# On shorter series a dense inverse is faster to differentiate than the steps of a filter.
_MIN_FILTERED_PERIODS = 20


class Moments(NamedTuple):
    """All that a likelihood needs: log |V|, X'V^-1 X, X'V^-1 y and y'V^-1 y."""

    logdet: Array
    xx: Array
    xy: Array
    yy: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockSolver:
    """The general solver: one small dense inverse for each area."""

    observed: Array  # (m, T), 1 or 0
    design: Array  # (m, T, p), zero where unobserved
    sampling: Array  # (m, T, T), zero where unobserved
    nugget: Array  # (m, T), keeps V invertible when a sampling variance is zero

    def total(self, G: Array) -> Array:
        """V_i, with an identity in place of the unobserved cells."""
        padding = diagonal_matrix(self.nugget + (1 - self.observed))
        return G * outer(self.observed) + (self.sampling + padding)

    def inverse(self, G: Array) -> Array:
        return invert(self.total(G))[0] * outer(self.observed)

    def solve(self, G: Array, y: Array) -> Array:
        return jnp.einsum("ist,it->is", self.inverse(G), y)

    def moments(self, G: Array, y: Array) -> Moments:
        inverse, logdets = invert(self.total(G))
        inverse = stored(jnp.moveaxis(inverse * outer(self.observed), 0, -1))
        fixed_part = jnp.moveaxis(self.total(jnp.zeros_like(G)), 0, -1)
        logdet = summed_logdet(G, fixed_part, inverse, lax.stop_gradient(logdets.sum()))
        return _split(logdet, weighted_products(G, fixed_part, inverse, stored(self._columns(y))))

    def _columns(self, y: Array) -> Array:
        """X and y side by side, (T, p + 1, m)."""
        return jnp.concatenate([self.design, y[..., None]], axis=-1).transpose(1, 2, 0)


def _split(logdet: Array, products: Array) -> Moments:
    return Moments(logdet, products[:-1, :-1], products[:-1, -1], products[-1, -1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KalmanSolver(BlockSolver):
    """A long autoregression with independent sampling errors. Its likelihood needs no inverse."""

    def series_moments(self, series: Series, y: Array) -> Moments:
        variances = diagonal(self.sampling) + self.nugget + (1 - self.observed)
        return _split(*filter_columns(series, self.observed.T, variances.T, self._columns(y)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScalarSolver(BlockSolver):
    """One cell an area. X'V^-1 X of all replicates is one product with `products`."""

    products: Array | None  # (m, p (p + 1) / 2), the products of pairs of design columns

    def _variances(self, G: Array) -> Array:
        fixed_part = self.sampling[:, 0, 0] + self.nugget[:, 0] + (1 - self.observed[:, 0])
        return G[0, 0] * self.observed[:, 0] + fixed_part

    def inverse(self, G: Array) -> Array:
        return (self.observed[:, 0] / self._variances(G))[:, None, None]

    def solve(self, G: Array, y: Array) -> Array:
        return self.inverse(G)[:, 0] * y

    def moments(self, G: Array, y: Array) -> Moments:
        variances = self._variances(G)
        weights = reciprocal(variances)
        weighted = weights * y[:, 0]
        xy = weighted @ self.design[:, 0]
        return Moments(sum_of_logs(variances), self._gram(weights), xy, (weighted * y[:, 0]).sum())

    def _gram(self, weights: Array) -> Array:
        design = self.design[:, 0]
        if self.products is None:
            return (design.T * weights) @ design
        return _symmetric(weights @ self.products, design.shape[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PairSolver(BlockSolver):
    """Two cells an area, in closed form. Each distinct entry of V^-1 has its own `products`."""

    products: tuple[Array, Array, Array]

    def moments(self, G: Array, y: Array) -> Moments:
        fixed, (seen, also) = self.total(jnp.zeros_like(G)), self.observed.T
        first, second = G[0, 0] * seen + fixed[:, 0, 0], G[1, 1] * also + fixed[:, 1, 1]
        between = G[0, 1] * (seen * also) + fixed[:, 0, 1]
        determinants = first * second - between**2
        scale = reciprocal(determinants)
        inverse = second * scale, -between * scale, first * scale
        solved = [inverse[t] * y[:, 0] + inverse[t + 1] * y[:, 1] for t in range(2)]
        xx = sum(entry @ it for entry, it in zip(inverse, self.products, strict=True))
        xy = solved[0] @ self.design[:, 0] + solved[1] @ self.design[:, 1]
        yy = (solved[0] * y[:, 0] + solved[1] * y[:, 1]).sum()
        return Moments(sum_of_logs(determinants), _symmetric(xx, len(xy)), xy, yy)


def _symmetric(lower_triangle: Any, size: int) -> Array:
    rows, columns = np.tril_indices(size)
    places = np.zeros((size, size), dtype=int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return lower_triangle[places]


def choose_solver(
    observed: Array, design: Array, sampling: Array, nugget: Array, *, filterable: bool
) -> BlockSolver:
    """The fastest solver that suits the structure of the problem."""
    arrays = observed, design, sampling, nugget
    _, cells, columns = design.shape
    if filterable and cells >= _MIN_FILTERED_PERIODS:
        return KalmanSolver(*arrays)
    if cells > 2 or columns > MAX_SHARED_PRODUCT_COLUMNS:
        return BlockSolver(*arrays) if cells > 1 else ScalarSolver(*arrays, None)
    left, right = (design[..., indices] for indices in np.tril_indices(columns))
    if cells == 1:
        return ScalarSolver(*arrays, (left * right)[:, 0])
    across = left[:, 0] * right[:, 1] + left[:, 1] * right[:, 0]
    return PairSolver(*arrays, (left[:, 0] * right[:, 0], across, left[:, 1] * right[:, 1]))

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

from jaxsae.core._linalg import diagonal_matrix, invert, outer

# The column products take (p + 1) / 2 times the memory of the design matrix.
MAX_SHARED_PRODUCT_COLUMNS = 10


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
        columns = jnp.concatenate([self.design, y[..., None]], axis=-1)
        solved = self._solve_columns(G, lax.stop_gradient(inverse), columns)
        products = jnp.einsum("itp,itq->pq", columns, solved)
        return Moments(logdets.sum(), products[:-1, :-1], products[:-1, -1], products[-1, -1])

    def _solve_columns(self, G: Array, inverse: Array, columns: Array) -> Array:
        """V^-1 columns, differentiated as a solve: cheaper than through the whole inverse."""
        mask = self.observed[..., None]
        fixed_part = self.total(jnp.zeros_like(G))

        def multiply(x: Array) -> Array:
            return mask * jnp.einsum("st,itp->isp", G, mask * x) + fixed_part @ x

        return lax.custom_linear_solve(multiply, columns, lambda _, x: inverse @ x, symmetric=True)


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
        weights = _reciprocal(variances)
        weighted = weights * y[:, 0]
        xy = weighted @ self.design[:, 0]
        return Moments(_sum_of_logs(variances), self._gram(weights), xy, (weighted * y[:, 0]).sum())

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
        scale = _reciprocal(determinants)
        inverse = second * scale, -between * scale, first * scale
        solved = [inverse[t] * y[:, 0] + inverse[t + 1] * y[:, 1] for t in range(2)]
        xx = sum(entry @ it for entry, it in zip(inverse, self.products, strict=True))
        xy = solved[0] @ self.design[:, 0] + solved[1] @ self.design[:, 1]
        yy = (solved[0] * y[:, 0] + solved[1] * y[:, 1]).sum()
        return Moments(_sum_of_logs(determinants), _symmetric(xx, len(xy)), xy, yy)


def _symmetric(lower_triangle: Any, size: int) -> Array:
    rows, columns = np.tril_indices(size)
    places = np.zeros((size, size), dtype=int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return lower_triangle[places]


# These two rules differentiate with products alone, where JAX's own would divide again.
@jax.custom_jvp
def _reciprocal(values: Array) -> Array:
    return 1 / values


@jax.custom_jvp
def _sum_of_logs(values: Array) -> Array:
    return jnp.log(values).sum()


_reciprocal.defjvps(lambda change, result, _: -change * result * result)
_sum_of_logs.defjvps(lambda change, _, values: (change * _reciprocal(values)).sum())


def choose_solver(observed: Array, design: Array, sampling: Array, nugget: Array) -> BlockSolver:
    """The fastest solver that suits the structure of the problem."""
    arrays = observed, design, sampling, nugget
    _, cells, columns = design.shape
    if cells > 2 or columns > MAX_SHARED_PRODUCT_COLUMNS:
        return BlockSolver(*arrays) if cells > 1 else ScalarSolver(*arrays, None)
    left, right = (design[..., indices] for indices in np.tril_indices(columns))
    if cells == 1:
        return ScalarSolver(*arrays, (left * right)[:, 0])
    across = left[:, 0] * right[:, 1] + left[:, 1] * right[:, 0]
    return PairSolver(*arrays, (left[:, 0] * right[:, 0], across, left[:, 1] * right[:, 1]))

"""Faster solvers for special blocks, and the choice among all."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae.core._effects.effects import Effects, unpack
from jaxsae.core._effects.structures import series_of
from jaxsae.core._linalg import reciprocal, row_sums, sum_of_logs
from jaxsae.core._solvers.blocks import MAX_SHARED_PRODUCT_COLUMNS, BlockSolver, split
from jaxsae.core._solvers.kalman import filter_columns
from jaxsae.core._solvers.solver import Moments

# On shorter series a dense inverse is faster to differentiate than the steps of a filter.
_MIN_FILTERED_PERIODS = 20


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KalmanSolver(BlockSolver):
    """A long autoregression with independent sampling errors. Its likelihood needs no inverse."""

    def moments(self, theta: Array, y: Array) -> Moments:
        series = series_of(self.effects)(unpack(self.effects, theta))  # type: ignore[misc]
        variances = self.sampling_variances + self.nugget + (1 - self.observed)
        return split(*filter_columns(series, self.observed.T, variances.T, self.columns(y)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScalarSolver(BlockSolver):
    """One cell an area. X'V^-1 X of all replicates is one product with `pairs`."""

    pairs: Array | None = None  # (m, p (p + 1) / 2), the products of pairs of design columns

    @property
    def footprint(self) -> int:
        areas, _, columns = self.design.shape
        return areas * columns // 2 if self.pairs is None else areas

    def with_design(self, design: Array) -> Self:
        solver = super().with_design(design)
        if design.shape[-1] > MAX_SHARED_PRODUCT_COLUMNS:
            return solver
        left, right = _paired_columns(solver.design)
        return replace(solver, pairs=(left * right)[:, 0])

    def _variances(self, G: Array) -> Array:
        fixed_part = self.sampling[:, 0, 0] + self.nugget[:, 0] + (1 - self.observed[:, 0])
        return G[..., 0, 0] * self.observed[:, 0] + fixed_part

    def inverse(self, G: Array) -> Array:
        return (self.observed[:, 0] / self._variances(G))[:, None, None]

    def solve(self, G: Array, y: Array) -> Array:
        return self.inverse(G)[:, 0] * y

    def products(self, G: Array, y: Array) -> Moments:
        variances = self._variances(G)
        weights = reciprocal(variances)
        weighted = weights * y[:, 0]
        xy = weighted @ self.design[:, 0]
        return Moments(
            sum_of_logs(variances), self._gram(weights), xy, row_sums(weighted * y[:, 0])
        )

    def _gram(self, weights: Array) -> Array:
        design = self.design[:, 0]
        if self.pairs is None:
            return (design.T * weights[None]) @ design
        return _symmetric(weights @ self.pairs, design.shape[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PairSolver(BlockSolver):
    """Two cells an area, in closed form. Each distinct entry of V^-1 has its own `pairs`."""

    pairs: tuple[Array, ...] = ()

    @property
    def footprint(self) -> int:
        return 16 * len(self.design)

    def with_design(self, design: Array) -> Self:
        solver = super().with_design(design)
        left, right = _paired_columns(solver.design)
        across = left[:, 0] * right[:, 1] + left[:, 1] * right[:, 0]
        return replace(solver, pairs=(left[:, 0] * right[:, 0], across, left[:, 1] * right[:, 1]))

    def products(self, G: Array, y: Array) -> Moments:
        fixed, (seen, also) = self.total(jnp.zeros_like(G)), self.observed.T
        first, second = G[0, 0] * seen + fixed[:, 0, 0], G[1, 1] * also + fixed[:, 1, 1]
        between = G[0, 1] * (seen * also) + fixed[:, 0, 1]
        determinants = first * second - between**2
        scale = reciprocal(determinants)
        inverse = second * scale, -between * scale, first * scale
        solved = [inverse[t] * y[:, 0] + inverse[t + 1] * y[:, 1] for t in range(2)]
        xx = sum(entry @ it for entry, it in zip(inverse, self.pairs, strict=True))
        xy = solved[0] @ self.design[:, 0] + solved[1] @ self.design[:, 1]
        yy = row_sums(solved[0] * y[:, 0] + solved[1] * y[:, 1])
        return Moments(sum_of_logs(determinants), _symmetric(xx, len(xy)), xy, yy)


def _symmetric(lower_triangle: Any, size: int) -> Array:
    rows, columns = np.tril_indices(size)
    places = np.zeros((size, size), dtype=int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return lower_triangle[places]


def _paired_columns(design: Array) -> list[Array]:
    return [design[..., indices] for indices in np.tril_indices(design.shape[-1])]


def choose_solver(
    effects: Effects, shape: tuple[int, ...], *, correlated: bool
) -> type[BlockSolver]:
    """The fastest that suits a design of this shape."""
    _, cells, columns = shape
    if series_of(effects) and not correlated and cells >= _MIN_FILTERED_PERIODS:
        return KalmanSolver
    if cells == 2 and columns <= MAX_SHARED_PRODUCT_COLUMNS:
        return PairSolver
    return ScalarSolver if cells == 1 else BlockSolver

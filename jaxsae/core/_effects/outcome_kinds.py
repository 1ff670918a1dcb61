"""Kinds of parameter with an entry for each outcome, or each pair of outcomes."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae.core._effects.kinds import Kind, Label, NonNegative, RootedVariance, Scales
from jaxsae.core._linalg import diagonal, invert, outer, square_root

_SINGULAR = 1e-10


def _pairs(outcomes: int) -> tuple[np.ndarray, np.ndarray]:
    return np.tril_indices(outcomes, -1)


def _lower(on_diagonal: Array, below: Array) -> Array:
    return jnp.diag(on_diagonal).at[_pairs(len(on_diagonal))].set(below)


def _symmetric(on_diagonal: Array, below: Array) -> Array:
    half = _lower(on_diagonal / 2, below)
    return half + half.T


def _within_one(correlations: Array) -> Array:
    """Rounding can take a correlation of 1 beyond it. Unlike `clip`, this keeps the derivative."""
    return correlations + lax.stop_gradient(jnp.clip(correlations, -1, 1) - correlations)


def _is_singular(matrix: Array) -> Array:
    return (diagonal(square_root(matrix)) ** 2 < _SINGULAR * diagonal(matrix)).any()


def _conditionally_independent(matrix: Array, pair: Array | int) -> Array:
    """The entry that leaves one pair of outcomes uncorrelated, given the others."""
    size = len(matrix)
    if size == 2:
        return jnp.zeros(())
    i, j = (jnp.asarray(indices)[pair] for indices in _pairs(size))
    others = (jnp.arange(size) != i) & (jnp.arange(size) != j) & (diagonal(matrix) > 0)
    block = jnp.where(outer(others), matrix * (1 + _SINGULAR * jnp.eye(size)), jnp.eye(size))
    entry = (matrix[i] * others) @ invert(block)[0] @ (matrix[j] * others)
    # In a singular matrix the ridge alone moves it, and sweeps would creep off the boundary.
    moves = (entry - matrix[i, j]) ** 2 > (10 * _SINGULAR) ** 2 * matrix[i, i] * matrix[j, j]
    return jnp.where(moves, entry, matrix[i, j])


def _pair_labels(outcomes: int, name: str = "correlation") -> list[Label]:
    return [(name, (j, i)) for i, j in np.transpose(_pairs(outcomes)).tolist()]


def _read_correlations(reported: np.ndarray) -> np.ndarray | None:
    return np.clip(reported, -1, 1) if (np.abs(reported) < 1 + 1e-12).all() else None


@dataclass(frozen=True)
class Variances(NonNegative):
    """A vector of variances, one for each outcome."""

    outcomes: int

    @property
    def size(self) -> int:
        return self.outcomes

    def value(self, entries: Array) -> Array:
        return entries

    def entries_of(self, value: Array) -> Array:
        return value

    def labels(self, name: str) -> list[Label]:
        return [(name, (outcome,)) for outcome in range(self.outcomes)]


@dataclass(frozen=True)
class RootedVariances(Variances, RootedVariance):
    """The same, for a covariance function that takes their square roots."""


@dataclass(frozen=True)
class CovarianceMatrix(Kind):
    """An unstructured covariance matrix: its variances, then the entries below them.

    The search is over an unbounded Cholesky factor, in which a correlation of 1 is an ordinary
    stationary point. The information is taken in the entries, where it stays regular there.
    """

    outcomes: int

    @property
    def size(self) -> int:
        return self.outcomes * (self.outcomes + 1) // 2

    def value(self, entries: Array) -> Array:
        return _symmetric(entries[: self.outcomes], entries[self.outcomes :])

    def entries_of(self, value: Array) -> Array:
        return jnp.concatenate([diagonal(value), value[_pairs(self.outcomes)]])

    def units(self, scales: Scales) -> Array:
        """The scale of each entry of the factor, which is that of its row."""
        deviations = jnp.sqrt(jnp.sqrt(scales.small * scales.large)[: self.outcomes]) / 2
        return jnp.concatenate([deviations, deviations[_pairs(self.outcomes)[0]]])

    def entries_at(self, coordinates: Array, scales: Scales) -> Array:
        entries = self.units(scales) * jnp.sinh(coordinates)
        factor = _lower(entries[: self.outcomes], entries[self.outcomes :])
        return self.entries_of((factor[:, None] * factor[None]).sum(-1))

    def coordinates_of(self, entries: Array, scales: Scales) -> Array:
        return jnp.arcsinh(self.entries_of(square_root(self.value(entries))) / self.units(scales))

    def start(self, quantiles: Array, scales: Scales) -> Array:
        reach = jnp.sqrt(scales.large[: self.outcomes]) / self.units(scales)[: self.outcomes]
        widths = quantiles[: self.outcomes] * jnp.arcsinh(reach)
        tilts = (2 * quantiles[self.outcomes :] - 1) * widths[_pairs(self.outcomes)[0]]
        return jnp.concatenate([widths, tilts])

    def labels(self, name: str) -> list[Label]:
        pairs = "correlation_region" if name == "sigma2_region" else "correlation"
        return Variances(self.outcomes).labels(name) + _pair_labels(self.outcomes, pairs)

    def report(self, entries: Array) -> Array:
        """Variances and correlations. A correlation with an outcome that does not vary is 0."""
        variances = entries[: self.outcomes]
        products = outer(variances)[_pairs(self.outcomes)]
        correlations = entries[self.outcomes :] / jnp.sqrt(jnp.where(products > 0, products, 1))
        return jnp.concatenate([variances, _within_one(correlations)])

    def from_report(self, reported: np.ndarray) -> np.ndarray | None:
        variances, (rows, columns) = reported[: self.outcomes], _pairs(self.outcomes)
        if (correlations := _read_correlations(reported[self.outcomes :])) is None or min(
            variances
        ) < 0:
            return None
        return np.append(variances, correlations * np.sqrt(variances[rows] * variances[columns]))

    def on_boundary(self, entries: Array, scales: Scales) -> Array:
        singular = jnp.full(self.size - self.outcomes, _is_singular(self.value(entries)))
        return jnp.concatenate([entries[: self.outcomes] <= 0, singular])

    def undefined(self, entries: Array) -> Array:
        unrelated = outer(entries[: self.outcomes])[_pairs(self.outcomes)] <= 0
        return jnp.concatenate([jnp.zeros(self.outcomes, bool), unrelated])

    @property
    def conventions(self) -> int:
        return self.size - self.outcomes

    def by_convention(self, entries: Array, way: Array | int) -> Array:
        value = _conditionally_independent(self.value(entries), way)
        return jnp.where(jnp.arange(self.size) == self.outcomes + way, value, entries)


@dataclass(frozen=True)
class CorrelationMatrix(Kind):
    """A correlation matrix. The search is over the angles of the rows of its Cholesky factor."""

    outcomes: int

    @property
    def size(self) -> int:
        return self.outcomes * (self.outcomes - 1) // 2

    def value(self, entries: Array) -> Array:
        return _symmetric(jnp.ones(self.outcomes), entries)

    def entries_of(self, value: Array) -> Array:
        return value[_pairs(self.outcomes)]

    def entries_at(self, coordinates: Array, scales: Scales) -> Array:
        angles = _lower(jnp.zeros(self.outcomes), coordinates / 2)
        columns, remaining = [], jnp.ones(self.outcomes)
        for angle in angles.T:
            columns.append(remaining * jnp.cos(angle))
            remaining *= jnp.sin(angle)
        factor = jnp.stack(columns, axis=1)
        return self.entries_of(factor @ factor.T)

    def coordinates_of(self, entries: Array, scales: Scales) -> Array:
        factor = square_root(self.value(entries))
        remaining = jnp.sqrt(factor**2 @ np.tri(self.outcomes, k=-1))
        return 2 * self.entries_of(jnp.arctan2(remaining, factor))

    def start(self, quantiles: Array, scales: Scales) -> Array:
        return 2 * math.pi * (1 - quantiles)

    def labels(self, name: str) -> list[Label]:
        return _pair_labels(self.outcomes)

    def on_boundary(self, entries: Array, scales: Scales) -> Array:
        return jnp.full(self.size, _is_singular(self.value(entries)))

    def report(self, entries: Array) -> Array:
        return _within_one(entries)

    def from_report(self, reported: np.ndarray) -> np.ndarray | None:
        return _read_correlations(reported)

    @property
    def conventions(self) -> int:
        return self.size

    def by_convention(self, entries: Array, way: Array | int) -> Array:
        value = _conditionally_independent(self.value(entries), way)
        return jnp.where(jnp.arange(self.size) == way, value, entries)

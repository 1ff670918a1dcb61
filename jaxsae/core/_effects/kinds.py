"""Kinds of variance parameter.

A kind links three views of a parameter: the value that a covariance function receives; its
entries, in which the information and the MSE are taken; and the coordinates of the search, which
have no unit, so that a step of 1 is large but not absurd.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A name, and the places of the outcomes that it is about.
Label = tuple[str, tuple[int, ...]]


class Scales(NamedTuple):
    """For each entry: a variance too small to matter, and one that would explain all residuals."""

    small: Array
    large: Array


@dataclass(frozen=True)
class Kind:
    """One named argument of a covariance function."""

    @property
    def size(self) -> int:
        """The number of entries that are estimated."""
        return 1

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds of each search coordinate."""
        return -math.inf, math.inf

    def value(self, entries: Array) -> Array:
        """What the covariance function receives."""
        return entries[0]

    def entries_of(self, value: Array) -> Array:
        """The inverse of `value`."""
        return jnp.reshape(value, (1,))

    def entries_at(self, coordinates: Array, scales: Scales) -> Array:
        """The entries at a point of the search."""
        raise NotImplementedError

    def coordinates_of(self, entries: Array, scales: Scales) -> Array:
        """The inverse of `entries_at`."""
        raise NotImplementedError

    def start(self, quantiles: Array, scales: Scales) -> Array:
        """Search coordinates that span the plausible values as `quantiles` span 0 to 1."""
        raise NotImplementedError

    def on_boundary(self, entries: Array, scales: Scales) -> Array:
        """Which of the reported numbers lie on a bound."""
        raise NotImplementedError

    def labels(self, name: str) -> list[Label]:
        """The names of the numbers that `report` gives."""
        return [(name, ())]

    def report(self, entries: Array) -> Array:
        """The numbers that a table of parameters shows."""
        return entries

    def from_report(self, reported: np.ndarray) -> np.ndarray | None:
        """The inverse of `report`; None for numbers outside the parameter's range."""
        raise NotImplementedError

    def undefined(self, entries: Array) -> Array:
        """Which of the reported numbers have no meaning at these entries."""
        return jnp.zeros(len(self.report(entries)), bool)

    @property
    def conventions(self) -> int:
        """How many ways `by_convention` has."""
        return 0

    def by_convention(self, entries: Array, way: Array | int) -> Array:
        """Entries that are preferred to these, if the data cannot tell the two apart."""
        raise NotImplementedError


@dataclass(frozen=True)
class NonNegative(Kind):
    """A parameter that is zero or positive, in the squared unit of the direct estimates."""

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, math.inf

    def entries_at(self, coordinates: Array, scales: Scales) -> Array:
        # Linear near zero, to reach it exactly; then logarithmic, to make the deviance convex.
        return scales.small * jnp.expm1(coordinates)

    def coordinates_of(self, entries: Array, scales: Scales) -> Array:
        return jnp.log1p(entries / scales.small)

    def start(self, quantiles: Array, scales: Scales) -> Array:
        return quantiles * jnp.log1p(scales.large / scales.small)

    def on_boundary(self, entries: Array, scales: Scales) -> Array:
        return entries <= 0

    def from_report(self, reported: np.ndarray) -> np.ndarray | None:
        return reported if (reported >= 0).all() else None


@dataclass(frozen=True)
class RootedVariance(NonNegative):
    """A variance whose square root the covariance function takes.

    That has no derivative at zero, so the search is in the root and ends a hair above zero.
    """

    @property
    def limits(self) -> tuple[float, float]:
        return 1e-7, math.inf

    def entries_at(self, coordinates: Array, scales: Scales) -> Array:
        return scales.small * jnp.sinh(coordinates / 2) ** 2

    def coordinates_of(self, entries: Array, scales: Scales) -> Array:
        return 2 * jnp.arcsinh(jnp.sqrt(entries / scales.small))

    def start(self, quantiles: Array, scales: Scales) -> Array:
        return self.limits[0] + quantiles * self.coordinates_of(scales.large, scales)

    def on_boundary(self, entries: Array, scales: Scales) -> Array:
        return entries < self.limits[0] ** 2 * scales.small


@dataclass(frozen=True)
class Residual(NonNegative):
    """The variance of the units' errors: well known from the start, and never zero."""

    @property
    def limits(self) -> tuple[float, float]:
        return -25.0, math.inf

    def entries_at(self, coordinates: Array, scales: Scales) -> Array:
        return scales.small * jnp.exp(coordinates)

    def coordinates_of(self, entries: Array, scales: Scales) -> Array:
        return jnp.log(entries / scales.small)

    def start(self, quantiles: Array, scales: Scales) -> Array:
        return quantiles - 0.7

    def on_boundary(self, entries: Array, scales: Scales) -> Array:
        return self.coordinates_of(entries, scales) < self.limits[0] + 1

    def from_report(self, reported: np.ndarray) -> np.ndarray | None:
        return reported if (reported > 0).all() else None


class _SearchScale(NamedTuple):
    """A monotone map and its inverse. `position` takes the array module to compute with."""

    position: Callable[[Any, Any], Any]
    value: Callable[[Array], Array]


_LOGARITHMIC = _SearchScale(lambda value, module: module.log(value), jnp.exp)
_FISHER_Z = _SearchScale(lambda value, module: module.arctanh(value), jnp.tanh)


@dataclass(frozen=True)
class Bounded(Kind):
    """A parameter between `lower` and `upper`, both included. Equal bounds fix it."""

    lower: float
    upper: float

    @property
    def size(self) -> int:
        return int(self.lower < self.upper)

    @property
    def scale(self) -> _SearchScale:
        if self.upper > 10 * self.lower > 0:
            return _LOGARITHMIC
        return _SearchScale(
            lambda value, _: 4 * value / ((self.upper - self.lower) or 1),
            lambda position: position * (self.upper - self.lower) / 4,
        )

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, self.scale.position(self.upper, np) - self.scale.position(self.lower, np)

    def value(self, entries: Array) -> Array:
        return entries[0] if self.size else jnp.asarray(self.lower)

    def entries_of(self, value: Array) -> Array:
        return jnp.reshape(value, (1,))[: self.size]

    def entries_at(self, coordinates: Array, scales: Scales) -> Array:
        entries = self.scale.value(coordinates + self.scale.position(self.lower, np))
        rounding = jnp.where(coordinates >= self.limits[1], self.upper - entries, 0)
        rounding = jnp.where(coordinates <= 0, self.lower - entries, rounding)
        return entries + lax.stop_gradient(rounding)

    def coordinates_of(self, entries: Array, scales: Scales) -> Array:
        return self.scale.position(entries, jnp) - self.scale.position(self.lower, np)

    def start(self, quantiles: Array, scales: Scales) -> Array:
        return quantiles * self.limits[1]

    def on_boundary(self, entries: Array, scales: Scales) -> Array:
        return ((entries <= self.lower) | (entries >= self.upper)).any(keepdims=True)

    def report(self, entries: Array) -> Array:
        return self.value(entries)[None]

    def from_report(self, reported: np.ndarray) -> np.ndarray | None:
        return reported[: self.size] if self.lower <= reported[0] <= self.upper else None

    @property
    def conventions(self) -> int:
        return 2 * self.size

    def by_convention(self, entries: Array, way: Array | int) -> Array:
        """The positive sign, and then the value nearest to zero."""
        mirrored = jnp.where((entries < 0) & (-entries <= self.upper), -entries, entries)
        return jnp.where(way == 0, mirrored, np.clip(0.0, self.lower, self.upper))


@dataclass(frozen=True)
class Freedom(Bounded):
    """The degrees of freedom of t effects."""


@dataclass(frozen=True)
class Dependence(Bounded):
    """A parameter whose covariance function is valid at zero, even if its bounds exclude that."""


@dataclass(frozen=True)
class Autocorrelation(Dependence):
    """The coefficient of a stationary series. Fisher's z straightens the ridge near 1."""

    @property
    def scale(self) -> _SearchScale:
        return _FISHER_Z

    def start(self, quantiles: Array, scales: Scales) -> Array:
        return self.coordinates_of(self.lower + quantiles * (self.upper - self.lower), scales)

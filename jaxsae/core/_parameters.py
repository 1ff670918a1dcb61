"""Kinds of variance parameter.

A kind links three views of a parameter: the value that a covariance function receives; its
entries, in which the information and the MSE are taken; and the coordinates of the search, which
have no unit, so that a step of 1 is large but not absurd.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae._errors import InputError


class Scales(NamedTuple):
    """For each entry: a variance too small to matter, and one that would explain all residuals."""

    small: Array
    large: Array


@dataclass(frozen=True)
class Parameter:
    """One named argument of a covariance function."""

    @property
    def _size(self) -> int:
        """The number of entries that are estimated."""
        return 1

    @property
    def _limits(self) -> tuple[float, float]:
        """The bounds of each search coordinate."""
        return -math.inf, math.inf

    def _value(self, entries: Array) -> Array:
        """What the covariance function receives."""
        return entries[0]

    def _entries_of(self, value: Array) -> Array:
        """The inverse of `_value`."""
        return jnp.reshape(value, (1,))

    def _entries_at(self, coordinates: Array, scales: Scales) -> Array:
        """The entries at a point of the search."""
        raise NotImplementedError

    def _coordinates_of(self, entries: Array, scales: Scales) -> Array:
        """The inverse of `_entries_at`."""
        raise NotImplementedError

    def _start(self, quantiles: Array, scales: Scales) -> Array:
        """Search coordinates that span the plausible values as `quantiles` span 0 to 1."""
        raise NotImplementedError

    def _on_boundary(self, entries: Array, scales: Scales) -> Array:
        """Which of the reported numbers lie on a bound."""
        raise NotImplementedError

    def _labels(self, name: str, outcomes: Sequence[str]) -> list[str]:
        """The names of the numbers that `_report` gives."""
        return [name]

    def _report(self, entries: Array) -> Array:
        """The numbers that a table of parameters shows."""
        return entries

    def _undefined(self, entries: Array) -> Array:
        """Which of the reported numbers have no meaning at these entries."""
        return jnp.zeros(len(self._report(entries)), bool)

    @property
    def _conventions(self) -> int:
        """How many ways `_by_convention` has."""
        return 0

    def _by_convention(self, entries: Array, way: Array | int) -> Array:
        """Entries that are preferred to these, if the data cannot tell the two apart."""
        raise NotImplementedError


@dataclass(frozen=True)
class Variance(Parameter):
    """A parameter that is zero or positive, in the squared unit of the direct estimates."""

    @property
    def _limits(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _entries_at(self, coordinates: Array, scales: Scales) -> Array:
        # Linear near zero, to reach it exactly; then logarithmic, to make the deviance convex.
        return scales.small * jnp.expm1(coordinates)

    def _coordinates_of(self, entries: Array, scales: Scales) -> Array:
        return jnp.log1p(entries / scales.small)

    def _start(self, quantiles: Array, scales: Scales) -> Array:
        return quantiles * jnp.log1p(scales.large / scales.small)

    def _on_boundary(self, entries: Array, scales: Scales) -> Array:
        return entries <= 0


@dataclass(frozen=True)
class RootedVariance(Variance):
    """A variance whose square root the covariance function takes.

    That has no derivative at zero, so the search is in the root and ends a hair above zero.
    """

    @property
    def _limits(self) -> tuple[float, float]:
        return 1e-7, math.inf

    def _entries_at(self, coordinates: Array, scales: Scales) -> Array:
        return scales.small * jnp.sinh(coordinates / 2) ** 2

    def _coordinates_of(self, entries: Array, scales: Scales) -> Array:
        return 2 * jnp.arcsinh(jnp.sqrt(entries / scales.small))

    def _start(self, quantiles: Array, scales: Scales) -> Array:
        return self._limits[0] + quantiles * self._coordinates_of(scales.large, scales)

    def _on_boundary(self, entries: Array, scales: Scales) -> Array:
        return entries < self._limits[0] ** 2 * scales.small


class _SearchScale(NamedTuple):
    """A monotone map and its inverse. `position` takes the array module to compute with."""

    position: Callable[[Any, Any], Any]
    value: Callable[[Array], Array]


_LOGARITHMIC = _SearchScale(lambda value, module: module.log(value), jnp.exp)
_FISHER_Z = _SearchScale(lambda value, module: module.arctanh(value), jnp.tanh)


@dataclass(frozen=True)
class Interval(Parameter):
    """A parameter between `lower` and `upper`, both included. Equal bounds fix it."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        try:
            lower, upper = float(self.lower), float(self.upper)
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not -math.inf < lower <= upper < math.inf:
            raise InputError(
                "An interval needs two finite numbers, the lower first; got "
                f"({self.lower!r}, {self.upper!r}). For a variance use Variance()."
            )
        object.__setattr__(self, "lower", lower)
        object.__setattr__(self, "upper", upper)

    @property
    def _size(self) -> int:
        return int(self.lower < self.upper)

    @property
    def _scale(self) -> _SearchScale:
        if self.upper > 10 * self.lower > 0:
            return _LOGARITHMIC
        return _SearchScale(
            lambda value, _: 4 * value / ((self.upper - self.lower) or 1),
            lambda position: position * (self.upper - self.lower) / 4,
        )

    @property
    def _limits(self) -> tuple[float, float]:
        return 0.0, self._scale.position(self.upper, np) - self._scale.position(self.lower, np)

    def _value(self, entries: Array) -> Array:
        return entries[0] if self._size else jnp.asarray(self.lower)

    def _entries_of(self, value: Array) -> Array:
        return jnp.reshape(value, (1,))[: self._size]

    def _entries_at(self, coordinates: Array, scales: Scales) -> Array:
        entries = self._scale.value(coordinates + self._scale.position(self.lower, np))
        rounding = jnp.where(coordinates >= self._limits[1], self.upper - entries, 0)
        rounding = jnp.where(coordinates <= 0, self.lower - entries, rounding)
        return entries + lax.stop_gradient(rounding)

    def _coordinates_of(self, entries: Array, scales: Scales) -> Array:
        return self._scale.position(entries, jnp) - self._scale.position(self.lower, np)

    def _start(self, quantiles: Array, scales: Scales) -> Array:
        return quantiles * self._limits[1]

    def _on_boundary(self, entries: Array, scales: Scales) -> Array:
        return ((entries <= self.lower) | (entries >= self.upper)).any(keepdims=True)

    def _report(self, entries: Array) -> Array:
        return self._value(entries)[None]

    @property
    def _conventions(self) -> int:
        return 2 * self._size

    def _by_convention(self, entries: Array, way: Array | int) -> Array:
        """The positive sign, and then the value nearest to zero."""
        mirrored = jnp.where((entries < 0) & (-entries <= self.upper), -entries, entries)
        return jnp.where(way == 0, mirrored, np.clip(0.0, self.lower, self.upper))


@dataclass(frozen=True)
class Dependence(Interval):
    """A parameter whose covariance function is valid at zero, even if its bounds exclude that."""


@dataclass(frozen=True)
class Autocorrelation(Dependence):
    """The coefficient of a stationary series. Fisher's z straightens the ridge near 1."""

    @property
    def _scale(self) -> _SearchScale:
        return _FISHER_Z

    def _start(self, quantiles: Array, scales: Scales) -> Array:
        return self._coordinates_of(self.lower + quantiles * (self.upper - self.lower), scales)

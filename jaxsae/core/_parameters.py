"""Kinds of variance parameter.

A kind links three views of a parameter: the value that a covariance function receives; its
entries, in which the information and the MSE are taken; and the coordinates of the search, which
have no unit, so that a step of 1 is large but not absurd.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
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
    def size(self) -> int:
        """The number of entries that are estimated."""
        return 1

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds of each search coordinate."""
        return -math.inf, math.inf

    def value(self, entries: Array) -> Array:
        return entries[0]

    def entries_of(self, value: Array) -> Array:
        return jnp.reshape(value, (1,))

    def entries_at(self, coordinates: Array, scales: Scales) -> Array:
        raise NotImplementedError

    def coordinates_of(self, entries: Array, scales: Scales) -> Array:
        raise NotImplementedError

    def start(self, quantiles: Array, scales: Scales) -> Array:
        """Search coordinates that span the plausible values as `quantiles` span 0 to 1."""
        raise NotImplementedError

    def on_boundary(self, entries: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class Variance(Parameter):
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

    def on_boundary(self, entries: Array) -> Array:
        return entries <= 0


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
    def size(self) -> int:
        return int(self.lower < self.upper)

    @property
    def _logarithmic(self) -> bool:
        return self.upper > 10 * self.lower > 0

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, math.log(self.upper / self.lower) if self._logarithmic else 4.0

    def value(self, entries: Array) -> Array:
        return entries[0] if self.size else jnp.asarray(self.lower)

    def entries_of(self, value: Array) -> Array:
        return jnp.reshape(value, (1,))[: self.size]

    def entries_at(self, coordinates: Array, scales: Scales) -> Array:
        end = self.limits[1]
        if self._logarithmic:
            entries = self.lower * jnp.exp(coordinates)
        else:
            entries = self.lower + (self.upper - self.lower) / end * coordinates
        rounding = jnp.where(coordinates >= end, self.upper - entries, 0)
        return entries + lax.stop_gradient(rounding)

    def coordinates_of(self, entries: Array, scales: Scales) -> Array:
        if self._logarithmic:
            return jnp.log(entries / self.lower)
        return (entries - self.lower) / (self.upper - self.lower) * self.limits[1]

    def start(self, quantiles: Array, scales: Scales) -> Array:
        return quantiles * self.limits[1]

    def on_boundary(self, entries: Array) -> Array:
        return (entries <= self.lower) | (entries >= self.upper)

"""The scale on which a unit's value is normal, and the estimate of that scale from a sample."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae.core._effects.effects import Effects
from jaxsae.core._engines.unit_level import UnitLevel, unit_engine
from jaxsae.core._likelihood import terms_at
from jaxsae.core._relations import Relations
from jaxsae.core._search.newton import Status, minimise
from jaxsae.core._units.statistics import AreaMeans, SampledUnits, UnitData, statistics_of

POWERS = -1.0, 2.0
# Of the least shifted value, over the mean's distance from it. Towards 0 the likelihood has a pole.
LEAST_SHIFT = 1e-3
_SHIFTS = math.log(LEAST_SHIFT), math.log(1e2)
# A Box-Cox scale ends on one side, so values are kept within this factor of the sample's.
_REACH = 20.0
_TOLERANCE = 1e-8


def _box_cox(logs: Any, power: Any) -> Array:
    is_small, step = jnp.abs(power) < 1e-4, power * logs
    series = logs * (1 + step / 2 + step**2 / 6)
    return jnp.where(is_small, series, jnp.expm1(step) / jnp.where(is_small, 1, power))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UnitScale:
    """`name` is None, "log" or "box_cox". The shift of a log, or the power, can be `estimated`."""

    name: str | None = field(metadata={"static": True})
    estimated: bool = field(metadata={"static": True})
    shift: Any
    power: Any
    limits: Any  # of a shifted value

    def forward(self, values: Any) -> Array:
        if self.name is None:
            return jnp.asarray(values)
        logs = jnp.log(jnp.maximum(values + self.shift, 1e-100))
        return logs if self.name == "log" else _box_cox(logs, self.power)

    def inverse(self, values: Array) -> Array:
        if self.name is None:
            return values
        if self.name == "log":
            return jnp.exp(values) - self.shift
        power = jnp.where(jnp.abs(self.power) < 1e-9, 1e-9, self.power)
        logs = jnp.log1p(jnp.maximum(power * values, -1 + 1e-15)) / power
        return jnp.exp(jnp.clip(logs, *jnp.log(self.limits))) - self.shift


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UnitModel:
    """A nested-error model without its sample."""

    effects: Effects = field(metadata={"static": True})
    relations: Relations | None
    population: AreaMeans
    scale: UnitScale

    def engine(self, units: SampledUnits, rough: Array | None = None) -> UnitLevel:
        """Of values that are on the model's scale already."""
        data = UnitData(statistics_of(units, len(self.population.design)), self.population)
        return unit_engine(self.effects, data, None, self.relations, rough)

    def engine_of(self, units: SampledUnits) -> UnitLevel:
        return self.engine(units._replace(values=self.scale.forward(units.values)))

    def scale_of(self, units: SampledUnits) -> tuple[UnitScale, Array]:
        """The scale for this sample, and whether there is one."""
        scale, ok = (
            self._likeliest(units) if self.scale.estimated else (self.scale, jnp.array(True))
        )
        if scale.name is None:
            return scale, ok
        low, high = units.values.min() + scale.shift, units.values.max() + scale.shift
        return replace(scale, limits=jnp.stack([low / _REACH, high * _REACH])), ok & (low > 0)

    def taking(self, units: SampledUnits) -> tuple[Self, UnitLevel, Array]:
        """With a new sample's scale; its engine; and whether there is such a scale."""
        scale, ok = self.scale_of(units)
        return (model := replace(self, scale=scale)), model.engine_of(units), ok

    def _likeliest(self, units: SampledUnits) -> tuple[UnitScale, Array]:
        """By REML, with each scale divided by its mean slope so that their likelihoods compare."""
        y, is_power = units.values, self.scale.name == "box_cox"
        plain = units._replace(weights=None)

        def scale_at(point: Array) -> UnitScale:
            if is_power:
                return replace(self.scale, power=point)
            spread = units.real @ y / units.real.sum() - y.min()
            return replace(self.scale, shift=spread * jnp.exp(point) - y.min())

        def engine_at(point: Array) -> UnitLevel:
            logs = jnp.log(y + scale_at(point).shift)
            centre = units.real @ logs / units.real.sum()
            values = (
                _box_cox(logs - centre, point) if is_power else jnp.exp(centre) * (logs - centre)
            )
            return self.engine(plain._replace(values=values))

        start, limits = (0.5, POWERS) if is_power else (0.0, _SHIFTS)
        space = engine_at(jnp.array(start)).space

        def deviance(point: Array) -> Array:
            return terms_at(engine_at(point[-1]), space.theta(point[:-1])).deviance(restricted=True)

        lower, upper = (np.append(*it) for it in zip(space.bounds, limits, strict=True))
        found = minimise(deviance, jnp.append(space.starts[0], start), (lower, upper), _TOLERANCE)
        return scale_at(found.point[-1]), found.status == Status.CONVERGED

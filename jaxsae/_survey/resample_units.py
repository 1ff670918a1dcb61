"""What a unit-level model makes of each new sample from a population."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._batch import average
from jaxsae._errors import InputError
from jaxsae._inference.census_prediction import (
    IndicatorDraw,
    IndicatorWorld,
    Predictor,
    original_means,
)
from jaxsae._inference.refits import Sample
from jaxsae._results.original_scale import Scale, skewed_scale
from jaxsae._results.unit_specification import UnitSpecification
from jaxsae._survey.population import Universe
from jaxsae._survey.resurvey import Intake, is_regular, require_same_domains
from jaxsae._tables.columns import Columns
from jaxsae._tables.messages import numbered, show
from jaxsae.core._sampling import Surveyed
from jaxsae.core._units.census import Census
from jaxsae.core._units.scales import UnitModel
from jaxsae.core._units.statistics import SampledUnits


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ResampledUnits:
    model: UnitModel
    units: SampledUnits  # all that the design can draw; `weights` is None unless they are used
    directions: Any  # an orthonormal basis of their design
    census: Census | None  # for the means under a transform
    predictor: Predictor | None

    held = None

    @property
    def footprint(self) -> int:
        census = self.census if self.predictor is None else self.predictor.census
        return 1 if census is None else len(census.weights) * (1 if self.predictor is None else 8)

    def __call__(self, drawn: Surveyed) -> Intake:
        units, real = (
            jax.tree.map(lambda it: it[drawn.units], self.units),
            1.0 * (drawn.weights > 0),
        )
        units = units._replace(real=real, shares=real * units.shares)
        if units.weights is not None:
            units = units._replace(weights=drawn.weights)
        if units.slots is not None:
            units = units._replace(slots=jnp.where(real > 0, units.slots, np.iinfo(np.int32).max))
        model, engine, is_valid = self.model.taking(units)
        directions = real[:, None] * self.directions[drawn.units]

        def scale(sample: Sample) -> Scale:
            assert self.census is not None
            cells: Any = {"estimate": sample.baseline + sample.estimate, "mse": sample.model_mse}
            found: Any = original_means(
                engine, sample.theta, cells["mse"], self.census, model.scale, units
            )
            return skewed_scale(model.scale.shift, cells, found)

        def indicator(sample: Sample, replicates: int, level: Array, key: Array) -> tuple[Any, ...]:
            predictor, keys = self.predictor, jax.random.split(key)
            assert predictor is not None
            given = predictor.given(engine, sample.theta, model.scale, units)
            estimates, world = (
                predictor.predict(given, keys[0]),
                IndicatorWorld(predictor, model, sample, given),
            )
            found = average(IndicatorDraw(), world, keys[1], replicates, predictor.footprint)
            ends = predictor.interval(estimates, found.means["steadied"], model.scale, level)
            return estimates, found.means["loss"], ends, found.failures

        is_valid &= is_regular(directions.T @ directions)
        return Intake(engine, is_valid, 0, self.census and scale, self.predictor and indicator)


def resampled_units(
    spec: UnitSpecification, universe: Universe, predictor: Predictor | None
) -> ResampledUnits:
    require_same_domains(spec.table, universe)
    if spec.reader is None:
        raise InputError(
            "A loaded model cannot be fitted to new samples. Build it from its tables."
        )
    units = spec.reader.units(Columns(universe.units), numbered(len(universe.units)))
    units = jax.tree.map(lambda it: it[universe.rows], units)
    values = units.values
    if predictor is not None:
        if len(predictor.indicators) > 1 or not predictor.indicators[0].is_mean:
            raise InputError(
                "indicator= is one of the mean and the poverty rate, gap and severity."
            )
        values = predictor.indicators[0].of_units(values, predictor.line)
    truth = universe.total(units.sizes * values) / universe.total(units.sizes)
    if not np.allclose(truth, universe.truth, rtol=1e-9, atol=1e-9 * np.abs(truth).max()):
        raise InputError(
            f"{spec!r} does not estimate the means of {show(universe.variable)}. Make that its "
            "response; or, if it marks the units below a line, give indicator= and poverty_line=."
        )
    if spec.statistics.weights is not None:
        units = units._replace(weights=units.real)
    directions = np.linalg.qr(units.design / np.abs(units.design).max(0))[0]
    census = spec.census if spec.is_transformed and predictor is None else None
    return ResampledUnits(spec.model, units, directions, census, predictor)

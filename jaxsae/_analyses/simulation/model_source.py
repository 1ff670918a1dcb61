"""The samples of a model-based study: each is a new population, drawn from the true model."""

from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae._analyses.simulation.scenarios import sampler_for
from jaxsae._analyses.simulation.trial import Arm, Drawn, Reference, Setting, plain_reference
from jaxsae._analyses.simulation.variance_reduction import Knowledge
from jaxsae._batch import Replicate
from jaxsae._survey.resurvey import Intake
from jaxsae.core._data import CovariateNoise
from jaxsae.core._draws import Sampler, checked_sampler, draw_design_error
from jaxsae.core._engines.engine import Engine
from jaxsae.core._engines.unit_level import UnitLevel
from jaxsae.core._units.scales import UnitModel
from jaxsae.core._units.statistics import SampledUnits, summed_by_area


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModelSource:
    """See `Source`."""

    true: Engine
    shared: Any  # by the true engine's draws
    mean: Array  # less the first fitted engine's baseline
    engines: tuple[Engine, ...]
    noises: tuple[CovariateNoise | None, ...]  # what the true noisy columns do to each design
    knowledge: Knowledge | None
    sampler: Sampler = field(metadata={"static": True})

    footprint, keeps_design = 1, True

    def draw(self, key: Array) -> Drawn:
        sampler, first = sampler_for(self.sampler, self.true.area_count), self.engines[0]
        truth, direct = self.true.draw(self.shared, self.mean, sampler, key)
        engines, shifts = [], []
        for engine, noise in zip(self.engines, self.noises, strict=True):
            shift = 0.0 if engine is first else first.baseline - engine.baseline
            own = exact = engine.with_response(direct + shift)
            if noise is not None:
                own = exact.with_design_error(draw_design_error(key, noise))
                shift += exact.baseline - own.baseline
            engines.append(own)
            shifts.append(shift)
        drawn = Drawn([Intake(it) for it in engines], [truth + it for it in shifts])
        if self.knowledge is None:
            return drawn
        origin = self.mean if self.true.is_normal else self.true.baseline - first.baseline
        known, controls = self.knowledge.given(self.knowledge.engine.with_response(direct - origin))
        return drawn._replace(known=(known, [origin + it for it in shifts]), controls=controls)

    def reference(self, drawn: Drawn, arm: Arm, place: int, truth: Array) -> Reference:
        if self.knowledge is None:
            return plain_reference(truth)
        (known, origins), is_own = drawn.known, arm.plan.has_own_estimator
        origin = self.knowledge.target.of(origins[arm.model])
        return self.knowledge.reference(known, origin, truth, place, has_own_estimator=is_own)

    def observed(self, drawn: Drawn, setting: Setting, losses: list[Array]) -> Replicate:
        return Replicate(jnp.array(True), {})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UnitSource(ModelSource):
    """See `Source`. Effects come from the sampler, and the units' errors are normal."""

    variance: Any
    coefficients: Any  # the true ones, as the user has them
    models: tuple[tuple[UnitModel, SampledUnits], ...]  # the true one, and then the fitted

    @property
    def footprint(self) -> int:  # type: ignore[override]
        return len(self.models[0][1].areas)

    def draw(self, key: Array) -> Drawn:
        true, ((model, units), *fitted), keys = (
            cast(UnitLevel, self.true),
            self.models,
            jax.random.split(key, 3),
        )
        sampler, deviation = (
            checked_sampler(sampler_for(self.sampler, true.area_count)),
            jnp.sqrt(self.variance),
        )
        effects = true.solver.means.draw_effects(self.shared[1], sampler, keys[0])[:, 0]
        errors = deviation * jax.random.normal(keys[1], units.areas.shape)
        unseen = (
            deviation * jnp.sqrt(true.unseen.squares) * jax.random.normal(keys[2], effects.shape)
        )
        seen = summed_by_area(units.shares * errors, units.areas, len(effects))
        mean, departures = (
            model.population.design @ self.coefficients,
            effects[units.areas] + errors,
        )
        values, truth = (
            units.design @ self.coefficients + departures,
            (mean + effects + seen + unseen)[:, None],
        )
        engines = [own.engine(its._replace(values=values)) for own, its in fitted]
        drawn = Drawn([Intake(it) for it in engines], [truth - it.baseline for it in engines])
        if self.knowledge is None:
            return drawn
        centred = model.engine(units._replace(values=departures), jnp.zeros(true.width))
        known, controls = self.knowledge.given(centred)
        return drawn._replace(
            known=(known, [mean[:, None] - it.baseline for it in engines]), controls=controls
        )

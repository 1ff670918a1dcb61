"""From a scenario with a true model to what its replicates share."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsae._analyses.simulation.arms import Fitting, Prepared, first_sample, starting_point
from jaxsae._analyses.simulation.model_source import ModelSource, UnitSource
from jaxsae._analyses.simulation.scenarios import Scenario
from jaxsae._analyses.simulation.trial import Arm, Setting
from jaxsae._analyses.simulation.variance_reduction import knowledge_of
from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._results.specification import built_engine
from jaxsae._results.unit_specification import UnitSpecification, units_of
from jaxsae._tables import Subject
from jaxsae.core._compile import compiled
from jaxsae.core._engines.engine import Engine, SkewedEngine
from jaxsae.core._padding import padded
from jaxsae.core._targets import Target


@compiled(static=0, once=True)
def _truth(engine: Engine, variances: Any, coefficients: Any, target: Target) -> tuple[Any, ...]:
    theta = engine.truth(variances, coefficients)
    unit = engine.known_error(theta, target) + engine.coefficient_error(theta, target)
    return engine.generator(theta, target)[0], engine.variances(theta), unit, engine.is_valid(theta)


@compiled(static=0, once=True)
def _typical_counts(engine: Engine, shared: Any) -> Array:
    key = jax.random.key(0, impl="threefry2x32")
    return engine.draw(shared, engine.baseline, jax.random.normal, key)[1]


@compiled(static=0, once=True)
def _direct_variances(engine: SkewedEngine, variances: Any, coefficients: Any) -> Array:
    return engine.direct_variances(engine.truth(variances, coefficients))


def _pilot(scenario: Scenario, shared: Any, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The true mean, and typical data, from which the search and the priors take their scales."""
    model, table = scenario.model, scenario.model.table
    mean = model.trimmed(np.asarray(model.engine.baseline))
    if Capability.ADDITIVE not in model.capabilities:
        return mean, model.trimmed(np.asarray(_typical_counts(model.engine, shared)))
    if scenario.coefficients is not None:
        mean = table.covariates @ scenario.coefficients + (
            0 if table.offset is None else table.offset
        )
    return mean, mean + np.sqrt(variances) * np.random.RandomState(0).standard_normal(mean.shape)


def _sample_mean_errors(spec: UnitSpecification, variance: float, coefficients: Any) -> np.ndarray:
    """The MSE of each unweighted sample mean, given the covariates that its units have."""
    own, counts = (
        spec.statistics,
        np.where(spec.statistics.counts > 0, spec.statistics.counts, np.nan),
    )
    bias = (own.design - spec.population.design) @ coefficients
    return (
        bias**2 + variance * np.maximum((1 - 2 * own.share) / counts + spec.population.squares, 0)
    )[:, None]


def prepare_model(
    scenario: Scenario, fittings: list[Fitting], subject: Subject, level: float, *, reduce: bool
) -> Prepared:
    model, target, given = scenario.model, subject.target, scenario.coefficients
    model.require_valid(scenario.theta)
    truth = scenario.theta, None if given is None else padded(given, model.sizes[1])
    specs = list(scenario.fitted.values())
    nearby = [scenario.theta if it.effects == model.effects else None for it in specs]
    _truth.ahead(model.engine_ahead(), *truth, target)
    starting_point.ahead(specs[0].engine_ahead(), nearby[0])
    shared, variances, unit, valid = _truth(model.engine, *truth, target)
    if not valid:
        raise InputError("The true correlations do not form a positive semi-definite matrix.")
    variances, unit = model.trimmed((variances, unit))
    mean, pilot = _pilot(scenario, shared, variances)
    pilot = np.where(np.isnan(model.table.direct), np.nan, pilot)
    engines, noises, starts = [], [], []
    for spec, theta in zip(specs, nearby, strict=True):
        engines.append(built_engine(*spec.engine_arguments(pilot)))
        noises.append(spec.padded_noise(model.noisy and model.noisy.in_design_of(spec.table)))
        hint, centre = starting_point(engines[-1], theta)
        hint = hint if noises[-1] is None else hint._replace(profile=None)  # it is of one design
        starts.append((spec.completed(hint, engines[-1]), centre))
    knowledge, notes = None, list[str]()
    if reduce:
        pairs = [(specs[it.model], it.procedure) for it in fittings]
        is_normal = scenario.sampler is jax.random.normal
        knowledge, notes = knowledge_of(model, truth, target, pairs, normal_effects=is_normal)
    mean = model.padded(mean) - engines[0].baseline
    parts = model.engine, shared, mean, tuple(engines), tuple(noises), knowledge, scenario.sampler
    source = ModelSource(*parts)
    if Capability.UNITS in model.capabilities:
        engine: Any = model.engine
        own = [units_of(it, "A study") for it in (model, *specs)]
        models = tuple((it.model, it.require_microdata("A study")) for it in own)
        coefficients = engine.basis @ engine.rough if given is None else given
        source = UnitSource(*parts, scenario.theta[-1], coefficients, models)
    samples = tuple(
        first_sample(it, specs[it.model], engines[it.model], starts[it.model][0], target)
        for it in fittings
    )
    exact = unit <= 1e-12 * unit.max(0)
    counted = subject.complete & ~exact
    unit, shares = np.where(exact, 1, unit), counted / max(counted.sum(), 1)
    scales: Any = model.padded(unit, 1), model.padded(shares), level
    setting = Setting(source, samples, tuple(starts[it.model][1] for it in fittings), *scales)
    direct = subject.direct_variance
    if Capability.UNITS in model.capabilities:
        direct = _sample_mean_errors(own[0], scenario.theta[-1], coefficients)
    elif Capability.NORMAL not in model.capabilities:  # whose errors have other variances
        found = model.trimmed(_direct_variances(model.engine, *truth))
        direct = np.where(np.isnan(model.table.direct), np.nan, found)
    if model.is_transformed:
        notes.append("The study is on the transformed scale, as the model is.")
    return Prepared(setting, tuple(Arm(it.model, it.plan) for it in fittings), direct, notes)

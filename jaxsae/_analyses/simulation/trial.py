"""One replicate of a study: draw a population and a sample, then fit and assess every method."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._analyses.simulation.scenarios import Scenario, sampler_for
from jaxsae._analyses.uncertainty.mse_estimators import Plan
from jaxsae._batch import Replicate, average, batch_size
from jaxsae._batch.job import all_finite
from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._inference.procedures import Procedure, Refit
from jaxsae._inference.refits import Sample, world_of
from jaxsae._results.specification import built_engine
from jaxsae._tables import Subject
from jaxsae.core._compile import compiled
from jaxsae.core._data import CovariateNoise
from jaxsae.core._draws import Sampler, draw_design_error
from jaxsae.core._effects.effects import reported
from jaxsae.core._engines.engine import Engine, SkewedEngine
from jaxsae.core._padding import padded
from jaxsae.core._targets import Target


class Setting(NamedTuple):
    """What the replicates of a scenario share. Values are less the fitted engine's baseline."""

    true: Engine
    shared: Any  # by the true engine's draws
    mean: Array
    noise: CovariateNoise | None  # what the true model's noisy columns do to the fitted design
    samples: tuple[Sample, ...]  # one for each method, to refit
    centre: Array  # a typical value of the reported parameters
    unit: Array  # (m, c): about the MSE of each target, so that sums of powers stay near 1
    shares: Array  # (m, c): each target's share in the overall figures
    level: Any


@compiled(static=0, once=True)
def _truth(engine: Engine, variances: Any, coefficients: Any, target: Target) -> tuple[Any, ...]:
    theta = engine.truth(variances, coefficients)
    unit = engine.known_error(theta, target) + engine.coefficient_error(theta, target)
    return engine.generator(theta, target)[0], engine.variances(theta), unit, engine.is_valid(theta)


@compiled(static=0, once=True)
def _starting_point(engine: Engine, theta: Any) -> tuple[Any, Any]:
    starts = engine.space.starts
    if theta is None:
        theta = engine.space.theta(starts[len(starts) // 2 if starts.shape[1] == 1 else 0])
    return engine.hint(theta), reported(engine.effects, theta)


@compiled(static=0, once=True)
def _typical_counts(engine: Engine, shared: Any) -> Array:
    key = jax.random.key(0, impl="threefry2x32")
    return engine.draw(shared, engine.baseline, jax.random.normal, key)[1]


@compiled(static=0, once=True)
def _direct_variances(engine: SkewedEngine, variances: Any, coefficients: Any) -> Array:
    return engine.direct_variances(engine.truth(variances, coefficients))


def _true_coefficients(scenario: Scenario) -> np.ndarray | None:
    given = scenario.coefficients
    return None if given is None else padded(given, scenario.model.sizes[1])


def direct_variance(scenario: Scenario, subject: Subject) -> np.ndarray:
    """Only a normal model draws its errors with the table's own variances."""
    model = scenario.model
    if Capability.NORMAL in model.capabilities:
        return subject.direct_variance
    found = _direct_variances(model.engine, scenario.theta, _true_coefficients(scenario))
    return np.where(np.isnan(model.table.direct), np.nan, model.trimmed(found))


def setting_of(
    scenario: Scenario, procedures: list[Procedure], subject: Subject, level: float
) -> Setting:
    model, fitted, target = scenario.model, scenario.fitted, subject.target
    model.require_valid(scenario.theta)
    given = _true_coefficients(scenario)
    _truth.ahead(model.engine_ahead(), scenario.theta, given, target)
    nearby = scenario.theta if fitted.effects == model.effects else None
    _starting_point.ahead(fitted.engine_ahead(), nearby)
    shared, variances, unit, valid = _truth(model.engine, scenario.theta, given, target)
    if not valid:
        raise InputError("The true correlations do not form a positive semi-definite matrix.")
    mean, variances, unit = model.trimmed((np.asarray(model.engine.baseline), variances, unit))
    # The search and the default priors take their scales from data, so give them typical data.
    if Capability.ADDITIVE in model.capabilities:
        if scenario.coefficients is not None:
            mean = model.table.covariates @ scenario.coefficients
            mean = mean if model.table.offset is None else mean + model.table.offset
        pilot = mean + np.sqrt(variances) * np.random.RandomState(0).standard_normal(mean.shape)
    else:
        pilot = model.trimmed(_typical_counts(model.engine, shared))
    pilot = np.where(np.isnan(fitted.table.direct), np.nan, pilot)
    engine = built_engine(*fitted.engine_arguments(pilot))
    hint, centre = _starting_point(engine, nearby)
    noise = fitted.padded_noise(model.noisy and model.noisy.in_design_of(fitted.table))
    hint = hint if noise is None else hint._replace(profile=None)  # which holds for one design
    hint = fitted.completed(hint, engine)
    start = Refit(np.True_, hint.theta, None, None)
    procedures = [it.as_data() if fitted.is_padded else it for it in procedures]
    samples = tuple(Sample(engine, it, hint, target, start) for it in procedures)
    exact = unit <= 1e-12 * unit.max(0)
    counted = subject.complete & ~exact
    unit, shares = np.where(exact, 1, unit), counted / max(counted.sum(), 1)
    scales: Any = fitted.padded(unit, 1), fitted.padded(shares), level
    mean = fitted.padded(mean) - engine.baseline
    return Setting(model.engine, shared, mean, noise, samples, centre, *scales)


def _with_overall(values: Array, shares: Array) -> Array:
    """(..., m, c) values as (..., m c + 1), the last being their average."""
    overall = (values * jnp.broadcast_to(shares, values.shape)).sum((-2, -1))
    return jnp.concatenate([values.reshape(*overall.shape, shares.size), overall[..., None]], -1)


def real_part(shape: tuple[int, ...], name: str) -> tuple[Any, ...]:
    """The `Trim` of a trial with (m, c) targets."""
    if name.endswith(("shift", "shift2", "shift3", "on_boundary", "parameters")):
        return ()
    areas, columns = shape
    return np.s_[:areas, :] if name.startswith("kept.") else (np.r_[: areas * columns, -1],)


@dataclass(frozen=True)
class Trial:
    """The names of the sums are part of the checkpoint format."""

    sampler: Sampler
    plans: tuple[Plan, ...]
    keep: bool
    fallback: bool = False

    def footprint(self, setting: Setting) -> int:
        footprints = [sample.footprint for sample in setting.samples]
        for plan, sample in zip(self.plans, setting.samples, strict=True):
            schemes = plan.schemes(sample).values()
            footprints += [it.footprint * batch_size(it.replicates, it.footprint) for it in schemes]
        return max(footprints)

    def _draw(self, setting: Setting, key: Array) -> tuple[Array, Engine]:
        sampler = sampler_for(self.sampler, setting.true.area_count)
        truth, direct = setting.true.draw(setting.shared, setting.mean, sampler, key)
        exact = setting.samples[0].engine.with_response(direct)
        if setting.noise is None:
            return truth, exact
        noisy = exact.with_design_error(draw_design_error(key, setting.noise))
        return truth + exact.baseline - noisy.baseline, noisy

    def __call__(self, setting: Setting, index: Array, key: Array) -> Replicate:
        data_key, method_key = jax.random.split(key)
        truth, engine = self._draw(setting, data_key)
        results = [
            self._assess(plan, start, setting, truth, engine, method_key)
            for plan, start in zip(self.plans, setting.samples, strict=True)
        ]
        ok = jnp.array([result.ok for result in results])
        summed = {
            f"{i}.{name}": it for i, one in enumerate(results) for name, it in one.summed.items()
        }
        kept = {f"{i}.{name}": it for i, one in enumerate(results) for name, it in one.kept.items()}
        nested = sum(result.events["inner_failures"] for result in results)
        return Replicate(
            ok.all(), summed, kept, {"failed": ~ok, "inner_failures": jnp.asarray(nested)}
        )

    def _assess(
        self, plan: Plan, start: Sample, setting: Setting, truth: Array, engine: Engine, key: Array
    ) -> Replicate:
        fit_key, resample_key, own_key = jax.random.split(key, 3)
        sample = start.with_fallback(self.fallback).refitted(engine, fit_key)
        world = world_of(sample)
        resamples = {
            name: average(scheme.kernel, world, resample_key, scheme.replicates, scheme.footprint)
            for name, scheme in plan.schemes(sample).items()
        }
        mse, ends = plan.evaluate(world, resamples, setting.level, own_key)
        truth = sample.target.of(truth)
        parameters = reported(engine.effects, sample.theta)
        summed = _statistics(setting, sample.estimate - truth, mse, ends - truth[None, None])
        shift = parameters - setting.centre
        summed |= {"shift": shift, "shift2": shift**2, "shift3": shift**3}
        summed["on_boundary"] = engine.space.on_boundary(sample.theta)
        kept = {"truth": sample.baseline + truth, "estimate": sample.baseline + sample.estimate}
        kept |= {"parameters": parameters, "mse": mse}
        nested = jnp.asarray(sum(it.failures + it.nested_failures for it in resamples.values()))
        ok = sample.fit.ok & all_finite(summed)
        return Replicate(ok, summed, kept if self.keep else {}, {"inner_failures": nested})


def _statistics(setting: Setting, error: Array, mse: Array, ends: Array) -> dict[str, Array]:
    """With their squares, these give every figure and its Monte Carlo error by the delta method."""
    scale = jnp.sqrt(setting.unit)
    slack = 1e-12 * scale[None]  # an exact cell is covered, whatever the rounding
    covered = (ends[:, 0] <= slack) & (ends[:, 1] >= -slack) & ~jnp.isnan(ends).any(1)
    values = {
        "error": error / scale,
        "loss": error**2 / setting.unit,
        "mse": mse / setting.unit[None],
        "covered": covered * 1.0,
        "length": (ends[:, 1] - ends[:, 0]) / scale[None],
    }
    found = {name: _with_overall(it, setting.shares) for name, it in values.items()}
    guess, loss = found["mse"], found["loss"][None]
    return found | {
        "mse2": guess**2,
        "mse3": guess**3,
        "mse_loss": guess * loss,
        "mse2_loss": guess**2 * loss,
    }

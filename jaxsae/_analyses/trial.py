"""One replicate of a study: draw a population and a sample, then fit and assess every method."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._analyses.estimators import Plan
from jaxsae._analyses.sample import Sample, world_of
from jaxsae._analyses.scenarios import Sampler, Scenario
from jaxsae._batch import Replicate, average, batch_size
from jaxsae._batch.job import all_finite
from jaxsae._errors import InputError
from jaxsae._models.procedures import Procedure, Refit
from jaxsae._tables import Target
from jaxsae.core._compile import compiled, stored
from jaxsae.core._draws import draw_normal
from jaxsae.core._effects import report
from jaxsae.core._linalg import square_root
from jaxsae.core._prediction import coefficient_error, combine, known_parameter_error
from jaxsae.core._problem import Problem
from jaxsae.core._search import hint_for


class Setting(NamedTuple):
    """What the replicates of a scenario share. Values are less the fitted problem's baseline."""

    mean: Array
    effect_root: Array
    error_roots: Array
    samples: tuple[Sample, ...]  # one for each method, to refit
    centre: Array  # a typical value of the reported parameters
    unit: Array  # (m, c): about the MSE of each target, so that sums of powers stay near 1
    shares: Array  # (m, c): each target's share in the overall figures


@compiled(static=0, once=True)
def _truth(problem: Problem, theta: Array, weights: Array | None) -> tuple[Array, ...]:
    G = problem.covariance(theta)
    unit = known_parameter_error(problem, G, weights) + coefficient_error(problem, G, weights)
    return G, square_root(G), square_root(problem.solver.sampling), unit


@compiled(static=0, once=True)
def _starting_point(problem: Problem, theta: Array | None) -> tuple[Array, ...]:
    starts = problem.space.starts
    if theta is None:
        theta = problem.space.theta(starts[len(starts) // 2 if starts.shape[1] == 1 else 0])
    return hint_for(problem, theta), report(problem.effects, theta)  # type: ignore[return-value]


def setting_of(scenario: Scenario, procedures: list[Procedure], target: Target) -> Setting:
    model, fitted = scenario.model, scenario.fitted
    model._require_valid(scenario.theta)
    G, effect_root, error_roots, unit = map(
        np.asarray, _truth(model._problem, scenario.theta, target.weights)
    )
    if not np.allclose(
        effect_root @ effect_root.T, G, atol=1e-6 * np.sqrt(np.outer(*[np.diag(G)] * 2))
    ):
        raise InputError("The true correlations do not form a positive semi-definite matrix.")
    mean = np.asarray(model._problem.baseline)
    if scenario.coefficients is not None:
        mean = model._table.covariates @ scenario.coefficients
        mean = mean if model._table.offset is None else mean + model._table.offset
    # The search and the default priors take their scales from data, so give them typical data.
    deviations = np.sqrt(np.diag(G) + (error_roots**2).sum(-1))
    pilot = mean + deviations * np.random.RandomState(0).standard_normal(mean.shape)
    problem = fitted._problem_for(np.where(np.isnan(fitted._table.direct), np.nan, pilot))
    hint, centre = _starting_point(
        problem, scenario.theta if fitted._effects == model._effects else None
    )
    start = Refit(np.True_, hint.theta, None, None)  # type: ignore[arg-type,attr-defined]
    samples = tuple(Sample(problem, it, hint, target.weights, start) for it in procedures)  # type: ignore[arg-type]
    exact = unit <= 1e-12 * unit.max(0)
    counted = target.complete & ~exact
    shared = samples, centre, np.where(exact, 1, unit), counted / max(counted.sum(), 1)
    return Setting(mean - problem.baseline, effect_root, error_roots, *shared)  # type: ignore[arg-type]


def _with_overall(values: Array, shares: Array) -> Array:
    """(..., m, c) values as (..., m c + 1), the last being their average."""
    overall = (values * shares).sum((-2, -1))
    return jnp.concatenate([values.reshape(*overall.shape, shares.size), overall[..., None]], -1)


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

    def _draw(self, setting: Setting, key: Array) -> tuple[Array, Array]:
        effect_key, error_key = jax.random.split(key)
        standard = jnp.asarray(self.sampler(effect_key, setting.mean.shape))
        if standard.shape != setting.mean.shape:
            raise InputError(
                f"The sampler of effects was asked for shape {setting.mean.shape} and returned "
                f"{standard.shape}."
            )
        truth = stored(setting.mean + standard @ setting.effect_root.T)
        return truth, truth + draw_normal(error_key, setting.error_roots)

    def __call__(self, setting: Setting, index: Array, key: Array) -> Replicate:
        data_key, method_key = jax.random.split(key)
        truth, direct = self._draw(setting, data_key)
        results = [
            self._assess(plan, start, setting, truth, direct, method_key)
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
        self, plan: Plan, start: Sample, setting: Setting, truth: Array, direct: Array, key: Array
    ) -> Replicate:
        fit_key, resample_key, own_key = jax.random.split(key, 3)
        start = start.with_fallback(self.fallback)
        sample = start.refitted(start.problem.with_response(direct), fit_key)
        world = world_of(sample)
        resamples = {
            name: average(scheme.kernel, world, resample_key, scheme.replicates, scheme.footprint)
            for name, scheme in plan.schemes(sample).items()
        }
        mse, ends = plan.evaluate(world, resamples, own_key)
        truth = combine(truth, sample.weights)
        parameters = report(sample.problem.effects, sample.fit.theta)
        summed = _statistics(setting, sample.estimate - truth, mse, ends - truth)
        shift = parameters - setting.centre
        summed |= {"shift": shift, "shift2": shift**2, "shift3": shift**3}
        summed["on_boundary"] = sample.problem.space.on_boundary(sample.fit.theta)
        baseline = combine(sample.problem.baseline, sample.weights)
        kept = {"truth": baseline + truth, "estimate": baseline + sample.estimate}
        kept |= {"parameters": parameters, "mse": mse}
        nested = jnp.asarray(sum(it.failures + it.nested_failures for it in resamples.values()))
        ok = sample.fit.ok & all_finite(summed)
        return Replicate(ok, summed, kept if self.keep else {}, {"inner_failures": nested})


def _statistics(setting: Setting, error: Array, mse: Array, ends: Array) -> dict[str, Array]:
    """With their squares, these give every figure and its Monte Carlo error by the delta method."""
    scale = jnp.sqrt(setting.unit)
    slack = 1e-12 * scale  # an exact cell is covered, whatever the rounding
    covered = (ends[:, 0] <= slack) & (ends[:, 1] >= -slack) & ~jnp.isnan(ends).any(1)
    values = {
        "error": error / scale,
        "loss": error**2 / setting.unit,
        "mse": mse / setting.unit,
        "covered": covered * 1.0,
        "length": (ends[:, 1] - ends[:, 0]) / scale,
    }
    found = {name: _with_overall(it, setting.shares) for name, it in values.items()}
    guess, loss = found["mse"], found["loss"]
    return found | {
        "mse2": guess**2,
        "mse3": guess**3,
        "mse_loss": guess * loss,
        "mse2_loss": guess**2 * loss,
    }

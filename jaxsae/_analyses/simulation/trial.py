"""One replicate of a study: draw a sample, then fit and assess every method."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxsae._analyses.simulation.controls import CONTROLLED, CONTROLS, by_fold, crossed_name
from jaxsae._analyses.uncertainty.mse_estimators import Plan
from jaxsae._batch import Replicate, average, batch_size
from jaxsae._batch.job import all_finite
from jaxsae._inference.refits import Sample, world_of
from jaxsae._survey.resurvey import Intake
from jaxsae.core._effects.effects import reported

OVERALL, OVERALL_PRODUCTS = "overall", "overall products"
COMPARED = "loss", "mse", "covered", "length"  # whose overall values OVERALL holds, arm by arm


class Reference(NamedTuple):
    """What an estimate is compared with, less the baseline: the truth, or something quieter."""

    for_bias: Array
    for_loss: Array
    added_loss: Any
    for_coverage: Array
    spread: Array | None  # of the truth around that, which is then normal


class Drawn(NamedTuple):
    """One replicate's data, with an entry for each fitted model."""

    intakes: list[Intake]
    truths: list[Array]  # of the cells, less the engine's baseline
    known: Any = None  # for the source's own use
    controls: Array | None = None  # random, with a mean of exactly zero


class Arm(NamedTuple):
    """A method applied to one of the fitted models."""

    model: int
    plan: Plan


class Source(Protocol):
    """Where samples come from: a pytree."""

    @property
    def footprint(self) -> int: ...

    @property
    def keeps_design(self) -> bool:
        """Whether all samples have the same sampled rows and variances."""

    def draw(self, key: Array) -> Drawn: ...

    def reference(self, drawn: Drawn, arm: Arm, place: int, truth: Array) -> Reference: ...

    def observed(self, drawn: Drawn, setting: "Setting", losses: list[Array]) -> Replicate:
        """What the source itself tallies."""


class Setting(NamedTuple):
    """What the replicates of a scenario share."""

    source: Source
    samples: tuple[Sample, ...]  # one for each arm, to refit
    centres: tuple[Array, ...]  # a typical value of each arm's reported parameters
    unit: Array  # (m, c): about the MSE of each target, so that sums of powers stay near 1
    shares: Array  # (m, c): each target's share in the overall figures
    level: Any


def with_overall(values: Array, shares: Array) -> Array:
    """(..., m, c) values as (..., m c + 1), the last being their average."""
    overall = (values * jnp.broadcast_to(shares, values.shape)).sum((-2, -1))
    return jnp.concatenate([values.reshape(*overall.shape, shares.size), overall[..., None]], -1)


def real_part(shape: tuple[int, ...], name: str) -> tuple[Any, ...]:
    """The `Trim` of a trial with (m, c) targets."""
    whole = "shift", "shift2", "shift3", "on_boundary", "parameters"
    if name.endswith((*whole, OVERALL, OVERALL_PRODUCTS, CONTROLS)):
        return ()
    areas, columns = shape
    return np.s_[:areas, :] if name.startswith("kept.") else (np.r_[: areas * columns, -1],)


@dataclass(frozen=True)
class Trial:
    """The names of the sums are part of the checkpoint format."""

    arms: tuple[Arm, ...]
    keep: bool
    fallback: bool = False

    def footprint(self, setting: Setting) -> int:
        footprints = [setting.source.footprint, *(it.footprint for it in setting.samples)]
        for arm, sample in zip(self.arms, setting.samples, strict=True):
            schemes = arm.plan.schemes(sample).values()
            footprints += [it.footprint * batch_size(it.replicates, it.footprint) for it in schemes]
        return max(footprints)

    @property
    def compares(self) -> bool:
        plan = self.arms[0].plan
        return max(len(self.arms), len(plan.mse), len(plan.interval_names)) > 1

    def __call__(self, setting: Setting, index: Array, key: Array) -> Replicate:
        data_key, method_key = jax.random.split(key)
        drawn = setting.source.draw(data_key)
        results = [
            self._assess(place, setting, drawn, method_key) for place in range(len(self.arms))
        ]
        own = setting.source.observed(drawn, setting, [it.summed["loss"] for it in results])
        ok, summed, kept = jnp.array([it.ok for it in results]), dict(own.summed), dict(own.kept)
        for place, result in enumerate(results):
            summed |= {f"{place}.{name}": it for name, it in result.summed.items()}
            kept |= {f"{place}.{name}": it for name, it in result.kept.items()}
        products, controlled = {}, {it: summed[it] for it in summed if it.endswith(CONTROLLED)}
        if self.compares:
            overall = jnp.hstack([it.summed[name][..., -1] for it in results for name in COMPARED])
            products[OVERALL_PRODUCTS] = (jnp.append(1, overall),) * 2
            controlled[OVERALL] = overall
        if drawn.controls is not None:
            weights = by_fold(drawn.controls, index)
            controlled[CONTROLS] = jnp.append(1, drawn.controls)
            products |= {crossed_name(name): (weights, it) for name, it in controlled.items()}
        nested = jnp.asarray(sum(it.events["inner_failures"] for it in results))
        events = {"failed": ~ok, "inner_failures": nested, **own.events}
        return Replicate(ok.all(), summed, kept, events, products)

    def _assess(self, place: int, setting: Setting, drawn: Drawn, key: Array) -> Replicate:
        arm, start = self.arms[place], setting.samples[place].with_fallback(self.fallback)
        intake, (fit_key, resample_key, own_key) = (
            drawn.intakes[arm.model],
            jax.random.split(key, 3),
        )
        engine, target = intake.engine, start.target
        sample, baseline = start.refitted(engine, fit_key), target.of(engine.baseline)
        if intake.indicator is None:
            if arm.plan.schemes(sample) and not setting.source.keeps_design:
                sample = replace(sample, hint=engine.hint(sample.theta))
            found = _evaluated(arm.plan, sample, intake, setting.level, resample_key, own_key)
        else:
            found = _indicated(arm.plan, sample, intake, setting.level, resample_key)
        estimate, mse, ends, nested = found
        truth, parameters = (
            target.of(drawn.truths[arm.model]),
            reported(engine.effects, sample.theta),
        )
        reference = setting.source.reference(drawn, arm, place, truth)
        summed = statistics(setting, estimate, mse, ends, reference)
        shift = parameters - setting.centres[place]
        summed |= {"shift": shift, "shift2": shift**2, "shift3": shift**3}
        summed["on_boundary"] = engine.space.on_boundary(sample.theta)
        kept = {"truth": baseline + truth, "estimate": baseline + estimate}
        kept |= {"parameters": parameters, "mse": mse}
        ok = sample.fit.ok & intake.is_valid & all_finite(summed)
        return Replicate(ok, summed, kept if self.keep else {}, {"inner_failures": nested})


def _evaluated(
    plan: Plan, sample: Sample, intake: Intake, level: Array, resample_key: Array, own_key: Array
) -> tuple[Any, ...]:
    """The estimates, MSEs and intervals, less the baseline; and how many nested refits failed."""
    target, baseline, scale = sample.target, sample.baseline, intake.scale and intake.scale(sample)
    if scale is not None:
        sample = replace(sample, target=scale.linearise(target))
    world = world_of(sample)._replace(common_key=jax.random.key_data(resample_key))
    resamples = {
        name: average(scheme.kernel, world, resample_key, scheme.replicates, scheme.footprint)
        for name, scheme in plan.schemes(sample).items()
    }
    mse, ends = plan.evaluate(world, resamples, level, own_key)
    nested = jnp.asarray(sum(it.failures + it.nested_failures for it in resamples.values()))
    if scale is None:
        return sample.estimate, mse, ends, nested
    mse = jax.vmap(lambda it: scale.error(it, target))(mse)
    ends = jax.vmap(jax.vmap(lambda it: scale.end(sample.baseline + it, target) - baseline))(ends)
    return target.of(scale.estimate) - baseline, mse, ends, nested


def _indicated(
    plan: Plan, sample: Sample, intake: Intake, level: Array, key: Array
) -> tuple[Any, ...]:
    """The same for an indicator, which has its bootstrap alone."""
    estimate, mse, own, failures = intake.indicator(sample, plan.replicates, level, key)
    margin = ndtri(0.5 + level / 2) * jnp.sqrt(mse)
    normal = jnp.stack([estimate - margin, estimate + margin])
    ends = jnp.array([own if it == "reported" else normal for it in plan.interval_names])
    ends = ends.reshape(-1, *own.shape) - sample.baseline[None, None]
    return estimate - sample.baseline, mse[None], ends, failures


def statistics(
    setting: Setting, estimate: Array, mse: Array, ends: Array, reference: Reference
) -> dict[str, Array]:
    """With their squares, these give every figure and its Monte Carlo error by the delta method."""
    scale, ends = jnp.sqrt(setting.unit), ends - reference.for_coverage[None, None]
    slack = 1e-12 * scale[None]  # an exact cell is covered, whatever the rounding
    covered = 1.0 * ((ends[:, 0] <= slack) & (ends[:, 1] >= -slack) & ~jnp.isnan(ends).any(1))
    if reference.spread is not None:
        below = ndtr(ends / reference.spread[None, None])
        covered = jnp.where(reference.spread[None] > slack, below[:, 1] - below[:, 0], covered)
    values = {
        "error": (estimate - reference.for_bias) / scale,
        "loss": ((estimate - reference.for_loss) ** 2 + reference.added_loss) / setting.unit,
        "mse": mse / setting.unit[None],
        "covered": covered,
        "length": (ends[:, 1] - ends[:, 0]) / scale[None],
    }
    found = {name: with_overall(it, setting.shares) for name, it in values.items()}
    guess, loss = found["mse"], found["loss"][None]
    return found | {
        "mse2": guess**2,
        "mse3": guess**3,
        "mse_loss": guess * loss,
        "mse2_loss": guess**2 * loss,
    }


def plain_reference(truth: Array) -> Reference:
    return Reference(truth, truth, 0.0, truth, None)

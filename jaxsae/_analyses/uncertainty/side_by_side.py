"""Every estimator of MSE and every interval, on real data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsae._analyses.uncertainty.mse_estimators import (
    DELETING,
    OwnEstimator,
    Plan,
    Resamples,
    Scheme,
    make_plans,
)
from jaxsae._batch import Averages, Effort, Execution, Tally, effort_of, retried, run
from jaxsae._errors import InputError, warn
from jaxsae._inference.refits import World
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._results.run_options import execution_of, report_failures
from jaxsae._tables import name_labels, name_rows, require_seed
from jaxsae._waiting import announced
from jaxsae.core._compile import compiled

Estimators = str | OwnEstimator | Sequence[str | OwnEstimator] | Mapping[str, str | OwnEstimator]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The result of `uncertainty`.

    Attributes:
        estimates: The keys, `direct`, `direct_se` and `estimate`; `mse_<name>` for each estimator;
            `lower_<name>` and `upper_<name>` for each interval.
        failures: How many bootstrap refits failed. They are in no average.
        notes: The warnings that were issued.
    """

    estimates: pd.DataFrame = field(repr=False)
    failures: int
    notes: tuple[str, ...] = field(repr=False)


@compiled(static=1, once=True, loops=True)
def _evaluate(
    plan: Plan, world: World, resamples: Resamples, level: Array, seed: Array
) -> tuple[Array, ...]:
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), 2**32 - 1)
    mse, ends = plan.evaluate(world, resamples, level, key)
    return mse, world.sample.baseline[None, None] + ends


def _resample(
    name: str, scheme: Scheme, world: World, seed: int, execution: Execution, effort: Effort
) -> Tally:
    job = retried(scheme.kernel, world, scheme.footprint, seed, effort)
    tally = run(job, scheme.replicates, name.capitalize(), execution)
    if name in DELETING and tally.failures:
        raise InputError(
            f"The jackknife needs a fit without each area, and {tally.failures} of these failed. "
            "That happens when one area alone determines a coefficient. Use a bootstrap instead."
        )
    return tally


def _averages(tally: Tally) -> Averages:
    return Averages(tally.means, tally.kept, tally.failures, 0)


@announced("Estimating the errors")
def uncertainty(
    fit: Fit,
    *,
    mse: Estimators | None = None,
    intervals: str | Sequence[str] = (),
    bootstrap_replicates: int = 1000,
    inner_replicates: int = 50,
    seed: int = 0,
    contrast: Mapping[Any, float] | None = None,
    chunk_size: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Uncertainty:
    """Estimate a fit's error in several ways, side by side. docs/mse.md gives the formulas.

    Args:
        fit: A fitted model. Intervals have its `level`.
        mse: Any of "naive", "analytic", "singh", "boundary", "bootstrap", "corrected_bootstrap",
            "double_bootstrap", "sumca", "jackknife", "mcjack", "posterior", "design" and
            "design_composite", and your own JAX functions of (sample, key). By default the fit's.
        intervals: Any of "normal" (one for each MSE), "bootstrap", "credible", and "reported",
            which is that of a likelihood fit's own table.
        bootstrap_replicates: How many replicates the bootstrap estimators share.
        inner_replicates: How many the double bootstrap nests in each of them.
        seed: The seed of the random numbers.
        contrast: Weights as for `fit.contrast`, to assess that instead of each row.
        chunk_size: As for `bootstrap`.
        client: As for `bootstrap`.
        progress: As for `bootstrap`.

    Returns:
        A column for each estimator, and two for each interval.

    Raises:
        InputError: If an estimator does not apply to the fit's model or method.

    Source:
        The manual of R's saeMSPE has most of these estimators.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> found = jaxsae.uncertainty(fit, mse=["naive", "analytic"]).estimates
        >>> found.loc[0, ["mse_naive", "mse_analytic"]].round(4).to_dict()
        {'mse_naive': 0.018, 'mse_analytic': 0.0187}
    """
    fitted = fitted_of(fit, "uncertainty")
    counts = bootstrap_replicates, inner_replicates
    (plan,) = make_plans([(fitted.spec, fitted.procedure)], mse, intervals, *counts)
    seed, execution = require_seed(seed), execution_of(chunk_size, client, progress)
    areas = len(fitted.table.direct)
    effort = effort_of(plan.refits(areas), fitted.spec.footprint * fitted.procedure.cost)
    subject = fitted.subject(contrast)
    fitted = fitted.for_effort(Effort.LONG if plan.has_own_estimator else effort)
    world = fitted.world(subject.target)
    if "mcjack" in dict(plan.mse):  # the bootstrap's own key
        world = world._replace(common_key=np.array(divmod(seed, 2**32), np.uint32))
    schemes = plan.schemes(world.sample).items()
    tallies = {
        name: _resample(name, scheme, world, seed, execution, effort) for name, scheme in schemes
    }
    notes = [note for tally in tallies.values() for note in report_failures(tally)]
    resamples = {name: _averages(tally) for name, tally in tallies.items()}
    errors, ends = _evaluate(plan, world, resamples, fit.level, np.int64(seed))
    errors, ends = errors[:, :areas], ends[:, :, :areas]

    scale, target = fitted.scale, subject.target
    pairs = zip(plan.mse, errors, strict=True)
    columns = {f"mse_{name}": scale.error(values, target) for (name, _), values in pairs}
    for name, (lower, upper) in zip(plan.interval_names, ends, strict=True):
        columns |= {
            f"lower_{name}": scale.end(lower, target),
            f"upper_{name}": scale.end(upper, target),
        }
    if broken := [name for name, values in columns.items() if not np.isfinite(values).all()]:
        notes.append(f"Some values of {name_labels(broken)} are not finite.")
        warn(notes[-1])
    unsampled = subject.rows(target.touches(np.isnan(fitted.table.direct))) == 1
    if unsampled.any() and dict(plan.mse).keys() & {"design", "design_composite"}:
        notes.append(
            f"Without a direct estimate, nothing shows the design MSE of "
            f"{name_rows(subject.keys, unsampled)}. They have the model's MSE in its place."
        )
        warn(notes[-1])
    failures = sum(it.failures + int(sum(it.events.values())) for it in tallies.values())
    return Uncertainty(
        subject.frame({"estimate": target.of(scale.estimate)} | columns),
        failures,
        tuple(notes),
    )

"""The parametric bootstrap of the mean squared error."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._analyses.replication import (
    Folder,
    describe_model,
    digest,
    execution_of,
    job_of,
    report_failures,
    require_fit,
    require_replicates,
    world_of_fit,
)
from jaxsae._analyses.resampling import BootstrapDraw
from jaxsae._batch import open_checkpoint, run
from jaxsae._models.columns import estimate_columns
from jaxsae._models.fit import Fit
from jaxsae._models.summary import Summary, summarise
from jaxsae.core._identification import has_conventions
from jaxsae.core._prediction import combine


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The result of `bootstrap`.

    Attributes:
        estimates: The fit's estimates with the bootstrap `mse`, `se`, `cv` and interval;
            `mc_se`, the Monte Carlo standard error of `mse`; and the fit's `analytic_mse`.
        variance_parameters: Each `estimate` with its bootstrap `bias`, `se` and the share of
            replicates `on_boundary`.
        replicates: How many replicates were run.
        failures: How many of them failed. They are in no average.
        seed: The seed.
        notes: The warnings that were issued.
    """

    estimates: pd.DataFrame = field(repr=False)
    variance_parameters: pd.DataFrame = field(repr=False)
    replicates: int
    failures: int
    seed: int
    notes: tuple[str, ...] = field(repr=False)

    def summary(self) -> Summary:
        """The run and how its MSE compares with the fit's, as text or, in a notebook, HTML."""
        facts = {"Replicates": f"{self.replicates:,}", "Failures": f"{self.failures:,}"}
        errors = self.estimates[["analytic_mse", "mse", "mc_se"]].agg(["min", "median", "max"]).T
        tables = {"Variance parameters": self.variance_parameters, "Mean squared error": errors}
        title = "Parametric bootstrap"
        return summarise(title, facts | {"Seed": str(self.seed)}, tables, self.notes)


def bootstrap(
    fit: Fit,
    *,
    replicates: int = 1000,
    seed: int = 0,
    contrast: Mapping[Any, float] | None = None,
    chunk_size: int | None = None,
    client: Any = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Estimate the MSE of a fit by the parametric bootstrap.

    Each replicate draws y* from the fitted model and refits it by the fit's own method. Then

        mse = g1 + mean((EBLUP* - BP*)^2),

    where BP* is the best predictor at the fitted parameters. Under normality this equals the mean
    of (EBLUP* - theta*)^2, with much less Monte Carlo noise.

    Args:
        fit: A fitted model.
        replicates: How many replicates to run. Memory does not grow with this number.
        seed: A replicate's random numbers depend only on this and on its index.
        contrast: Weights as for `fit.contrast`, to bootstrap that instead of each row.
        chunk_size: How many replicates run together. It affects speed and memory, not results.
        client: A `dask.distributed.Client` to run on. Otherwise all local devices are used.
        checkpoint: A folder in which progress is saved, and from which the same call resumes.
        progress: Whether to show a progress bar; by default only on long interactive runs.
    """
    require_fit(fit, "bootstrap")
    replicates, execution = (
        require_replicates(replicates),
        execution_of(chunk_size, client, progress),
    )
    target = fit._target(contrast)
    world = world_of_fit(fit, target)
    job = job_of(BootstrapDraw(frozenset({"parameters"})), world, world.sample.footprint, seed)
    saved = None
    if checkpoint is not None:
        description: dict[str, Any] = {
            "analysis": "bootstrap",
            "model": describe_model(fit.model),
            "method": fit.method,
        }
        description |= {
            "replicates": replicates,
            "seed": job.seed,
            "contrast": digest(target.weights),
        }
        saved = open_checkpoint(
            checkpoint, description, revised=has_conventions(fit.model._effects)
        )(0)
    tally = run(job, replicates, "Bootstrap", execution, saved)
    notes = report_failures(tally)

    mse = np.asarray(world.g1) + tally.mean("excess")
    own = estimate_columns(combine(fit._estimate, world.sample.weights), mse, fit.level)
    columns = fit._scale.publish(own | {"mc_se": tally.error("excess")}, target.weights)
    analytic = fit._scale.mse if target.weights is None else fit._published(target)["mse"]
    estimates = target.frame(columns | {"analytic_mse": analytic})
    parameters = fit.variance_parameters[["estimate"]].assign(
        bias=tally.mean("shift"), se=tally.deviation("shift"), on_boundary=tally.mean("on_boundary")
    )
    return Bootstrap(estimates, parameters, replicates, tally.failures, seed, notes)

"""The parametric bootstrap of the mean squared error."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._batch import effort_of, open_checkpoint, retried, run
from jaxsae._inference.bootstrap_draw import BootstrapDraw
from jaxsae._inference.capabilities import Capability
from jaxsae._results.figures import estimate_columns
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._results.run_options import (
    Folder,
    describe_model,
    digest,
    execution_of,
    report_failures,
    require_replicates,
)
from jaxsae._results.summary import Summary, summarise
from jaxsae._tables import require_seed
from jaxsae._waiting import announced
from jaxsae.core._search.identification import has_conventions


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
    _of_contrast: bool = field(repr=False)

    def summary(self) -> Summary:
        """The run and how its MSE compares with the fit's, as text or, in a notebook, HTML."""
        facts = {"Replicates": f"{self.replicates:,}", "Failures": f"{self.failures:,}"}
        errors = self.estimates[["analytic_mse", "mse", "mc_se"]].agg(["min", "median", "max"]).T
        tables = {"Variance parameters": self.variance_parameters, "Mean squared error": errors}
        title = "Parametric bootstrap"
        return summarise(title, facts | {"Seed": str(self.seed)}, tables, self.notes)


@announced("Running the bootstrap")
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
    of (EBLUP* - theta*)^2, with much less Monte Carlo noise. Otherwise g1 depends on an area's
    data, and is taken at those that were observed.

    Args:
        fit: A fitted model.
        replicates: How many replicates to run. Memory does not grow with this number.
        seed: A replicate's random numbers depend only on this and on its index.
        contrast: Weights as for `fit.contrast`, to bootstrap that instead of each row.
        chunk_size: How many replicates run together. It affects speed and memory, not results.
        client: A `dask.distributed.Client` to run on. Otherwise all local devices are used.
        checkpoint: A folder in which progress is saved, and from which the same call resumes.
        progress: Whether to show a progress bar; by default only on long interactive runs.

    Returns:
        The estimates with their bootstrap errors, and those of the variance parameters.

    Raises:
        InputError: If every replicate fails, or the checkpoint is of another run.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> result = jaxsae.bootstrap(fit, replicates=1000, seed=0)
        >>> result.estimates["se"].head(3).round(2).tolist()
        [0.14, 0.08, 0.08]
    """
    fitted = fitted_of(fit, "bootstrap")
    replicates, execution = (
        require_replicates(replicates),
        execution_of(chunk_size, client, progress),
    )
    effort = effort_of(replicates, fitted.spec.footprint * fitted.procedure.cost)
    subject, fitted = fitted.subject(contrast), fitted.for_effort(effort)
    world, kernel = fitted.world(subject.target), BootstrapDraw(frozenset({"parameters"}))
    job = retried(kernel, world, world.sample.footprint, require_seed(seed), effort)
    saved = None
    if checkpoint is not None:
        description: dict[str, Any] = {
            "analysis": "bootstrap",
            "model": describe_model(fitted.spec),
            "method": fit.method,
        }
        description |= {
            "replicates": replicates,
            "seed": job.seed,
            "contrast": digest(subject.weights),
        }
        saved = open_checkpoint(
            checkpoint, description, revised=has_conventions(fitted.spec.effects)
        )(0)
    real = {"excess": np.s_[: len(fitted.table.direct), :]}
    tally = run(job, replicates, "Bootstrap", execution, saved, lambda name: real.get(name, ()))
    notes = report_failures(tally)

    centre = fitted.scale.linearise(subject.target).of(fitted.state.cells["estimate"])
    mse, mc_se = fitted.spec.trimmed(world.unseen) + tally.mean("excess"), tally.error("excess")
    own = estimate_columns(centre, np.asarray(mse), fit.level)
    columns = fitted.scale.publish(own | {"mc_se": mc_se}, subject.target)
    if Capability.NORMAL not in fitted.spec.capabilities:
        columns |= fitted.moved_interval(columns)
    estimates = subject.frame(
        columns | {"analytic_mse": fitted_of(fit, "bootstrap").published(subject.target)["mse"]}
    )
    parameters = fit.variance_parameters[["estimate"]].assign(
        bias=tally.mean("shift"), se=tally.deviation("shift"), on_boundary=tally.mean("on_boundary")
    )
    return Bootstrap(
        estimates, parameters, replicates, tally.failures, seed, notes, contrast is not None
    )

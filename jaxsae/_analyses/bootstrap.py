"""The parametric bootstrap of the mean squared error."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsae._analyses.replication import report_failures, require_replicates
from jaxsae._batch import Job, Replicate, run
from jaxsae._errors import InputError
from jaxsae._models.columns import estimate_columns
from jaxsae._models.fit import Fit
from jaxsae._models.procedures import Procedure
from jaxsae._models.summary import Summary, summarise
from jaxsae._tables import require_count, require_seed
from jaxsae.core._compile import compiled
from jaxsae.core._draws import draw_normal, response_root
from jaxsae.core._effects import report
from jaxsae.core._prediction import best_predictor, combine, known_parameter_error
from jaxsae.core._problem import Problem
from jaxsae.core._search import Hint, hint_for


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


class _World(NamedTuple):
    """The fitted model, as the truth from which replicates are drawn."""

    problem: Problem
    procedure: Procedure
    hint: Hint
    G: Array
    roots: Array
    weights: Array | None
    g1: Array
    reported: Array


@compiled(static=0, once=True)
def _world(problem: Problem, procedure: Procedure, theta: Array, weights: Array | None) -> _World:
    G = problem.covariance(theta)
    hint, roots = hint_for(problem, theta), response_root(problem, theta)
    g1 = known_parameter_error(problem, G, weights)
    return _World(problem, procedure, hint, G, roots, weights, g1, report(problem.effects, theta))


@dataclass(frozen=True)
class _Refit:
    fallback: bool = False

    def __call__(self, world: _World, index: Array, key: Array) -> Replicate:
        # The error of a predictor does not depend on the coefficients, so they are left at zero.
        problem = world.problem.with_response(draw_normal(key, world.roots))
        found = world.procedure.refit(problem, world.hint, fallback=self.fallback)
        best = best_predictor(problem, world.G, jnp.zeros_like(problem.offset))
        summed = {
            "excess": combine(found.estimate - best, world.weights) ** 2,
            "shift": report(problem.effects, found.theta) - world.reported,
            "on_boundary": problem.space.on_boundary(found.theta),
        }
        return Replicate(found.ok, summed, {})


def bootstrap(
    fit: Fit,
    *,
    replicates: int = 1000,
    seed: int = 0,
    contrast: Mapping[Any, float] | None = None,
    chunk_size: int | None = None,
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
        progress: Whether to show a progress bar; by default only on long interactive runs.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"bootstrap needs the result of model.fit(), not a {type(fit).__name__}.")
    if fit._procedure is None:
        raise InputError(
            'A bootstrap would run NUTS for every replicate. Bootstrap a fit by method="reml", '
            'or by method="hb" for Fay-Herriot.'
        )
    if not np.isfinite(fit.variance_parameters["estimate"]).all():
        raise InputError("sigma2_v has no posterior mean to draw from. Fit with prior_scale=.")
    replicates, seed = require_replicates(replicates), require_seed(seed)
    if chunk_size is not None:
        chunk_size = require_count("chunk_size", chunk_size, 1)
    target = fit._target(contrast)
    world = _world(fit.model._problem, fit._procedure, fit._theta, target.weights)
    footprint = world.problem.footprint * fit._procedure.cost
    job = Job(_Refit(), world, footprint, seed, retry=_Refit(fallback=True))
    tally = run(job, replicates, label="Bootstrap", chunk_size=chunk_size, progress=progress)
    notes = report_failures(tally)

    mse = np.maximum(world.g1, 0) + tally.mean("excess")
    point, analytic = fit._moments(target)
    columns = estimate_columns(point, mse, fit.level)
    estimates = target.frame(columns | {"mc_se": tally.error("excess"), "analytic_mse": analytic})
    parameters = fit.variance_parameters[["estimate"]].assign(
        bias=tally.mean("shift"), se=tally.deviation("shift"), on_boundary=tally.mean("on_boundary")
    )
    return Bootstrap(estimates, parameters, replicates, tally.failures, seed, notes)

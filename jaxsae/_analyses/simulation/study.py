"""Simulation studies of predictors, estimators of MSE and intervals."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._analyses.run_options import (
    Folder,
    describe_model,
    digest,
    execution_of,
    report_failures,
    require_replicates,
)
from jaxsae._analyses.simulation.scenarios import Scenario, scenarios
from jaxsae._analyses.simulation.study_tables import MethodResults, by_row
from jaxsae._analyses.simulation.trial import Trial, direct_variance, real_part, setting_of
from jaxsae._analyses.uncertainty.mse_estimators import Plan, make_plans
from jaxsae._analyses.uncertainty.side_by_side import Estimators
from jaxsae._batch import Effort, effort_of, open_checkpoint, retried, run
from jaxsae._errors import InputError, warn
from jaxsae._inference.procedures import Procedure
from jaxsae._models.model import Model
from jaxsae._results.figures import labelled
from jaxsae._results.fits import Fit
from jaxsae._results.methods import procedure_of, read_prior_scale
from jaxsae._results.summary import Summary, summarise
from jaxsae._tables import Subject, read_subject, require_seed
from jaxsae._tables.messages import as_list, require_level
from jaxsae._waiting import announced
from jaxsae.core._draws import Sampler
from jaxsae.core._search.identification import has_conventions

TABLES = ("parameters", "areas", "mse", "intervals", "overall")


@dataclass(frozen=True, eq=False)
class Study:
    """The result of `simulate`.

    Every table starts with the columns that vary over the scenarios, then `method`. A column
    `<figure>_mc_se` is that figure's Monte Carlo standard error. Shares and relative figures are
    fractions, and are empty where their denominator is zero.

    Attributes:
        parameters: By `parameter`: `truth`, `mean`, `bias` (both with error `mc_se`),
            `relative_bias`, `rmse`, and the shares `on_boundary` and `failed`.
        areas: By row: `bias`, the empirical `mse`, and `efficiency` over the direct estimate.
        mse: By `estimator` and row: `mean`, `relative_bias` and `relative_rmse`.
        intervals: By `interval` and row: `coverage` and `length`.
        overall: The main figures averaged over the rows: `estimator`, `figure`, `value`, `mc_se`.
        kept: With `keep=True`, for each scenario and then by method: "truth", "estimate" and
            "mse_<name>" as (replicates, rows) arrays, and each parameter; NaN where one failed.
        replicates: How many replicates each scenario ran.
        failures: How many failed, over all scenarios. One that fails for any method is left out
            for all, so that the methods are compared on the same replicates.
        seed: The seed.
        level: The nominal coverage of the intervals.
        notes: The warnings that were issued.
    """

    parameters: pd.DataFrame = field(repr=False)
    areas: pd.DataFrame = field(repr=False)
    mse: pd.DataFrame = field(repr=False)
    intervals: pd.DataFrame = field(repr=False)
    overall: pd.DataFrame = field(repr=False)
    kept: list[dict[str, dict[str, np.ndarray]]] = field(repr=False)
    replicates: int
    failures: int
    seed: int
    level: float
    notes: tuple[str, ...] = field(repr=False)
    _facts: dict[str, str] = field(repr=False)

    def summary(self) -> Summary:
        """The parameters and the overall figures, as text or, in a notebook, HTML."""
        shown = [name for name in self.parameters.columns if not name.endswith("_mc_se")]
        tables = {"Parameters": self.parameters[shown], "Averaged over rows": self.overall}
        facts = {"Replicates": f"{self.replicates:,}", "Failures": f"{self.failures:,}"}
        facts = self._facts | facts | {"Seed": str(self.seed)}
        return summarise("Simulation study", facts, tables, self.notes)


@announced("Running the study")
def simulate(
    model: Model | Fit | Mapping[str, Model | Fit],
    *,
    parameters: Mapping[str, float | Sequence[float]] | None = None,
    coefficients: Mapping[str, float] | Sequence[float] | None = None,
    effects: str | Sampler | Sequence[str | Sampler] = "normal",
    fitted: Model | Mapping[str, Model] | None = None,
    methods: str | Sequence[str] | None = None,
    mse: Estimators | None = None,
    intervals: str | Sequence[str] = "normal",
    contrast: Mapping[Any, float] | None = None,
    level: float = 0.95,
    prior_scale: float | None = None,
    replicates: int = 1000,
    bootstrap_replicates: int = 200,
    inner_replicates: int = 20,
    seed: int = 0,
    keep: bool = False,
    chunk_size: int | None = None,
    client: Any = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Study:
    """Draw populations and samples from a model, and see how well methods recover the truth.

    Args:
        model: The true model, whose covariates, sampling variances and unsampled rows are kept; a
            fit, whose estimates are then the truth; or a dict of these, one scenario each.
        parameters: The true variance parameters, named as in `fit.variance_parameters`. Lists
            make a grid of scenarios.
        coefficients: The true coefficients. They matter only if `fitted` has other covariates, if
            those have errors, or for counts, where by default they fit the table's.
        effects: "normal", "t" (5 degrees of freedom), "skewed" (a centred exponential), a JAX
            function of (key, shape) that draws with mean 0 and variance 1, or a list of these.
        fitted: The model to fit, if it is not the true one; or a dict like `model`.
        methods: Methods as for `model.fit`. By default the model's first, or the fit's own.
        mse: Estimators as for `uncertainty`. Each is used with the methods that it applies to.
        intervals: Intervals as for `uncertainty`.
        contrast: Weights as for `fit.contrast`, to study that instead of each row.
        level: The nominal coverage of the intervals.
        prior_scale: As for `model.fit`, for the methods "hb" and "nuts".
        replicates: How many populations each scenario draws.
        bootstrap_replicates: How many replicates a bootstrap takes within each of them.
        inner_replicates: How many the double bootstrap nests in each of those.
        seed: A replicate's random numbers depend only on this and on its index.
        keep: Keep every replicate's values. Otherwise memory does not grow with `replicates`.
        chunk_size: As for `bootstrap`.
        client: As for `bootstrap`.
        checkpoint: As for `bootstrap`.
        progress: As for `bootstrap`.
    """
    replicates, seed = require_replicates(replicates), require_seed(seed)
    execution = execution_of(chunk_size, client, progress)
    grid = list(scenarios(model, fitted, parameters, coefficients, effects))
    own = {it.fit.options.method if it.fit else it.fitted.default_method for it in grid}
    default = (
        own.pop()
        if len(own) == 1 and fitted is None
        else [it.fitted.default_method for it in grid[:1]]
    )
    names = list(dict.fromkeys(as_list(default if methods is None else methods)))
    prior_scale = read_prior_scale(prior_scale, names)
    if not grid or not names:
        raise InputError("The study is empty: a list of models, methods or values has no entry.")
    procedures = [[_procedure(it, name, prior_scale) for name in names] for it in grid]
    if len({tuple(it.own_mse for it in row) for row in procedures}) > 1:
        raise InputError("The fitted models of one study must share their kinds of MSE. Run two.")
    plans = make_plans(procedures[0], mse, intervals, bootstrap_replicates, inner_replicates)
    level, effort = require_level(level), _effort(grid, procedures[0], plans, replicates)
    own_code = any(it.has_own_estimator for it in plans) or any(it.has_own_sampler for it in grid)
    if own_code or not effort.is_shared:
        grid = [it.unpadded() for it in grid]
    subjects = [read_subject(scenario.model.table, contrast) for scenario in grid]
    part = None
    if checkpoint is not None:
        options: dict[str, Any] = {
            "methods": names,
            "replicates": replicates,
            "seed": seed,
            "keep": bool(keep),
        }
        options |= {"prior_scale": prior_scale, "contrast": digest([it.weights for it in subjects])}
        revised = any(has_conventions(it.fitted.effects) for it in grid)
        part = open_checkpoint(checkpoint, _describe(grid, plans, level) | options, revised=revised)

    collected = _Collected()
    if any(it.model.table.transform for it in grid):
        collected.notes.append("The study is on the transformed scale, as the model is.")
        warn(collected.notes[-1])
    for number, (scenario, fitting, subject) in enumerate(
        zip(grid, procedures, subjects, strict=True)
    ):
        setting, trial = (
            setting_of(scenario, fitting, subject, level),
            Trial(scenario.sampler, plans, keep),
        )
        job = retried(trial, setting, trial.footprint(setting), seed, effort)
        label = "Study" if len(grid) == 1 else f"Scenario {number + 1} of {len(grid)}"
        trim = partial(real_part, subject.complete.shape)
        tally = run(job, replicates, label, execution, part(number) if part else None, trim)
        collected.failures += tally.failures
        collected.notes += report_failures(tally, f"replicates of {label.lower()}")
        results = [MethodResults(tally, i, it, setting, subject) for i, it in enumerate(plans)]
        collected.add(scenario, subject, dict(zip(names, results, strict=True)), keep=keep)
    return collected.study(grid, replicates, seed, level)


def _effort(
    grid: list[Scenario], procedures: list[Procedure], plans: tuple[Plan, ...], replicates: int
) -> Effort:
    largest = max((it.fitted for it in grid), key=lambda spec: spec.footprint)
    pairs = zip(procedures, plans, strict=True)
    refits = sum(it.cost * (1 + plan.refits(len(largest.table.direct))) for it, plan in pairs)
    sizes = {(it.model.table.covariates.shape, it.fitted.table.covariates.shape) for it in grid}
    work = len(grid) // len(sizes) * refits * largest.footprint
    return effort_of(replicates, work, several_sizes=len(sizes) > 1)


def _procedure(scenario: Scenario, method: str, prior_scale: float | None) -> Procedure:
    """A fit's own method keeps its prior and its form of the information."""
    fit = scenario.fit
    if fit and fit.options.method == method and scenario.fitted is fit.spec and prior_scale is None:
        return fit.procedure
    return procedure_of(scenario.fitted, method, prior_scale)


def _describe(grid: list[Scenario], plans: tuple[Plan, ...], level: float) -> dict[str, Any]:
    """What a checkpoint must agree on. These names and values are part of its format."""
    given = [it.coefficients for it in grid if it.coefficients is not None]
    return {
        "analysis": "simulate",
        "model": [describe_model(it.model) for it in grid],
        "fitted": [describe_model(it.fitted) for it in grid],
        "parameters": [[f"{value:.6g}" for value in it.parameters] for it in grid],
        "effects": [it.effects for it in grid],
        "coefficients": [[f"{value:.6g}" for value in it] for it in given] or None,
        "mse": [[name for name, _ in plan.mse] for plan in plans],
        "intervals": [plan.interval_names for plan in plans],
        "level": level,
        "bootstrap_replicates": plans[0].replicates,
        "inner_replicates": plans[0].inner_replicates,
    }


class _Collected:
    """The tables of the scenarios that have run."""

    def __init__(self) -> None:
        self.failures, self.notes = 0, list[str]()
        self._tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
        self._kept: list[dict[str, dict[str, np.ndarray]]] = []

    def add(
        self, scenario: Scenario, subject: Subject, methods: dict[str, MethodResults], *, keep: bool
    ) -> None:
        direct = direct_variance(scenario, subject)
        for method, results in methods.items():
            labels = scenario.labels | {"method": method}
            tables, accuracy = self._tables, results.accuracy(direct)
            tables["parameters"].append(labelled(results.parameters(scenario), labels))
            tables["overall"].append(labelled(results.overall(), labels))
            tables["areas"].append(by_row(subject, labels, accuracy))
            for name, figures in results.estimators():
                tables["mse"].append(by_row(subject, labels | {"estimator": name}, figures))
            for name, figures in results.intervals():
                tables["intervals"].append(by_row(subject, labels | {"interval": name}, figures))
        if keep:
            names = scenario.fitted.parameter_labels
            self._kept.append({method: it.kept(subject, names) for method, it in methods.items()})

    def study(self, grid: list[Scenario], replicates: int, seed: int, level: float) -> Study:
        tables = {
            name: pd.concat(self._tables[name] or [pd.DataFrame()], ignore_index=True)
            for name in TABLES
        }
        facts = {
            "True model": "; ".join(dict.fromkeys(repr(it.model) for it in grid)),
            "Fitted model": "; ".join(dict.fromkeys(repr(it.fitted) for it in grid)),
            "Effects": ", ".join(dict.fromkeys(it.effects for it in grid)),
        }
        counts = {"replicates": replicates, "failures": self.failures, "seed": seed, "level": level}
        return Study(**tables, kept=self._kept, **counts, notes=tuple(self.notes), _facts=facts)  # type: ignore[arg-type]

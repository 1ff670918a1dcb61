"""Simulation studies of predictors, estimators of MSE and intervals."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._analyses.simulation.arms import Fitting, Prepared, fittings_of, read_methods
from jaxsae._analyses.simulation.controls import Controlled
from jaxsae._analyses.simulation.model_setting import prepare_model
from jaxsae._analyses.simulation.population_source import (
    FixedScenario,
    fixed_scenarios,
    is_fixed,
    notes_on_exact,
    prepare_population,
)
from jaxsae._analyses.simulation.precision import read_precision, shortfall
from jaxsae._analyses.simulation.scenarios import Scenario, scenarios
from jaxsae._analyses.simulation.study_tables import MethodResults, by_row, differences
from jaxsae._analyses.simulation.trial import Trial, real_part
from jaxsae._analyses.uncertainty.side_by_side import Estimators
from jaxsae._batch import Effort, Tally, effort_of, open_checkpoint, retried, run
from jaxsae._errors import InputError, warn
from jaxsae._inference.own_methods import Method, OwnProcedure
from jaxsae._models.model import Model
from jaxsae._results.figures import labelled
from jaxsae._results.fits import Fit
from jaxsae._results.run_options import (
    Folder,
    describe_model,
    digest,
    execution_of,
    report_failures,
    require_replicates,
)
from jaxsae._results.summary import Summary, summarise
from jaxsae._survey.population import Population
from jaxsae._tables import Subject, read_subject, require_seed
from jaxsae._tables.messages import require_level
from jaxsae._waiting import announced
from jaxsae.core._draws import Sampler
from jaxsae.core._search.identification import has_conventions

TABLES = ("parameters", "areas", "mse", "intervals", "overall", "differences")
_REPLICATES, _MOST_REPLICATES = 1000, 1_000_000
_TYPICAL_FOR_PRECISION = 4000  # which decides how far such a run is optimised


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
            A `Population` adds `truth`, `direct_mse`, `direct_coverage` and the share `sampled`.
        mse: By `estimator` and row: `mean`, `relative_bias` and `relative_rmse`.
        intervals: By `interval` and row: `coverage` and `length`.
        overall: The main figures averaged over the rows: `estimator`, `figure`, `value`, `mc_se`.
        differences: Those figures less the same of `other_method` and `other_estimator`, on the
            same replicates, with the Monte Carlo error of that difference.
        kept: With `keep=True`, for each scenario and fitted model, by method: "truth",
            "estimate" and "mse_<name>" as (replicates, rows) arrays, and each parameter; NaN where
            one failed.
        replicates: How many replicates each scenario ran. With `precision=` it is the most, and
            `overall` has each scenario's.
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
    differences: pd.DataFrame = field(repr=False)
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
    model: Model | Fit | Population | Mapping[str, Model | Fit | Population],
    *,
    parameters: Mapping[str, float | Sequence[float]] | None = None,
    coefficients: Mapping[str, float] | Sequence[float] | None = None,
    effects: str | Sampler | Sequence[str | Sampler] = "normal",
    fitted: Model | Mapping[str, Model] | None = None,
    methods: str | Method | Sequence[str | Method] | None = None,
    mse: Estimators | None = None,
    intervals: str | Sequence[str] = "normal",
    contrast: Mapping[Any, float] | None = None,
    indicator: str | None = None,
    poverty_line: float | None = None,
    level: float = 0.95,
    prior_scale: float | None = None,
    replicates: int | None = None,
    precision: float | Mapping[str, float] | None = None,
    reduce_variance: bool = False,
    bootstrap_replicates: int = 200,
    inner_replicates: int = 20,
    seed: int = 0,
    keep: bool = False,
    chunk_size: int | None = None,
    client: Any = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Study:
    """Draw samples from a model or a population, and see how well methods recover the truth.

    Args:
        model: The true model, whose covariates, sampling variances and unsampled rows are kept; a
            fit, whose estimates are then the truth; a `Population`; or a dict of these, one
            scenario each.
        parameters: The true variance parameters, named as in `fit.variance_parameters`. Lists
            make a grid of scenarios.
        coefficients: The true coefficients. They matter only if `fitted` has other covariates, if
            those have errors, or for counts, where by default they fit the table's.
        effects: "normal", "t" (5 degrees of freedom), "skewed" (a centred exponential), a JAX
            function of (key, shape) that draws with mean 0 and variance 1, or a list of these.
        fitted: The model to fit, if it is not the true one; a dict of candidates, which all see
            the same samples; or, if `model` is a dict of models, one for each.
        methods: Methods as for `model.fit`, each used with the fitted models that have it. By
            default the model's first, or the fit's own.
        mse: Estimators as for `uncertainty`. Each is used with the methods that it applies to.
        intervals: Intervals as for `uncertainty`.
        contrast: Weights as for `fit.contrast`, to study that instead of each row.
        indicator: For a `Population`, what its `NestedError` models predict, if not the mean:
            "poverty_rate", "poverty_gap" or "poverty_severity". Its MSE is by the bootstrap.
        poverty_line: That indicator's line.
        level: The nominal coverage of the intervals.
        prior_scale: As for `model.fit`, for the methods "hb" and "nuts".
        replicates: How many samples each scenario draws; by default 1,000. With `precision`, the
            most that it may; by default a million.
        precision: Run until no Monte Carlo error is above this, such as 0.005: those of each row's
            relative bias, coverage and MSE (as a share of it), and the overall ones. A dict such as
            {"overall": 0.005} bounds those of some tables only.
        reduce_variance: Use what is known exactly at the truth, and its score as a control
            variate. The figures estimate the same things from the same samples, far more precisely.
        bootstrap_replicates: How many replicates a bootstrap takes within each of them.
        inner_replicates: How many the double bootstrap nests in each of those.
        seed: A replicate's random numbers depend only on this and on its index.
        keep: Keep every replicate's values. Otherwise memory does not grow with `replicates`.
        chunk_size: As for `bootstrap`.
        client: As for `bootstrap`.
        checkpoint: As for `bootstrap`.
        progress: As for `bootstrap`.

    Returns:
        Tables of bias, MSE and coverage, each figure with its Monte Carlo error.

    Raises:
        InputError: If a true parameter is missing or out of range, a method or estimator applies to
            no model, or the checkpoint is of another study.

    Source:
        Such studies are in Fay and Diallo (2012).

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> study = jaxsae.simulate(model, parameters={"sigma2_v": 0.05})
        >>> study.overall.set_index("figure")["value"].round(2)["coverage"].item()
        0.95
    """
    limits, seed, level = read_precision(precision), require_seed(seed), require_level(level)
    replicates = (_MOST_REPLICATES if limits else _REPLICATES) if replicates is None else replicates
    replicates, execution = (
        require_replicates(replicates),
        execution_of(chunk_size, client, progress),
    )
    of_a_model = parameters is not None or coefficients is not None or effects != "normal"
    if (indicator, poverty_line) != (None, None) and not is_fixed(model):
        raise InputError(
            "indicator= needs a Population. Under the model, fit.indicators is that study."
        )
    grid: list[Any] = list(
        fixed_scenarios(model, fitted, indicator, poverty_line, of_a_model=of_a_model)
        if is_fixed(model)
        else scenarios(model, fitted, parameters, coefficients, effects)
    )
    if not grid or (chosen := read_methods(grid, methods, has_fitted=fitted is not None)) == []:
        raise InputError("The study is empty: a list of models, methods or values has no entry.")
    planned = mse, intervals, bootstrap_replicates, inner_replicates
    fittings = fittings_of(grid, chosen, prior_scale, *planned)
    effort = _effort(
        grid, fittings, min(replicates, _TYPICAL_FOR_PRECISION) if limits else replicates
    )
    if not is_fixed(model) and (_needs_own_size(grid, fittings) or not effort.is_shared):
        grid = [it.unpadded() for it in grid]
    tables = [
        next(iter(it.fitted.values())).table if is_fixed(model) else it.model.table for it in grid
    ]
    subjects, part = [read_subject(it, contrast) for it in tables], None
    if checkpoint is not None:
        options: dict[str, Any] = {"replicates": replicates, "seed": seed, "keep": bool(keep)}
        options |= {"level": level, "prior_scale": prior_scale and float(prior_scale)}
        options |= {"reduce_variance": True} if reduce_variance else {}
        revised = any(has_conventions(spec.effects) for it in grid for spec in it.fitted.values())
        part = open_checkpoint(
            checkpoint, _describe(grid, fittings, subjects) | options, revised=revised
        )

    collected = _Collected(limits)
    prepare: Any = prepare_population if is_fixed(model) else prepare_model
    for number, (scenario, arms, subject) in enumerate(zip(grid, fittings, subjects, strict=True)):
        prepared = prepare(scenario, arms, subject, level, reduce=reduce_variance)
        collected.note(prepared.notes)
        trial, results = (
            Trial(prepared.arms, bool(keep)),
            _Results(scenario, arms, prepared, subject, limits),
        )
        job = retried(trial, prepared.setting, trial.footprint(prepared.setting), seed, effort)
        label = "Study" if len(grid) == 1 else f"Scenario {number + 1} of {len(grid)}"
        saved, trim = part(number) if part else None, partial(real_part, subject.complete.shape)
        tally = run(
            job, replicates, label, execution, saved, trim, results.suffice if limits else None
        )
        collected.add(results, tally, label.lower(), keep=keep)
    return collected.study(grid, seed, level)


def _needs_own_size(grid: list[Scenario], fittings: list[list[Fitting]]) -> bool:
    return not all(it.takes_padding for it in grid) or any(
        it.plan.has_own_estimator or isinstance(it.procedure, OwnProcedure)
        for row in fittings
        for it in row
    )


def _effort(grid: list[Any], fittings: list[list[Fitting]], replicates: int) -> Effort:
    largest = max((spec for it in grid for spec in it.fitted.values()), key=lambda it: it.footprint)
    areas = len(largest.table.direct)
    refits = sum(it.procedure.cost * (1 + it.plan.refits(areas)) for it in fittings[0])
    sizes = {tuple(spec.table.covariates.shape for spec in _specs(it)) for it in grid}
    work = len(grid) // len(sizes) * refits * largest.footprint
    return effort_of(replicates, work, several_sizes=len(sizes) > 1)


def _specs(scenario: Scenario | FixedScenario) -> list[Any]:
    return [
        *([scenario.model] if isinstance(scenario, Scenario) else []),
        *scenario.fitted.values(),
    ]


def _describe(
    grid: list[Any], fittings: list[list[Fitting]], subjects: list[Subject]
) -> dict[str, Any]:
    """What a checkpoint must agree on. These names and values are part of its format."""
    given = [getattr(it, "coefficients", None) for it in grid]
    plans, described = [it.plan for it in fittings[0]], [it.described() for it in grid]
    return {name: [it[name] for it in described] for name in described[0]} | {
        "analysis": "simulate",
        "fitted": [describe_model(spec) for it in grid for spec in it.fitted.values()],
        "coefficients": [[f"{value:.6g}" for value in it] for it in given if it is not None]
        or None,
        "methods": [it.labels["method"] for it in fittings[0]],
        "mse": [[name for name, _ in plan.mse] for plan in plans],
        "intervals": [plan.interval_names for plan in plans],
        "bootstrap_replicates": plans[0].replicates,
        "inner_replicates": plans[0].inner_replicates,
        "contrast": digest([it.weights for it in subjects]),
    }


class _Results(NamedTuple):
    """What a scenario's tally is read with."""

    scenario: Scenario | FixedScenario
    fittings: list[Fitting]
    prepared: Prepared
    subject: Subject
    limits: dict[str, float]

    def of(self, moments: Controlled) -> list[MethodResults]:
        rest = self.prepared, self.subject
        return [MethodResults(moments, place, it, *rest) for place, it in enumerate(self.fittings)]

    def suffice(self, tally: Tally) -> bool:
        """Also if every replicate fails, as more will not help."""
        return not tally.successes or shortfall(self.limits, self.of(Controlled(tally))) <= 1


class _Collected:
    """The tables of the scenarios that have run."""

    def __init__(self, limits: dict[str, float]) -> None:
        self._limits, self._failures, self._replicates, self._notes = limits, 0, 0, list[str]()
        self._tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
        self._kept: list[dict[str, dict[str, np.ndarray]]] = []

    def note(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self._notes:
                self._notes.append(note)
                warn(note)

    def add(self, results: _Results, tally: Tally, label: str, *, keep: bool) -> None:
        scenario, subject, tables = results.scenario, results.subject, self._tables
        self._failures, self._replicates = (
            self._failures + tally.failures,
            max(self._replicates, tally.count),
        )
        if isinstance(scenario, FixedScenario):
            self.note(notes_on_exact(scenario, tally.events["exact"], tally.count))
            if refused := int(tally.events["refused"]):
                self.note(
                    [
                        f"{refused:,} of {tally.count:,} samples would be refused by a fitted "
                        "model, as for an estimate outside a transform's range, a factor level "
                        "without an estimate, or too few usable variances. They count as failed."
                    ]
                )
        self._notes += report_failures(tally, f"replicates of {label}")
        arms, specs = results.of(moments := Controlled(tally)), list(scenario.fitted.values())
        if moments.is_withheld:
            self.note(
                ["With so many failed replicates, reduce_variance= uses no control variates."]
            )
        if self._limits and (short := shortfall(self._limits, arms)) > 1:
            self.note(
                [
                    f"After {tally.count:,} replicates, an error of {label} is {short:.2g} "
                    f"times precision=. It needs about {tally.count * short**2:,.0f}."
                ]
            )
        kept: list[dict[str, Any]] = [{} for _ in specs]
        for arm in arms:
            labels, names = (
                scenario.labels | arm.fitting.labels,
                specs[arm.fitting.model].parameter_labels,
            )
            overall = arm.overall().assign(**{"replicates": tally.count} if self._limits else {})
            tables["parameters"].append(
                labelled(arm.parameters(names, scenario.parameters), labels)
            )
            tables["overall"].append(labelled(overall, labels))
            tables["areas"].append(by_row(subject, labels, arm.accuracy()))
            for name, figures in arm.estimators():
                tables["mse"].append(by_row(subject, labels | {"estimator": name}, figures))
            for name, figures in arm.intervals():
                tables["intervals"].append(by_row(subject, labels | {"interval": name}, figures))
            if keep:
                kept[arm.fitting.model][labels["method"]] = arm.kept(names)
        self._kept += kept * bool(keep)
        tables["differences"].append(
            labelled(differences(moments, results.fittings), scenario.labels)
        )

    def study(self, grid: list[Any], seed: int, level: float) -> Study:
        tables = {
            name: pd.concat(self._tables[name] or [pd.DataFrame()], ignore_index=True)
            for name in TABLES
        }
        told = [it.facts() for it in grid]
        facts = {name: "; ".join(dict.fromkeys(it[name] for it in told)) for name in told[0]}
        fitted = dict.fromkeys(repr(spec) for it in grid for spec in it.fitted.values())
        counts = {
            "replicates": self._replicates,
            "failures": self._failures,
            "seed": seed,
            "level": level,
        }
        facts["Fitted model"] = "; ".join(fitted)
        return Study(**tables, kept=self._kept, **counts, notes=tuple(self._notes), _facts=facts)  # type: ignore[arg-type]

"""What a result comes to, in plain sentences."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._analyses.diagnostics import Diagnostics
from jaxsae._analyses.publishing.annotations import (
    CV_THRESHOLD,
    Names,
    read_names,
    require_threshold,
)
from jaxsae._analyses.publishing.fit_checks import LEVEL, Finding, graph_to_test, run_checks
from jaxsae._analyses.redesign.levels import Discontinuity
from jaxsae._analyses.selection.selection import Selection
from jaxsae._analyses.simulation.study import Study
from jaxsae._analyses.totals import Benchmarked, unadjusted_of
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._tables.messages import count

_WIDTH = 100


class Criteria(NamedTuple):
    """The options of `report` that a verdict depends on."""

    cv_threshold: float
    checks: bool
    weights: Any = None
    neighbours: Any = None
    names: Names | None = None


class Verdict(NamedTuple):
    sentences: list[str]
    checks: Sequence[Finding] = ()
    diagnostics: Diagnostics | None = None

    @property
    def failed(self) -> list[Finding]:
        return [it for it in self.checks if it.passed is False]

    @property
    def tally(self) -> str:
        """Of the checks; the failed ones are told apart."""
        made = [it for it in self.checks if it.passed is not None]
        passed = ", ".join(it.name for it in made if it.passed)
        parts = [f"Passed at the {LEVEL:.0%} level: {passed}."] * bool(passed)
        parts += [f"Not checked: {it.name}; {it.fault}." for it in self.checks if it not in made]
        return " ".join(parts)

    def respelt(self, spell: Callable[[str], str]) -> "Verdict":
        checks = [it._replace(fault=spell(it.fault), remedy=spell(it.remedy)) for it in self.checks]
        return self._replace(checks=checks)

    def lines(self) -> list[str]:
        failed = [f"Failed: {it.name}. {it.fault} {it.remedy}" for it in self.failed]
        return [*self.sentences, *failed, *filter(None, [self.tally])]

    def text(self) -> str:
        indents: dict[str, Any] = {"initial_indent": "- ", "subsequent_indent": "  "}
        filled = (
            textwrap.fill(it, _WIDTH, break_on_hyphens=False, **indents) for it in self.lines()
        )
        return "\n".join(["Verdict", *filled])


def fit_behind(result: Any) -> Fit | None:
    if isinstance(result, Benchmarked):
        return unadjusted_of(result)[0]
    if isinstance(result, Discontinuity | Selection):
        return result.fit
    return result if isinstance(result, Fit) else None


def criteria_for(
    result: Any,
    *,
    label: Any = None,
    cv_threshold: float = CV_THRESHOLD,
    weights: Any = None,
    neighbours: Any = None,
    checks: bool = True,
    shapes: Any = None,
    map_key: str | None = None,
) -> Criteria:
    threshold = require_threshold(cv_threshold)
    if (fit := fit_behind(result)) is None:
        return Criteria(threshold, checks)
    graph = graph_to_test(fit, neighbours, shapes, map_key) if checks else None
    names = read_names(fitted_of(fit, "report").table, label)
    return Criteria(threshold, checks, weights, graph, names)


def _gain(table: pd.DataFrame) -> str:
    ratios = (table["se"] / table["direct_se"].where(table["direct_se"] > 0)).dropna()
    if ratios.empty:
        return "No estimate has both a model and a direct standard error to compare."
    subject = "The model's standard errors are typically"
    if (typical := ratios.median()) >= 1:
        return f"{subject} {typical:.2f} times the direct ones, so it gains no precision."
    equivalent = (
        f", as if the sample were {typical**-2:.1f} times as large" if 0 < typical < 0.95 else ""
    )
    return f"{subject} {1 - typical:.0%} below the direct ones{equivalent}."


def _precision(table: pd.DataFrame, threshold: float, noun: str) -> Iterator[str]:
    if table["se"].isna().all():
        yield "No errors were computed."
        return
    yield _gain(table)
    # A direct variance of zero is an accident of a small sample, unless the model agrees.
    stated = table["direct_se"].where((table["direct_se"] > 0) | (table["se"] == 0))
    met, direct = (
        (table["cv"] <= threshold).sum(),
        (stated / table["direct"].abs() <= threshold).sum(),
    )
    yield (
        f"{met:,} of {count(len(table), noun)} {'has' if met == 1 else 'have'} a CV of at most "
        f"{100 * threshold:g}%, against {direct:,} with the direct estimates alone."
    )
    if predicted := (table["direct"].isna() & table["estimate"].notna()).sum():
        yield f"The model alone predicts {count(predicted, noun)} without a direct estimate."
    if excluded := table["estimate"].isna().sum():
        yield f"A missing covariate leaves out {count(excluded, noun)}; totals need it filled in."


def _of_discontinuities(result: Discontinuity) -> Iterator[str]:
    table = result.estimates.dropna(subset="estimate")
    yield _gain(table)
    clear = ((table["lower"] > 0) | (table["upper"] < 0)).sum()
    yield (
        f"The discontinuity averages {table['estimate'].mean():.3g}. In {clear:,} of "
        f"{count(len(table), 'area')} its interval excludes zero; chance alone would give "
        f"{len(table) * (1 - result.fit.level):.1f}."
    )


def _of_study(study: Study) -> Iterator[str]:
    yield f"Scenarios ran up to {study.replicates:,} replicates; {study.failures:,} failed in all."
    keys = [it for it in ("model", "method", "estimator") if it in study.overall]
    aims = {
        "relative_bias": (0, "The least biased estimate of the MSE", "+.1%"),
        "coverage": (study.level, f"The coverage nearest to {100 * study.level:g}%", ".1%"),
    }
    for figure, (aim, subject, style) in aims.items():
        rows = study.overall[study.overall["figure"] == figure].dropna(subset="value")
        if len(rows):
            worst = rows.assign(miss=np.abs(rows["value"] - aim)).sort_values("miss")
            best = worst.drop_duplicates(keys, keep="last").iloc[0]
            several = " in its worst scenario" * bool(rows.duplicated(keys).any())
            yield (
                f"{subject} is that of {', '.join(map(str, best[keys]))}: {best['value']:{style}}"
                f"{several}, with a Monte Carlo error of {100 * best['mc_se']:.2g} points."
            )


def _sentences(result: Any, fit: Fit, threshold: float, indicators: Any) -> Iterator[str]:
    noun = "area" if fitted_of(fit, "report").table.keys.shape[1] == 1 else "estimate"
    if isinstance(result, Discontinuity):
        yield from _of_discontinuities(result)
    elif indicators is None:
        yield from _precision(result.estimates, threshold, noun)
    else:
        for name, rows in indicators.groupby("indicator", sort=False):
            yield f"{name}: {' '.join(list(_precision(rows, threshold, noun))[:2])}"
    if isinstance(result, Benchmarked):
        moves = result.totals["relative_discrepancy"].abs().fillna(0)
        totals, miss = count(len(moves), "published total"), "up to " * (len(moves) > 1)
        yield f"The estimates were benchmarked to {totals}, a move of {miss}{moves.max():.1%}."


def verdict_of(result: Any, criteria: Criteria, indicators: pd.DataFrame | None = None) -> Verdict:
    if (fit := fit_behind(result)) is None:
        return Verdict(list(_of_study(result)))
    sentences = list(_sentences(result, fit, criteria.cv_threshold, indicators))
    if not criteria.checks:
        return Verdict([*sentences, "The model was not checked."])
    checks, found = run_checks(fit, criteria.weights, criteria.neighbours, criteria.names)
    if isinstance(result, Benchmarked):  # which is that check's remedy
        checks = [it for it in checks if it.name != "national total"]
    return Verdict(sentences, checks, found)

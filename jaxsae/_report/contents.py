"""What the report says about each kind of result."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxsae import plots
from jaxsae._analyses.diagnostics import Diagnostics
from jaxsae._analyses.redesign.levels import Discontinuity
from jaxsae._analyses.selection.selection import Selection
from jaxsae._analyses.simulation.study import Study
from jaxsae._analyses.totals import Benchmarked, unadjusted_of
from jaxsae._analyses.uncertainty.bootstrap import Bootstrap
from jaxsae._errors import InputError
from jaxsae._files.names import index_as_columns
from jaxsae._inference.capabilities import Capability
from jaxsae._report.parts import Picture, Table, picture
from jaxsae._results.bayes_fits import BayesFit, NutsFit
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._results.nuts_fit import sampled_parameters
from jaxsae._results.predictive import p_values
from jaxsae._results.summary import Parts, parts_of
from jaxsae.core._effects.effects import count_entries
from jaxsae.plots._checks import STATISTICS, draw_check, posterior_behind


class Section(NamedTuple):
    heading: str
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()
    facts: Mapping[str, str] = {}


class Page(NamedTuple):
    heading: str
    facts: Mapping[str, str]
    notes: Sequence[str]
    seeds: Mapping[str, object]
    sections: Sequence[Section]


def _tables(frames: Mapping[str, pd.DataFrame]) -> list[Table]:
    return [Table(title, frame) for title, frame in frames.items() if not frame.empty]


def _overview(summary: Parts) -> list[Table]:
    """A summary's table of estimates holds only their range."""
    spreads = ("Estimates", "Discontinuities", "Mean squared error")
    frames = summary.tables.items()
    return _tables({f"{name}: range" if name in spreads else name: it for name, it in frames})


def _row_pictures(result: Any) -> list[Picture]:
    return [
        picture("Model against direct estimates", plots.against_direct, result),
        picture("Standard errors", plots.precision, result, measure="se"),
    ]


def _series_pictures(fit: Fit) -> Iterator[Picture]:
    source = fitted_of(fit, "report").table
    if source.times is not None:
        areas = source.keys[source.area].to_numpy()
        errors = fit.estimates["direct_se"].groupby(areas, sort=False).mean().dropna()
        for word, area in [("largest", errors.idxmax()), ("smallest", errors.idxmin())]:
            yield picture(f"The area with the {word} sampling errors", plots.series, fit, area)


def _parameter_pictures(fit: Fit) -> Iterator[Picture]:
    fitted = fitted_of(fit, "report")
    has_profile = Capability.LIKELIHOOD in fitted.spec.capabilities and not fitted.is_own
    if isinstance(fit, NutsFit):
        for name in sampled_parameters(fitted.spec):
            yield picture(f"Posterior of {name}", plots.variance, fit, name)
            yield picture(f"Chains of {name}", plots.trace, fit, name)
    elif has_profile and count_entries(fitted.spec.effects) == 1:  # more take long to compile
        kind = "Posterior" if isinstance(fit, BayesFit) else "Likelihood"
        name = str(fit.variance_parameters["se"].idxmax())  # any others are fixed
        yield picture(f"{kind} of {name}", plots.variance, fit, name)


def _model_checks(fit: Fit) -> Iterator[Section]:
    held = fitted_of(fit, "report").spec.capabilities
    kinds = [
        "residuals",
        *["effects"] * held.isdisjoint({Capability.ONE_VARIANCE, Capability.ONE_RATIO}),
    ]
    kinds += ["units"] * (Capability.UNITS in held)
    pictures = [picture(f"QQ plot of the {of}", plots.qq, fit, of=of) for of in kinds]
    if fitted_of(fit, "report").table.smoothed:
        pictures.append(picture("Given and smoothed standard errors", plots.smoothing, fit))
    tables = _tables({"Outliers": fit.outliers})
    yield Section("Model checks", tables, [*_parameter_pictures(fit), *pictures])
    if isinstance(fit, BayesFit) and Capability.AREA_LEVEL in held:
        yield _predictive_checks(fit)


def _predictive_checks(fit: BayesFit) -> Section:
    try:
        checks = posterior_behind(fit, "report").checks(None)
    except InputError as error:
        return Section("Predictive checks", facts={"Not computed": str(error)})
    pictures = [
        picture(f"The {meaning} of {check.name}", draw_check, check, statistic)
        for check in checks
        for statistic, meaning in STATISTICS.items()
    ]
    shares = p_values(checks).rename(index=str)
    return Section("Predictive checks", [Table("Posterior predictive p-values", shares)], pictures)


def _estimates(result: Fit | Selection | Benchmarked, *more: Picture) -> Section:
    pictures = [
        *_row_pictures(result),
        picture("Coefficients of variation", plots.precision, result),
    ]
    pictures += [*more, picture("Estimates with intervals", plots.estimates, result)]
    return Section("Estimates", [Table("Every row", result.estimates)], pictures)


def _seeds(fit: Fit) -> dict[str, object]:
    return (
        {"Seed of the posterior draws": fitted_of(fit, "report").options.seed}
        if isinstance(fit, BayesFit)
        else {}
    )


def _specification(summary: Parts, level: float) -> dict[str, str]:
    return {**summary.facts, "Intervals": f"{100 * level:g}%"}


def _of_fit(result: Fit | Benchmarked) -> Page:
    fit = result if isinstance(result, Fit) else unadjusted_of(result)[0]
    summary, estimates = parts_of(fit.summary()), _estimates(result, *_series_pictures(fit))
    sections = [estimates, Section("Parameters", _overview(summary)), *_model_checks(fit)]
    if isinstance(result, Benchmarked):
        sections.insert(1, Section("Benchmark", [Table("Published totals", result.totals)]))
    facts = _specification(summary, fit.level)
    return Page(summary.heading, facts, [*fit.notes, *result.notes], _seeds(fit), sections)


def _is_of_a_contrast(bootstrap: Bootstrap) -> bool:
    return bootstrap._of_contrast  # noqa: SLF001


def _with_bootstrap(fit: Fit | Benchmarked, bootstrap: Bootstrap) -> Page:
    page, summary = _of_fit(fit), parts_of(bootstrap.summary())
    subject = "The contrast" if _is_of_a_contrast(bootstrap) else "Every row"
    subject += " before benchmarking" * isinstance(fit, Benchmarked)
    tables = [*_overview(summary), Table(f"{subject}, with the bootstrap MSE", bootstrap.estimates)]
    pictures = [picture(f"{subject}: standard errors", plots.precision, bootstrap, measure="se")]
    return page._replace(
        notes=[*page.notes, *bootstrap.notes],
        seeds={**page.seeds, "Seed of the bootstrap": bootstrap.seed},
        sections=[*page.sections, Section(summary.heading, tables, pictures, summary.facts)],
    )


def _of_discontinuity(result: Discontinuity) -> Page:
    summary = parts_of(result.summary())
    pictures = [picture("Discontinuities with intervals", plots.discontinuities, result)]
    tables = _tables({"Every area": result.estimates, "Against direct estimates": result.compare()})
    sections = [
        Section("Discontinuities", tables, [*pictures, *_row_pictures(result)]),
        Section("Parameters", _overview(summary)),
        *_model_checks(result.fit),
    ]
    seeds = _seeds(result.fit) | (
        {"Seed": summary.facts["Seed"]} if "Seed" in summary.facts else {}
    )
    facts = _specification(summary, result.fit.level)
    return Page(summary.heading, facts, result.notes, seeds, sections)


def _of_selection(selection: Selection) -> Page:
    summary, chosen = parts_of(selection.summary()), parts_of(selection.fit.summary())
    tables = _tables({"Path": selection.path, "Every candidate at every step": selection.trials})
    if selection.loadings is not None:
        tables.append(Table("Loadings", selection.loadings))
    last = selection.strategy not in (None, "pooled")
    heading = "The chosen model" + (", in the last edition" if last else "")
    sections = [
        Section(
            "Path", tables, [picture("The criterion by step", plots.selection_path, selection)]
        ),
        Section(heading, _overview(chosen), facts={"Model": chosen.heading, **chosen.facts}),
        _estimates(selection),
    ]
    notes = [
        f"Edition {edition}: {note}" if last else note
        for edition, fit in selection.fits.items()
        for note in fit.notes
    ]
    facts, seeds = _specification(summary, selection.fit.level), {"Seed": selection._task.seed}  # noqa: SLF001
    return Page(summary.heading, facts, [*selection.notes, *notes], seeds, sections)


def _of_study(study: Study) -> Page:
    summary = parts_of(study.summary())
    pictures = [
        picture("Bias of the estimators of MSE", plots.bias, study),
        picture("Coverage of the intervals", plots.coverage, study),
        picture("Bias of the estimates", plots.bias, study, of="estimates"),
    ]
    if study.parameters["truth"].notna().any():
        pictures.append(
            picture("Bias of the variance parameters", plots.bias, study, of="parameters")
        )
    by_row = {"Estimates": study.areas, "Estimators of MSE": study.mse}
    sections = [
        Section("Results", _overview(summary), pictures),
        Section("By row", _tables(by_row | {"Intervals": study.intervals})),
    ]
    facts = _specification(summary, study.level)
    return Page(summary.heading, facts, study.notes, {"Seed": study.seed}, sections)


def _page(result: Any) -> Page:
    match result:
        case Fit() | Benchmarked():
            return _of_fit(result)
        case Discontinuity():
            return _of_discontinuity(result)
        case Selection():
            return _of_selection(result)
        case Study():
            return _of_study(result)
    hint = " Pass its fit, and this as bootstrap=." if isinstance(result, Bootstrap) else ""
    raise InputError(
        "report needs a fit, or the result of benchmark, discontinuity, select or simulate, not a "
        f"{type(result).__name__}.{hint}"
    )


def _belongs(bootstrap: Any, fit: Any) -> bool:
    fit = unadjusted_of(fit)[0] if isinstance(fit, Benchmarked) else fit
    if not (isinstance(bootstrap, Bootstrap) and isinstance(fit, Fit)):
        return False
    if not bootstrap.variance_parameters["estimate"].equals(fit.variance_parameters["estimate"]):
        return False
    # Different fits share their parameters when those lie on a bound.
    same_rows = bootstrap.estimates["estimate"].equals(fit.estimates["estimate"])
    return same_rows or _is_of_a_contrast(bootstrap)


def with_indicators(page: Page, fit: Any, indicators: Any) -> Page:
    """A section for each, before that of the estimates."""
    is_table = isinstance(indicators, pd.DataFrame) and {"indicator", "direct_se", "se"} <= set(
        indicators
    )
    if not (isinstance(fit, Fit) and is_table):
        raise InputError("indicators= must be the table of fit.indicators, beside that fit.")
    added = [
        Section(
            f"Indicator: {name}",
            [Table("Every row", rows)],
            _row_pictures(rows) if rows["se"].notna().any() else (),
        )
        for name, rows in indicators.groupby("indicator", sort=False)
    ]
    return page._replace(sections=[*added, *page.sections])


def with_totals(page: Page, totals: Any) -> Page:
    if not isinstance(totals, pd.DataFrame):
        raise InputError("totals= must be a table, such as that of jaxsae.aggregate.")
    first, *rest = page.sections
    return page._replace(
        sections=[first, Section("Totals", [Table("Totals", index_as_columns(totals))]), *rest]
    )


def with_tests(page: Page, found: Diagnostics) -> Page:
    tables = _tables({"Tests": found.tests, "National bias": found.national})
    seeds = {**page.seeds, "Seed of the tests": 0}
    return page._replace(sections=[*page.sections, Section("Tests", tables)], seeds=seeds)


def contents_of(result: Any, bootstrap: Bootstrap | None) -> Page:
    if bootstrap is not None and not _belongs(bootstrap, result):
        raise InputError("bootstrap= must be jaxsae.bootstrap(fit) of the fit that is reported.")
    page = _page(result) if bootstrap is None else _with_bootstrap(result, bootstrap)
    return page._replace(notes=list(dict.fromkeys(page.notes)))

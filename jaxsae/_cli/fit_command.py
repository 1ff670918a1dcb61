"""`jaxsae fit`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxsae
from jaxsae._cli import options as shared
from jaxsae._cli.adding_up import TotalFlags
from jaxsae._cli.console import (
    as_flags,
    emit,
    glance,
    going_on_if_held,
    require_destinations,
    require_distinct,
    require_writable,
    say,
)
from jaxsae._cli.files import Reader, columns_of
from jaxsae._cli.geography import read_graph_option, read_map_options, with_parts
from jaxsae._cli.models import ModelName, build_model
from jaxsae._cli.presenting import OutputFlags, judged, write_report
from jaxsae._cli.unit_flags import IndicatorFlags, UnitFlags
from jaxsae._errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

    from jaxsae._analyses.publishing.verdict import Criteria


@shared.with_flag_groups
def fit(
    file: shared.File,
    *,
    formula: Annotated[str, Option(help='Such as "y ~ x + C(region)". It is run as code.')],
    area: shared.Area,
    flags: shared.ModelFlags,
    covariance: Annotated[str | None, Option(help="full (default), diagonal or scalar.")] = None,
    rho: Annotated[float | None, Option(help="Fix the autocorrelation.")] = None,
    rho_bounds: Annotated[str | None, Option(help="Or bound it, as in 0,0.98.")] = None,
    outcome_correlation: Annotated[
        str | None, Option(help="Of the outcomes' sampling errors: a number or a column.")
    ] = None,
    units: UnitFlags,
    weights: Annotated[
        str | None,
        Option(help="The column of the areas' populations; for units, of survey weights."),
    ] = None,
    indicator_flags: IndicatorFlags,
    contrast: Annotated[
        str | None, Option(help="Write this weighted sum for each area, as in old:1,new:-1.")
    ] = None,
    method: Annotated[
        str | None,
        Option(
            help="reml (default), ml (default for counts), moment, prasad_rao, adjusted_reml, obp, "
            "hb or nuts. With rao-yu, moment needs --rho."
        ),
    ] = None,
    information: Annotated[str | None, Option(help="Its form in the MSE: reml or ml.")] = None,
    prior_scale: shared.PriorScale = None,
    chains: Annotated[int, Option(help="How many chains NUTS runs.")] = 4,
    draws: shared.Draws = 1000,
    warmup: Annotated[int, Option(help="How many draws a chain spends on adapting.")] = 500,
    target_accept: Annotated[float, Option(help="Raise it if transitions diverge.")] = 0.85,
    level: shared.Level = 0.95,
    bootstrap: Annotated[
        int | None, Option(min=0, metavar="N", help="Add a bootstrap MSE from N replicates.")
    ] = None,
    seed: shared.Seed = 0,
    adding: TotalFlags,
    output: OutputFlags,
    save: Annotated[Path | None, Option(help="Also save the fit here, for jaxsae.load.")] = None,
    map: Annotated[  # noqa: A002
        Path | None, Option(help="A GeoJSON file or shapefile, for maps in the report.")
    ] = None,
    map_key: Annotated[str | None, Option(help="Its property of area codes.")] = None,
    reader: Reader,
) -> None:
    """Fit a model, and write every row's estimate with its mean squared error."""
    from jaxsae._analyses.publishing.annotations import read_names
    from jaxsae._models.model import spec_of

    if map is not None and output.report is None:
        raise InputError("map= draws maps in the report, so it needs report= too.")
    of_units, predicts = flags.model == ModelName.NESTED_ERROR, indicator_flags.indicators
    if adding.benchmark is not None and (contrast is not None or predicts is not None):
        raise InputError("benchmark= adjusts the estimates, and not contrast= or indicators=.")
    inputs = [file, reader.covariates, units.means, units.census, adding.benchmark_file]
    _require_destinations(output, adding, save, *inputs, *with_parts(flags.neighbours, map))
    sizes = _sizes_of_units(units, flags) if of_units else weights
    adding.require_weights(sizes)
    combination = shared.weights("contrast", contrast)
    names = [*flags.columns(), outcome_correlation, *columns_of(formula), weights, output.label]
    names += adding.columns()
    table = reader.read(
        file,
        area=area,
        outcome=flags.outcome,
        times=[flags.time],
        names=[*names, units.key, units.household_size],
        region=None if of_units else flags.region,
    )
    model = build_model(
        flags.model,
        formula,
        table,
        area=area,
        covariance=covariance,
        rho=rho,
        rho_bounds=shared.numbers("rho_bounds", rho_bounds),
        outcome_correlation=shared.number_or_text(outcome_correlation),
        weights=weights if of_units else None,
        **flags.options(),
        **units.options(reader, area, [*names, flags.region]),
        **read_graph_option(flags.neighbours, flags.neighbours_key, table, area),
    )
    areas = spec_of(model).table  # a population has areas that its sample lacks
    parts = read_map_options(map, map_key, areas.keys, area)
    label = output.label if output.label in areas.source.names else output.names_in(table, area)
    read_names(areas, label)
    adding.require_possible(areas.as_given, sizes, reader)
    fitted = model.fit(
        *[] if method is None else [method],
        information=information,
        level=level,
        prior_scale=prior_scale,
        chains=chains,
        draws=draws,
        warmup=warmup,
        target_accept=target_accept,
        seed=seed,
    )
    _warn_of_outliers(fitted)
    shared.say_summary(fitted)
    if save is not None:
        with going_on_if_held():
            fitted.save(save)
    result = adding.benchmarked(fitted, sizes, reader)
    if predicts is None:
        estimates = result.estimates if combination is None else fitted.contrast(combination)
        parts["totals"] = adding.totals(result, sizes, combination)
    else:
        estimates = parts["indicators"] = indicator_flags.table(fitted, bootstrap, seed)
        if adding.adds_up:
            parts["totals"] = adding.stacked(
                lambda by: indicator_flags.table(fitted, bootstrap, seed, by or [])
            )
    if bootstrap and predicts is None:
        found = jaxsae.bootstrap(fitted, replicates=bootstrap, seed=seed, contrast=combination)
        shared.say_summary(found)
        estimates, parts["bootstrap"] = _with_bootstrap(estimates, found.estimates), found
    tests = {"weights": sizes, "shapes": parts.get("map"), "map_key": map_key}
    _publish(
        fitted,
        result,
        estimates,
        output,
        adding,
        output.criteria(result, label=label, **tests),
        parts,
    )


def _require_destinations(
    output: OutputFlags, adding: TotalFlags, save: Path | None, *inputs: Path | None
) -> None:
    output.require_usable(*inputs)
    require_destinations(adding.totals_out, None, *inputs)
    require_writable(save, *inputs)
    require_distinct(out=output.out, report=output.report, totals_out=adding.totals_out, save=save)


def _sizes_of_units(units: UnitFlags, flags: shared.ModelFlags) -> str | None:
    """The column of each area's population."""
    if units.census is not None:
        return "population_size"
    given = shared.number_or_text(flags.population_size)
    return given if isinstance(given, str) else None


def _publish(
    fit: "jaxsae.Fit",
    result: Any,
    estimates: "pd.DataFrame",
    output: OutputFlags,
    adding: TotalFlags,
    criteria: "Criteria",
    parts: dict[str, Any],
) -> None:
    """With any flag for publishing, tables get quality flags and a workbook gets further sheets."""
    if not (adding.are_used or output.label or output.cv_threshold):
        return output.present(result, estimates, criteria, **parts)
    if adding.are_used:
        output = replace(output, cv_threshold=criteria.cv_threshold)
    sheets = {} if result is fit else {"benchmark": result.totals}
    if parts.get("totals") is not None:
        sheets = {
            "totals": output.annotated(parts["totals"], criteria._replace(names=None))
        } | sheets
        if adding.totals_out is None:
            say(f"Totals\n{glance(sheets['totals'], '--totals-out FILE')}\n")
        else:
            emit(sheets["totals"], adding.totals_out)
    if output.out is None or output.out.suffix.lower() != ".xlsx":
        return output.present(result, estimates, criteria, **parts)
    verdict = judged(result, criteria, parts.get("indicators"))
    sheets |= {"coefficients": fit.coefficients, "variances": fit.variance_parameters}
    sheets["about"] = _about(
        fit, [*fit.notes, *result.notes], verdict.lines(), criteria.cv_threshold
    )
    emit(output.annotated(estimates, criteria), output.out, sheets)
    return write_report(result, verdict, criteria, output.report, **parts)


def _about(
    fit: "jaxsae.Fit", notes: list[str], verdict: list[str], threshold: float
) -> "pd.DataFrame":
    import pandas as pd

    from jaxsae._results.summary import parts_of

    summary = parts_of(fit.summary())
    quality = f"reliable up to a CV of {threshold:g}, and unreliable beyond {2 * threshold:g}"
    rows = [
        ("Model", summary.heading),
        *summary.facts.items(),
        ("Intervals", f"{100 * fit.level:g}%"),
    ]
    rows += [("Quality", quality), *(("Verdict", it) for it in verdict)]
    rows += [("Warning", as_flags(it)) for it in dict.fromkeys(notes)]
    return pd.DataFrame(
        [*rows, ("Software", f"jaxsae {jaxsae.__version__}")], columns=["item", "text"]
    )


def _warn_of_outliers(fit: "jaxsae.Fit") -> None:
    from jaxsae._results.fits import fitted_of
    from jaxsae._results.outliers import quiet_notes

    for note in quiet_notes(fitted_of(fit, "fit")):
        warn(note)


def _with_bootstrap(estimates: "pd.DataFrame", bootstrap: "pd.DataFrame") -> "pd.DataFrame":
    import pandas as pd

    added = bootstrap[["mse", "se", "mc_se"]]
    if "mse_added" in estimates:  # they were benchmarked
        added = added.assign(mse=added["mse"] + estimates["adjustment"] ** 2)
        added = added.assign(se=added["mse"] ** 0.5)
    added = added.add_prefix("bootstrap_")
    keys_in_the_way = {name: f"{name}_key" for name in added.columns}
    return pd.concat([estimates.rename(columns=keys_in_the_way), added], axis=1)

"""`jaxsae fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import jaxsae
from jaxsae._cli import options as shared
from jaxsae._cli.console import emit, require_destinations, write_report
from jaxsae._cli.files import Reader, columns_of
from jaxsae._cli.geography import read_graph_option, read_map_options, with_parts
from jaxsae._cli.models import ModelName, build_model
from jaxsae._cli.units import IndicatorFlags, UnitFlags
from jaxsae._errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd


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
    weights: Annotated[str | None, Option(help="The column of the units' survey weights.")] = None,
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
    out: shared.Out = None,
    report: shared.Report = None,
    map: Annotated[  # noqa: A002
        Path | None, Option(help="A GeoJSON file or shapefile, for maps in the report.")
    ] = None,
    map_key: Annotated[str | None, Option(help="Its property of area codes.")] = None,
    reader: Reader,
) -> None:
    """Fit a model, and write every row's estimate with its mean squared error."""
    if map is not None and report is None:
        raise InputError("map= draws maps in the report, so it needs report= too.")
    inputs = file, reader.covariates, units.means, units.census
    require_destinations(out, report, *inputs, *with_parts(flags.neighbours, map))
    combination = shared.weights("contrast", contrast)
    names = [*flags.columns(), outcome_correlation, *columns_of(formula), weights]
    of_units = flags.model == ModelName.NESTED_ERROR
    table = reader.read(
        file,
        area=area,
        outcome=flags.outcome,
        times=[flags.time],
        names=[*names, units.key, units.household_size],
        region=None if of_units else flags.region,
    )
    extras = {} if of_units else read_map_options(map, map_key, table, area)
    model = build_model(
        flags.model,
        formula,
        table,
        area=area,
        covariance=covariance,
        rho=rho,
        rho_bounds=shared.numbers("rho_bounds", rho_bounds),
        outcome_correlation=shared.number_or_text(outcome_correlation),
        weights=weights,
        **flags.options(),
        **units.options(reader, area, [*names, flags.region]),
        **read_graph_option(flags.neighbours, flags.neighbours_key, table, area),
    )
    if of_units:  # the population has areas that the sample lacks
        extras = read_map_options(map, map_key, model._spec.table.keys, area)  # noqa: SLF001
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
    estimates = fitted.estimates if combination is None else fitted.contrast(combination)
    if indicator_flags.indicators is not None:
        estimates = extras["indicators"] = indicator_flags.table(fitted, bootstrap, seed)
    elif bootstrap:
        result = jaxsae.bootstrap(fitted, replicates=bootstrap, seed=seed, contrast=combination)
        shared.say_summary(result)
        estimates = _with_bootstrap(estimates, result.estimates)
        extras["bootstrap"] = result
    emit(estimates, out)
    write_report(fitted, report, **extras)


def _warn_of_outliers(fit: "jaxsae.Fit") -> None:
    from jaxsae._results.fits import fitted_of
    from jaxsae._results.outliers import quiet_notes

    for note in quiet_notes(fitted_of(fit, "fit")):
        warn(note)


def _with_bootstrap(estimates: "pd.DataFrame", bootstrap: "pd.DataFrame") -> "pd.DataFrame":
    import pandas as pd

    added = bootstrap[["mse", "se", "mc_se"]].add_prefix("bootstrap_")
    keys_in_the_way = {name: f"{name}_key" for name in added.columns}
    return pd.concat([estimates.rename(columns=keys_in_the_way), added], axis=1)

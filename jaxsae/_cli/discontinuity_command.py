"""`jaxsae discontinuity`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxsae
from jaxsae._cli import options as shared
from jaxsae._cli.files import Reader, columns_of
from jaxsae._cli.presenting import OutputFlags
from jaxsae._errors import InputError


@shared.with_flag_groups
def discontinuity(
    file: shared.File,
    *,
    formula: Annotated[str, Option(help='The alternative survey, as in "new ~ old + x".')],
    area: shared.Area,
    regular: Annotated[str, Option(help="The column of the regular survey's estimates.")],
    regular_se: Annotated[str, Option(help="The column of their standard errors.")],
    flags: shared.TableFlags,
    route: Annotated[str, Option(help="univariate or bivariate.")] = "univariate",
    method: Annotated[str, Option(help="hb, reml or another method of `fit`.")] = "hb",
    uncertainty: Annotated[str | None, Option(help="design, model or bootstrap.")] = None,
    covariate_se: Annotated[
        str | None, Option(help="Other regular-survey covariates' errors, as in x:x_se,z:z_se.")
    ] = None,
    covariate_covariance: Annotated[
        str | None, Option(help="Their design covariances' columns, as in old:x:old_cov_x.")
    ] = None,
    replicate_estimates: Annotated[
        Path | None, Option(help="A file of replicate estimates, with a `replicate` column.")
    ] = None,
    replicate_scale: Annotated[float | None, Option(help="Their factor; 1/R by default.")] = None,
    covariance: Annotated[str, Option(help="Bivariate: full, diagonal or scalar.")] = "full",
    coefficients: Annotated[str, Option(help="Bivariate: separate or equal.")] = "separate",
    compare: Annotated[
        bool, Option("--compare", help="Write a comparison of both routes instead.")
    ] = False,
    weights: Annotated[str | None, Option(help="Its column of population sizes.")] = None,
    adjust: Annotated[
        Path | None, Option(help="Write this old series, moved to the new level, instead.")
    ] = None,
    adjust_value: Annotated[str | None, Option(help="Its estimates; --regular by default.")] = None,
    adjust_se: Annotated[str | None, Option(help="Its errors; --regular-se by default.")] = None,
    adjust_method: Annotated[str, Option(help="additive or ratio.")] = "additive",
    prior_scale: shared.PriorScale = None,
    draws: shared.Draws = 1000,
    level: shared.Level = 0.95,
    seed: shared.Seed = 0,
    output: OutputFlags,
    reader: Reader,
) -> None:
    """Estimate each area's break between a regular and an alternative survey."""
    if compare and adjust is not None:
        raise InputError("Choose one of compare= and adjust=: each replaces the output.")
    output.require_usable(file, reader.covariates, replicate_estimates, adjust)
    pairs = shared.groups("covariate_covariance", covariate_covariance, "old:x:old_cov_x")
    noisy = shared.groups("covariate_se", covariate_se, "x:x_se")
    names = [regular, regular_se, *flags.columns(), weights, adjust_value, adjust_se, "replicate"]
    names += [*columns_of(formula), *(name for group in (*pairs, *noisy) for name in group)]
    table = reader.read(file, area=area, names=[*names, output.label])
    label = output.names_in(table, area)
    replicates, series = (
        None if path is None else reader.read_companion(path, area, names)
        for path in (replicate_estimates, adjust)
    )
    common: dict[str, Any] = {
        "area": area,
        "regular": regular,
        "regular_se": regular_se,
        "method": method,
        **flags.options(),
        "covariate_se": {it[0]: it[1] for it in noisy},
        "covariate_covariance": {(first, second): column for first, second, column in pairs},
        "covariance": covariance,
        "coefficients": coefficients,
        "prior_scale": prior_scale,
        "draws": draws,
        "level": level,
        "seed": seed,
    }
    errors: dict[str, Any] = {"uncertainty": uncertainty, "replicate_scale": replicate_scale}
    result = jaxsae.discontinuity(
        formula, table, route=route, replicate_estimates=replicates, **common, **errors
    )
    shared.say_summary(result)
    if compare:
        other_route = "bivariate" if route == "univariate" else "univariate"
        other = jaxsae.discontinuity(formula, table, route=other_route, **common)
        written = result.compare(other, weights=weights)
    elif series is not None:
        columns = {"value": adjust_value or regular, "se": adjust_se or regular_se}
        written = result.adjust(series, method=adjust_method, **columns)
    else:
        written = result.estimates
    output.present(result, written, output.criteria(result, label=label))

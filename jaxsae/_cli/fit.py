"""`jaxsae fit`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import jaxsae
from jaxsae._cli import options as shared
from jaxsae._cli.console import emit, require_destinations, say, write_report
from jaxsae._cli.files import Reader, columns_of, with_reader
from jaxsae._cli.models import ModelName, build_model

if TYPE_CHECKING:
    import pandas as pd


@with_reader
def fit(
    file: shared.File,
    formula: shared.Formula,
    area: shared.Area,
    se: shared.Se = None,
    variance: shared.Variance = None,
    moe: shared.Moe = None,
    moe_level: shared.MoeLevel = 0.90,
    transform: shared.Transform = None,
    effective_sample_size: shared.EffectiveSampleSize = None,
    rate_base: shared.RateBase = None,
    model: shared.Model = ModelName.FAY_HERRIOT,
    time: shared.Time = None,
    outcome: shared.Outcome = None,
    covariance: Annotated[str | None, Option(help="full (default), diagonal or scalar.")] = None,
    rho: Annotated[float | None, Option(help="Fix the autocorrelation.")] = None,
    rho_bounds: Annotated[str | None, Option(help="Or bound it, as in 0,0.98.")] = None,
    sampling_correlation: shared.SamplingCorrelation = None,
    outcome_correlation: Annotated[
        str | None, Option(help="Of the outcomes' sampling errors: a number or a column.")
    ] = None,
    contrast: Annotated[
        str | None, Option(help="Write this weighted sum for each area, as in old:1,new:-1.")
    ] = None,
    method: Annotated[
        str, Option(help="reml, ml, moment, prasad_rao, adjusted_reml, hb or nuts.")
    ] = "reml",
    information: Annotated[str | None, Option(help="Its form in the MSE: reml or ml.")] = None,
    prior_scale: shared.PriorScale = None,
    chains: Annotated[int, Option(help="How many chains NUTS runs.")] = 4,
    draws: shared.Draws = 1000,
    warmup: Annotated[int, Option(help="How many draws a chain spends on adapting.")] = 500,
    target_accept: Annotated[float, Option(help="Raise it if transitions diverge.")] = 0.85,
    level: shared.Level = 0.95,
    missing_covariates: shared.MissingCovariates = "error",
    zero_variance: shared.ZeroVariance = "exact",
    bootstrap: Annotated[
        int | None, Option(min=1, metavar="N", help="Add a bootstrap MSE from N replicates.")
    ] = None,
    seed: shared.Seed = 0,
    out: shared.Out = None,
    report: shared.Report = None,
    *,
    reader: Reader,
) -> None:
    """Fit a model, and write every row's estimate with its mean squared error."""
    require_destinations(out, report, file, reader.covariates)
    weights = shared.weights("contrast", contrast)
    names = [se, variance, moe, effective_sample_size, outcome_correlation, *columns_of(formula)]
    fitted = build_model(
        model,
        formula,
        reader.read(file, area=area, outcome=outcome, times=[time], names=names),
        area=area,
        se=se,
        variance=variance,
        moe=moe,
        moe_level=moe_level,
        transform=transform,
        effective_sample_size=effective_sample_size,
        rate_base=rate_base,
        time=time,
        outcome=outcome,
        covariance=covariance,
        rho=rho,
        rho_bounds=shared.numbers("rho_bounds", rho_bounds),
        sampling_correlation=shared.numbers("sampling_correlation", sampling_correlation),
        outcome_correlation=shared.number_or_column(outcome_correlation),
        missing_covariates=missing_covariates,
        zero_variance=zero_variance,
    ).fit(
        method,
        information=information,
        level=level,
        prior_scale=prior_scale,
        chains=chains,
        draws=draws,
        warmup=warmup,
        target_accept=target_accept,
        seed=seed,
    )
    say(fitted.summary().without_notes() + "\n")
    estimates = fitted.estimates if weights is None else fitted.contrast(weights)
    extras = {}
    if bootstrap is not None:
        result = jaxsae.bootstrap(fitted, replicates=bootstrap, seed=seed, contrast=weights)
        say(result.summary().without_notes() + "\n")
        estimates = _with_bootstrap(estimates, result.estimates)
        extras["bootstrap"] = result
    emit(estimates, out)
    write_report(fitted, report, **extras)


def _with_bootstrap(estimates: "pd.DataFrame", bootstrap: "pd.DataFrame") -> "pd.DataFrame":
    import pandas as pd

    added = bootstrap[["mse", "se", "mc_se"]].add_prefix("bootstrap_")
    keys_in_the_way = {name: f"{name}_key" for name in added.columns}
    return pd.concat([estimates.rename(columns=keys_in_the_way), added], axis=1)

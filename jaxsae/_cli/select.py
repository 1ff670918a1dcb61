"""`jaxsae select`."""

import re
from typing import Annotated

from typer import Option

import jaxsae
from jaxsae._cli import options as shared
from jaxsae._cli.console import emit, require_destinations, say, write_report
from jaxsae._cli.files import Reader, columns_of, with_reader
from jaxsae._cli.models import ModelName, checked_options, class_of


@with_reader
def select(
    file: shared.File,
    formula: Annotated[str, Option(help='Where the search starts, as in "y ~ 1".')],
    candidates: Annotated[list[str], Option(help="Columns or terms, as in x,z,C(region).")],
    area: shared.Area,
    se: shared.Se = None,
    variance: shared.Variance = None,
    moe: shared.Moe = None,
    moe_level: shared.MoeLevel = 0.90,
    criterion: Annotated[
        str, Option(help="caic, crv, crv_fixed, waic, waic_se, aic or bic.")
    ] = "caic",
    method: Annotated[str | None, Option(help="How candidates are fitted, as in `fit`.")] = None,
    edition: Annotated[str | None, Option(help="The column of years of a repeated survey.")] = None,
    strategy: Annotated[str, Option(help="reference, annual, pooled or average.")] = "average",
    reference: Annotated[str | None, Option(help="The reference edition.")] = None,
    components: Annotated[int | None, Option(help="Offer this many principal components.")] = None,
    max_terms: Annotated[int | None, Option(help="Stop after this many steps.")] = None,
    transform: shared.Transform = None,
    effective_sample_size: shared.EffectiveSampleSize = None,
    rate_base: shared.RateBase = None,
    model: shared.Model = ModelName.FAY_HERRIOT,
    time: shared.Time = None,
    outcome: shared.Outcome = None,
    sampling_correlation: shared.SamplingCorrelation = None,
    prior_scale: shared.PriorScale = None,
    missing_covariates: shared.MissingCovariates = "error",
    zero_variance: shared.ZeroVariance = "exact",
    seed: shared.Seed = 0,
    out: shared.Out = None,
    report: shared.Report = None,
    *,
    reader: Reader,
) -> None:
    """Choose covariates step by step, and write the path."""
    require_destinations(out, report, file, reader.covariates)
    offered = [*candidates, *(term for text in candidates for term in _terms(text))]
    names = [se, variance, moe, effective_sample_size, *columns_of(formula), *offered]
    names += [name for term in offered for name in columns_of(f"_ ~ {term}")]
    table = reader.read(file, area=area, outcome=outcome, times=[time, edition], names=names)
    terms = [term for text in candidates for term in ([text] if text in table else _terms(text))]
    options = checked_options(
        model,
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
        sampling_correlation=shared.numbers("sampling_correlation", sampling_correlation),
        missing_covariates=missing_covariates,
        zero_variance=zero_variance,
    )
    result = jaxsae.select(
        formula,
        table,
        candidates=terms,
        criterion=criterion,
        method=method,
        edition=edition,
        strategy=strategy,
        reference=reference,
        components=components,
        max_terms=max_terms,
        model=class_of(model),
        prior_scale=prior_scale,
        seed=seed,
        **options,
    )
    say(result.summary().without_notes() + "\n")
    emit(result.path, out)
    write_report(result, report)


def _terms(text: str) -> list[str]:
    """A comma inside brackets belongs to a term, as in bs(x, df=3)."""
    return [term.strip() for term in re.split(r",(?![^(]*\))", text)]

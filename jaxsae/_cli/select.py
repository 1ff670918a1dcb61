"""`jaxsae select`."""

import re
from typing import Annotated

from typer import Option

import jaxsae
from jaxsae._cli import options as shared
from jaxsae._cli.console import emit, require_writable, say
from jaxsae._cli.models import ModelName, checked_options, class_of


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
    model: shared.Model = ModelName.FAY_HERRIOT,
    time: shared.Time = None,
    outcome: shared.Outcome = None,
    sampling_correlation: shared.SamplingCorrelation = None,
    prior_scale: shared.PriorScale = None,
    missing_covariates: shared.MissingCovariates = "error",
    zero_variance: shared.ZeroVariance = "exact",
    seed: shared.Seed = 0,
    out: shared.Out = None,
) -> None:
    """Choose covariates step by step, and write the path."""
    from jaxsae._tables import read_csv

    require_writable(out, file)
    table = read_csv(file, text_columns=[name for name in (area, outcome) if name is not None])
    # A comma inside brackets belongs to a term, as in bs(x, df=3).
    terms = [
        term.strip()
        for text in candidates
        for term in ([text] if text in table else re.split(r",(?![^(]*\))", text))
    ]
    options = checked_options(
        model,
        area=area,
        se=se,
        variance=variance,
        moe=moe,
        moe_level=moe_level,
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

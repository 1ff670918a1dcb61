"""`jaxsae fit`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import jaxsae
from jaxsae._cli.console import emit, require_writable, say

if TYPE_CHECKING:
    import pandas as pd


class ModelName(StrEnum):
    FAY_HERRIOT = "fay-herriot"


def fit(
    file: Annotated[Path, Argument(help="A CSV file with a row for each area.")],
    formula: Annotated[str, Option(help='Such as "y ~ x + C(region)". It is run as code.')],
    area: Annotated[str, Option(help="The column of area codes; they are kept as text.")],
    se: Annotated[str | None, Option(help="The column of standard errors.")] = None,
    variance: Annotated[str | None, Option(help="Or: the column of sampling variances.")] = None,
    moe: Annotated[str | None, Option(help="Or: the column of margins of error.")] = None,
    moe_level: Annotated[float, Option(help="The confidence level of the margins.")] = 0.90,
    model: Annotated[ModelName, Option(help="The model.")] = ModelName.FAY_HERRIOT,
    method: Annotated[str, Option(help="reml, ml or moment.")] = "reml",
    information: Annotated[str | None, Option(help="Its form in the MSE: reml or ml.")] = None,
    level: Annotated[float, Option(help="The coverage of the intervals.")] = 0.95,
    missing_covariates: Annotated[str, Option(help="error, or exclude such rows.")] = "error",
    zero_variance: Annotated[str, Option(help="Take such rows as exact or unsampled.")] = "exact",
    bootstrap: Annotated[
        int | None, Option(min=1, metavar="N", help="Add a bootstrap MSE from N replicates.")
    ] = None,
    seed: Annotated[int, Option(min=0, help="The seed of the random numbers.")] = 0,
    out: Annotated[Path | None, Option(help="Write the estimates to this CSV file.")] = None,
) -> None:
    """Fit a model, and write every row's estimate with its mean squared error."""
    from jaxsae._tables import read_csv

    require_writable(out, file)
    fitted = jaxsae.FayHerriot(
        formula,
        read_csv(file, text_columns=[area]),
        area=area,
        se=se,
        variance=variance,
        moe=moe,
        moe_level=moe_level,
        missing_covariates=missing_covariates,
        zero_variance=zero_variance,
    ).fit(method, information=information, level=level)
    say(fitted.summary().without_notes() + "\n")
    estimates = fitted.estimates
    if bootstrap is not None:
        result = jaxsae.bootstrap(fitted, replicates=bootstrap, seed=seed)
        say(result.summary().without_notes() + "\n")
        estimates = _with_bootstrap(estimates, result.estimates)
    emit(estimates, out)


def _with_bootstrap(estimates: "pd.DataFrame", bootstrap: "pd.DataFrame") -> "pd.DataFrame":
    import pandas as pd

    added = bootstrap[["mse", "se", "mc_se"]].add_prefix("bootstrap_")
    keys_in_the_way = {name: f"{name}_key" for name in added.columns}
    return pd.concat([estimates.rename(columns=keys_in_the_way), added], axis=1)

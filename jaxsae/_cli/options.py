"""Options that several commands share, and the reading of those that hold lists."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxsae._cli.models import ModelName
from jaxsae._errors import InputError

File = Annotated[
    Path, Argument(help="A CSV, xlsx, Parquet, Stata, SPSS or SAS file with a row for each area.")
]
Formula = Annotated[str, Option(help='Such as "y ~ x + C(region)". It is run as code.')]
Area = Annotated[str, Option(help="The column of area codes; they are kept as text.")]
Se = Annotated[str | None, Option(help="The column of standard errors.")]
Variance = Annotated[str | None, Option(help="Or: the column of sampling variances.")]
Moe = Annotated[str | None, Option(help="Or: the column of margins of error.")]
MoeLevel = Annotated[float, Option(help="The confidence level of the margins.")]
Level = Annotated[float, Option(help="The coverage of the intervals.")]
MissingCovariates = Annotated[str, Option(help="error, or exclude such rows.")]
ZeroVariance = Annotated[str, Option(help="Take such rows as exact or unsampled.")]
PriorScale = Annotated[float | None, Option(help="Of the standard deviations' priors.")]
Draws = Annotated[int, Option(help="How many draws a chain keeps.")]
Model = Annotated[ModelName, Option(help="The model.")]
Time = Annotated[str | None, Option(help="The column of periods.")]
Outcome = Annotated[str | None, Option(help="The column that names the outcome.")]
SamplingCorrelation = Annotated[
    str | None, Option(help="Of the sampling errors at lag 1, 2, ..., as in 0.35,0.1.")
]
Seed = Annotated[int, Option(min=0, help="The seed of the random numbers.")]
Out = Annotated[
    Path | None, Option(help="Write the results to a .csv, .tsv, .xlsx or .parquet file.")
]
Report = Annotated[Path | None, Option(help="Also write a report to this HTML file.")]
Transform = Annotated[str | None, Option(help="Model a log, logit or arcsine scale.")]
EffectiveSampleSize = Annotated[str | None, Option(help="The column of effective sample sizes.")]
RateBase = Annotated[float | None, Option(help="What rates are out of: 100 for percentages.")]


def numbers(option: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option}= takes numbers separated by commas, not {text!r}.") from None


def number_or_column(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def weights(option: str, text: str | None) -> dict[str, float] | None:
    """From "old:1,new:-1"."""
    if text is None:
        return None
    pairs = [part.rpartition(":") for part in text.split(",")]
    try:
        return {label.strip(): float(weight) for label, _, weight in pairs}
    except ValueError:
        raise InputError(f"{option}= must look like 'old:1,new:-1', not {text!r}.") from None


def groups(option: str, text: str | None, example: str) -> list[list[str]]:
    """From "a:b,c:d", each group with as many names as the example."""
    found = [[name.strip() for name in part.split(":")] for part in text.split(",")] if text else []
    if any(len(group) != example.count(":") + 1 for group in found):
        raise InputError(f"{option}= must look like {example!r}, not {text!r}.")
    return found

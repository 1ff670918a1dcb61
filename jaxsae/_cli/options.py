"""Options that several commands share, and the reading of those that hold lists."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from jaxsae._cli.console import say
from jaxsae._cli.help_topics import write_by_topic
from jaxsae._cli.models import ModelName
from jaxsae._errors import InputError

File = Annotated[Path, Argument(help="A CSV, Excel, Parquet, R, Stata, SPSS or SAS file.")]
Area = Annotated[str, Option(help="The column of area codes; they are kept as text.")]
Level = Annotated[float, Option(help="The coverage of the intervals.")]
PriorScale = Annotated[float | None, Option(help="Of the standard deviations' priors.")]
Draws = Annotated[int, Option(help="How many draws a chain keeps.")]
Seed = Annotated[int, Option(min=0, help="The seed of the random numbers.")]
Out = Annotated[
    Path | None, Option(help="Write the results to a .csv, .tsv, .xlsx or .parquet file.")
]
Report = Annotated[Path | None, Option(help="Also write a report to this HTML file.")]
# Columns. All but the first can also be one number.
SIZE_OPTIONS = "sample_size", "variance_df", "trials", "exposure", "population_size"


@dataclass(frozen=True, kw_only=True)
class TableFlags:
    """The sampling errors, and what becomes of awkward rows."""

    se: Annotated[str | None, Option(help="The column of standard errors.")] = None
    variance: Annotated[str | None, Option(help="Or: the column of sampling variances.")] = None
    moe: Annotated[str | None, Option(help="Or: the column of margins of error.")] = None
    moe_level: Annotated[
        float | None, Option(help="The confidence level of the margins; 0.9 by default.")
    ] = None
    limits: Annotated[
        tuple[str, str] | None,
        Option(metavar="LOW HIGH", help="Or: the two columns of confidence limits."),
    ] = None
    limits_level: Annotated[
        float | None, Option(help="The confidence level of the limits; 0.95 by default.")
    ] = None
    missing_covariates: Annotated[str, Option(help="error, or exclude such rows.")] = "error"
    zero_variance: Annotated[
        str | None, Option(help="Take such rows as exact (default) or unsampled.")
    ] = None

    def columns(self) -> list[str | None]:
        return [self.se, self.variance, self.moe, *(self.limits or ())]

    def options(self) -> dict[str, Any]:
        """As the library takes them."""
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class ModelFlags(TableFlags):
    model: Annotated[ModelName, Option(metavar="NAME", help=f"One of {', '.join(ModelName)}.")] = (
        ModelName.FAY_HERRIOT
    )
    time: Annotated[str | None, Option(help="The column of periods.")] = None
    time_step: Annotated[
        str | None, Option(help='The step between periods: a number, or such as "2 years".')
    ] = None
    outcome: Annotated[str | None, Option(help="The column that names the outcome.")] = None
    sampling_correlation: Annotated[
        str | None, Option(help="Of the sampling errors at lag 1, 2, ..., as in 0.35,0.1.")
    ] = None
    transform: Annotated[
        str | None, Option(help="log, logit or arcsine; for units log, shifted_log or box_cox.")
    ] = None
    effective_sample_size: Annotated[
        str | None, Option(help="The column of effective sample sizes.")
    ] = None
    rate_base: Annotated[
        float | None, Option(help="What rates are out of: 100 for percentages.")
    ] = None
    neighbours: Annotated[
        Path | None,
        Option(help="Which areas adjoin: an edge list, matrix, GAL, GWT, GeoJSON or shapefile."),
    ] = None
    neighbours_key: Annotated[str | None, Option(help="Its property or column of area codes.")] = (
        None
    )
    spatial: Annotated[
        str | None, Option(help="The spatial effect: leroux (default), sar or bym2.")
    ] = None
    region: Annotated[
        str | None, Option(help="The column of regions, whose areas share an effect.")
    ] = None
    variances: Annotated[str | None, Option(help="known (default), smoothed or modelled.")] = None
    sample_size: Annotated[str | None, Option(help="Its column, for those variances.")] = None
    variance_function: Annotated[str | None, Option(help="To smooth by: rate or log_linear.")] = (
        None
    )
    variance_covariates: Annotated[
        list[str] | None, Option(help="A column or term of that function. Repeatable.")
    ] = None
    variance_df: Annotated[
        str | None, Option(help="Of modelled variances: a column or a number.")
    ] = None
    distribution: Annotated[str | None, Option(help="Of the effects: normal (default) or t.")] = (
        None
    )
    df: Annotated[float | None, Option(help="Of t effects; by default it is estimated.")] = None
    trials: Annotated[str | None, Option(help="The binomial's column of sample sizes.")] = None
    exposure: Annotated[str | None, Option(help="The poisson's column of exposures.")] = None
    population_size: Annotated[str | None, Option(help="The column of population sizes.")] = None

    def columns(self) -> list[str | None]:
        sizes = [self.effective_sample_size, *(getattr(self, it) for it in SIZE_OPTIONS)]
        return [*super().columns(), *sizes, *(self.variance_covariates or ())]

    def options(self) -> dict[str, Any]:
        """Without the graph, which `read_graph_option` adds once the table is known."""
        apart = "model", "neighbours", "neighbours_key"
        given = {name: value for name, value in super().options().items() if name not in apart}
        lags = numbers("sampling_correlation", self.sampling_correlation)
        given |= {it: number_or_text(given[it]) for it in SIZE_OPTIONS[1:] if it in given}
        return given | {"sampling_correlation": lags, "time_step": number_or_text(self.time_step)}


class PairsCommand(TyperCommand):
    """Takes `--limits low,high` for `--limits low high`, as the other lists are written."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = [
            part
            for word in args
            for part in (word.split("=", 1) if word.startswith("--limits=") else [word])
        ]
        for place in reversed(range(1, len(words))):
            is_alone = place + 1 == len(words) or words[place + 1].startswith("--")
            if words[place - 1] == "--limits" and is_alone and words[place].count(",") == 1:
                words[place : place + 1] = map(str.strip, words[place].split(","))
        return super().parse_args(ctx, words)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        write_by_topic(self.get_params(ctx), ctx, formatter)


def with_flag_groups(function: Callable[..., None]) -> Callable[..., None]:
    """Show each parameter of a command that is a dataclass as the flags that make one."""
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {
        name: it.annotation for name, it in own.items() if is_dataclass(it.annotation)
    }
    flags = {name: inspect.signature(group).parameters for name, group in groups.items()}
    parameters = [
        flag.replace(kind=flag.KEYWORD_ONLY)
        for name, parameter in own.items()
        for flag in flags.get(name, {name: parameter}).values()
    ]

    @functools.wraps(function)
    def command(**arguments: Any) -> None:
        for name, group in groups.items():
            arguments[name] = group(**{it: arguments.pop(it) for it in flags[name]})
        function(**arguments)

    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {it.name: it.annotation for it in parameters}
    return command


def say_summary(result: Any) -> None:
    """Its notes have just been shown as warnings."""
    from jaxsae._results.summary import parts_of, summarise

    say(summarise(*parts_of(result.summary())._replace(notes=())) + "\n")


def numbers(option: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option}= takes numbers separated by commas, not {text!r}.") from None


def number_or_text(text: str | None) -> float | str | None:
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

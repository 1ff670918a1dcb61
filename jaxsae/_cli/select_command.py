"""`jaxsae select`."""

import re
from typing import Annotated

from typer import Option

import jaxsae
from jaxsae._cli import options as shared
from jaxsae._cli.files import Reader, columns_of
from jaxsae._cli.geography import read_graph_option, with_parts
from jaxsae._cli.models import checked_options, class_of
from jaxsae._cli.presenting import OutputFlags


@shared.with_flag_groups
def select(
    file: shared.File,
    *,
    formula: Annotated[str, Option(help='Where the search starts, as in "y ~ 1".')],
    candidates: Annotated[list[str], Option(help="Columns or terms, as in x,z,C(region).")],
    area: shared.Area,
    flags: shared.ModelFlags,
    criterion: Annotated[
        str, Option(help="caic, crv, crv_fixed, waic, waic_se, aic or bic.")
    ] = "caic",
    method: Annotated[str | None, Option(help="How candidates are fitted, as in `fit`.")] = None,
    edition: Annotated[str | None, Option(help="The column of years of a repeated survey.")] = None,
    strategy: Annotated[str, Option(help="reference, annual, pooled or average.")] = "average",
    reference: Annotated[str | None, Option(help="The reference edition.")] = None,
    components: Annotated[int | None, Option(help="Offer this many principal components.")] = None,
    max_terms: Annotated[int | None, Option(help="Stop after this many steps.")] = None,
    prior_scale: shared.PriorScale = None,
    seed: shared.Seed = 0,
    output: OutputFlags,
    reader: Reader,
) -> None:
    """Choose covariates step by step, and write the path."""
    output.require_usable(file, reader.covariates, *with_parts(flags.neighbours))
    offered = [*candidates, *(term for text in candidates for term in _terms(text))]
    names = [*flags.columns(), *columns_of(formula), *offered, output.label]
    names += [name for term in offered for name in columns_of(f"_ ~ {term}")]
    times = [flags.time, edition]
    table = reader.read(
        file, area=area, outcome=flags.outcome, times=times, names=names, region=flags.region
    )
    names_of_areas = output.names_in(table, area)
    graph = read_graph_option(flags.neighbours, flags.neighbours_key, table, area)
    terms = [term for text in candidates for term in ([text] if text in table else _terms(text))]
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
        model=class_of(flags.model),
        prior_scale=prior_scale,
        seed=seed,
        **checked_options(flags.model, area=area, **flags.options(), **graph),
    )
    shared.say_summary(result)
    output.present(result, result.path, output.criteria(result, label=names_of_areas))


def _terms(text: str) -> list[str]:
    """A comma inside brackets belongs to a term, as in bs(x, df=3)."""
    return [term.strip() for term in re.split(r",(?![^(]*\))", text)]

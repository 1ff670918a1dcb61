"""A summary that reads well in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

_WIDTH = 100
_MAX_ROWS = 60


def _number(value: float) -> str:
    return f"{value:.5g}"


class Parts(NamedTuple):
    heading: str
    facts: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]
    notes: Sequence[str]


class Summary(str):
    """Plain text, which a notebook shows as HTML.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> fit.summary().splitlines()[0]
        'Fay-Herriot model, fitted by REML'
    """

    _parts: Parts

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self._parts)


def parts_of(summary: Summary) -> Parts:
    return summary._parts  # noqa: SLF001


def as_html(parts: Parts) -> str:
    facts = "".join(
        f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>"
        for name, value in parts.facts.items()
    )
    blocks = [f"<h3>{html.escape(parts.heading)}</h3><table>{facts}</table>"]
    for name, table in parts.tables.items():
        body = table.to_html(float_format=_number, na_rep="", max_rows=_MAX_ROWS, border=0)
        blocks.append(f"<h4>{html.escape(name)}</h4>{body}")
    blocks += [f"<p><em>Note:</em> {html.escape(note)}</p>" for note in parts.notes]
    return "\n".join(blocks)


def summarise(
    title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame], notes: Sequence[str]
) -> Summary:
    width = max(map(len, facts)) + 2
    blocks = ["\n".join([title, *(f"{name + ':':<{width}}{text}" for name, text in facts.items())])]
    for name, table in tables.items():
        body = table.to_string(
            float_format=_number, na_rep="", max_rows=_MAX_ROWS, index_names=False
        )
        blocks.append(f"{name}\n{body}")
    blocks += [textwrap.fill(f"Note: {note}", _WIDTH) for note in notes]
    summary = Summary("\n\n".join(blocks))
    summary._parts = Parts(title, facts, tables, notes)  # noqa: SLF001
    return summary


def spread_of(estimates: pd.DataFrame) -> pd.DataFrame:
    """The range and median of the direct and model estimates and of their standard errors."""
    columns = estimates[["direct", "estimate", "direct_se", "se"]]
    return columns.agg(["min", "median", "max"]).T

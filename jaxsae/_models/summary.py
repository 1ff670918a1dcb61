"""A summary that reads well in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

_WIDTH = 100
_MAX_ROWS = 60


def _number(value: float) -> str:
    return f"{value:.5g}"


class Summary(str):
    """Plain text, which a notebook shows as HTML."""

    _heading: str
    _facts: Mapping[str, str]
    _tables: Mapping[str, pd.DataFrame]
    _notes: Sequence[str]

    def __repr__(self) -> str:
        return str(self)

    def _without_notes(self) -> "Summary":
        """For a reader who has just seen the notes as warnings."""
        return summarise(self._heading, self._facts, self._tables, ())

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>"
            for name, value in self._facts.items()
        )
        parts = [f"<h3>{html.escape(self._heading)}</h3><table>{facts}</table>"]
        for name, table in self._tables.items():
            body = table.to_html(float_format=_number, na_rep="", max_rows=_MAX_ROWS, border=0)
            parts.append(f"<h4>{html.escape(name)}</h4>{body}")
        parts += [f"<p><em>Note:</em> {html.escape(note)}</p>" for note in self._notes]
        return "\n".join(parts)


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
    summary._heading, summary._facts, summary._tables, summary._notes = title, facts, tables, notes
    return summary

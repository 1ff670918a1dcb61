"""Periods written as text, as statistical offices do: 2019Q1, 2019-03, 2019JJ00, 2019/20."""

import re
from collections.abc import Iterable

from jaxsae._errors import InputError
from jaxsae._tables.messages import show

_MONTH_NAMES = (
    "jan january januari|feb february februari|mar march maart mrt|apr april|may mei|jun june juni|"
    "jul july juli|aug august augustus|sep sept september|oct october okt oktober|nov november|"
    "dec december"
)
_MONTHS = {
    name: month for month, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()
}
_YEAR, _GAP = r"(?P<year>\d{4})", "[-/ ]?"
_FORMS = [  # periods a year, and their spelling
    (1, rf"{_YEAR}(?:jj00|sj00)?"),
    (2, rf"{_YEAR}{_GAP}(?:h|s|hj0)(?P<part>\d)"),
    (2, rf"{_YEAR} (?P<part>\d)e halfjaar"),
    (4, rf"{_YEAR}{_GAP}(?:q|k|kw)0?(?P<part>\d)"),
    (4, rf"q(?P<part>\d){_GAP}{_YEAR}"),
    (4, rf"{_YEAR} (?P<part>\d)e kwartaal"),
    (12, rf"{_YEAR}(?:[-/]|{_GAP}mm?)(?P<part>\d\d?)"),
    (12, rf"(?P<part>\d\d?)[-/]{_YEAR}"),
    (12, rf"{_YEAR}{_GAP}(?P<part>[a-z]+)"),
    (12, rf"(?P<part>[a-z]+){_GAP}{_YEAR}"),
]
_UNITS = {1: "a year", 2: "a half-year", 4: "a quarter", 12: "a month"}


def count_periods(labels: Iterable[object], column: str) -> list[int] | None:
    """The number of periods since the year 0, or None unless every label is a period."""
    texts = [str(label).strip().rstrip("* ").lower() for label in labels]  # * is "provisional"
    if (starts := _starts_of_spans(texts)) is not None:
        return starts
    periods = [period for text in texts if (period := _period(text))]
    if len(periods) < len(texts):
        return None
    examples = {per_year: label for (per_year, _), label in zip(periods, labels, strict=True)}
    if len(examples) > 1:
        kinds = " and ".join(f"{_UNITS[it]} ({show(label)})" for it, label in examples.items())
        raise InputError(f"Time column {show(column)} has {kinds}. Keep one kind of period.")
    return [number for _, number in periods]


def _period(text: str) -> tuple[int, int] | None:
    for per_year, form in _FORMS:
        if match := re.fullmatch(form, text):
            written = match.groupdict().get("part", "1")
            part = int(written) if written.isdigit() else _MONTHS.get(written, 0)
            if 1 <= part <= per_year:
                return per_year, int(match["year"]) * per_year + part - 1
    return None


def _starts_of_spans(texts: list[str]) -> list[int] | None:
    """The first years of 2019/20 or of 2015-2019, if all the spans are equally long."""
    spans = [it for text in texts if (it := re.fullmatch(r"(\d{4})[-/]'?(\d\d|\d{4})", text))]
    lengths = {(int(span[2]) - int(span[1])) % 100 for span in spans}
    if len(spans) < len(texts) or len(lengths) != 1 or not 0 < min(lengths) < 10:
        return None
    return [int(span[1]) for span in spans]

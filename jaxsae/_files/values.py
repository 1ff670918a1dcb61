"""Deciding whether a column of cells holds numbers, dates or labels, and what is missing."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._files.dates import iso_dates
from jaxsae._files.grid import Grid
from jaxsae._files.numbers import Stored, decimal_marks, to_floats
from jaxsae._files.write import unguarded

_NEVER_A_LABEL = frozenset(["", ".", "NaN", "nan", "N/A", "n/a", "#N/A", "NULL", "(X)"])
_NOT_A_NUMBER = _NEVER_A_LABEL | {
    *["NA", "na", "n.a.", "null", "None", "N", "-", "\u2013", "\u2014"],
    *["..", "...", "…", ":", "**", "***"],
}
_CONTROLLED = "*****"  # the Census Bureau's margin of an estimate without sampling error
_CODE = re.compile(r"[A-Z_.-]+|\S*\d\S*")
_NUMERIC_CODE = re.compile(r"[-+]?\d+(?:\.\d*|,(?!\d{3}$)\d+)?(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Conventions:
    text_columns: Collection[str]
    missing: Collection[str | float]
    decimal: str | None
    date_order: str | None

    @property
    def missing_text(self) -> set[str]:
        return {str(code).strip() for code in self.missing}

    @property
    def missing_numbers(self) -> list[float]:
        """So that -999 also covers -999.0. A code such as 9,999 has two readings, so has none."""
        codes = filter(_NUMERIC_CODE.fullmatch, self.missing_text)
        return [float(code.replace(",", ".")) for code in codes]


@dataclass(frozen=True)
class _Column:
    name: str
    cells: list[str]
    given: list[str]  # the cells that do not mark a missing number
    marks: str

    @property
    def has_decimals(self) -> bool:
        return len(self.marks) == 1


def convert(grid: Grid, rules: Conventions, delimiter: str | None, path: object) -> pd.DataFrame:
    census = "GEO_ID" in map(str.upper, grid.header)
    named = list(zip(grid.header, grid.columns, strict=True))
    columns = [_survey(name, it, rules, census) for name, it in named if isinstance(it, list)]
    values = {name: _without_codes(it, rules) for name, it in named if not isinstance(it, list)}
    shown = {column.marks for column in columns if column.has_decimals}
    shown |= {"." for numbers in values.values() if (numbers % 1 > 0).any()}
    decimal = rules.decimal or (shown.pop() if len(shown) == 1 else None)
    for column in columns:
        if column.marks:
            mark = column.marks if column.has_decimals else decimal
            mark = mark or _default_mark(column, grid, delimiter, path)
            values[column.name] = _numbers(column, mark, rules)
        else:
            values[column.name] = _labels(column, rules, path, guarded=delimiter is not None)
    return pd.DataFrame({name: values[name] for name in grid.header})


def _survey(name: str, cells: list[str], rules: Conventions, census: bool) -> _Column:
    if name in rules.text_columns:
        return _Column(name, cells, cells, "")
    if (census or re.search(r"(?i:moe|margin)|\dM$", name)) and _CONTROLLED in cells:
        cells = ["0" if cell == _CONTROLLED else cell for cell in cells]
    absent = _NOT_A_NUMBER | rules.missing_text
    given = [cell for cell in cells if cell not in absent]
    if not given and not census and "N" in cells:  # a yes-or-no column without a yes
        return _Column(name, cells, cells, "")
    marks = decimal_marks(given)
    if rules.decimal is not None and rules.decimal not in marks:
        marks = ""
    return _Column(name, cells, given, marks)


def _default_mark(column: _Column, grid: Grid, delimiter: str | None, path: object) -> str:
    """In a comma-separated file 1.234 is what it seems. Otherwise nothing tells."""
    doubtful = {","} if delimiter == "," else {",", "."}
    for cell in column.given:
        if type(cell) is not Stored and not doubtful.isdisjoint(cell):
            as_point, as_comma = (to_floats([cell], mark)[0] for mark in ".,")
            raise InputError(
                f"{cell!r} in column {column.name!r}, line {grid.lines[column.cells.index(cell)]} "
                f"of {path}, can be {as_point:.12g} or {as_comma:.12g}. Give the decimal mark: "
                'decimal="." for the first, or decimal="," for the second.'
            )
    return "."


def _numbers(column: _Column, decimal: str, rules: Conventions) -> Any:
    numbers = to_floats(column.given, decimal)
    if len(column.given) < len(column.cells):
        absent = _NOT_A_NUMBER | rules.missing_text
        given, numbers = numbers, np.full(len(column.cells), np.nan)
        numbers[[cell not in absent for cell in column.cells]] = given
    numbers = _without_codes(numbers, rules)
    whole = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
    return numbers.astype(np.int64) if whole and decimal not in "".join(column.given) else numbers


def _without_codes(numbers: Any, rules: Conventions) -> Any:
    coded = np.isin(numbers, rules.missing_numbers)
    return np.where(coded, np.nan, numbers) if coded.any() else numbers


def _labels(column: _Column, rules: Conventions, path: object, *, guarded: bool) -> Any:
    distinct = dict.fromkeys(column.cells)
    is_key = column.name in rules.text_columns
    absent = {""} if is_key else _NEVER_A_LABEL | rules.missing_text
    if not is_key and "NA" in distinct and not all(map(_CODE.fullmatch, column.given)):
        absent = absent | {"NA"}
    labels = [label for label in distinct if label not in absent]
    restore = unguarded if guarded else str
    spelling = {it: unicodedata.normalize("NFC", restore(it.replace("\xa0", " "))) for it in labels}
    if not is_key:
        if all(label.lower() in ("true", "false") for label in distinct):
            return np.array([cell.lower() == "true" for cell in column.cells])
        spelling |= iso_dates(labels, rules.date_order, f"column {column.name!r} of {path}")
    return pd.Series([spelling.get(cell) for cell in column.cells])

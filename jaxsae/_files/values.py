"""Deciding whether a column of cells holds numbers, dates or labels, and what is missing."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._files.dates import iso_dates
from jaxsae._files.flags import split_flags, warn_of_flags
from jaxsae._files.formulas import unguarded
from jaxsae._files.grid import ERROR_VALUE, Grid
from jaxsae._files.numbers import Stored, decimal_marks, to_floats

_NEVER_A_LABEL = frozenset(["", ".", "NaN", "nan", "N/A", "n/a", "#N/A", "NULL", "(X)"])
_NOT_A_NUMBER = _NEVER_A_LABEL | {
    *["NA", "na", "n.a.", "null", "None", "N", "-", "\u2013", "\u2014"],
    *["..", "...", "…", ":", "*", "**", "***"],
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
    flags: Counter[str] = field(default_factory=Counter)

    @property
    def has_decimals(self) -> bool:
        return len(self.marks) == 1


def convert(grid: Grid, rules: Conventions, delimiter: str | None, path: object) -> pd.DataFrame:
    census = "GEO_ID" in map(str.upper, grid.header)
    columns = {
        place: _survey(grid.header[place], it, rules, census)
        for place, it in enumerate(grid.columns)
        if isinstance(it, list)
    }
    values = {
        place: _without_codes(it, rules)
        for place, it in enumerate(grid.columns)
        if place not in columns
    }
    shown = {column.marks for column in columns.values() if column.has_decimals}
    shown |= {"." for numbers in values.values() if (numbers % 1 > 0).any()}
    decimal = rules.decimal or (shown.pop() if len(shown) == 1 else None)
    for place, column in columns.items():
        if column.marks:
            mark = column.marks if column.has_decimals else decimal
            mark = mark or _default_mark(column, grid, delimiter, path)
            values[place] = _numbers(column, mark, rules)
        else:
            _refuse_error_values(column, place, grid, rules, path)
            values[place] = _labels(column, rules, delimiter, path)
    warn_of_flags(sum((column.flags for column in columns.values()), Counter()), path)
    return pd.DataFrame(dict(sorted(values.items()))).set_axis(grid.header, axis=1)


def _survey(name: str, cells: list[str], rules: Conventions, census: bool) -> _Column:
    if name in rules.text_columns:
        return _Column(name, cells, cells, "")
    if (census or re.search(r"(?i:moe|margin)|\dM$", name)) and _CONTROLLED in cells:
        cells = ["0" if cell == _CONTROLLED else cell for cell in cells]
    column = _as_numbers(name, cells, rules)
    if not column.given and (
        ("N" in cells and not census) or "*" in set(cells) - rules.missing_text
    ):
        return _Column(name, cells, cells, "")  # yes or no without a yes; stars of significance
    if column.marks or not re.match(r"[-+:\d]", column.given[0]):
        return column
    bare, flags = split_flags(cells)
    if flags and (unflagged := _as_numbers(name, bare, rules)).marks:
        return replace(unflagged, flags=flags)
    return column


def _as_numbers(name: str, cells: list[str], rules: Conventions) -> _Column:
    absent = _NOT_A_NUMBER | rules.missing_text
    given = [cell for cell in cells if cell not in absent]
    marks = decimal_marks(given)
    if rules.decimal is not None and rules.decimal not in marks:
        marks = ""
    return _Column(name, cells, given, marks)


def _refuse_error_values(
    column: _Column, place: int, grid: Grid, rules: Conventions, path: object
) -> None:
    """As a label, #REF! would be an area or a level. Among numbers, a model names it."""
    errors = {it for it in set(column.given) if ERROR_VALUE.fullmatch(it)}
    if not errors:
        return
    is_key = column.name in rules.text_columns
    if is_key or place == 0 or not decimal_marks([it for it in column.given if it not in errors]):
        row = next(row for row, cell in enumerate(column.cells) if cell in errors)
        remedy = "" if is_key else ", or name it with missing="
        raise InputError(
            f"Column {column.name!r} of {path} has the spreadsheet error {column.cells[row]} on "
            f"line {grid.lines[row]}, in place of a label. Correct the cell{remedy}."
        )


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


def _labels(column: _Column, rules: Conventions, delimiter: str | None, path: object) -> Any:
    distinct = dict.fromkeys(column.cells)
    is_key = column.name in rules.text_columns
    absent = {""} if is_key else _NEVER_A_LABEL | rules.missing_text
    if not is_key and "NA" in distinct and not all(map(_CODE.fullmatch, column.given)):
        absent = absent | {"NA"}
    labels = [label for label in distinct if label not in absent]
    restore = partial(unguarded, delimiter=delimiter) if delimiter else str
    spelling = {it: unicodedata.normalize("NFC", restore(it.replace("\xa0", " "))) for it in labels}
    if not is_key:
        if all(label.lower() in ("true", "false") for label in distinct):
            return np.array([cell.lower() == "true" for cell in column.cells])
        spelling |= iso_dates(labels, rules.date_order, f"column {column.name!r} of {path}")
    return pd.Series([spelling.get(cell) for cell in column.cells])

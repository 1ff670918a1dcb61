"""Numbers written with a decimal point or comma, thousands separators and a unit's sign."""

import re

import numpy as np
from numpy.typing import NDArray


class Stored(str):
    """A number that a workbook holds as a number, so that its point is a decimal point."""

    __slots__ = ()


_SPACES = " \xa0\u202f\u2009'\u2019"
_UNITS = "%$€£¥"
_PLAIN = {
    ".": str.maketrans("\u2212", "-", "," + _SPACES + _UNITS),
    ",": str.maketrans("\u2212,", "-.", "." + _SPACES + _UNITS),
}
_CODE = re.compile(r"\n(?:0\d+|\d{16,})\n")  # a float would lose the zeros, or the last digits
_LIKE_AN_EXPONENT = re.compile(r"\n\d+E\d+\n")


def _column_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    grouped = grouped if thousands == "," else grouped.partition("|")[0]  # lakhs take commas
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    unit = rf"(?:[ \xa0]?[{_UNITS}][ \xa0]?)?"
    number = rf"[-+\u2212]?(?:{unit}(?:{digits})(?:[eE][-+]?\d+)?{unit}|[iI]nf)"
    return re.compile(rf"(?:{number}\n)*+", re.ASCII)


_COLUMNS = {".": _column_pattern(".", ","), ",": _column_pattern(",", ".")}
_PLAIN_COLUMN = {
    mark: re.compile(rf"(?:-?+[0-9]++(?:[{mark}][0-9]++)?+(?:e[-+][0-9]++)?+\n)*+") for mark in ".,"
}
_NO_GROUP = re.compile(r"[.,](?!\d{3}\D)")


def _matching_marks(lines: str) -> str:
    return "".join(mark for mark, pattern in _COLUMNS.items() if pattern.fullmatch(lines))


def decimal_marks(cells: list[str]) -> str:
    """The marks with which all of these are numbers. Empty for codes and other text."""
    written = [cell for cell in cells if type(cell) is not Stored]
    lines = "\n".join([*written, ""])
    marks = "".join(it for it in ".," if _PLAIN_COLUMN[it].fullmatch(lines))
    if len(marks) != 1 or not _NO_GROUP.search(lines):  # the quick patterns cannot tell
        marks = marks if len(marks) == 2 else _matching_marks(lines)
    if not marks or lines.count("\n") != len(written):
        return ""
    if 0 < lines.count("%") < len(cells):
        return ""  # 5% beside 0.05 is not on one scale
    has_mark = "." in lines or "," in lines
    if not has_mark and (_CODE.search("\n" + lines) or _LIKE_AN_EXPONENT.search("\n" + lines)):
        return ""
    return marks


def to_floats(cells: list[str], decimal: str) -> NDArray[np.float64]:
    if decimal == ".":
        try:
            return np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            pass
    plain = _PLAIN[decimal]
    return np.array([float(it if type(it) is Stored else it.translate(plain)) for it in cells])

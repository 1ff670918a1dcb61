"""Eurostat's flags: letters after a number, as in "12.6 u", or after the colon of a missing one."""

import re
from collections import Counter

from jaxsae._errors import warn

_FLAGGED = re.compile(r"([-+]?[\d.,]*\d(?= (?:[bcdefinprsuz]{1,4}|@C)$)|:) ?([a-z]{1,4}|@C)")
_MEANINGS = {
    "b": "break in series",
    "c": "confidential",
    "d": "definition differs",
    "e": "estimated",
    "f": "forecast",
    "p": "provisional",
    "u": "low reliability",
}


def split_flags(cells: list[str]) -> tuple[list[str], Counter[str]]:
    """The cells without their flags, and how often each flag occurs."""
    found = {cell: match for cell in set(cells) if (match := _FLAGGED.fullmatch(cell))}
    if not found:
        return cells, Counter()
    bare = [found[cell][1] if cell in found else cell for cell in cells]
    return bare, Counter(found[cell][2] for cell in cells if cell in found)


def warn_of_flags(flags: Counter[str], path: object) -> None:
    if flags:
        listed = ", ".join(
            f"{times:,} {flag!r}" + (f" ({_MEANINGS[flag]})" if flag in _MEANINGS else "")
            for flag, times in flags.most_common()
        )
        warn(
            f"{path} has flags on {flags.total():,} of its values: {listed}. "
            "The numbers are read without them."
        )

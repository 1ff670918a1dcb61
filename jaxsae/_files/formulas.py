"""Apostrophes that keep a spreadsheet from running the labels of a CSV file, and their removal."""

import functools
import re

# What a spreadsheet would run. A sign before plain words or numbers calls nothing.
_FORMULA = r"""(?=['"\s]*+(?:[=@]|[-+].*[(|!=]))"""


@functools.cache
def _start_of_cell(delimiter: str, then: str) -> re.Pattern[str]:
    """A spreadsheet that expects another delimiter cuts there, whatever the quotes."""
    others = ",;\t".replace(delimiter, "")
    return re.compile(rf"(?:^|(?<=[{others}\r\n])){then}{_FORMULA}", re.DOTALL)


def guarded(label: str, delimiter: str) -> str:
    return _start_of_cell(delimiter, "").sub("'", label)


def unguarded(label: str, delimiter: str) -> str:
    return _start_of_cell(delimiter, "'").sub("", label) if "'" in label else label

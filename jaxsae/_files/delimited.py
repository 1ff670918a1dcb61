"""Delimited text to rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from jaxsae._errors import InputError
from jaxsae._files.aligned import looks_aligned, split_aligned
from jaxsae._files.grid import Row
from jaxsae._files.limits import require_within

ALIGNED = "  "  # stands for any run of spaces
_DELIMITERS = "\t;|,"  # the comma loses a tie, since it also occurs inside numbers
_DECLARED = re.compile(r'"?sep=(.)"?[,;]*(?=[\r\n])', re.IGNORECASE)


def prepare_text(text: str, delimiter: str | None, path: object) -> tuple[str, str]:
    """The text as `split_text` needs it, and its delimiter."""
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if not text or text.isspace():
        raise InputError(f"{path} is empty.")
    if declared := _DECLARED.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = _checked(delimiter) if delimiter is not None else _detect(text[:500_000], path)
    require_within(path, max(text.count("\n"), text.count("\r")) - 1, "rows")
    if delimiter == ALIGNED:
        require_within(path, sum(1 for _ in re.finditer(" +", text)), "cells of text")
        return text, delimiter
    require_within(path, text.count(delimiter), "cells of text")
    # The csv module allows spaces before an opening quote, but not after a closing one.
    padding = f" +(?={re.escape(delimiter)}|\r|$)"
    if delimiter != " " and re.search(f'"{padding}', text, re.MULTILINE):
        text = re.sub(f'("[^"]*")(?:{padding})?', r"\1", text, flags=re.MULTILINE)
    return text, delimiter


def _checked(delimiter: str) -> str:
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter= must be one character or tab, not {delimiter!r}.")
    return delimiter


def _detect(head: str, path: object) -> str:
    """The delimiter that splits most lines into one same number of fields."""
    agreeing = {delimiter: _agreeing_lines(head, delimiter) for delimiter in _DELIMITERS}
    best = max(agreeing, key=agreeing.__getitem__)
    first_line = re.split(r"[\r\n]", re.sub(r'"[^"]*"', "", head).lstrip(), maxsplit=1)[0]
    # Commas may be in the numbers, or in a title, of a table that is aligned by spaces.
    is_rare = agreeing[best] < 2
    if (is_rare or best not in first_line) and looks_aligned(head, every_line=not is_rare):
        return ALIGNED
    if not agreeing[best]:
        raise InputError(
            f"{path} has no columns separated by commas, semicolons, tabs or spaces. "
            "Name what separates them with delimiter=."
        )
    return best


def _agreeing_lines(head: str, delimiter: str) -> int:
    lines = re.split(r"[\r\n]+", re.sub(r'"[^"]*"', "", head))
    counts = Counter(line.count(delimiter) for line in islice(lines, 200) if delimiter in line)
    return max(counts.values(), default=0)


def split_text(text: str, delimiter: str, path: object) -> Iterator[Row]:
    """The rows that are not blank."""
    if delimiter == ALIGNED:
        yield from split_aligned(text)
        return
    source = io.StringIO(text, newline="")
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for fields in reader:
            if any(cells := tuple(map(str.strip, fields))):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {path} is not valid CSV ({error}). Check its quotes."
        ) from None

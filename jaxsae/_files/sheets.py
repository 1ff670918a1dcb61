"""What the readers of every kind of workbook share."""

import datetime
import re
from collections.abc import Container, Iterable
from itertools import islice
from typing import Any

from jaxsae._errors import warn
from jaxsae._files.grid import Row
from jaxsae._files.limits import require_within
from jaxsae._files.numbers import Stored
from jaxsae._tables.messages import count, name_labels

_ESCAPED_CONTROL = re.compile(r"_x00[01][0-9A-Fa-f]_")


def holds_table(rows: Iterable[Iterable[Any]]) -> bool:
    return sum(sum(it not in (None, "") for it in row) > 1 for row in islice(rows, 200)) > 1


def cell_text(value: Any, number_format: str = "") -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) is float and value.is_integer() and abs(value) < 1e15:
        value = int(value)  # some programs save 1001 as 1001.0
    if type(value) is int and (zeros := re.fullmatch("(00+)(?:;@)?", number_format)):
        return str(value).zfill(len(zeros[1]))  # a code that is shown with its zeros
    if type(value) in (int, float):
        return Stored(value)
    text = "" if value is None else str(value)
    return _ESCAPED_CONTROL.sub(" ", text.replace("_x000D_\n", "\n")).strip()


def of_one_width(rows: list[Row], path: object) -> list[Row]:
    width = max((len(cells) for _, cells in rows), default=0)
    require_within(path, width * len(rows), "cells of text")
    return [(line, cells + ("",) * (width - len(cells))) for line, cells in rows]


def warn_of_hidden(rows: list[Row], hidden: Container[int], path: object) -> None:
    if lines := [line for line, _ in rows if line in hidden]:
        warn(
            f"{path} has {count(len(lines), 'hidden row')} ({name_labels(lines)}). Rows that are "
            "hidden or filtered out are read like the others; delete any that do not belong."
        )

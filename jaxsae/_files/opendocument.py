"""What calamine does not tell of an ods workbook: its size beforehand, and how it is shown."""

import io
import re
import zipfile
from dataclasses import dataclass, field
from typing import Any

from jaxsae._errors import InputError
from jaxsae._files.limits import require_within

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_CODE_OR_ERROR = re.compile(r"0\d+|#[A-Z/0]+[!?]|#N/A|Err:\d+")


@dataclass
class Appearance:
    hidden: set[int] = field(default_factory=set)
    shown: dict[int, dict[int, str]] = field(default_factory=dict)  # by line, then by place


def survey(data: bytes, path: object) -> dict[str, Appearance]:
    """By sheet. One cell can ask to be repeated a billion times, so this checks the size too."""
    from xml.etree.ElementTree import iterparse

    sheets, sheet, line, widest = {}, Appearance(), 1, 0
    with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open("content.xml") as content:
        require_within(path, sum(it.file_size for it in archive.infolist()), "bytes when unpacked")
        for _, element in iterparse(content):
            if element.tag == f"{_TABLE}table":
                sheets[element.get(f"{_TABLE}name", "")] = sheet
                sheet, line, widest = Appearance(), 1, 0
            elif element.tag == f"{_TABLE}table-row":
                lines = range(line, line := line + _repeats(element, "rows"))
                width, shown = _scan_row(element, lines.start, path)
                if width:
                    require_within(path, line - 2, "rows")
                    require_within(
                        path, (line - 1) * (widest := max(widest, width)), "cells of text"
                    )
                    sheet.shown.update(dict.fromkeys(lines if shown else (), shown))
                    if element.get(f"{_TABLE}visibility", "visible") != "visible":
                        sheet.hidden.update(lines)
                element.clear()
    return sheets


def _repeats(element: Any, direction: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{direction}-repeated", 1)), 1)


def _scan_row(row: Any, line: int, path: object) -> tuple[int, dict[int, str]]:
    """The width up to the last cell in use, and the codes and error values that cells show."""
    place, width, shown = 0, 0, {}
    for cell in row:
        places = range(place, place := place + _repeats(cell, "columns"))
        if len(cell) or cell.get(f"{_OFFICE}value-type"):
            require_within(path, width := place, "cells of text")
            if _CODE_OR_ERROR.fullmatch(text := "".join(cell.itertext()).strip()):
                shown.update(dict.fromkeys(places, text))
        elif cell.get(f"{_TABLE}formula"):
            raise InputError(
                f"Row {line} of {path} has a formula that was never calculated. "
                "Open the workbook in a spreadsheet program and save it."
            )
    return width, shown

"""Finding the table among a sheet's titles, labels and footnotes."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, starmap, zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsae._errors import InputError, warn
from jaxsae._files.names import tidy_name
from jaxsae._tables.messages import count

Cells = tuple[str, ...]
Row = tuple[int, Cells]  # with its line number, from 1

_SEARCHED = 200  # rows that decide where the header is
_NUMBER = re.compile(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?")
_YEAR = re.compile(r"(?:19|20)\d\d")
_NOTE = re.compile(
    r"[*©†¹²³]|#(?!\d)|\(?\w\)\s|[^:]{1,30}:(?:\s|$)|(?:foot)?notes?\b", re.IGNORECASE
)
_SENTENCE = re.compile(r"(?:\S+\s+){11}|(?:\S+\s+){3,}\S+\.$")
_UNIT = re.compile(r"[-%$€£]?|\(.*\)|\[.*\]")
_TITLE = re.compile(r"(?:tab(?:le|el|elle|leau|la)|figure)\s+\S*\d", re.IGNORECASE)
_WORD = re.compile(r"(?!(?:NA|N/A|NaN|None|NULL|N|\(X\)|n\.a\.)$)[^\W\d].*", re.IGNORECASE)
ERROR_VALUE = re.compile(r"#(?:REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|CALC!|N/A)|Err:5\d\d")
_TOTAL = re.compile(r"(?:grand )?(?:total|totaal|totale|insgesamt|sum):?", re.IGNORECASE)


class Grid(NamedTuple):
    header: list[str]
    lines: Sequence[int]
    columns: list[list[str] | NDArray[Any]]  # cells, or numbers that are already parsed


def find_table(rows: list[Row], header_row: int | None, path: object) -> Grid:
    """`rows` are those that are not blank."""
    if not rows:
        raise InputError(f"{path} is empty.")
    start = find_header(rows, path) if header_row is None else _locate(rows, header_row, path)
    header, body = rows[start][1], rows[start + 1 :]
    _require_one_table(header, body, path)
    if body and _describes_columns(body[0][1], header):
        body = body[1:]
    body = _without_notes(body, header, path)
    if not body:
        raise InputError(f"{path} has a header but no rows.")
    check_last_row(body[-1], path)
    return _grid(header, body, path)


def check_last_row(row: Row, path: object) -> None:
    if _TOTAL.fullmatch(next(filter(None, row[1]), "")):
        warn(f"Line {row[0]} of {path} looks like a total. Remove it unless it is an area.")


def _filled(cells: Cells) -> list[int]:
    return [place for place, cell in enumerate(cells) if cell]


def _locate(rows: list[Row], header_row: int, path: object) -> int:
    for place, (line, _) in enumerate(rows):
        if line == header_row:
            return place
    raise InputError(f"Line {header_row} of {path} is empty. Check header_row=.")


def find_header(rows: list[Row], path: object) -> int:
    """The first row with a name over every column in use; R leaves the first one unnamed."""
    filled = [_filled(cells) for _, cells in rows[:_SEARCHED]]
    wide = [places for places in filled if len(places) > 1]
    uses = Counter(place for places in wide for place in places)
    used = sorted(place for place, times in uses.items() if times > max(len(wide) / 2, 1))
    for start, places in enumerate(filled):
        if len(places) > 1 and set(used[1:]) <= set(places):
            if _is_title(rows[start : start + _SEARCHED]):
                continue
            _require_names(rows[start], path)
            return start
    return 0


def _is_title(rows: list[Row]) -> bool:
    """Whether the first row is a title that happens to fill every column, above their names."""
    if len(rows) < 3 or numbers_among(names := rows[1][1]) or not all(names[1:]):
        return False
    title, body = rows[0][1], [cells for _, cells in rows[2:]]
    columns = zip(names, zip_longest(*body, fillvalue=""), strict=False)
    over_numbers = [(name, cells) for name, cells in columns if numbers_among(cells)]
    words = {name for name, cells in over_numbers if _WORD.fullmatch(name) and name not in cells}
    if not words or len(words) < len(over_numbers) or len(names) != len(body[0]):
        return False
    is_set_apart = _gap(rows[0], rows[1]) > _gap(rows[1], rows[2])
    caption = " ".join(title)
    is_prose = (
        len(caption.split()) > len(" ".join(names).split()) or len(_YEAR.findall(caption)) == 1
    )
    return is_set_apart or (is_prose and len(words) > 1) or bool(_TITLE.match(caption))


def numbers_among(cells: Cells) -> list[str]:
    return [cell for cell in cells if _NUMBER.fullmatch(cell) and not _YEAR.fullmatch(cell)]


def _require_names(row: Row, path: object) -> None:
    if numbers := numbers_among(row[1]):
        raise InputError(
            f"Cannot find the header of {path}: line {row[0]} is the first with a field for every "
            f"column, but holds the number {numbers[0]}. Name every column, or give the header's "
            "line with header_row=."
        )


def _require_one_table(header: Cells, body: list[Row], path: object) -> None:
    if again := [line for line, cells in body if cells == header]:
        raise InputError(
            f"{path} stacks {len(again) + 1} tables: its header comes again on line {again[0]}. "
            "Make them one table, with a column for what tells them apart, such as the year."
        )


def _describes_columns(cells: Cells, header: Cells) -> bool:
    """The second row of data.census.gov, or a row of units."""
    if "GEO_ID" in map(str.upper, header) and cells[0] in ("Geography", "id"):
        return True
    return all(map(_UNIT.fullmatch, cells))


def _without_notes(body: list[Row], header: Cells, path: object) -> list[Row]:
    end = _start_of_notes(body, header)
    _warn_of_doubtful_notes(body, end, header, path)
    numbered = any(cells[0][:1] == "#" and any(cells[1:]) for _, cells in body)
    return [row for row in body[:end] if not _is_comment(row[1], areas_are_numbered=numbered)]


def _start_of_notes(body: list[Row], header: Cells) -> int:
    """Among the last rows without numbers, the first that reads as a note or follows a gap."""
    tail = len(body)
    while tail and _could_be_note(body[tail - 1][1], header):
        tail -= 1
    spacing = min(starmap(_gap, pairwise(body[: min(tail, _SEARCHED)])), default=0)
    # Where every row follows a gap, only its label tells a short note from an area.
    by_label = spacing > 0 and all(_has_code(cells) for _, cells in body[:tail])
    for place in range(tail, len(body)):
        after_gap = place > 0 and _gap(body[place - 1], body[place]) > spacing
        is_prose = by_label and not _has_code(body[place][1])
        if after_gap or is_prose or _is_note(body[place][1], header):
            return place
    return len(body)


def _has_code(cells: Cells) -> bool:
    return " " not in cells[0] and (cells[0].isupper() or any(map(str.isdigit, cells[0])))


def _gap(above: Row, below: Row) -> int:
    """The empty lines between two rows; a quoted cell can take up several lines."""
    return max(below[0] - above[0] - len(" ".join(above[1]).splitlines()), 0)


def _warn_of_doubtful_notes(body: list[Row], start: int, header: Cells, path: object) -> None:
    """A skipped line with every field may be an area without data, unless it is plainly a note."""
    areas_look_like_notes = start > 0 and _NOTE.match(body[start - 1][1][0])
    for line, cells in body[start:]:
        text = next(filter(None, cells))
        if _SENTENCE.match(text) or (_NOTE.match(text) and not areas_look_like_notes):
            return
        if len(cells) >= len(header):
            warn(
                f"The rows of {path} from line {line} ({text!r}) on were skipped as notes. If they "
                "are areas without data, move them above the last row with numbers."
            )
            return


def _is_comment(cells: Cells, *, areas_are_numbered: bool) -> bool:
    if cells[0][:1] != "#" or any(cells[1:]) or ERROR_VALUE.fullmatch(cells[0]):
        return False
    return not cells[0][1:2].isdigit() or (" " in cells[0] and not areas_are_numbered)


def _could_be_note(cells: Cells, header: Cells) -> bool:
    if numbers_among(cells) or ERROR_VALUE.fullmatch(cells[0]):
        return False
    filled = len(_filled(cells))
    return filled == 1 or (_is_note(cells, header) and filled != len(_filled(header)))


def _is_note(cells: Cells, header: Cells) -> bool:
    """Anything less may be an area without data, or a line that was cut short."""
    first = next(filter(None, cells))
    return bool(_NOTE.match(first)) or len(first.split()) >= (3 if len(cells) < len(header) else 6)


def _grid(header: Cells, body: list[Row], path: object) -> Grid:
    width = len(header)
    fitted = [row[1] if len(row[1]) == width else _fitted(row, header, path) for row in body]
    cells = np.array(fitted, dtype=object)
    kept = [place for place, name in enumerate(header) if name or any(cells[:, place])]
    names = [tidy_name(header[place]) or f"Unnamed: {place}" for place in kept]
    return Grid(names, [line for line, _ in body], [cells[:, place].tolist() for place in kept])


def _fitted(row: Row, header: Cells, path: object) -> Cells:
    """Lines may differ in trailing delimiters, and in nothing else."""
    line, cells = row
    if any(cells[len(header) :]) or any(header[len(cells) :]):
        raise InputError(
            f"Line {line} of {path} has {count(len(cells), 'field')}, but the header has "
            f"{len(header)}. Put values that hold the delimiter in quotes, or check delimiter= "
            "and header_row=."
        )
    return (cells + ("",) * len(header))[: len(header)]

"""Text whose columns are separated by runs of spaces, as programs print tables."""

import re
from collections import Counter

from jaxsae._files.grid import Cells, Row, numbers_among
from jaxsae._files.row_names import are_row_numbers

_FIELD = re.compile(r'"((?:[^"\\]|\\.|"")*+)"(?!\S)|([^ \t]+)')
_LINE_END = re.compile(r"\r\n?|\n")
_RULE = re.compile(r"[-=+ ]{5,}")
_MIN_LINES = 3  # fewer agree by chance


def looks_aligned(head: str, *, every_line: bool) -> bool:
    """Whether lines with numbers agree in their fields: most of them, or every line."""
    rows = [cells for _, cells in split_aligned("\n".join(_LINE_END.split(head)[:200]))]
    if len(rows) < _MIN_LINES:
        return False
    widths = Counter(len(cells) for cells in rows if len(cells) > 1 and numbers_among(cells))
    width, times = widths.most_common(1)[0] if widths else (0, 0)
    if every_line:
        return times == len(rows) - 1 and len(rows[0]) in (width, width - 1)
    return times >= max(_MIN_LINES - 1, len(rows) / 4)


def split_aligned(text: str) -> list[Row]:
    """The rows that are not blank."""
    lines = {
        number: line
        for number, line in enumerate(_LINE_END.split(text), 1)
        if line.strip() and not (_RULE.fullmatch(line) and "---" in line.replace("=", "-"))
    }
    rows = [_fields(line) for line in lines.values()]
    if len(rows) > 1 and _is_ragged(rows, next(iter(lines.values()))):
        rows = _by_position(list(lines.values())) or rows
    return [(number, cells) for number, cells in zip(lines, rows, strict=True) if any(cells)]


def _is_ragged(rows: list[Cells], header: str) -> bool:
    """A header may be one name short, over row names."""
    extra = {len(cells) - len(rows[0]) for cells in rows[1:]}
    has_row_names = header[0] in ' "' or are_row_numbers([cells[0] for cells in rows[1:]])
    return extra != {0} and not (extra == {1} and has_row_names)


def _fields(line: str) -> Cells:
    return tuple(
        bare or re.sub(r'[\\"]"', '"', quoted).strip() for quoted, bare in _FIELD.findall(line)
    )


def _by_position(lines: list[str]) -> list[Cells] | None:
    """Cut where every line is blank, which allows empty cells and spaces within labels."""
    used = {place for line in lines for place, character in enumerate(line) if character != " "}
    outline = "".join("x" if place in used else " " for place in range(max(used) + 1))
    spans: list[tuple[int, int]] = []
    for start, end in (match.span() for match in re.finditer("x+", outline)):
        continues = spans and start == spans[-1][1] + 1 and _is_further_word(lines, start, end)
        spans.append((spans.pop()[0] if continues else start, end))
    rows = [tuple(line[start:end].strip() for start, end in spans) for line in lines]
    if len(spans) < 2 or not all(rows[0][1:]) or any(map(_is_fused, zip(*rows, strict=True))):
        return None
    if rows[0][0] or not all(cells[0].isdigit() for cells in rows[1:]):
        return rows
    return [rows[0][1:], *rows[1:]]  # as without spaces in labels: row numbers have no name


def _is_fused(column: Cells) -> bool:
    """Whether this is two columns, which are not aligned."""
    if any("  " in cell or '"' in cell for cell in column):
        return True
    return " " in column[0] and any(numbers_among(tuple(it.split()[1:])) for it in column[1:])


def _is_further_word(lines: list[str], start: int, end: int) -> bool:
    """Of a name or of labels, since no column has only a name or only cells."""
    has_name = bool(lines[0][start:end].strip())
    return has_name != any(line[start:end].strip() for line in lines[1:])

"""An edge list or a matrix in a file of any table format, with its codes as text."""

import re

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._files.archives import Contents
from jaxsae._files.grid import Cells, Grid, Row, find_table
from jaxsae._files.names import checked_header
from jaxsae._files.read import read_cells
from jaxsae._files.values import Conventions, convert
from jaxsae._tables.graph_tables import UNLABELLED, columns_for, edges_of_table

_NUMBER = re.compile(r"\d+(?:\.\d*)?(?:[eE][-+]?\d+)?")


def edges_of_sheet(contents: Contents, key: str | None, path: object) -> pd.DataFrame:
    """`key` names the column of areas, if that is not the first."""
    cells, delimiter = read_cells(contents, path)
    if isinstance(cells, pd.DataFrame):
        return edges_of_table(cells.take(_key_first(list(cells.columns), key, path), axis=1))
    rows = _from_header(cells, path)
    if _is_matrix(rows):
        table = _converted(find_table(rows, rows[0][0], path), 1, delimiter, path)
        return edges_of_table(table)
    if len(rows[0][1]) > 2 and not rows[0][1][0]:  # the row names of R or pandas
        rows = [(line, it[1:]) for line, it in rows if any(it[1:])]
    if _lacks_header(rows):
        extra = (f"column {it + 1}" for it in range(2, len(rows[0][1])))
        rows = [(0, ("area", "neighbour", *extra)), *rows]
    order = _key_first(list(rows[0][1]), key, path)
    edges, islands = _without_islands(rows, *order[:2])
    if len(edges) == 1:
        raise InputError(f"{path} lists no pair of neighbours.")
    grid = find_table(edges, rows[0][0], path)
    order = _key_first(grid.header, key, path)
    grid = Grid([grid.header[it] for it in order], grid.lines, [grid.columns[it] for it in order])
    table = _converted(grid, 2, delimiter, path)
    table.attrs["islands"] = islands
    return edges_of_table(table)


def _key_first(header: list[str], key: str | None, path: object) -> list[int]:
    first = 0 if key is None else checked_header(header, [key], path).index(key)
    return [first, *(place for place in range(len(header)) if place != first)]


def _from_header(rows: list[Row], path: object) -> list[Row]:
    """Without titles, and with the name that R's write.table leaves out."""
    start = next((place for place, (_, it) in enumerate(rows) if sum(map(bool, it)) > 1), None)
    if start is None:
        raise InputError(f"{path} needs two columns, an area and its neighbour.")
    (line, header), *body = rows[start:]
    if body and all(len(it) == len(header) + 1 for _, it in body) and any(it[-1] for _, it in body):
        header = ("", *header)
    return [(line, header), *body]


def _is_matrix(rows: list[Row]) -> bool:
    header, body = rows[0][1], [cells for _, cells in rows[1:]]
    if len(header) == len(rows) > 2 and set(header) <= {"0", "1"}:
        raise InputError(UNLABELLED)
    if len(header) < 3 or not body or len(body) > 2 * len(header):
        return False
    labels = np.array([cells[0] for cells in body], dtype=object)
    places = columns_for(labels, np.array(header[1:], dtype=object))
    if len(set(places) - {-1}) > max(1, len(body) / 2):
        return len(header) > 3 or not _lacks_header(rows) or not _NUMBER.fullmatch(header[0])
    is_numbers = all(_NUMBER.fullmatch(it) for cells in body for it in cells[1:])
    if is_numbers and len(header) > 3 and len(header) == len(body) + 1 and _has_zero(header):
        raise InputError(UNLABELLED)
    return is_numbers and len(header) > 3 and len(header) - len(body) in (0, 1)


def _has_zero(cells: Cells) -> bool:
    return bool(_NUMBER.fullmatch(cells[0])) and float(cells[0]) == 0


def _lacks_header(rows: list[Row]) -> bool:
    """Taking the first edge for a header would lose it."""
    first = rows[0][1][:2]
    is_numbers = all(map(_NUMBER.fullmatch, first))
    if first == ("0", "1") and len(rows) > 1:  # the names that pandas gives, unless these are codes
        return all(map(_NUMBER.fullmatch, rows[1][1][:2]))
    labels = {label for _, cells in rows[1:] if cells[:2] != first for label in cells[:2]}
    return is_numbers or bool(labels & set(filter(None, first)))


def _without_islands(rows: list[Row], area: int, other: int) -> tuple[list[Row], list[str]]:
    """A row without a neighbour would pass for a footnote. R writes NA, which may be a code too."""
    whole = {line: it for line, it in rows[1:] if len(it) >= len(rows[0][1])}
    listed = {it[area] for it in whole.values()}
    linked = {it[area] for it in whole.values() if it[other] != "NA"}
    alone = {
        line: it[area]
        for line, it in whole.items()
        if not it[other] or (it[other] == "NA" and "NA" not in listed and it[area] not in linked)
    }
    return [row for row in rows if row[0] not in alone], list(alone.values())


def _converted(grid: Grid, labels: int, delimiter: str | None, path: object) -> pd.DataFrame:
    """The first columns stay text, even if a later one has the same name."""
    names = [f"{it} " if place < labels else it for place, it in enumerate(grid.header)]
    rules = Conventions(names[:labels], (), None, None)
    try:
        table = convert(grid._replace(header=names), rules, delimiter, path)
    except InputError as error:
        remedy = "Read the file with jaxsae.read_table, giving the decimal mark:"
        raise InputError(str(error).replace("Give the decimal mark:", remedy)) from None
    return table.set_axis(grid.header, axis=1)

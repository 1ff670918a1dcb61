"""A table that holds a graph, as a list of edges or as a labelled matrix."""

import re

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.columns import is_numeric, parse_numbers
from jaxsae._tables.edge_lists import edge_list
from jaxsae._tables.labels import Labels, as_labels, loose
from jaxsae._tables.messages import count, name_labels

UNLABELLED = (
    "A matrix without labels does not say which area each row is, and areas are never matched by "
    "position. Label it, as in pandas.DataFrame(matrix, index=codes, columns=codes), after "
    "toarray() if it is sparse; or give an edge list."
)
_WIDEST_EDGE_LIST = 3  # a square table of numbers beyond this is taken for a matrix


def edges_of_table(table: pd.DataFrame) -> pd.DataFrame:
    if (matrix := _as_matrix(table)) is not None:
        return _edges_of_matrix(*matrix)
    if table.shape[1] < 2:
        raise InputError(
            "An edge list needs two columns, an area and its neighbour, but this one has "
            f"{name_labels(table.columns) or 'none'}."
        )
    rest = table.iloc[:, 2:]
    is_weight = np.array([str(it).strip().lower() in ("weight", "weights") for it in rest], bool)
    if is_weight.sum() > 1:
        raise InputError("The edge list has several columns of weights. Keep one.")
    weights = rest.loc[:, is_weight].iloc[:, 0] if is_weight.any() else None
    beside = rest.loc[:, ~is_weight & ~rest.columns.isin(["area", "neighbour"])]
    islands = table.attrs.get("islands", ())
    return edge_list(table.iloc[:, 0], table.iloc[:, 1], weights, nodes=islands, beside=beside)


def _as_r_name(label: str) -> str:
    """R puts an X before a column name that starts with a digit, and dots for other signs."""
    return re.sub(r"\W", ".", loose(re.sub(r"^X(?=\d)", "", label).replace(" ", ".")))


def columns_for(rows: Labels, names: Labels) -> np.ndarray:
    """The place of each row's label among the column names of a matrix, or -1."""
    if list(names) == [f"V{it + 1}" for it in range(len(rows))]:  # R's names for no names
        return np.arange(len(rows))
    places = {name: place for place, name in enumerate(names)}
    near = {_as_r_name(name): place for name, place in places.items() if name is not None}
    return np.array([places.get(it, near.get(_as_r_name(it or ""), -1)) for it in rows], dtype=int)


def _as_matrix(table: pd.DataFrame) -> tuple[Labels, pd.DataFrame] | None:
    """The labels and the cells, with the columns in the order of the rows."""
    size, width = table.shape
    if width < 2 or not 0 < size <= 2 * width:
        return None
    names, is_numbered = as_labels(table.columns), table.index.equals(pd.RangeIndex(size))
    is_square = size == width and all(is_numeric(it) for _, it in table.items())
    if is_square and is_numbered and size > 2 and table.columns.equals(table.index):
        raise InputError(UNLABELLED)
    forms = [] if is_numbered else [(as_labels(table.index), table, names)]
    forms.append((as_labels(table.iloc[:, 0]), table.iloc[:, 1:], names[1:]))
    found = [columns_for(rows, header) for rows, _, header in forms]
    for (rows, cells, header), places in zip(forms, found, strict=True):
        if size > 1 and sorted(places) == list(range(len(header))):
            return rows, cells.iloc[:, places]
    if is_square and is_numbered and size > 2 and not np.diag(table).any():
        return names, table  # only the columns are labelled
    for (rows, cells, header), places in zip(forms, found, strict=True):
        is_mostly_alike = len(header) > 2 and len(set(places) - {-1}) > size / 2
        is_numbers = size == len(header) > _WIDEST_EDGE_LIST and all(
            map(is_numeric, _columns(cells))
        )
        if is_mostly_alike or is_numbers:
            raise _unlike(rows, header, places)
    return None


def _columns(table: pd.DataFrame) -> list[pd.Series]:
    return [column for _, column in table.items()]


def _unlike(rows: Labels, names: Labels, places: np.ndarray) -> InputError:
    lone = [
        *rows[(places < 0) | pd.Index(rows).duplicated()],
        *np.delete(names, places[places >= 0]),
    ]
    return InputError(
        f"A matrix of neighbours needs one row and one column for each area. This one has "
        f"{count(len(rows), 'row')} and {count(len(names), 'column')}, which differ in "
        f"{name_labels(lone)}. Label them alike, and check that nothing is cut off."
    )


def _edges_of_matrix(labels: Labels, cells: pd.DataFrame) -> pd.DataFrame:
    found = []
    for place, column in enumerate(_columns(cells)):
        values = parse_numbers(column)
        rows = np.flatnonzero(values != 0)
        found.append((rows, np.full(len(rows), place), values[rows]))
    rows, columns, weights = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort([columns, rows])
    return edge_list(labels[rows[order]], labels[columns[order]], weights[order], nodes=labels)

"""Where each row of a long table sits in the (areas, cells) arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsae._errors import InputError
from jaxsae._tables.columns import Columns, find_missing
from jaxsae._tables.messages import Integers, Mask, count, name_labels, name_rows, show
from jaxsae._tables.times import Clock, read_clock

MAX_CELLS = 256  # an area's block costs the cube of this to factorise


@dataclass(frozen=True, eq=False)
class Layout:
    """Labels of the axes, and each input row's area and cell. A row without a cell has -1."""

    keys: pd.DataFrame
    time: str | None
    outcome: str | None
    areas: pd.Index
    times: pd.Index | None
    outcomes: pd.Index | None
    clock: Clock | None
    area_of_row: Integers
    cell_of_row: Integers
    usable: Mask

    @property
    def n_times(self) -> int:
        return 1 if self.times is None else len(self.times)

    @property
    def n_outcomes(self) -> int:
        return 1 if self.outcomes is None else len(self.outcomes)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.areas), self.n_outcomes * self.n_times

    def sorted_rows(self, selected: Mask) -> Integers:
        """The selected rows by area and cell, an order that does not depend on the input's."""
        rows = np.flatnonzero(selected)
        return rows[np.argsort(self.area_of_row[rows] * self.shape[1] + self.cell_of_row[rows])]

    def scatter(self, values: NDArray[Any], fill: float) -> NDArray[Any]:
        """Values by input row as an (areas, cells, ...) array, `fill` without a usable row."""
        array = np.full(self.shape + values.shape[1:], fill, dtype=values.dtype)
        rows = self.usable
        array[self.area_of_row[rows], self.cell_of_row[rows]] = values[rows]
        return array

    def gather(self, array: NDArray[Any], selected: Mask) -> NDArray[Any]:
        """An (areas, cells, ...) array by input row, NaN for rows that are not selected."""
        values = array[self.area_of_row, self.cell_of_row]
        if selected.all():
            return values
        if values.dtype.kind != "f":
            values = values.astype(float if values.dtype.kind in "iub" else object)
        values[~selected] = np.nan
        return values


def read_keys(columns: Columns, area: str, time: str | None, outcome: str | None) -> pd.DataFrame:
    """The key columns, checked to be complete and to name each row once."""
    optional = {"time=": time, "outcome=": outcome}
    roles = {"area=": area} | {role: name for role, name in optional.items() if name is not None}
    found = {name: read_key(columns.get(name, role)) for role, name in roles.items()}
    if len(found) < len(roles):
        raise InputError(f"{' and '.join(roles)} must name different columns.")
    keys = pd.DataFrame(found)
    if not found[area].is_unique:
        _require_unique(keys)
    return keys


def read_key(column: pd.Series) -> pd.Series:
    if (missing := find_missing(column)).any():
        raise InputError(
            f"Key column {show(column.name)} is missing in {count(missing.sum(), 'row')} (number "
            f"{name_labels(np.flatnonzero(missing) + 1)}, counting from 1). Fill it in or remove "
            "the rows. If 'NA' is a code, read the column as text."
        )
    return column


def _require_unique(keys: pd.DataFrame) -> None:
    if not keys.duplicated().any():
        return
    first_of_several = (keys.duplicated(keep=False) & ~keys.duplicated()).to_numpy()
    raise InputError(
        f"The table must have one row for each {' and '.join(map(show, keys))}, but the keys of "
        f"{name_rows(keys, first_of_several)} are repeated. If these are survey responses, "
        "compute direct estimates first; if they are several periods or outcomes, select one or "
        "use a model that takes time= or outcome=."
    )


def lay_out(keys: pd.DataFrame, time: str | None, outcome: str | None, usable: Mask) -> Layout:
    """Sort the labels and number the cells, outcome-major.

    Every area is kept. A time or outcome with no usable row gets no cell, so that excluding
    rows gives the same model as deleting them.
    """
    area_of_row, areas = sorted_codes(_plain(keys[keys.columns[0]]))
    times = None if time is None else _labels(keys[time][usable])
    outcomes = None if outcome is None else sorted_codes(keys[outcome][usable])[1]
    _require_small_block({time: times, outcome: outcomes})
    clock, n_times = None, 1
    if time is not None and times is not None:
        clock, n_times = read_clock(times, time), len(times)
        times = _plain_labels(times[clock.order])
    outcomes = None if outcomes is None else _plain_labels(outcomes)
    at_time, at_outcome = _locate(keys, times), _locate(keys, outcomes)
    cells = np.where((at_time < 0) | (at_outcome < 0), -1, at_outcome * n_times + at_time)
    return Layout(keys, time, outcome, areas, times, outcomes, clock, area_of_row, cells, usable)


def _labels(column: pd.Series) -> pd.Index:
    return pd.Index(column.unique(), name=column.name)


def _plain(column: pd.Series) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.astype(dtype.categories.dtype)
    return column


def _plain_labels(labels: pd.Index) -> pd.Index:
    if isinstance(labels, pd.CategoricalIndex):
        return labels.categories[labels.codes].rename(labels.name)
    return labels


def sorted_codes(column: pd.Series) -> tuple[Integers, pd.Index]:
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:
        raise InputError(
            f"Key column {show(column.name)} mixes values that cannot be sorted. Make it text."
        ) from None
    return codes, pd.Index(labels, name=column.name)


def _locate(keys: pd.DataFrame, labels: pd.Index | None) -> Integers:
    if labels is None:
        return np.zeros(len(keys), dtype=np.intp)
    return labels.get_indexer(pd.Index(_plain(keys[labels.name])))


def _require_small_block(axes: dict[str | None, pd.Index | None]) -> None:
    sizes = {name: len(labels) for name, labels in axes.items() if labels is not None}
    if (cells := int(np.prod(list(sizes.values())))) > MAX_CELLS:
        parts = " by ".join(f"{size:,} values of {show(name)}" for name, size in sizes.items())
        raise InputError(
            f"Each area would have {cells:,} cells ({parts}); the limit is {MAX_CELLS}. "
            "Use fewer or coarser periods, or fewer outcomes."
        )

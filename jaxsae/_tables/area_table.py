"""A long table as the arrays of the general model, and results as a table again."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsae._errors import InputError
from jaxsae._tables.columns import Columns, read_numbers
from jaxsae._tables.design import Design, build_design, read_covariates
from jaxsae._tables.formula import parse_formula
from jaxsae._tables.layout import Layout
from jaxsae._tables.messages import Floats, Mask, name_rows, show
from jaxsae._tables.sampling_errors import ErrorSource
from jaxsae._tables.steps import TimeGrid
from jaxsae._tables.transforms import Transform
from jaxsae._tables.variance_functions import Smoothed, Smoother


class Reading(NamedTuple):
    """How the estimates were read, for a study that reads new ones in the same way."""

    zero_variance: str
    smoother: Smoother | None
    effective_sizes: Floats | None  # by row


@dataclass(frozen=True, eq=False)
class AreaTable:
    """m areas with T cells each: cell = outcome_index * n_times + time_index.

    Without a time column there is one time, at position 0.
    """

    formula: str
    response: str
    area: str
    time: str | None
    outcome: str | None
    areas: pd.Index = field(repr=False)
    times: pd.Index | None = field(repr=False)
    outcomes: pd.Index | None = field(repr=False)
    grid: TimeGrid = field(repr=False)
    time_values: Floats = field(repr=False)  # in the user's units, if times are numbers
    direct: Floats = field(repr=False)  # (m, T), NaN where unobserved
    covariates: Floats = field(repr=False)  # (m, T, p), zero without a usable row
    offset: Floats | None = field(repr=False)  # (m, T): the known part of the mean
    sampling: Floats = field(repr=False)  # (m, T) or (m, T, T), zero where unobserved
    present: Mask = field(repr=False)  # (m, T): a usable row exists
    exact: Mask = field(repr=False)  # (m, T): observed with no sampling error to speak of
    terms: list[str]
    transform: Transform | None
    untransformed: tuple[Floats, Floats] | None = field(repr=False)
    source: Columns = field(repr=False)  # a copy of the input
    error_source: ErrorSource | None = field(repr=False)
    design: Design | None = field(repr=False)  # None in a table that was loaded
    layout: Layout = field(repr=False)
    index: pd.Index = field(repr=False)
    given: dict[str, Floats] = field(repr=False)
    smoothed: Smoothed | None = field(default=None, repr=False)
    reading: Reading | None = field(default=None, repr=False)  # None in a table that was loaded

    @property
    def keys(self) -> pd.DataFrame:
        """The key columns in the input's row order, as `name_rows` takes them."""
        return self.layout.keys.copy()

    @property
    def as_given(self) -> "AreaTable":
        """With `direct` and `sampling` on the user's scale; otherwise they are on the model's."""
        if self.untransformed is None:
            return self
        return replace(self, direct=self.untransformed[0], sampling=self.untransformed[1])

    @property
    def less_offset(self) -> Floats:
        """What the coefficients and the effects have to explain."""
        return self.direct if self.offset is None else self.direct - self.offset

    @property
    def variances(self) -> Floats:
        """(m, T) sampling variances, zero where unobserved."""
        return self.sampling if self.sampling.ndim == 2 else np.einsum("itt->it", self.sampling)

    @property
    def by_outcome(self) -> Mask:
        """For each outcome, (1, T): which cells are its own."""
        outcome = np.arange(self.direct.shape[1]) // len(self.time_values)
        return np.asarray(outcome == np.unique(outcome)[:, None, None])

    def name_cells(self, chosen: Mask) -> str:
        """The first few rows of an (m, T) selection, for a message."""
        return name_rows(self.layout.keys, self.rows(chosen) == 1)

    def rows(self, array: ArrayLike) -> NDArray[Any]:
        """An (m, T, ...) array in the input's row order, NaN for excluded rows."""
        values = np.asarray(array)
        if values.shape[:2] != self.present.shape:
            raise ValueError(f"Expected {self.present.shape} areas and cells, not {values.shape}.")
        return self.layout.gather(values, self.layout.usable)

    def cells(self, by_row: NDArray[Any]) -> NDArray[Any]:
        """Values in the input's row order as an (m, T, ...) array, zero without a usable row."""
        return self.layout.scatter(by_row, 0)

    @property
    def covariate_names(self) -> list[str]:
        return list(parse_formula(self.formula).right.roles(self.source))

    def design_with(self, changes: Mapping[str, Floats]) -> Floats:
        """For one cell an area, when columns take (R, m) other values.

        The result is (R, m, p + 1): the covariates, and then the offset.
        """
        side = parse_formula(self.formula).right
        own = self.design or build_design(side, read_covariates(side, self.source), self.layout)
        areas = self.layout.area_of_row[own.rows]
        changes = {name: it[:, areas] for name, it in changes.items()}
        found = own.with_columns(changes)
        design = np.zeros((len(found), len(self.areas), len(self.terms) + 1))
        design[:, areas, :-1] = found
        if self.offset is not None:
            design[:, areas, -1] = own.offset_with_columns(changes)
        return design

    def cell_values(self, given: Any, role: str, *, least: float | None = None) -> Floats:
        """(m, T) numbers from a column's name, a number, a dict by area or a value a row."""
        keys, usable = self.layout.keys, self.layout.usable
        if isinstance(given, str):
            column, role = self.source.get(given, role), f"Column {show(given)} ({role})"
        elif isinstance(given, Mapping) or (
            isinstance(given, pd.Series) and not self.is_by_row(given)
        ):
            column = pd.Series(
                [given.get(area) for area in keys.iloc[:, 0]], dtype=object, name=role
            )
        elif np.ndim(given) == 0 or np.shape(given) == (len(keys),):
            column = pd.Series(np.broadcast_to(given, len(keys)), name=role)
        else:
            raise InputError(
                f"{role} must be a column's name, a number, a dict by area or a value for each row."
            )
        values = read_numbers(column, keys)
        if (bad := usable & ~(values >= (-np.inf if least is None else least))).any():
            fault = (
                "missing"
                if least is None
                else "missing or negative"
                if least == 0
                else "missing or not positive"
            )
            raise InputError(f"{role} is {fault} in {name_rows(keys, bad)}.")
        return self.cells(values)

    def is_by_row(self, series: pd.Series) -> bool:
        return series.index.name != self.area and series.index.equals(self.index)

    def frame(self, columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
        """The keys, `direct`, `direct_se` and the given (m, T) arrays, row for row of the input."""
        results = self.given | {name: self.rows(array) for name, array in columns.items()}
        frame = beside_keys(self.layout.keys, results)
        frame.index = self.index.copy(deep=True)
        return frame


def beside_keys(keys: pd.DataFrame, results: Mapping[str, Any]) -> pd.DataFrame:
    """Keys, then results. A key that shares a result's name gets the suffix "_key"."""
    renamed: dict[Any, pd.Series] = {}
    for name, column in keys.items():
        label: Any = name
        while label in results or label in renamed or (label != name and label in keys):
            label = f"{label}_key"
        renamed[label] = column
    return pd.DataFrame({**renamed, **results}, copy=True)

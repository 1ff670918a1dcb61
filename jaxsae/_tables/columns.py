"""Single columns of a pandas or polars table, as pandas Series and as numbers."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.messages import Floats, Mask, name_labels, name_rows, show, unknown_column


class Columns:
    """Reads named columns of the user's table, which it never modifies."""

    def __init__(self, table: Any, *, if_absent: str = "") -> None:
        self.asked_for: set[Any] = set()
        self._if_absent, self._read = if_absent, dict[Any, pd.Series]()
        self._table = table.copy() if isinstance(table, pd.DataFrame) else _foreign_table(table)
        self.names: list[Any] = list(self._table.columns)
        if len(self._table) == 0:
            raise InputError("The table has no rows.")
        self.index: pd.Index = pd.RangeIndex(len(table))
        if isinstance(self._table, pd.DataFrame):
            self._table.index, self.index = self.index, table.index.copy(deep=True)

    def get(self, name: object, role: str) -> pd.Series:
        """One column to read, indexed by position. `role` says which option asked for it."""
        self._require_one(name, role)
        self.asked_for.add(name)
        if name not in self._read:
            column = self._table[name]
            if not isinstance(column, pd.Series):
                column = _foreign_column(column).rename(column.name)
            self._read[name] = column
        return self._read[name]

    def frame(self) -> pd.DataFrame:
        """A copy of the whole table in pandas, indexed by position."""
        if isinstance(self._table, pd.DataFrame):
            return self._table.copy()
        return pd.DataFrame({name: self.get(name, "the table") for name in self.names})

    def _require_one(self, name: object, role: str) -> None:
        if not isinstance(name, str | int):
            raise InputError(f"{role} must be the name of a column, not a {type(name).__name__}.")
        if self.names.count(name) > 1:
            raise InputError(f"The table has several columns named {show(name)}. Rename them.")
        if name in self.names:
            return
        if name in self.index.names:
            raise InputError(
                f"{show(name)} (named by {role}) is in the table's index. "
                "Make it a column with table.reset_index()."
            )
        raise InputError(f"{unknown_column(name, self.names, role)}{self._if_absent}")


def _foreign_table(table: Any) -> Any:
    import narwhals.stable.v2 as nw

    try:
        return nw.from_native(table, eager_only=True)
    except TypeError:
        raise InputError(
            f"The table must be a pandas or polars DataFrame, not a {type(table).__name__}. "
            "Read a file, or collect a lazy frame, first."
        ) from None


def _foreign_column(column: Any) -> pd.Series:
    """Convert through NumPy and lists, since `to_pandas` would need pyarrow."""
    import narwhals.stable.v2 as nw

    dtype, complete = column.dtype, column.null_count() == 0
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True))
    if dtype == nw.Categorical:
        return pd.Series(column.to_list(), dtype="category")
    if dtype.is_integer() and not complete:
        return pd.Series(column.to_list(), dtype="Int64")
    if dtype.is_float() or dtype.is_integer():
        return pd.Series(column.to_numpy(), copy=True)
    return pd.Series(column.to_list())


def is_numeric(values: pd.Series | pd.Index) -> bool:
    """Whether the dtype holds real numbers or booleans, nullable or not."""
    return values.dtype.kind in "fiub"


def find_missing(column: pd.Series) -> Mask:
    """Where a column is null, NaN or blank text."""
    if is_numeric(column):
        # Nullable floats can hold a NaN that isna() does not report.
        return np.isnan(parse_numbers(column))
    try:
        codes, levels = column.array.factorize()
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {show(column.name)} must hold one plain value a row.") from None
    blank = [isinstance(level, str) and not level.strip() for level in levels.tolist()]
    return np.array([*blank, True])[codes]


def parse_numbers(values: pd.Series | pd.Index) -> Floats:
    """The values as floats, NaN wherever one is not a number."""
    if is_numeric(values) and isinstance(values.dtype, np.dtype):
        return np.array(values.values, dtype=float)
    if is_numeric(values):
        return values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return np.array([_parse_number(value) for value in values.tolist()], dtype=float)


def _parse_number(value: Any) -> float:
    # float() is exact where pandas.to_numeric is not, but it reads '2010_11' as 201011.
    try:
        return np.nan if isinstance(value, str) and "_" in value else float(value)
    except (TypeError, ValueError):
        return np.nan


def read_numbers(column: pd.Series, keys: pd.DataFrame) -> Floats:
    """A column that can only mean numbers: finite floats, NaN where it is missing."""
    numbers = parse_numbers(column)
    if not is_numeric(column) and (unread := np.isnan(numbers) & ~find_missing(column)).any():
        raise InputError(
            f"Column {show(column.name)} must hold numbers, but has "
            f"{name_labels(column[unread].unique())} in {name_rows(keys, unread)}. "
            "Correct these values or make them missing."
        )
    if (infinite := np.isinf(numbers)).any():
        raise InputError(
            f"Column {show(column.name)} is infinite in {name_rows(keys, infinite)}. "
            "Correct these values or make them missing."
        )
    return numbers

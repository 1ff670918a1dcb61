"""Formats whose columns already have types: Parquet, and the tidying that all of them need."""

import io
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._files.limits import require_small
from jaxsae._files.names import checked_header, index_as_columns, tidy_name
from jaxsae._files.values import Conventions


def read_parquet(data: bytes, path: object) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    require_small(file.metadata.num_rows, file.metadata.num_columns, path)
    return index_as_columns(file.read().to_pandas())


def tidy(table: pd.DataFrame, rules: Conventions, path: object) -> pd.DataFrame:
    header = list(map(tidy_name, table.columns))
    table = table.set_axis(checked_header(header, list(rules.text_columns), path), axis=1)
    for place, name in enumerate(table.columns):
        column = _trimmed(table.iloc[:, place])
        column = as_text(column) if name in rules.text_columns else _masked(column, rules)
        table.isetitem(place, column)  # type: ignore[arg-type]
    return table


def _trimmed(column: pd.Series) -> pd.Series:
    """Text without padding. Stata, SPSS and SAS hold missing text as empty text."""
    if pd.api.types.infer_dtype(column) != "string":
        return column
    trimmed = column.str.strip()
    return trimmed.mask(trimmed == "")


def _masked(column: pd.Series, rules: Conventions) -> pd.Series:
    if not rules.missing or column.dtype.kind in "bmM":
        return column
    numbers = rules.missing_numbers
    in_single_precision = [float(np.float32(it)) for it in numbers if it % 1]  # -99.9 is not exact
    return column.mask(column.isin([*rules.missing_text, *numbers, *in_single_precision]))


def as_text(column: pd.Series) -> pd.Series:
    return column.astype(object).map(_label, na_action="ignore")


def _label(value: Any) -> str:
    """SPSS and SAS hold the code 1001 as 1001.0."""
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()

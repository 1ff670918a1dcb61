"""Formats whose columns already have types: Parquet, Stata, SPSS and SAS."""

import io
from typing import Any

import pandas as pd

from jaxsae._files.limits import require_within
from jaxsae._files.names import checked_header
from jaxsae._files.values import Conventions

STATISTICAL = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_parquet(data: bytes, path: object) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    _require_small(file.metadata.num_rows, file.metadata.num_columns, path)
    table = file.read().to_pandas()
    return table.reset_index(drop=not any(table.index.names))


def read_statistical(data: bytes, suffix: str, encoding: str | None, path: object) -> pd.DataFrame:
    import pyreadstat

    read = getattr(pyreadstat, STATISTICAL[suffix])
    _, about = read(io.BytesIO(data), encoding=encoding, metadataonly=True)
    _require_small(about.number_rows or 0, about.number_columns, path)
    return read(io.BytesIO(data), encoding=encoding)[0]


def _require_small(rows: int, columns: int, path: object) -> None:
    require_within(path, rows, "rows")
    require_within(path, rows * columns, "cells")


def tidy(table: pd.DataFrame, rules: Conventions, path: object) -> pd.DataFrame:
    header = [" ".join(str(name).split()) for name in table.columns]
    table = table.set_axis(checked_header(header, list(rules.text_columns), path), axis=1)
    codes = [*rules.missing_text, *rules.missing_numbers]
    for name in table.columns:
        if name in rules.text_columns:
            table[name] = as_text(table[name])
        elif codes:
            table[name] = table[name].mask(table[name].isin(codes))
    return table


def as_text(column: pd.Series) -> pd.Series:
    return column.astype(object).map(_label, na_action="ignore")


def _label(value: Any) -> str:
    """SPSS and SAS hold the code 1001 as 1001.0."""
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()

"""Formats whose columns already have types: Parquet, Stata, SPSS and SAS."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._files.limits import require_within
from jaxsae._files.names import checked_header, index_as_columns, tidy_name
from jaxsae._files.values import Conventions

STATISTICAL = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
# SAS's formats for a count of days. pyreadstat knows some, and leaves the others as numbers.
_SAS_DATE = re.compile(
    r"(?:DATE|YEAR|QTRR?|MONTH|MONNAME|MONYY|YYMON|WORDDAT[EX]|WEEKDAT[EX]|NLDATE[A-Z]*"
    r"|(?:YYQR?|YYMM|MMYY|YYMMDD|DDMMYY|MMDDYY)[BCDNPS]?)\d*\.?"
)


def read_parquet(data: bytes, path: object) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    _require_small(file.metadata.num_rows, file.metadata.num_columns, path)
    return index_as_columns(file.read().to_pandas())


def read_statistical(data: bytes, suffix: str, encoding: str | None, path: object) -> pd.DataFrame:
    import pyreadstat

    read = getattr(pyreadstat, STATISTICAL[suffix])
    _, about = read(io.BytesIO(data), encoding=encoding, metadataonly=True)
    _require_small(about.number_rows or 0, about.number_columns, path)
    formats = about.original_variable_types.values() if suffix in (".sas7bdat", ".xpt") else ()
    dates = [it for it in formats if it and _SAS_DATE.fullmatch(it)]
    return read(io.BytesIO(data), encoding=encoding, extra_date_formats=dates)[0]


def _require_small(rows: int, columns: int, path: object) -> None:
    require_within(path, rows, "rows")
    require_within(path, rows * columns, "cells")


def tidy(table: pd.DataFrame, rules: Conventions, path: object) -> pd.DataFrame:
    header = list(map(tidy_name, table.columns))
    table = table.set_axis(checked_header(header, list(rules.text_columns), path), axis=1)
    for name in table.columns:
        column = _trimmed(table[name])
        table[name] = as_text(column) if name in rules.text_columns else _masked(column, rules)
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

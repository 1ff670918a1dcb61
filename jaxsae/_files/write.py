"""`write_table`: results in the format that the file's suffix names."""

import csv
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from jaxsae._atomic import replacing, user_path
from jaxsae._errors import InputError
from jaxsae._files.formulas import guarded
from jaxsae._files.names import index_as_columns
from jaxsae._files.workbooks import write_workbook
from jaxsae._tables.messages import name_labels
from jaxsae._waiting import announced

_SUFFIXES = ".csv", ".tsv", ".xlsx", ".parquet"


@announced("Writing the file")
def write_table(
    table: pd.DataFrame | Mapping[str, pd.DataFrame], path: str | os.PathLike[str]
) -> None:
    """Write a table as .csv, .tsv, .xlsx or .parquet. A failure leaves an earlier file as it was.

    A named index is written as columns. No label becomes a formula in a spreadsheet: xlsx cells
    are marked as text, and in CSV such a label gets an apostrophe, which `read_table` removes.
    If another program keeps the file open, the error names the file that holds the table instead.

    Args:
        table: The table. For .xlsx it may be a dict of tables by the name of their sheet; those
            are laid out for reading, and their numbers are shown rounded but kept whole.
        path: The file. Its suffix chooses the format.

    Raises:
        InputError: If the suffix is unknown, or the file cannot be written.

    Examples:
        >>> import jaxsae
        >>> jaxsae.write_table({"milk": jaxsae.datasets.milk()}, "milk.xlsx")
    """
    suffix = require_format(path)
    if isinstance(table, Mapping) and suffix == ".xlsx" and table:
        sheets = {name: _as_frame(it) for name, it in table.items()}
        with replacing(path) as draft:
            write_workbook(sheets, draft, laid_out=True)
        return
    table = _as_frame(table)
    with replacing(path) as draft:
        if suffix == ".xlsx":
            write_workbook({"results": table}, draft, laid_out=False)
        elif suffix == ".parquet":
            _write_parquet(table, draft)
        else:
            with draft.open("w", encoding="utf-8", newline="") as file:
                write_text(table, file, "\t" if suffix == ".tsv" else ",")


def _as_frame(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"Give a pandas DataFrame, such as fit.estimates, not a {type(table).__name__}."
        )
    return index_as_columns(table)


def require_format(path: str | os.PathLike[str]) -> str:
    """The suffix of the format to write. A pipe or a device takes CSV."""
    target = user_path(path)
    if target.suffix.lower() in _SUFFIXES:
        return target.suffix.lower()
    if target.exists() and not target.is_file():
        return ".csv"
    raise InputError(f"Cannot write {path}: its name must end in one of {', '.join(_SUFFIXES)}.")


def write_text(table: pd.DataFrame, file: TextIO, delimiter: str = ",") -> None:
    def guard(value: Any) -> Any:
        return guarded(value, delimiter) if isinstance(value, str) else value

    safe = table.rename(columns=guard)
    labels = list(safe.columns)
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind in "OUT":  # Arrow's strings are of kind U
            column = table.iloc[:, place].astype(object).map(guard)
            safe.isetitem(place, column.array)
            labels += column.tolist()
    # The csv module leaves these unquoted, and readers take them for a line's or a field's end.
    is_unclear = any(isinstance(it, str) and ("\r" in it or ";'" in it) for it in labels) or any(
        re.search(r"[;|\t]", str(name)) for name in safe.columns
    )
    quoting: Any = csv.QUOTE_NONNUMERIC if is_unclear else csv.QUOTE_MINIMAL
    try:
        safe.to_csv(file, sep=delimiter, index=False, lineterminator="\n", quoting=quoting)
    except UnicodeEncodeError as error:  # standard output has the locale's encoding
        raise InputError(
            f"The output's encoding, {file.encoding}, has no {error.object[error.start]!a}. "
            "Write to a file with --out, or set PYTHONUTF8=1."
        ) from None


def _write_parquet(table: pd.DataFrame, path: Path) -> None:
    if len(repeated := table.columns[table.columns.duplicated()]):
        raise InputError(
            f"Parquet takes one column named {name_labels(repeated)}. Rename the rest."
        )
    mixed = [
        name
        for name, column in table.items()
        if pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer")
    ]
    table.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)

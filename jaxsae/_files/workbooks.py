"""Writing xlsx files, in which no label can become a formula."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._results.digits import as_text, decimals_of

_SHEET_ROWS, _SHEET_COLUMNS = 1_048_575, 16_384
_WIDEST = 110  # letters


def write_workbook(sheets: Mapping[str, pd.DataFrame], path: Path, *, laid_out: bool) -> None:
    import openpyxl

    for name, table in sheets.items():
        if not isinstance(name, str) or not re.fullmatch(r"[^][:*?/\\]{1,31}", name):
            raise InputError(
                f"A sheet's name has 1 to 31 letters, and none of []:*?/\\. Not {name!r}."
            )
        if len(table) > _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
            raise InputError(
                f"A sheet holds {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns, and this "
                "table has more. Write .csv or .parquet."
            )
    book = openpyxl.Workbook(write_only=True)
    try:
        for name, table in sheets.items():
            _fill(book.create_sheet(name), table, laid_out=laid_out)
    finally:
        book.save(path)  # which also closes and removes the sheets' temporary files


def _fill(sheet: Any, table: pd.DataFrame, *, laid_out: bool) -> None:
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    sheet.freeze_panes, decimals = "A2", decimals_of(table) if laid_out else {}
    header = [_cell(sheet, str(name), None) for name in table.columns]
    if laid_out and header:
        for number, (cell, texts) in enumerate(zip(header, as_text(table), strict=True), 1):
            width = min(max(map(len, [cell.value, *texts, "0.000000"])) + 3, _WIDEST)
            cell.font = Font(bold=True)
            sheet.column_dimensions[get_column_letter(number)].width = width
    sheet.append(header)
    shown = [decimals.get(it) for it in table.columns]
    for row in table.astype(object).where(table.notna(), None).itertuples(False, None):
        sheet.append([_cell(sheet, *it) for it in zip(row, shown, strict=True)])


def _is_exact_number(value: Any) -> bool:
    """A spreadsheet keeps 15 digits, so a longer code must be text."""
    if isinstance(value, int | np.integer):
        return abs(int(value)) < 10**15
    return isinstance(value, float | np.floating) and math.isfinite(value)


def _cell(sheet: Any, value: Any, decimals: int | None) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if decimals is not None and _is_exact_number(value):
        cell = WriteOnlyCell(sheet, value)
        cell.number_format = f"{0:.{decimals}f}"
        return cell
    if value is None or _is_exact_number(value):
        return value
    text = str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)
    if re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", text):
        raise InputError(f"A workbook cannot hold the control character in {text!r}. Write .csv.")
    cell = WriteOnlyCell(sheet, text)
    cell.data_type, cell.number_format = "s", "@"
    return cell

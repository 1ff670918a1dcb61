"""One sheet of an xls or ods workbook as rows of cells."""

import io
from collections.abc import Mapping

from jaxsae._files.choice import choose
from jaxsae._files.grid import Row
from jaxsae._files.limits import require_within
from jaxsae._files.opendocument import Appearance
from jaxsae._files.sheets import cell_text, holds_table, warn_of_hidden


def split_sheet(
    data: bytes, appearances: Mapping[str, Appearance], wanted: str | int | None, path: object
) -> list[Row]:
    """The rows that are not blank, all of one width."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [it for it in book.sheets_metadata if it.typ == SheetTypeEnum.WorkSheet]
    visible = (it.name for it in sheets if it.visible == SheetVisibleEnum.Visible)
    tables = (it for it in visible if holds_table(book.get_sheet_by_name(it).to_python(nrows=200)))
    name = choose([it.name for it in sheets], tables, wanted, "sheet", path)
    sheet, appearance = book.get_sheet_by_name(name), appearances.get(name, Appearance())
    require_within(path, sheet.total_height, "rows")
    require_within(path, (sheet.total_height + 1) * (sheet.total_width + 1), "cells of text")
    rows = []
    for line, values in enumerate(sheet.to_python(skip_empty_area=False), 1):
        shown = appearance.shown.get(line, {})
        if any(cells := tuple(shown.get(at) or cell_text(it) for at, it in enumerate(values))):
            rows.append((line, cells))
    warn_of_hidden(rows, appearance.hidden, path)
    return rows

"""A quick path for large files that hold nothing but a header and regular rows."""

import io
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxsae._files.grid import Cells, Grid, Row, check_last_row, find_header
from jaxsae._files.names import fold, tidy_name

_LARGE = 500_000  # characters; below this, the general path costs less than Arrow's imports
_PLAIN = r"^(-?(0|[1-9]\d{0,14})(\.\d+)?(e[-+]\d+)?)?$"
_SURELY_A_POINT = r"^-?0\.|\.(\d\d?|\d{4,})($|e)"


def regular_table(
    text: str, head: list[Row], delimiter: str, text_columns: Collection[str], path: object
) -> Grid | None:
    """What `find_table` would give, with plain numbers already parsed; None if in any doubt."""
    if (
        len(text) < _LARGE
        or f'{delimiter} "' in text
        or '\n "' in text
        or not head
        or head[0][0] != 1
    ):
        return None
    header = head[0][1]
    if not all(header) or find_header(head, path) != 0:
        return None
    table = _parse(text, header, delimiter)
    if table is None or table.num_rows != text.count("\n") - text.endswith("\n"):
        return None
    numbers = [
        None if fold(name) in map(fold, text_columns) else _plain_numbers(column)
        for name, column in zip(header, table.columns, strict=True)
    ]
    # A number in every row rules out blank rows, notes and a repeated header.
    if not any(it is not None and not np.isnan(it).any() for it in numbers):
        return None
    check_last_row((table.num_rows + 1, tuple(it[-1].as_py().strip() for it in table)), path)
    columns = [
        list(map(str.strip, column.to_pylist())) if parsed is None else parsed
        for column, parsed in zip(table.columns, numbers, strict=True)
    ]
    return Grid(list(map(tidy_name, header)), range(2, table.num_rows + 2), columns)


def _parse(text: str, header: Cells, delimiter: str) -> Any:
    import pyarrow.csv

    names = [str(place) for place in range(len(header))]
    try:
        return pyarrow.csv.read_csv(
            io.BytesIO(text.encode()),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=1, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, "string")),
        )
    except ValueError:
        return None


def _plain_numbers(column: Any) -> Any:
    import pyarrow.compute as pc

    if not pc.all(pc.match_substring_regex(column, _PLAIN)).as_py():
        return None
    given = pc.if_else(pc.equal(column, ""), None, column)
    if not pc.any(pc.match_substring_regex(column, "[.e]")).as_py():
        return given.cast("int64").to_numpy().copy()
    if not pc.any(pc.match_substring_regex(column[:1000], _SURELY_A_POINT)).as_py():
        return None
    numbers = given.cast("float64").to_numpy().copy()
    # Only a fraction shows `convert` that the file has decimal points.
    return numbers if (numbers % 1 > 0).any() else None

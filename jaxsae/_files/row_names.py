"""The row names that R's write.table puts first on every line but the header."""

from collections.abc import Sequence

from jaxsae._errors import warn
from jaxsae._files.grid import Row, numbers_among


def are_row_numbers(names: Sequence[str]) -> bool:
    return all(name == str(number) for number, name in enumerate(names, 1))


def align_header(rows: list[Row], text: str, delimiter: str, path: object) -> list[Row]:
    """Row numbers are dropped. Other row names get an unnamed column, as in write.csv."""
    if len(rows) < 2 or any(len(cells) != len(rows[0][1]) + 1 for _, cells in rows[1:]):
        return rows
    (line, header), body = rows[0], rows[1:]
    names = [cells[0] for _, cells in body]
    if (
        not all(header)
        or numbers_among(header)
        or not any(cells[-1] for _, cells in body)  # a delimiter ends each line
        or not numbers_among(body[0][1])  # the header, below a title
        or len(set(names)) < len(names)
    ):
        return rows
    is_quoted = f'"{header[-1]}"' in text[:100_000] and f'\n"{names[0]}"' in text[:100_000]
    if not is_quoted and delimiter == ",":
        return rows  # a decimal comma also adds a field to every line
    if are_row_numbers(names):
        return [rows[0], *((number, cells[1:]) for number, cells in body)]
    if not is_quoted:
        warn(
            f"The header of {path} has one name too few. The first column is taken for R's row "
            f"names, so {header[0]!r} names the second. If that is wrong, name every column."
        )
    return [(line, ("", *header)), *body]

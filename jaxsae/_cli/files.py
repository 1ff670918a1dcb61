"""The flags that say how to read a file, declared once for every command and the study file."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxsae._errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Reader:
    sheet: Annotated[str | None, Option(help="The sheet, zipped file or R data frame to read.")] = (
        None
    )
    encoding: Annotated[str | None, Option(help="The code page, such as cp1250.")] = None
    delimiter: Annotated[str | None, Option(help="The character between fields, or tab.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: a point or a comma.")] = None
    date_order: Annotated[str | None, Option(help="dmy or mdy, for dates like 01/02/2024.")] = None
    header_row: Annotated[int | None, Option(help="The line that names the columns.")] = None
    missing: Annotated[
        list[str] | None, Option(help="A code for a missing value, such as -999. Repeatable.")
    ] = None
    covariates: Annotated[
        Path | None, Option(help="A file of further columns, joined on the area.")
    ] = None

    def read(
        self,
        path: Path,
        *,
        area: str,
        outcome: str | None = None,
        times: Iterable[str | None] = (),
        names: Iterable[str | None] = (),
        region: str | None = None,
    ) -> "pd.DataFrame":
        """The table, with its columns spelt as the keys and the other `names` are."""
        from jaxsae._files import read_table, respell

        keys = [key for key in (area, outcome, *times) if key is not None]
        texts = [key for key in (area, outcome, region) if key is not None]
        options: dict[str, Any] = dict(vars(self))
        if region is not None and self.covariates is not None and not self._has(path, region):
            options["covariates"] = self.read_companion(self.covariates, [area, texts.pop()], ())
        table = read_table(
            path, **options, text_columns=texts, on=() if self.covariates is None else keys
        )
        return respell(table, [*keys, *filter(None, [region, *names])])

    def _has(self, path: Path, column: str) -> bool:
        from jaxsae._files import read_table, respell

        options: dict[str, Any] = vars(self) | {"covariates": None}
        with warnings.catch_warnings(action="ignore"):  # the file is read again
            return column in respell(read_table(path, **options), [column])

    def read_companion(
        self, path: Path, area: str | list[str], names: Iterable[str | None]
    ) -> "pd.DataFrame":
        from jaxsae._files import read_companion, respell

        shared = "encoding", "decimal", "date_order", "missing"
        options = {name: getattr(self, name) for name in shared}
        table = read_companion(path, area, **options)
        return respell(table, filter(None, names))


def columns_of(formula: str) -> list[str]:
    """The names that a formula reads. One that cannot be parsed is the model's to refuse."""
    from jaxsae._tables.formula import parse_formula

    with suppress(InputError):
        parsed = parse_formula(formula)
        return [use.name for use in (*parsed.left.uses, *parsed.right.uses) if use.name != "np"]
    return []

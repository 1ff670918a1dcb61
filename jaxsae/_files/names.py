"""Column names that differ from the wanted ones only in letter case, spaces or underscores."""

import unicodedata
from collections.abc import Iterable

import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.messages import show, unknown_column


def tidy_name(name: object) -> str:
    return " ".join(str(name).split())


def fold(name: object) -> str:
    return tidy_name(unicodedata.normalize("NFKC", str(name)).casefold().replace("_", " "))


def respelled(header: list[str], wanted: Iterable[str]) -> list[str]:
    """The header in the wanted spelling, wherever one column alone can be meant."""
    names, wanted = list(header), list(wanted)
    folded = [fold(name) for name in names]
    for name in wanted:
        if name not in names and folded.count(fold(name)) == 1:
            place = folded.index(fold(name))
            names[place] = names[place] if names[place] in wanted else name
    return names


def respell(table: pd.DataFrame, wanted: Iterable[str]) -> pd.DataFrame:
    return table.set_axis(respelled(list(table.columns), wanted), axis=1)


def index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The named levels of the index as columns, unless the table has them as columns too."""
    names = [it for it in table.index.names if it is not None and it not in table.columns]
    return (table.reset_index(names) if names else table).reset_index(drop=True)


def checked_header(header: list[str], needed: list[str], path: object) -> list[str]:
    """A name may be repeated unless it is needed; a model refuses the others if it uses them."""
    header = respelled(header, needed)
    for name in needed:
        if name not in header:
            raise unknown_column(name, header, f"the options for {path}")
        if header.count(name) > 1:
            raise InputError(f"{path} has several columns named {show(name)}. Rename them.")
    return header

"""Wording shared by error messages, and the checks of simple options."""

import difflib
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsae._errors import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]
Mask = NDArray[np.bool_]

_SHOWN = 5


def show(label: object) -> str:
    """A label as the user would type it: text in quotes, NumPy scalars as plain numbers."""
    if isinstance(label, tuple):
        return f"({', '.join(map(show, label))})"
    return repr(str(label)) if isinstance(label, str) else str(label)


def name_labels(labels: Iterable[object], *, limit: int = _SHOWN) -> str:
    """The first few labels, as in "'a', 'b' and 3 more"."""
    every = list(labels)
    return _and_more(", ".join(map(show, every[:limit])), len(every) - limit)


def name_rows(keys: pd.DataFrame, selected: Mask) -> str:
    """The first few selected rows by their keys, as in "2 rows (state='AK'; state='AL')"."""
    found = np.flatnonzero(selected)
    names = [
        ", ".join(f"{column}={show(label)}" for column, label in zip(keys, row, strict=True))
        for row in keys.iloc[found[:_SHOWN]].itertuples(index=False, name=None)
    ]
    return f"{count(len(found), 'row')} ({_and_more('; '.join(names), len(found) - _SHOWN)})"


def numbered(length: int, before: int = 0) -> pd.DataFrame:
    """Keys for rows that have none."""
    return pd.DataFrame({"row": np.arange(before + 1, before + length + 1)})


def count(number: int, noun: str) -> str:
    """A number with its noun, as in "1 row" and "3,142 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _and_more(shown: str, hidden: int) -> str:
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def unknown_column(name: object, columns: Iterable[object], role: str) -> InputError:
    """The error for a column that is not in the table, with the nearest names that are."""
    by_spelling = {str(column).casefold(): column for column in columns}
    near = difflib.get_close_matches(str(name).casefold(), by_spelling, n=3)
    hint = (
        f"Did you mean {' or '.join(show(by_spelling[match]) for match in near)}?"
        if near
        else f"Its columns are {name_labels(by_spelling.values(), limit=20)}."
    )
    return InputError(f"The table has no column {show(name)} (named by {role}). {hint}")


def is_number(value: object) -> bool:
    """Whether an option is a real number; True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option that is not one of `choices`."""
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        listed = name_labels(allowed, limit=len(allowed))
        raise InputError(f"{name} must be one of {listed}, not {show(value)}.")


def require_count(name: str, value: Any, minimum: int) -> int:
    """An option as an int; anything but a whole number of at least `minimum` is refused."""
    whole = is_number(value) and (isinstance(value, Integral) or float(value).is_integer())
    if not whole or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {show(value)}.")
    return int(value)


def require_level(level: float, name: str = "level") -> float:
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"{name} must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def as_list(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value  # arrays, with or without axes
    many = isinstance(value, Iterable) and not isinstance(value, str)
    return list(value) if many else [value]


def require_seed(seed: Any) -> int:
    if require_count("seed", seed, 0) >= 2**63:
        raise InputError(f"seed must be below 2**63, not {seed}.")
    return int(seed)

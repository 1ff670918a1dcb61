"""Numbers such as -999, which agencies write for a missing value and a model would take as data."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsae._errors import warn

_SHOWN = 8  # columns
_mentioned: ContextVar[set[tuple[str, float]] | None] = ContextVar("mentioned", default=None)


def _usual_codes() -> NDArray[np.float64]:
    nines = ["9" * length + last for length in range(2, 12) for last in "9876"]
    runs = [digit * length for digit in "678" for length in range(3, 11)]
    fractions = [f"{'9' * whole}.{'9' * part}" for whole in range(2, 7) for part in (1, 2, 3)]
    either_sign = np.array(["99", *nines, *runs, *fractions], dtype=float)
    census = [int(digit * 9) for digit in "2345"]
    negative = [9, 9.9, 9.99, 66, 77, 88, 97, 98, 1111, 2**15, 2**31, *census]
    codes = np.concatenate([either_sign, -either_sign, np.negative(negative)])
    return np.union1d(codes, codes[codes % 1 != 0].astype(np.float32))


_CODES = _usual_codes()


def suspect_codes(values: ArrayLike) -> list[float]:
    """The usual codes for a missing value that lie far from the rest of a column of numbers."""
    numbers = np.asarray(values, dtype=float)
    numbers = numbers[np.isfinite(numbers)]
    coded = _CODES[np.searchsorted(_CODES[:-1], numbers)] == numbers
    rest = numbers[~coded]
    if not coded.any() or len(rest) < 2:
        return []
    low, high = rest.min(), rest.max()
    # The quantiles keep one true outlier from hiding a code at the other end.
    spread = min(high - low, 3 * np.ptp(np.quantile(rest, [0.05, 0.95])))
    return [
        round(code, 3)
        for code in np.unique(numbers[coded]).tolist()
        if max(low - code, code - high) > max(spread, abs(code) / 2)
        or (code < 0 <= low and (code < -10 or len(rest) >= 20))
    ]


def warn_of_codes(columns: Iterable[tuple[object, ArrayLike]], source: object = None) -> None:
    """One warning for all of these (name, numbers), if any holds a suspect code."""
    mentioned = _mentioned.get()
    mentioned = set() if mentioned is None else mentioned
    found = [
        (name, codes)
        for name, values in columns
        if (codes := [it for it in suspect_codes(values) if (_key(name), it) not in mentioned])
    ]
    if not found:
        return
    mentioned.update((_key(name), code) for name, codes in found[:_SHOWN] for code in codes)
    listed = "; ".join(
        f"{', '.join(f'{code:.12g}' for code in codes)} in {str(name)!r}"
        for name, codes in found[:_SHOWN]
    )
    more = f"; and {len(found) - _SHOWN} more columns" if len(found) > _SHOWN else ""
    warn(
        f"{source or 'The table'} has numbers that look like codes for a missing value, far from "
        f"the rest of their column: {listed}{more}. They are taken as data. If they are codes, "
        "name them with missing= when the file is read."
    )


def _key(name: object) -> str:
    """Commands respell a column's name between reading it and using it."""
    return "".join(filter(str.isalnum, str(name).casefold()))


@contextmanager
def each_column_once() -> Iterator[None]:
    """Within this, a model does not repeat what the reader has said of a column."""
    token = _mentioned.set(set())
    try:
        yield
    finally:
        _mentioned.reset(token)

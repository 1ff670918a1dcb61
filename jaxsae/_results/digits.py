"""Tables for people to read, with as many digits as the standard errors justify."""

import math
from typing import Any

import numpy as np
import pandas as pd

_ERRORS = "se", "direct_se"
_LEVELS = "direct", "estimate", "lower", "upper", "unadjusted", "adjustment", "bootstrap_se"
_OF_A_REDESIGN = "regular", "regular_se", "alternative", "alternative_se"
# In the tables of studies and selections, the keys end at the first of these columns.
_FIRST_FIGURES = {"truth", "bias", "mean", "coverage", "value", "target"}
_MOST_DECIMALS = 8


def count_keys(header: list[Any]) -> int:
    if "direct" in header:
        return header.index("direct")
    return next((place for place, name in enumerate(header) if name in _FIRST_FIGURES), 0)


def decimals_of(frame: pd.DataFrame) -> dict[str, int]:
    """For a table of estimates: so that nine tenths of the errors have two digits or more."""
    if not {"direct", "estimate"} <= set(frame) or not frame.columns.is_unique:
        return {}
    errors = frame[[it for it in _ERRORS if it in frame]].to_numpy(float)
    if not len(errors := errors[np.isfinite(errors) & (errors > 0)]):
        return {}
    decimals = max(1 - math.floor(math.log10(np.quantile(errors, 0.1))), 0)
    levels = [*_ERRORS, *_LEVELS, *_OF_A_REDESIGN] * (decimals <= _MOST_DECIMALS)
    return {
        name: it
        for name, it in (dict.fromkeys(levels, decimals) | {"cv": 3}).items()
        if name in frame
    }


def _text(value: Any, decimals: int | None, digits: int | None) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float) or digits is None:
        return str(value)
    if decimals is not None:
        return f"{value:z.{decimals}f}"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"


def as_text(frame: pd.DataFrame, *, has_keys: bool = True) -> list[list[str]]:
    """Column by column. Keys, such as the period 2019.25, are never rounded."""
    decimals, keys = decimals_of(frame), has_keys * count_keys(list(frame.columns))
    digits = 3 if decimals else 5
    return [
        [
            _text(it, decimals.get(str(name)), None if place < keys else digits)
            for it in column.tolist()
        ]
        for place, (name, column) in enumerate(frame.items())
    ]

"""Standard errors of the direct estimates, however the user gave them."""

from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._tables.columns import Columns, read_numbers
from jaxsae._tables.layout import Layout
from jaxsae._tables.messages import Floats, Mask, is_number, name_rows, show

_NEGLIGIBLE = 1e-6  # of the outcome's median standard error


def choose_error_column(options: dict[str, Any], *, required: bool) -> tuple[str, Any] | None:
    """Which of se=, variance= and moe= was given, and the column it names."""
    given = [(option, name) for option, name in options.items() if name is not None]
    if len(given) > 1 or (required and not given):
        found = " and ".join(f"{option}=" for option, _ in given) or "none"
        raise InputError(
            f"Name the column of sampling errors with one of se=, variance= or moe=; got {found}."
        )
    return given[0] if given else None


def read_errors(
    columns: Columns, keys: pd.DataFrame, option: str, name: str, moe_level: float
) -> tuple[Floats, Floats]:
    """Each row's standard error and variance; the one the user gave is kept to the last bit."""
    values = read_numbers(columns.get(name, f"{option}="), keys)
    if (negative := values < 0).any():
        raise InputError(
            f"Column {show(name)} ({option}=) is negative in {name_rows(keys, negative)}. "
            "Correct it; if the value is a code for 'not available', make it missing."
        )
    if option == "variance":
        return np.sqrt(values), values
    errors = values / _normal_quantile(moe_level) if option == "moe" else values
    if (huge := errors > np.sqrt(np.finfo(float).max)).any():
        raise InputError(f"Column {show(name)} is too large to square in {name_rows(keys, huge)}.")
    return errors, errors**2


def _normal_quantile(level: float) -> float:
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"moe_level must be between 0 and 1, such as 0.90, not {show(level)}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


def require_errors(errors: Floats, observed: Mask, keys: pd.DataFrame, name: str) -> None:
    """Refuse a direct estimate that has no standard error."""
    if (missing := observed & np.isnan(errors)).any():
        raise InputError(
            f"Column {show(name)} is missing for the direct estimate of {name_rows(keys, missing)}."
            " Supply it, or make the estimate missing too so that the row counts as unsampled."
        )


def find_exact(errors: Floats, observed: Mask, layout: Layout) -> Mask:
    """The rows whose standard error is zero or negligible."""
    return observed & (errors <= _NEGLIGIBLE * _typical_errors(errors, observed, layout))


def settle_zero_errors(zero: Mask, observed: Mask, layout: Layout, *, unsampled: bool) -> Mask:
    """The rows that still count as observed once zero standard errors are dealt with."""
    if unsampled:
        return observed & ~zero
    if zero.any():
        warn(
            f"The standard error is zero or negligible in {name_rows(layout.keys, zero)}, so the "
            "direct estimate there is taken as exact. A tiny sample can also give 0: to predict "
            'such rows from the model instead, use zero_variance="unsampled".'
        )
    return observed


def _typical_errors(errors: Floats, observed: Mask, layout: Layout) -> Floats:
    """For each row, the median positive standard error of its outcome."""
    outcome_of_row = layout.cell_of_row // layout.n_times
    typical = np.zeros(layout.n_outcomes)
    for outcome in range(layout.n_outcomes):
        positive = errors[observed & (errors > 0) & (outcome_of_row == outcome)]
        typical[outcome] = np.median(positive) if len(positive) else 0.0
    return typical[outcome_of_row]

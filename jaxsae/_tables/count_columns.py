"""Counts as rates: their bases and populations, and whether a regression can fit them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._tables.columns import Columns, read_numbers
from jaxsae._tables.messages import Floats, Mask, is_number, name_rows, show

_ROUNDING = 1e-9
_MANY_TRIALS = 5


def read_sizes_of(columns: Columns, given: Any, option: str, keys: pd.DataFrame) -> Floats:
    """From a column's name, or one number for all."""
    if is_number(given):
        if not 0 < given < np.inf:
            raise InputError(f"{option}= must be a column's name or a positive number.")
        return np.full(len(keys), float(given))
    sizes = read_numbers(columns.get(given, f"{option}="), keys)
    if (negative := sizes < 0).any():
        raise InputError(
            f"Column {show(given)} ({option}=) is negative in {name_rows(keys, negative)}."
        )
    return sizes


def read_population(
    columns: Columns, given: Any, sizes: Floats, sampled: Mask, needed: Mask, keys: pd.DataFrame
) -> Floats | None:
    if given is None:
        return None
    population = read_sizes_of(columns, given, "population_size", keys)
    if (bad := (needed & ~(population > 0)) | (sampled & (population < sizes))).any():
        raise InputError(
            f"population_size= is missing, zero or less than the sample in {name_rows(keys, bad)}."
        )
    return population


def rates_of(
    counts: Floats, sizes: Floats, option: str, top: float, usable: Mask, keys: pd.DataFrame
) -> Floats:
    """NaN for an unsampled row: one without a count, or with a base of zero and no cases."""
    counted = usable & ~np.isnan(counts)
    if (negative := counted & (counts < 0)).any():
        raise InputError(
            f"The count is negative in {name_rows(keys, negative)}. If that is a code for 'not "
            "available', make it missing."
        )
    if (lacking := counted & ~(sizes > 0) & ~((sizes == 0) & (counts == 0))).any():
        raise InputError(
            f"{option}= is missing or zero for the count of {name_rows(keys, lacking)}. Supply it, "
            "or make the count missing too so that the row counts as unsampled."
        )
    rates = counts / np.where(sizes > 0, sizes, np.nan)
    if (above := counted & (rates > top * (1 + _ROUNDING))).any():
        raise InputError(f"The count exceeds {option}= in {name_rows(keys, above)}.")
    _check_for_shares(counts[counted], sizes[counted], option)
    return np.where(np.abs(rates - top) < _ROUNDING, top, rates)


def _check_for_shares(counts: Floats, sizes: Floats, option: str) -> None:
    if not len(counts) or counts.max() > 1 or np.median(sizes) < _MANY_TRIALS:
        return
    if (counts == counts.round()).all():
        return
    text = (
        "The response must be a count, and its values look like rates. Multiply it by the column "
        f'of {option}=, as in "I(rate * n) ~ x".'
    )
    if np.allclose(counts * sizes, (counts * sizes).round(), atol=0.01):
        raise InputError(text)
    warn(text)


def separated(direct: Floats, X: Floats, top: float) -> Mask:
    """The rows at an end of the range that the coefficients can fit ever better, without limit."""
    signs = (direct >= top) * 1.0 - (direct <= 0)
    X = np.linalg.qr(X / np.abs(X).max(0))[0]
    values, vectors = np.linalg.eigh(X[signs == 0].T @ X[signs == 0])
    if not (free := values < 1e-12).any():
        return np.zeros(len(X), bool)
    from scipy.optimize import linprog

    gains = signs[:, None] * (X @ vectors[:, free])
    found = linprog(-gains.sum(0), -gains, np.zeros(len(X)), bounds=(-1, 1))
    return gains @ found.x > 1e-6 if found.success else np.zeros(len(X), bool)

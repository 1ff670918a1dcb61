"""Generalised variance functions, which stand in for noisy estimates of sampling variances."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._tables.candidates import spell_candidates, term_columns
from jaxsae._tables.columns import Columns, read_numbers
from jaxsae._tables.count_columns import read_population
from jaxsae._tables.messages import (
    Floats,
    Mask,
    as_list,
    is_number,
    name_rows,
    require_choice,
    show,
)
from jaxsae._tables.variance_fits import Rows, VarianceFit, fit_variances


class Smoother(NamedTuple):
    """The options of `variances="smoothed"`."""

    sample_size: Any
    function: str | None
    covariates: Sequence[str] | str | None
    population_size: str | None
    rate_base: float | None


class Smoothed(NamedTuple):
    """By row. These names are in saved files."""

    variances: Floats
    given: Floats  # the variances that were smoothed
    sizes: Floats
    used: Mask  # whose variance entered the function
    rates: Floats  # the smoothed ones, or NaN
    effective_sizes: Floats
    base: float  # of the rates
    description: str


def _described(
    fit: VarianceFit, rows: Rows, keys: pd.DataFrame, base: float | None, *, has_variances: bool
) -> str:
    """In words, or else why there is no fit."""
    if base is None:
        if fit.used.sum() <= (columns := rows.covariates.shape[1] + 1):
            raise InputError(
                f"A log-linear variance function needs at least {columns + 1} positive "
                f"variances, and there are {fit.used.sum()}."
            )
        if (beyond := np.isnan(fit.variances)).any():
            raise InputError(
                f"No usable variance has the variance_covariates= of {name_rows(keys, beyond)}, so "
                "theirs cannot be filled. Merge that level with another, or drop the covariate."
            )
        return f"log-linear, with the power {fit.figure:.2f} of the sample size"
    if np.isnan(fit.rates).any():
        raise InputError(
            f"Every rate is {rows.direct[0] / base:g}, so there is no variance to smooth."
        )
    if np.isnan(fit.figure):
        raise InputError(
            "No rate between 0 and 1 has a variance from which to find the design effect. "
            "Without se=, it is taken as 1."
        )
    rate = (
        f"a rate of {fit.rates[0]:.3g}" if np.ptp(fit.rates) == 0 else "rates from the covariates"
    )
    return f"{'a' if has_variances else 'an assumed'} design effect of {fit.figure:.3g} and {rate}"


def _is_of_rates(options: Smoother, direct: Floats, keys: pd.DataFrame) -> bool:
    base, function = options.rate_base, options.function
    outside = (direct < 0) | (direct > (base or 1))
    if function == "log_linear" or (function is None and base is None and outside.any()):
        if function is None and direct.min() == 0 and direct.max() <= 100:
            warn(
                "The variances are smoothed by a log-linear function, which ignores the estimates "
                "of 0. If these are percentages, give rate_base=100."
            )
        return False
    if outside.any():
        raise InputError(
            f"Smoothing the variances of rates needs estimates between 0 and {base or 1:g}, which "
            f"they are not in {name_rows(keys, outside)}. For percentages, use rate_base=100."
        )
    return True


def smoothing_covariates(
    options: Smoother, columns: Columns, keys: pd.DataFrame, rows: Mask
) -> Floats:
    X = np.ones((int(rows.sum()), 1))
    if options.covariates is None or not len(names := as_list(options.covariates)):
        return X
    frame = columns.frame()[rows]
    terms = spell_candidates(names, columns).values()
    more = np.hstack([term_columns(it, frame, keys[rows]) for it in terms])
    more = more[:, np.ptp(more, axis=0) > 0]
    return np.hstack([X, (more - more.mean(0)) / more.std(0)])


def _require_valid(options: Smoother) -> None:
    if options.sample_size is None:
        raise InputError('variances="smoothed" needs sample_size=, the column of sample sizes.')
    if options.function is not None:
        require_choice("variance_function", options.function, ("rate", "log_linear"))
    if (base := options.rate_base) is not None and not (is_number(base) and 0 < base < np.inf):
        raise InputError(f"rate_base= is a positive number, such as 100, not {show(base)}.")


def smooth(
    options: Smoother,
    direct: Floats,
    variances: Floats | None,
    columns: Columns,
    keys: pd.DataFrame,
    groups: dict[Any, Mask],
    *,
    relative: bool = False,
) -> Smoothed:
    """Each of the `groups` of sampled rows has its own function.

    If `relative`, a log-linear one is of the squared coefficient of variation.
    """
    _require_valid(options)
    sizes = read_numbers(columns.get(options.sample_size, "sample_size="), keys)
    sampled = np.any(list(groups.values()), axis=0)
    if (bad := sampled & ~(sizes > 0)).any():
        raise InputError(
            f"Column {show(options.sample_size)} (sample_size=) is missing or not positive in "
            f"{name_rows(keys, bad)}, which have an estimate."
        )
    population = read_population(columns, options.population_size, sizes, sampled, sampled, keys)
    outside = np.ones(len(keys)) if population is None else 1 - sizes / population
    given = np.full(len(keys), np.nan) if variances is None else variances
    found, rates = np.full((2, len(keys)), np.nan)
    used, texts, base = np.zeros(len(keys), bool), [], options.rate_base or 1.0
    for label, own in groups.items():
        of_rates = _is_of_rates(options, direct[own], keys[own])
        if variances is None and not of_rates:
            raise InputError("Only rates can be smoothed without se=, variance=, moe= or limits=.")
        X, has_variances = smoothing_covariates(options, columns, keys, own), variances is not None
        rows, own_base = (
            Rows(direct[own], given[own], sizes[own], X, own[own]),
            base if of_rates else None,
        )
        fit = fit_variances(
            rows, outside[own], own_base, has_variances=has_variances, relative=relative
        )
        text = _described(fit, rows, keys[own], own_base, has_variances=has_variances)
        found[own], used[own], rates[own] = fit[:3]
        texts.append(text if label is None else f"{label}: {text}")
    effective = base**2 * rates * (1 - rates) / np.where(found > 0, found, np.nan)
    description = f"smoothed; {'; '.join(texts)}; from {used.sum():,} of {sampled.sum():,} rows"
    return Smoothed(found, given, sizes, used, base * rates, effective, base, description)

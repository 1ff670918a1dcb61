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

# Shares of a large variance, and of the fitted one. Even on one degree of freedom, only 1 in 40
# estimates of a variance is below a thousandth of it.
_NOTHING, _TINY = 1e-12, 1e-3
_LEAST_RATE = 0.1  # of the overall rate, or of its complement
_SCORING_STEPS = 25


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


class _Rows(NamedTuple):
    """The sampled rows of one outcome. Variances are without a finite population's correction."""

    direct: Floats
    variances: Floats
    sizes: Floats
    covariates: Floats  # centred, after a column of ones


def _is_sizeable(values: Floats, share: float) -> Mask:
    positive = values[values > 0]
    return values > (share * np.quantile(positive, 0.9) if len(positive) else 0)


def _smoothed_rates(rows: _Rows) -> Floats:
    """By logistic regression. One unit at the overall rate keeps a group of zeros from zero."""
    X, overall = rows.covariates, np.average(rows.direct, weights=rows.sizes)
    if not 0 < overall < 1:
        raise InputError(f"Every rate is {overall:g}, so there is no variance to smooth.")
    rates = np.full(len(X), overall)
    aims = (rows.sizes * rows.direct + overall) / (rows.sizes + 1)
    for _ in range(_SCORING_STEPS * (X.shape[1] > 1)):
        spread = rates * (1 - rates)
        working = np.log(rates / (1 - rates)) + np.clip((aims - rates) / spread, -1e3, 1e3)
        roots = np.sqrt(rows.sizes * spread)
        logits = X @ np.linalg.lstsq(X * roots[:, None], working * roots, rcond=None)[0]
        before = np.log(rates / (1 - rates))
        rates = 1 / (1 + np.exp(-before - np.clip(logits - before, -1, 1)))
    return np.clip(rates, _LEAST_RATE * overall, 1 - _LEAST_RATE * (1 - overall))


def _of_rates(rows: _Rows, *, has_variances: bool) -> tuple[Floats, Mask, Floats, str]:
    """A sample's p (1 - p) falls short of the population's by the variance of p."""
    rates, spread = _smoothed_rates(rows), rows.direct * (1 - rows.direct)
    units, totals = rows.sizes * rows.variances, spread + rows.variances
    effects = np.divide(units, totals, out=np.zeros_like(units), where=spread > 0)
    used, effect = _is_sizeable(effects, _TINY / 10), 1.0
    if has_variances:
        if not used.any():
            raise InputError(
                "No rate between 0 and 1 has a variance from which to find the design effect. "
                "Without se=, it is taken as 1."
            )
        effect = units[used].sum() / totals[used].sum()
    rate = f"a rate of {rates[0]:.3g}" if np.ptp(rates) == 0 else "rates from the covariates"
    text = f"{'a' if has_variances else 'an assumed'} design effect of {effect:.3g} and {rate}"
    return effect * rates * (1 - rates) / rows.sizes, used, rates, text


def _log_linear(rows: _Rows, keys: pd.DataFrame) -> tuple[Floats, Mask, str]:
    """Duan's smearing corrects the bias of the way back, whatever the errors' distribution."""
    logs, units = np.log(rows.sizes), rows.variances * rows.sizes
    used, columns = _is_sizeable(units, _NOTHING), rows.covariates.shape[1] + 1
    for _ in range(3):
        if used.sum() <= columns:
            raise InputError(
                f"A log-linear variance function needs at least {columns + 1} positive "
                f"variances, and there are {used.sum()}."
            )
        # Where the sizes that are used do not vary, this leaves a power of -1.
        X = np.column_stack([rows.covariates, (logs - logs[used].mean()).round(12)])
        slopes = np.linalg.lstsq(X[used], np.log(units[used]), rcond=None)[0]
        ratios = units / np.exp(X @ slopes)
        fitted, used = used, used & (ratios > _TINY * np.median(ratios[used]))
    Z = rows.covariates
    if (beyond := np.abs(Z - Z @ (np.linalg.pinv(Z[fitted]) @ Z[fitted])).max(1) > 1e-6).any():
        raise InputError(
            f"No usable variance has the variance_covariates= of {name_rows(keys, beyond)}, so "
            "theirs cannot be filled. Merge that level with another, or leave the covariate out."
        )
    text = f"log-linear, with the power {slopes[-1] - 1:.2f} of the sample size"
    return np.exp(X @ slopes) * ratios[fitted].mean() / rows.sizes, fitted, text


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


def _covariates(options: Smoother, columns: Columns, keys: pd.DataFrame, rows: Mask) -> Floats:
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
        units = base**2 if of_rates else direct[own] ** 2 if relative else 1.0
        whole = np.nan_to_num(given[own]) / units / np.where(outside[own] > 0, outside[own], np.inf)
        X = _covariates(options, columns, keys, own)
        rows = _Rows(direct[own] / base, whole, sizes[own], X)
        if of_rates:
            fitted, used[own], rates[own], text = _of_rates(
                rows, has_variances=variances is not None
            )
        else:
            fitted, used[own], text = _log_linear(rows, keys[own])
        found[own] = fitted * units * outside[own]
        texts.append(text if label is None else f"{label}: {text}")
    effective = base**2 * rates * (1 - rates) / np.where(found > 0, found, np.nan)
    description = f"smoothed; {'; '.join(texts)}; from {used.sum():,} of {sampled.sum():,} rows"
    return Smoothed(found, given, sizes, used, base * rates, effective, base, description)

"""Fitting a variance function, in NumPy or JAX. Where the rows allow none, its values are NaN."""

from typing import Any, NamedTuple

import numpy as np

from jaxsae._tables.arrays import least_squares, namespace_of, quantile_of, repeated

# Shares of a large variance, and of the fitted one. Even on one degree of freedom, only 1 in 40
# estimates of a variance is below a thousandth of it.
_NOTHING, _TINY = 1e-12, 1e-3
_LEAST_RATE = 0.1  # of the overall rate, or of its complement
_SCORING_STEPS = 25


class Rows(NamedTuple):
    """Of one outcome. Variances are without a finite population's correction."""

    direct: Any
    variances: Any
    sizes: Any
    covariates: Any  # centred, after a column of ones
    sampled: Any  # the other rows count for nothing, but must be finite


class VarianceFit(NamedTuple):
    variances: Any
    used: Any  # whose variance entered the function
    rates: Any  # the smoothed ones, or NaN
    figure: Any  # the design effect, or the power of the sample size


def _is_sizeable(values: Any, sampled: Any, share: float) -> Any:
    return sampled & (values > share * quantile_of(values, sampled & (values > 0), 0.9))


def _smoothed_rates(rows: Rows) -> Any:
    """By logistic regression. One unit at the overall rate keeps a group of zeros from zero."""
    xp, X, sizes = namespace_of(*rows), rows.covariates, rows.sizes * rows.sampled
    overall = sizes @ rows.direct / sizes.sum()
    is_inside = (overall > 0) & (overall < 1)
    overall = xp.where(is_inside, overall, 0.5)
    aims = (sizes * rows.direct + overall) / (sizes + 1)

    def improved(rates: Any) -> Any:
        spread, before = rates * (1 - rates), xp.log(rates / (1 - rates))
        working, roots = (
            before + xp.clip((aims - rates) / spread, -1e3, 1e3),
            xp.sqrt(sizes * spread),
        )
        logits = X @ least_squares(X * roots[:, None], working * roots)
        return 1 / (1 + xp.exp(-before - xp.clip(logits - before, -1, 1)))

    rates = xp.full(len(X), overall)
    if X.shape[1] > 1:
        rates = repeated(_SCORING_STEPS, improved, rates, xp)
    rates = xp.clip(rates, _LEAST_RATE * overall, 1 - _LEAST_RATE * (1 - overall))
    return xp.where(is_inside, rates, xp.nan)


def fit_to_rates(rows: Rows, *, has_variances: bool) -> VarianceFit:
    """A sample's p (1 - p) falls short of the population's by the variance of p."""
    xp, rates, spread = namespace_of(*rows), _smoothed_rates(rows), rows.direct * (1 - rows.direct)
    units, totals = rows.sizes * rows.variances, spread + rows.variances
    effects = xp.where(spread > 0, units / xp.where(spread > 0, totals, 1), 0)
    used, effect = _is_sizeable(effects, rows.sampled, _TINY / 10), 1.0
    if has_variances:
        effect = units @ used / xp.where(used.any(), totals @ used, xp.nan)
    return VarianceFit(effect * rates * (1 - rates) / rows.sizes, used, rates, effect)


def fit_log_linear(rows: Rows) -> VarianceFit:
    """Duan's smearing corrects the bias of the way back, whatever the errors' distribution."""
    xp, Z = namespace_of(*rows), rows.covariates
    logs, units = xp.log(rows.sizes), rows.variances * rows.sizes

    def refitted(state: tuple[Any, ...]) -> tuple[Any, ...]:
        used = state[0]
        # Where the sizes that are used do not vary, this leaves a power of -1.
        X = xp.column_stack([Z, (logs - logs @ used / xp.maximum(used.sum(), 1)).round(12)])
        slopes = least_squares(X * used[:, None], xp.log(xp.where(used, units, 1)))
        ratios = units / (curve := xp.exp(X @ slopes))
        return used & (ratios > _TINY * quantile_of(ratios, used, 0.5)), used, curve, slopes[-1]

    used = _is_sizeable(units, rows.sampled, _NOTHING)
    _, used, curve, slope = repeated(3, refitted, (used, used, units, xp.zeros(())), xp)
    smearing = (units / curve) @ used / xp.where(used.sum() > Z.shape[1] + 1, used.sum(), xp.nan)
    beyond = xp.abs(Z - Z @ least_squares(Z * used[:, None], Z * used[:, None])).max(1) > 1e-6
    variances = xp.where(beyond, xp.nan, curve * smearing / rows.sizes)
    return VarianceFit(variances, used, xp.full(len(Z), np.nan), slope - 1)


def fit_variances(
    rows: Rows, outside: Any, base: float | None, *, has_variances: bool, relative: bool
) -> VarianceFit:
    """Of rates out of `base`, or else log-linear; then of the squared CV if `relative`.

    Here the variances, in and out, have the correction: `outside` is the share not sampled.
    """
    xp = namespace_of(*rows)
    units = base**2 if base else rows.direct**2 if relative else 1.0
    whole = xp.nan_to_num(rows.variances) / units / xp.where(outside > 0, outside, xp.inf)
    rows = rows._replace(direct=rows.direct / (base or 1), variances=whole)
    found = fit_to_rates(rows, has_variances=has_variances) if base else fit_log_linear(rows)
    return found._replace(variances=found.variances * units * outside)

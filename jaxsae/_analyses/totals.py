"""Adding estimates up over areas, and making them add up to published totals."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsae._analyses.back_transform_bias import warn_of_bias
from jaxsae._analyses.replication import require_fit
from jaxsae._bayes.mixture import Mixture, Support, each
from jaxsae._errors import InputError, warn
from jaxsae._models.columns import Columns, estimate_columns
from jaxsae._models.fit import Fit
from jaxsae._tables import AreaTable, name_labels, name_rows, require_choice
from jaxsae._tables.groups import read_groups, read_targets
from jaxsae.core._compile import compiled
from jaxsae.core._likelihood import regress
from jaxsae.core._prediction import blup, known_parameter_error, synthetic_weights
from jaxsae.core._problem import Problem

_SUSPICIOUS_DISCREPANCY = 0.25


@compiled(static=1, once=True)
def _totals(
    count: int, problem: Problem, support: Support, groups: Array, weights: Array, level: Array
) -> tuple[Array, ...]:
    """The totals' variance and interval around their mean, and the part due to shared errors."""

    def total(values: Array) -> Array:
        flat = values.reshape(groups.size, *values.shape[2:])
        return jax.ops.segment_sum(flat, groups.ravel(), count)

    def given(theta: Array) -> tuple[Array, ...]:
        G = problem.covariance(theta)
        Q = regress(problem, G).covariance
        loadings = weights[..., None] * (synthetic_weights(problem, G) @ problem.covariates)
        g2 = (total(loadings) @ Q * total(loadings)).sum(-1)
        variance = total(weights**2 * known_parameter_error(problem, G)) + g2
        return (
            total(weights * blup(problem, theta)),
            variance,
            g2 - total((loadings @ Q * loadings).sum(-1)),
        )

    means, variances, shared = each(given, support.thetas, problem)
    mixture = Mixture(support.weights, means, variances)
    return mixture.variance, jnp.stack(mixture.interval(level)) - mixture.mean, shared[0]


def aggregate(fit: Fit, *, weights: Any, by: str | None = None, mean: bool = False) -> pd.DataFrame:
    """Add a fit's estimates up to regions or the nation, for each period and outcome.

    The MSE includes the covariance between areas through the coefficients, and for a posterior
    through the variance parameters too.

    Args:
        fit: A fitted model.
        weights: A column of the model's table, such as population sizes; or a dict by area.
        by: The column that names the region; by default there is one total.
        mean: Scale each total's weights to sum to 1, as for rates.

    Returns:
        A table like `fit.estimates`. `direct` is empty where an area has no direct estimate.
    """
    require_fit(fit, "aggregate")
    table, scale = fit.model._table.as_given, fit._scale
    groups = read_groups(table, weights, by, mean=mean)
    support = fit._support or Support(fit._theta[None], np.ones(1))
    arrays = fit.model._problem, support, groups.of_cell, groups.weights * scale.slopes, fit.level
    variance, margins, shared = map(np.asarray, _totals(len(groups.keys), *arrays))
    estimate, mse = groups.total(scale.estimate), groups.total(scale.mse, 2)
    if fit._support is None:
        columns = estimate_columns(estimate, np.maximum(mse + shared, 0), fit.level)
    else:
        columns = estimate_columns(estimate, np.where(np.isinf(mse), mse, variance), fit.level)
        columns["lower"], columns["upper"] = estimate + margins
    if table.transform is not None:
        low, high = (
            groups.total(it) for it in table.transform.inverse(np.array([-np.inf, np.inf]))
        )
        columns |= {end: np.clip(columns[end], low, high) for end in ("lower", "upper")}
        warn_of_bias(fit, groups.weights, groups.total, columns["se"])
    direct = {
        "direct": groups.total(table.direct),
        "direct_se": np.sqrt(groups.total(fit._target(None).direct_variance, 2)),
    }
    return groups.frame(direct | columns)


@dataclass(frozen=True, eq=False)
class Benchmarked:
    """The result of `benchmark`.

    Attributes:
        estimates: Like the fit's, for the adjusted estimates; with `unadjusted`, `adjustment`, and
            the MSE by both views, `mse_added` and `mse_reduced`.
        totals: For each total: `target`, the `unadjusted` sum, `discrepancy` and
            `relative_discrepancy`.
    """

    estimates: pd.DataFrame = field(repr=False)
    totals: pd.DataFrame


def benchmark(
    fit: Fit,
    *,
    target: Any,
    weights: Any,
    by: str | None = None,
    mean: bool = False,
    method: str = "lagrange",
    mse: str = "added",
) -> Benchmarked:
    """Adjust a fit's estimates so that sum(weight * estimate) equals each published total.

    There is a total for each value of `by`, and for each period and outcome of the model.

    Args:
        fit: A fitted model.
        target: A number; a dict by region, period or outcome (a tuple of those, in that order, if
            there are several); a column of the model's table; or "direct" for the weighted
            direct estimates.
        weights: A column of the model's table, a dict by area, or a number.
        by: The column that names the region; by default there is one total.
        mean: Scale each total's weights to sum to 1, for a target that is a mean or a rate.
        method: Spread the discrepancy in proportion to weight times MSE ("lagrange"), to the
            estimates ("ratio"), or equally ("difference").
        mse: "added" adds the squared adjustment to the MSE. "reduced" takes the target as exact
            information, and the areas' errors as independent.
    """
    require_fit(fit, "benchmark", engine=False)
    require_choice("method", method, ("lagrange", "ratio", "difference"))
    require_choice("mse", mse, ("added", "reduced"))
    table, estimate, error = fit.model._table.as_given, fit._scale.estimate, fit._scale.mse
    groups = read_groups(table, weights, by, mean=mean)
    targets, before = read_targets(table, groups, target), groups.total(estimate)
    direction = {"lagrange": groups.weights * error, "ratio": estimate, "difference": 1.0}[method]
    if (stuck := ~np.isfinite(reach := groups.total(direction)) | (reach == 0)).any():
        raise InputError(
            f'method="{method}" cannot move a total whose estimates are exact, sum to zero or have '
            f'no finite MSE: {name_labels(pd.Series(groups.labels)[stuck])}. Use "difference".'
        )
    shares = direction / reach[groups.of_cell]
    adjustment = shares * (targets - before)[groups.of_cell]
    reduced = (
        error * (1 - 2 * shares * groups.weights)
        + shares**2 * groups.total(error, 2)[groups.of_cell]
    )
    views = {"mse_added": error + adjustment**2, "mse_reduced": np.maximum(reduced, 0)}
    columns = estimate_columns(estimate + adjustment, views[f"mse_{mse}"], fit.level)
    columns |= _moved_interval(fit, columns)
    if table.transform is not None:
        columns |= _within_range(columns, table)
    relative = (targets - before) / np.where(before == 0, np.nan, np.abs(before))
    if (np.abs(relative) > _SUSPICIOUS_DISCREPANCY).any():
        warn(
            f"A target differs from the weighted estimates by {np.nanmax(np.abs(relative)):.0%}. "
            "If it is a mean or a rate and the weights are counts, use mean=True."
        )
    totals = {"target": targets, "unadjusted": before, "discrepancy": targets - before}
    return Benchmarked(
        table.frame(columns | {"unadjusted": estimate, "adjustment": adjustment} | views),
        groups.frame(totals | {"relative_discrepancy": relative}),
    )


def _moved_interval(fit: Fit, adjusted: Columns) -> Columns:
    """The fit's own interval, of whatever shape, around the new estimate and for its error."""
    scale, table = fit._scale, fit.model._table
    with np.errstate(divide="ignore", invalid="ignore"):
        stretch = np.where(np.isinf(scale.mse), 1, np.sqrt(adjusted["mse"] / scale.mse))
        arms = {
            it: table.cells(fit.estimates[it].to_numpy()) - scale.estimate
            for it in ("lower", "upper")
        }
        # An estimate that was exact has no shape to keep.
        return {
            end: np.where(scale.mse > 0, adjusted["estimate"] + stretch * arm, adjusted[end])
            for end, arm in arms.items()
        }


def _within_range(columns: Columns, table: AreaTable) -> Columns:
    assert table.transform is not None
    low, high = table.transform.inverse(np.array([-np.inf, np.inf]))
    outside = table.rows((columns["estimate"] < low) | (columns["estimate"] > high)) == 1
    if outside.any():
        warn(f"Benchmarking takes {name_rows(table.keys, outside)} outside the valid range.")
    return {end: np.clip(columns[end], low, high) for end in ("lower", "upper")}

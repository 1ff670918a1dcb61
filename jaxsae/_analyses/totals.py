"""Adding estimates up over areas, and making them add up to published totals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsae._analyses.back_transform_bias import warn_of_bias
from jaxsae._errors import InputError, warn
from jaxsae._inference.capabilities import Capability
from jaxsae._results.figures import Figures, estimate_columns, stretched_interval
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._results.fitted import Fitted
from jaxsae._tables import name_labels, name_rows, require_choice
from jaxsae._tables.area_table import beside_keys
from jaxsae._tables.groups import Groups, read_groups, read_targets, totals_of
from jaxsae._tables.subject import direct_figures
from jaxsae._waiting import announced
from jaxsae.core._compile import compiled
from jaxsae.core._engines.engine import Engine
from jaxsae.core._targets import CELLS, Target

BENCHMARK_METHODS, MSE_VIEWS = ("lagrange", "ratio", "difference"), ("added", "reduced")
_SUSPICIOUS_DISCREPANCY = 0.25
_LONGEST_STEP, _BISECTIONS = 1e4, 70


@announced("Adding up the areas")
def aggregate(
    fit: "Fit | Benchmarked",
    *,
    weights: Any,
    by: str | None = None,
    mean: bool = False,
    contrast: Mapping[Any, float] | None = None,
) -> pd.DataFrame:
    """Add a fit's estimates up to regions or the nation, for each period and outcome.

    The MSE includes the covariance between areas through the coefficients and any shared effects,
    and for a posterior through the variance parameters too.

        total = sum_i w_i estimate_i,   for the weights w_i

    Args:
        fit: A fitted model; or the result of `benchmark`, whose totals then get their squared
            adjustments added to the MSE.
        weights: A column of the model's table, such as population sizes; or a dict by area.
        by: The column that names the region; by default there is one total.
        mean: Scale each total's weights to sum to 1, as for rates.
        contrast: Weights as for `fit.contrast`, for that contrast of the totals, such as the
            national change. Each period or outcome keeps its own `weights`.

    Returns:
        A table like `fit.estimates`. `direct` is empty where an area has no direct estimate.

    Raises:
        InputError: If a weight is missing or negative, or a row has no estimate.

    Source:
        The manual of R's hbsae, under aggr.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> total = jaxsae.aggregate(fit, weights="samp_size", mean=True)
        >>> total.loc[0, ["estimate", "se"]].round(3).to_dict()
        {'estimate': 0.958, 'se': 0.02}
    """
    fit, adjustment = unadjusted_of(fit) if isinstance(fit, Benchmarked) else (fit, None)
    fitted = fitted_of(fit, "aggregate")
    subject = fitted.subject(contrast)
    groups = read_groups(subject.table, weights, by, mean=mean)
    keys, target = totals_of(subject, groups, by)
    columns = direct_figures(subject.table, target) | fitted.published(target)
    if adjustment is not None:
        limits = fitted.limits if mean and contrast is None else (-np.inf, np.inf)
        columns |= _moved(columns, target.of(adjustment), limits)
    elif subject.table.transform is not None:
        warn_of_bias(fitted, groups.weights, target, columns["se"])
    parts = "g1", "g2", "g3"
    return beside_keys(keys, {name: it[:, 0] for name, it in columns.items() if name not in parts})


def _moved(own: Figures, adjustment: Any, limits: tuple[float, float]) -> Figures:
    """Intervals keep their shape."""
    moved = estimate_columns(own["estimate"] + adjustment, own["mse"] + adjustment**2, 0.5)
    return moved | {end: np.clip(it, *limits) for end, it in stretched_interval(own, moved).items()}


@dataclass(frozen=True, eq=False)
class Benchmarked:
    """The result of `benchmark`.

    Attributes:
        estimates: Like the fit's, for the adjusted estimates; with `unadjusted`, `adjustment`, and
            the MSE by both views, `mse_added` and `mse_reduced`.
        totals: For each total: `target`, the `unadjusted` sum, `discrepancy` and
            `relative_discrepancy`.
        notes: The warnings that were issued.
    """

    estimates: pd.DataFrame = field(repr=False)
    totals: pd.DataFrame
    notes: tuple[str, ...] = field(repr=False)
    _origin: tuple[Fit, np.ndarray] = field(repr=False)


def unadjusted_of(result: Benchmarked) -> tuple[Fit, np.ndarray]:
    """The fit, and each cell's adjustment."""
    return result._origin  # noqa: SLF001


@announced("Benchmarking")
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

        adjustment_i = w_i mse_i (target - sum_j w_j estimate_j) / sum_j w_j^2 mse_j

    That is the default method for independent areas with the weights w_i.

    Args:
        fit: A fitted model.
        target: A number; a dict by region, period or outcome (a tuple of those, in that order, if
            there are several); a column of the model's table; or "direct" for the weighted
            direct estimates.
        weights: A column of the model's table, a dict by area, or a number.
        by: The column that names the region; by default there is one total.
        mean: Scale each total's weights to sum to 1, for a target that is a mean or a rate.
        method: Spread the discrepancy in proportion to weight times MSE ("lagrange"), to the
            estimates ("ratio"), or equally ("difference"). For related areas, "lagrange" follows
            each estimate's covariance with its total. It keeps rates within their range.
        mse: "added" adds the squared adjustment to the MSE. "reduced" takes the target as exact
            information, and the errors of areas that are not related as independent.

    Returns:
        The adjusted estimates, and how far each total moved.

    Raises:
        InputError: If a total has no target, or its estimates cannot move.

    Source:
        van den Brakel, Buelens and Boonstra (2013).

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> result = jaxsae.benchmark(fit, target=1.0, weights="samp_size", mean=True)
        >>> result.totals["discrepancy"].round(3).item()
        0.042
    """
    fitted = fitted_of(fit, "benchmark")
    require_choice("method", method, BENCHMARK_METHODS)
    require_choice("mse", mse, MSE_VIEWS)
    table, estimate, error = fitted.table.as_given, fitted.scale.estimate, fitted.scale.mse
    groups = read_groups(table, weights, by, mean=mean)
    targets, before = read_targets(table, groups, target), groups.total(estimate)
    independent = Capability.INDEPENDENT_AREAS in fitted.spec.capabilities
    cross = 0.0 if independent else _covariance_with_others(fitted, groups)
    direction = {"lagrange": groups.weights * error + cross, "ratio": estimate, "difference": 1.0}[
        method
    ]
    if (stuck := ~np.isfinite(reach := groups.total(direction)) | (reach == 0)).any():
        raise InputError(
            f'method="{method}" cannot move a total whose estimates are exact, sum to zero or have '
            f'no finite MSE: {name_labels(pd.Series(groups.labels)[stuck])}. Use "difference".'
        )
    shares = direction / reach[groups.of_cell]
    adjustment = shares * (targets - before)[groups.of_cell]
    low, high = fitted.limits
    if method == "lagrange" and low == 0:
        adjustment = _within_range(estimate, adjustment, groups, targets, high)
    of_total = (groups.total(error, 2) + groups.total(cross))[groups.of_cell]
    reduced = error * (1 - 2 * shares * groups.weights) - 2 * shares * cross + shares**2 * of_total
    views = {"mse_added": error + adjustment**2, "mse_reduced": np.maximum(reduced, 0)}
    columns = estimate_columns(estimate + adjustment, views[f"mse_{mse}"], fit.level)
    columns |= fitted.moved_interval(columns)
    outside = table.rows((columns["estimate"] < low) | (columns["estimate"] > high)) == 1
    notes = []
    if outside.any():
        notes.append(
            f"Benchmarking leaves {name_rows(table.keys, outside)} outside the valid range."
        )
    relative = (targets - before) / np.where(before == 0, np.nan, np.abs(before))
    if (np.abs(relative) > _SUSPICIOUS_DISCREPANCY).any():
        notes.append(
            f"A target differs from the weighted estimates by {np.nanmax(np.abs(relative)):.0%}."
            + " If it is a mean or a rate and the weights are counts, use mean=True." * (not mean)
        )
    for note in notes:
        warn(note)
    totals = {"target": targets, "unadjusted": before, "discrepancy": targets - before}
    return Benchmarked(
        table.frame(columns | {"unadjusted": estimate, "adjustment": adjustment} | views),
        groups.frame(totals | {"relative_discrepancy": relative}),
        tuple(notes),
        (fit, adjustment),
    )


@compiled(static=0, once=True)
def _cross_terms(engine: Engine, theta: Array, target: Target, weights: Array) -> Array:
    """Half the slope of a total's variance in a weight is that cell's covariance with the total."""

    def between(weights: Array) -> Array:
        totals = target._replace(weights=weights[:, None] * jnp.eye(weights.shape[1])[None])
        together, apart = (
            engine.known_error(theta, it) + engine.coefficient_error(theta, it)
            for it in (totals, CELLS)
        )
        return together.sum() - (weights**2 * apart).sum()

    return jax.grad(between)(weights) / 2


def _covariance_with_others(fitted: Fitted, groups: Groups) -> np.ndarray:
    """Of each estimate's error with the weighted errors of the rest of its total, in g1 + g2."""
    spec, slopes = fitted.spec, fitted.scale.slopes
    target = spec.padded_target(Target(None, groups.of_cell, np.arange(len(groups.keys))))
    found = _cross_terms(fitted.engine, fitted.theta, target, spec.padded(groups.weights * slopes))
    return slopes * spec.trimmed(found)


def _within_range(
    estimate: np.ndarray, linear: np.ndarray, groups: Groups, targets: np.ndarray, top: float
) -> np.ndarray:
    """A total whose adjustments would leave the range gets them on the logit or log scale."""
    leaves = (estimate + linear < 0) | (estimate + linear > top)
    curved = np.bincount(groups.of_cell.ravel(), leaves.ravel(), len(targets)) > 0
    if not curved.any():
        return linear
    rest = 1 - estimate / top
    steps = np.divide(linear, estimate * rest, out=0 * linear, where=estimate * rest > 0)

    def moved(lengths: np.ndarray) -> np.ndarray:
        odds = estimate * np.exp(np.clip(lengths[groups.of_cell] * steps, -300, 300))
        return odds / (rest + odds / top)

    direction = np.sign(targets - groups.total(estimate))
    short, long = np.zeros(len(targets)), np.full(len(targets), _LONGEST_STEP)
    for _ in range(_BISECTIONS):
        middle = (short + long) / 2
        beyond = direction * (groups.total(moved(middle)) - targets) > 0
        short, long = np.where(beyond, short, middle), np.where(beyond, middle, long)
    reached = curved & (long < _LONGEST_STEP)
    return np.where(reached[groups.of_cell], moved(long) - estimate, linear)

"""Does the model fit? QQ plots and posterior predictive checks."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from jaxsae._analyses.diagnostics import describe_rows
from jaxsae._analyses.unit_checks import unit_residuals
from jaxsae._errors import InputError
from jaxsae._results.bayes_fits import BayesFit
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._results.fitted import Fitted
from jaxsae._results.posterior_fit import PosteriorFitted
from jaxsae._results.predictive import Check
from jaxsae._tables import name_labels, require_choice
from jaxsae.plots import _canvas as canvas
from jaxsae.plots._canvas import ACCENT, DIRECT, GUIDE, MODEL, axes, literal

STATISTICS = {
    "T1": "chi-squared distance",
    "T2": "maximum",
    "T3": "minimum",
    "T4": "mean",
    "T5": "variance",
    "T6": "asymmetry",
}


def _standardised(fit: Fitted, of: str) -> tuple[np.ndarray, str]:
    """The sorted values, and their label."""
    if of == "units":
        return np.sort(
            unit_residuals(fit, "plots.qq")["residual"]
        ), "Standardised residuals of the units"
    found = describe_rows(fit, np.zeros(fit.table.direct.shape))[0]
    values = (found.residual if of == "residuals" else found.effect)[found.free.astype(bool)]
    if not values.any():
        raise InputError(f"The {of} are all zero, as when a variance is estimated at zero.")
    # An effect whose variance is estimated at zero is exactly zero, and no normal value.
    drawn = (values != 0) | (of == "residuals")
    return np.sort(values[drawn]), canvas.counted(f"Standardised {of}", drawn)


def qq(fit: Fit, *, of: str = "residuals", ax: Axes | None = None) -> Axes:
    """Standardised residuals or effects, as in `diagnose`, against normal quantiles.

    The band holds 95% of each order statistic of independent standard normal values.

    Args:
        fit: A fitted model.
        of: "residuals" or "effects". In the Fay-Herriot model the two are the same. A
            `NestedError` also has "units".
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If the model has no such residuals.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> ax = jaxsae.plots.qq(fit)
    """
    from scipy.special import betaincinv, ndtri

    fitted = fitted_of(fit, "plots.qq")
    require_choice("of", of, ("residuals", "effects", "units"))
    fitted.require_plug_in("plots.qq")
    (values, name), ax = _standardised(fitted, of), axes(ax)
    ranks = np.arange(1, len(values) + 1)
    lower, middle, upper = ndtri(betaincinv(ranks, ranks[::-1], [[0.025], [0.5], [0.975]]))
    style = canvas.marks(len(values), alpha=0.9)
    band = {"alpha": 0.2, "linewidth": 0, "rasterized": style["rasterized"]}
    ax.fill_between(middle, lower, upper, color=DIRECT, label="95% pointwise band", **band)
    ax.plot(middle, values, color=MODEL, **style)
    ax.plot(middle[[0, -1]], middle[[0, -1]], **GUIDE)
    ax.set(xlabel="Normal quantile", ylabel=name)
    canvas.legend(ax)
    return ax


def posterior_behind(fit: Fit, plot: str) -> PosteriorFitted:
    canvas.require(fit, BayesFit, plot, 'a fit by "hb" or "nuts"')
    return cast(PosteriorFitted, fitted_of(fit, plot))


def draw_check(check: Check, statistic: str, *, ax: Axes | None) -> Axes:
    ax = axes(ax)
    observed, replicated = (table[statistic].to_numpy() for table in check[1:])
    name = f"{statistic}, the {STATISTICS[statistic]}"
    p_value = f"p = {np.mean(replicated >= observed):.3f}"
    if np.ptp(observed) <= 1e-9 * np.ptp(replicated):
        ax.hist(replicated, bins=40, color=MODEL, alpha=0.6, label="Replicated")
        ax.axvline(observed[0], color=ACCENT, label=f"Observed, {p_value}")
        ax.set(xlabel=f"{name}, of {literal(check.name, 24)}", ylabel="Draws")
    else:
        ax.plot(observed, replicated, color=MODEL, **canvas.marks(len(observed)))
        ends = [min(observed.min(), replicated.min()), max(observed.max(), replicated.max())]
        ax.plot(ends, ends, label=f"Equal; share above: {p_value}", **GUIDE)
        ax.set(xlabel=f"Observed {name}, of {literal(check.name, 24)}", ylabel="Replicated")
    canvas.legend(ax)
    return ax


def predictive_check(
    fit: Fit,
    statistic: str = "T1",
    *,
    outcome: Any = None,
    contrast: Mapping[Any, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A statistic of the data against its posterior predictive distribution, with the p-value.

    Args:
        fit: A fit by "hb" or "nuts".
        statistic: "T1" to "T6", as in `fit.predictive_checks`.
        outcome: Which outcome to check; by default the first.
        contrast: Weights as for `fit.contrast`, to check that instead.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If the fit is not Bayesian.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit("hb")
        >>> ax = jaxsae.plots.predictive_check(fit, "T2")
    """
    posterior = posterior_behind(fit, "predictive_check")
    require_choice("statistic", statistic, STATISTICS)
    checks = posterior.checks(contrast)
    if not (chosen := [check for check in checks if outcome is None or check.name == outcome]):
        names = name_labels(check.name for check in checks)
        raise InputError(f"There is no outcome {outcome!r} to check, only {names}.")
    return draw_check(chosen[0], statistic, ax=ax)

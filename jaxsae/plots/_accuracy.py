"""A simulation study's bias and coverage, with a line for each scenario, method and estimator."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxsae._analyses.simulation.study import Study
from jaxsae._errors import InputError
from jaxsae._tables import require_choice
from jaxsae.plots import _canvas as canvas
from jaxsae.plots._canvas import DIRECT, GUIDE, MODEL, axes

_GOLDEN = 0.618034  # multiples of it spread points evenly, with no random numbers


def _groups(table: pd.DataFrame, *, also: str | None = None) -> dict[str, pd.DataFrame]:
    """By scenario, method and one more column, under names for the axis."""
    scenario = list(table.columns[: list(table.columns).index("method")])
    found = {}
    for key, rows in table.groupby([*scenario, "method", *filter(None, [also])], sort=False):
        values = [f"{name}={value}" for name, value in zip(scenario, key, strict=False)]
        found[", ".join([*values, *map(str, key[len(scenario) :])])] = rows
    return found


def _draw_rows(groups: dict[str, pd.DataFrame], figure: str, ax: Axes | None) -> Axes:
    ax = axes(ax, named_rows=len(groups))
    for place, rows in enumerate(groups.values()):
        heights = place + 0.5 * (np.arange(len(rows)) * _GOLDEN % 1 - 0.5)
        style = canvas.marks(len(rows) * len(groups), color=DIRECT, alpha=0.45)
        ax.plot(rows[figure], heights, label=None if place else "Each row", **style)
    canvas.name_rows(ax, list(groups), width=70)
    return ax


def _draw_means(ax: Axes, values: Any, errors: Any, label: str) -> None:
    label = f"{label} ± 2 Monte Carlo SE"
    margins = 2 * np.asarray(errors)
    ax.errorbar(values, range(len(values)), xerr=margins, fmt="D", color=MODEL, label=label)


def _draw_figure(study: Study, table: pd.DataFrame, by: str, figure: str, ax: Axes | None) -> Axes:
    if table.empty:
        raise InputError(f"This study has no {by}s. Ask simulate for some with mse= or intervals=.")
    groups = _groups(table, also=by)
    ax = _draw_rows(groups, figure, ax)
    overall = _groups(study.overall[study.overall["figure"] == figure], also="estimator")
    means = pd.concat([overall[name].iloc[:1] for name in groups])
    _draw_means(ax, means["value"], means["mc_se"], "Overall")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return ax


def _draw_parameters(study: Study, ax: Axes | None) -> Axes:
    if study.parameters["truth"].isna().all():
        raise InputError("The fitted parameters have no true values in this study, so no bias.")
    groups = _groups(study.parameters, also="parameter")
    rows, ax = pd.concat([it.iloc[:1] for it in groups.values()]), axes(ax, named_rows=len(groups))
    _draw_means(ax, rows["bias"], rows["mc_se"], "Bias")
    canvas.name_rows(ax, list(groups), width=70)
    return ax


def bias(study: Study, *, of: str = "mse", ax: Axes | None = None) -> Axes:
    """The bias that a study found, for each scenario and method.

    Args:
        study: The result of `jaxsae.simulate`.
        of: "mse" for the relative bias of each estimator of MSE, "estimates" for the bias of each
            row's estimate, or "parameters" for that of the variance parameters.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If that is not a study.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> study = jaxsae.simulate(model, parameters={"sigma2_v": 0.05})
        >>> ax = jaxsae.plots.bias(study)
    """
    canvas.require(study, Study, "bias", "the result of jaxsae.simulate")
    require_choice("of", of, ("mse", "estimates", "parameters"))
    if of == "mse":
        ax = _draw_figure(study, study.mse, "estimator", "relative_bias", ax)
    elif of == "estimates":
        ax = _draw_rows(_groups(study.areas), "bias", ax)
    else:
        ax = _draw_parameters(study, ax)
    ax.axvline(0, **GUIDE)
    ax.set_xlabel("Relative bias of the estimated MSE" if of == "mse" else f"Bias of the {of}")
    ax.locator_params(axis="x", nbins=6)
    canvas.legend(ax)
    return ax


def coverage(study: Study, *, ax: Axes | None = None) -> Axes:
    """How often each kind of interval held the truth, by row and overall.

    Args:
        study: The result of `jaxsae.simulate`.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If that is not a study.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> study = jaxsae.simulate(model, parameters={"sigma2_v": 0.05})
        >>> ax = jaxsae.plots.coverage(study)
    """
    canvas.require(study, Study, "coverage", "the result of jaxsae.simulate")
    ax = _draw_figure(study, study.intervals, "interval", "coverage", ax)
    ax.axvline(study.level, label=f"Nominal, {100 * study.level:g}%", **GUIDE)
    ax.set_xlabel("Coverage")
    ax.locator_params(axis="x", nbins=6)
    canvas.legend(ax)
    return ax

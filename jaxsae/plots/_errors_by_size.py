"""Estimated sampling errors beside the function that replaces them."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsae._errors import InputError
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._survey.smoothing import as_table
from jaxsae.plots import _canvas as canvas
from jaxsae.plots._canvas import ACCENT, DIRECT, MODEL


def smoothing(result: Any, *, ax: Axes | None = None) -> Axes:
    """The given and the smoothed standard errors by sample size, with those that were filled.

    Args:
        result: The table of `smooth_variances`, or a fit with `variances="smoothed"`.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If no variances were smoothed.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> columns = {"estimate": "direct_est", "se": "std_error", "sample_size": "samp_size"}
        >>> ax = jaxsae.plots.smoothing(jaxsae.smooth_variances(milk, **columns))
    """
    if isinstance(result, Fit) and (table := fitted_of(result, "plots.smoothing").table).smoothed:
        result = as_table(table.smoothed, table.index)
    needed = {"sample_size", "direct_se", "used", "se"}
    if not isinstance(result, pd.DataFrame) or not needed <= set(result.columns):
        raise InputError(
            "plots.smoothing needs the table of smooth_variances, or a fit with "
            'variances="smoothed".'
        )
    rows, ax = result[result["se"] > 0], canvas.axes(ax)
    used, style = rows["used"].to_numpy(bool), canvas.marks(len(rows))
    clouds = [
        (used, "direct_se", DIRECT, "Given"),
        (used, "se", MODEL, "Smoothed"),
        (~used, "se", ACCENT, f"Filled: {np.sum(~used):,} zero, tiny or missing"),
    ]
    for own, column, colour, label in clouds:
        if own.any():
            ax.plot(rows["sample_size"][own], rows[column][own], color=colour, label=label, **style)
    ax.set(xscale="log", yscale="log", xlabel="Sample size", ylabel="Standard error")
    canvas.legend(ax)
    return ax

"""Each row's posterior predictive distribution (van den Brakel and Boonstra, 2018, 4.1 to 4.3)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from jaxsae._errors import InputError
from jaxsae._results.fits import Fit
from jaxsae._results.posterior_fit import PosteriorFitted
from jaxsae._results.sampling_models import sampling_model
from jaxsae._tables import Subject, name_labels
from jaxsae.core._targets import combine
from jaxsae.plots import _canvas as canvas
from jaxsae.plots._canvas import ACCENT, MODEL, literal
from jaxsae.plots._checks import posterior_behind
from jaxsae.plots._rows import ranked

# Pale, so that the marks show on top of them.
_REPLICATES, _UNSAMPLED = "#B8B8B8", "#8CD3C0"


def _quantiles(fit: PosteriorFitted, subject: Subject) -> np.ndarray:
    """(m, c, 5): the whiskers' ends, the quartiles and the median, on the data's scale."""
    cells, seed, tail = fit.exact_draws[1], fit.options.seed, (1 - fit.options.level) / 2
    unsampled = subject.target.touches(np.isnan(fit.table.direct))

    def of_area(area: int, replicate: np.ndarray) -> np.ndarray:
        both = (
            combine(fit.scale.inverse(it), subject.weights) for it in (cells[:, area], replicate)
        )
        draws = np.where(unsampled[area], *both)
        return np.quantile(draws, [tail, 0.25, 0.5, 0.75, 1 - tail], axis=0).T

    replicates = sampling_model(fit.spec).replicates(fit.mean_draws, seed)
    return np.stack([of_area(*it) for it in enumerate(replicates)])


def _of_outcome(fit: PosteriorFitted, subject: Subject, outcome: Any) -> tuple[np.ndarray, str]:
    """Which of the subject's rows to draw, and what they estimate."""
    table, keys = fit.table, subject.keys
    if table.outcomes is None or table.outcome not in keys:
        if outcome is not None:
            raise InputError(
                "outcome= needs a model with several outcomes, and no contrast that combines them."
            )
        return np.ones(len(keys), bool), literal(table.response)
    outcome = table.outcomes[0] if outcome is None else outcome
    if not pd.api.types.is_hashable(outcome) or outcome not in table.outcomes:
        raise InputError(f"There is no outcome {outcome!r}, only {name_labels(table.outcomes)}.")
    name = f"{literal(table.response, 24)}: {literal(outcome, 24)}"
    return (keys[table.outcome] == outcome).to_numpy(), name


def _draw_boxes(ax: Axes, rows: pd.DataFrame, total: int, colour: str, label: str) -> None:
    """As three collections: `Axes.bxp` makes six artists a box, too slow for thousands."""
    places, (low, first, median, third, high) = rows.index.to_numpy(), rows.to_numpy().T
    half = 0.36 if total <= canvas.MAX_NAMED_ROWS else 0.5
    shared: dict[str, Any] = {"rasterized": canvas.marks(total)["rasterized"], "zorder": 1}
    width = float(np.clip(60 / total, 0.15, 0.9))
    ax.hlines(places, low, high, color=colour, linewidth=1.5 * width, **shared)
    corners = [(first, -half), (third, -half), (third, half), (first, half)]
    boxes = np.stack([np.column_stack([x, places + shift]) for x, shift in corners], axis=1)
    ax.add_collection(PolyCollection(list(boxes), color=colour, linewidth=0, label=label, **shared))
    ax.vlines(median, places - half, places + half, color="#333333", linewidth=width, **shared)


def predictive_boxes(
    fit: Fit,
    *,
    outcome: Any = None,
    contrast: Mapping[Any, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A boxplot of each row's replicated direct estimates, with the real one and the model's.

    Boxes span the quartiles, and whiskers the fit's level. A row without a direct estimate has no
    sampling error to add, so its box, in another colour, is the posterior of its true value.

    Args:
        fit: A fit by "hb" or "nuts".
        outcome: Which outcome to draw; by default the first.
        contrast: Weights as for `fit.contrast`, to draw that instead, such as a discontinuity.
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
        >>> ax = jaxsae.plots.predictive_boxes(fit)
    """
    posterior = posterior_behind(fit, "predictive_boxes")
    subject = posterior.subject(contrast)
    chosen, name = _of_outcome(posterior, subject, outcome)
    table = subject.frame({"estimate": posterior.published(subject.target)["estimate"]})

    table = pd.concat(
        [table.reset_index(drop=True), pd.DataFrame(subject.rows(_quantiles(posterior, subject)))],
        axis=1,
    )[chosen]
    if table["estimate"].isna().all():
        raise InputError("plots.predictive_boxes has nothing to draw: no area has all those rows.")
    rows, ax = ranked(table, ax)
    sampled, spans = rows["direct"].notna(), f"50% and {100 * fit.level:g}%"
    kinds = [
        (sampled, _REPLICATES, f"Replicates, {spans}"),
        (~sampled, _UNSAMPLED, "Unsampled: the true value"),
    ]
    for own, colour, label in kinds:
        if own.any():
            _draw_boxes(ax, rows[own].iloc[:, -5:], len(rows), colour, label)
    style = canvas.marks(len(rows))
    ax.plot(rows["direct"], rows.index, color=ACCENT, label="Direct", **style)
    style["marker"] = "^"
    ax.plot(rows["estimate"], rows.index, color=MODEL, label="Model", **style)
    ax.set_xlabel(name if contrast is None else f"Contrast of {name}")
    canvas.legend(ax)
    return ax

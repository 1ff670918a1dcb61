"""The path of a step-forward selection."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxsae._analyses.selection.selection import Selection
from jaxsae.plots import _canvas as canvas
from jaxsae.plots._canvas import DIRECT, MODEL, PALETTE, axes, literal

_MARKERS = "os^Dv"


def _draw_one(ax: Axes, path: pd.DataFrame, trials: pd.DataFrame) -> None:
    others = trials[~trials["selected"]].dropna(subset="value")
    ax.plot(path["value"], path["step"], "o-", color=MODEL, label="Accepted", zorder=3)
    if len(others):
        style = canvas.marks(len(others), color=DIRECT, label="Other candidates")
        ax.plot(others["value"], others["step"], **style)
    if "se" in path:
        ax.errorbar(path["value"], path["step"], xerr=path["se"], fmt="none", color=MODEL)
    names = ["Starting formula", *(f"+ {term}" for term in path["term"].iloc[1:])]
    canvas.name_rows(ax, names + ["Not accepted"] * bool((others["step"] >= len(path)).any()))


def _draw_several(ax: Axes, path: pd.DataFrame, labels: list[str]) -> None:
    for place, (key, steps) in enumerate(path.groupby(labels, sort=False)):
        terms = " + ".join(steps["term"].iloc[1:]) or "no term"
        label = f"Search {literal(canvas.joined([key])[0])}: {literal(terms, 60)}"
        marker = _MARKERS[place // len(PALETTE) % len(_MARKERS)]
        colour = PALETTE[place % len(PALETTE)]
        ax.plot(steps["value"], steps["step"], marker=marker, color=colour, label=label)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(ylabel="Step", ylim=(path["step"].max() + 0.5, -0.5))


def selection_path(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """The criterion at each step, with the candidates that lost; or a line for each search.

    Args:
        selection: The result of `jaxsae.select`.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If that is not a selection.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> options = {"area": "small_area", "se": "std_error", "candidates": ["C(major_area)"]}
        >>> selection = jaxsae.select("direct_est ~ 1", milk, **options)
        >>> ax = jaxsae.plots.selection_path(selection)
    """
    canvas.require(selection, Selection, "selection_path", "the result of jaxsae.select")
    path = selection.path
    if (searches := (path["step"] == 0).sum()) > 1:
        ax = axes(ax, named_rows=canvas.PLOT_ROWS + searches)
        _draw_several(ax, path, list(path.columns[: list(path.columns).index("step")]))
    else:
        ax = axes(ax, named_rows=len(path) + 1)
        _draw_one(ax, path, selection.trials)
    ax.set_xlabel(f"Criterion: {selection.criterion} (lower is better)")
    canvas.legend(ax)
    return ax

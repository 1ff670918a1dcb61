"""Plots of a table of estimates."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsae._analyses.redesign.levels import Discontinuity, basis_of
from jaxsae._errors import InputError, JaxsaeWarning
from jaxsae._results.figures import critical_value
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._tables import AreaTable, name_labels, require_choice
from jaxsae._tables.times import read_clock
from jaxsae.plots import _canvas as canvas
from jaxsae.plots._canvas import ACCENT, DIRECT, GUIDE, MODEL, PALETTE, axes, counted, literal

_COLUMNS = {"direct", "direct_se", "estimate", "se", "lower", "upper"}
_WIDE_RANGE = 30
_MAX_TIME_LABELS = 8


def _table_of(result: Any, plot: str) -> pd.DataFrame:
    table = result if isinstance(result, pd.DataFrame) else getattr(result, "estimates", None)
    if not isinstance(table, pd.DataFrame) or not set(table.columns) >= _COLUMNS:
        raise InputError(
            f"plots.{plot} needs a fit, or a result or table with the columns of fit.estimates; "
            f"this {type(result).__name__} lacks them."
        )
    if table["estimate"].isna().all():
        raise InputError(f"plots.{plot} got a table with no estimates.")
    return table


def against_direct(result: Any, *, ax: Axes | None = None) -> Axes:
    """Model estimates against direct ones. Shrinkage tilts the cloud away from the diagonal.

    Args:
        result: A fit, bootstrap, discontinuity or selection, or a table like `fit.estimates`.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If the result has no table of estimates.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> ax = jaxsae.plots.against_direct(fit)
    """
    table, ax = _table_of(result, "against_direct"), axes(ax)
    both = table[["direct", "estimate"]].notna().all(axis=1)
    points = table.loc[both, ["direct", "estimate"]].to_numpy().T
    ax.plot(*points, color=MODEL, **canvas.marks(both.sum()))
    if both.any():
        ends = [points.min(), points.max()]
        ax.plot(ends, ends, label="Equal", **GUIDE)
    ax.set(xlabel=counted("Direct estimate", both), ylabel="Model estimate")
    canvas.legend(ax)
    return ax


def _sizes(result: Any, table: pd.DataFrame, size: Any) -> tuple[np.ndarray, str]:
    if size is None:
        return table["direct_se"].to_numpy(), "Standard error of the direct estimate"
    if not isinstance(result, Fit | Discontinuity):
        raise InputError("size= needs a fit or a discontinuity, whose table holds the sizes.")
    source = (fitted_of(result, "size=") if isinstance(result, Fit) else basis_of(result)).table
    values = source.rows(source.cell_values(size, "size=", least=0))
    return values, literal(size) if isinstance(size, str) else "Sample size"


def _spans_decades(values: np.ndarray) -> bool:
    positive = values[np.isfinite(values) & (values > 0)]
    return len(positive) > 0 and bool(positive.max() > _WIDE_RANGE * positive.min())


def _scale(values: np.ndarray) -> dict[str, Any]:
    """Logarithmic for a wide range, with a linear stretch to zero if any value lies there."""
    if not _spans_decades(values):
        return {"value": "linear"}
    if (values == 0).any():
        return {"value": "symlog", "linthresh": 10 ** np.floor(np.log10(values[values > 0].min()))}
    return {"value": "log"}


def precision(
    result: Any, *, size: Any = None, measure: str = "cv", ax: Axes | None = None
) -> Axes:
    """The CV or standard error of the direct and the model estimates, by sample size.

    Args:
        result: As for `against_direct`; with `size`, a fit or a discontinuity.
        size: The column of sample sizes in the model's table, or a dict by area. Without it the
            rows are placed by their direct standard error.
        measure: "cv" or "se".
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If the result has no table of estimates.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> ax = jaxsae.plots.precision(fit, size="samp_size")
    """
    table = _table_of(result, "precision")
    require_choice("measure", measure, ("cv", "se"))
    (sizes, name), ax = _sizes(result, table, size), axes(ax)
    clouds = [("Direct", "direct", "direct_se", DIRECT), ("Model", "estimate", "se", MODEL)]
    for label, level, se, colour in clouds:
        values = (table[se] / table[level].abs() if measure == "cv" else table[se]).to_numpy()
        drawn = np.isfinite(sizes) & np.isfinite(values)
        style = canvas.marks(len(table), color=colour, label=counted(label, drawn))
        ax.plot(sizes[drawn], values[drawn], **style)
    ax.set_xscale(**_scale(sizes))
    heights = np.concatenate([np.asarray(line.get_ydata()) for line in ax.lines[-2:]])
    if len(heights) and heights.max() > _WIDE_RANGE * np.median(heights):
        ax.set_yscale(**_scale(heights))
    if ax.get_yscale() != "log":
        ax.set_ylim(bottom=0)
    if measure == "cv":
        ax.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
    ax.set(xlabel=name, ylabel="Coefficient of variation" if measure == "cv" else "Standard error")
    canvas.legend(ax)
    return ax


def ranked(table: pd.DataFrame, ax: Axes | None) -> tuple[pd.DataFrame, Axes]:
    """The rows from the highest estimate down, and axes that name or rank them."""
    drawn = table["estimate"].notna()
    rows = table[drawn].sort_values("estimate", ascending=False, kind="stable")
    keys = rows.iloc[:, : list(rows.columns).index("direct")]
    if len(rows) > canvas.MAX_NAMED_ROWS or keys.empty:
        ax = axes(ax)
        ax.set(ylabel=counted("Rank", drawn), ylim=(1.02 * len(rows) + 1, -0.02 * len(rows)))
        return rows.set_axis(range(1, len(rows) + 1)), ax
    ax = axes(ax, named_rows=len(rows))
    canvas.name_rows(ax, canvas.joined(keys.itertuples(index=False)))
    ax.set_ylabel(counted(literal(", ".join(map(str, keys))), drawn))
    return rows.reset_index(drop=True), ax


def _intervals(ax: Axes, rows: pd.DataFrame, total: int, colour: str, label: str) -> None:
    style = canvas.marks(total, alpha=1)
    width = float(np.clip(150 / total, 0.3, 1.8))
    alpha = float(np.clip(300 / total, 0.1, 0.55))
    lines = {"linewidth": width, "alpha": alpha, "rasterized": style["rasterized"]}
    ax.hlines(rows.index, rows["lower"], rows["upper"], color=colour, **lines)
    ax.plot(rows["estimate"], rows.index, color=colour, label=label, **style)


def estimates(result: Any, *, ax: Axes | None = None) -> Axes:
    """Estimates with their intervals, in order, beside the direct ones. Up to 60 rows are named.

    Args:
        result: As for `against_direct`. Pass some rows of `fit.estimates` to see only those.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If the result has no table of estimates.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> ax = jaxsae.plots.estimates(fit)
    """
    rows, ax = ranked(_table_of(result, "estimates"), ax)
    ax.plot(rows["direct"], rows.index, color=DIRECT, label="Direct", **canvas.marks(len(rows)))
    _intervals(ax, rows, len(rows), MODEL, "Model, with its interval")
    ax.set_xlabel("Estimate")
    canvas.legend(ax)
    return ax


def discontinuities(result: Discontinuity, *, ax: Axes | None = None) -> Axes:
    """Discontinuities with their intervals, in order. Those that exclude zero stand out.

    Args:
        result: The result of `jaxsae.discontinuity`.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If that is another kind of result.

    Examples:
        >>> import jaxsae
        >>> respondents, districts = jaxsae.datasets.parallel_run()
        >>> design = {"area": "district", "stratum_size": "stratum_size"}
        >>> samples = [
        ...     jaxsae.direct(rows, {survey: "unsafe"}, **design)
        ...     for survey, rows in respondents.groupby("survey")
        ... ]
        >>> options = {"area": "district", "regular": "regular", "samples": samples}
        >>> result = jaxsae.discontinuity("alternative ~ regular", districts, **options)
        >>> ax = jaxsae.plots.discontinuities(result)
    """
    canvas.require(result, Discontinuity, "discontinuities", "the result of jaxsae.discontinuity")
    rows, ax = ranked(result.estimates, ax)
    clear = (rows["lower"] > 0) | (rows["upper"] < 0)
    for chosen, colour, verb in [(~clear, MODEL, "includes"), (clear, ACCENT, "excludes")]:
        label = f"{100 * result.fit.level:g}% interval {verb} 0 ({chosen.sum():,})"
        _intervals(ax, rows[chosen], len(rows), colour, label)
    ax.axvline(0, **GUIDE)
    ax.set_xlabel("Discontinuity: regular minus alternative")
    canvas.legend(ax)
    return ax


def _draw_series(ax: Axes, rows: pd.DataFrame, level: float, colour: str, name: str) -> None:
    margins = critical_value(level) * rows["direct_se"]
    ax.fill_between(rows.index, rows["lower"], rows["upper"], color=colour, alpha=0.2, linewidth=0)
    ax.plot(rows.index, rows["estimate"], ".-", color=colour, label=f"Model{name}")
    style: dict[str, Any] = {"color": colour if name else DIRECT, "markerfacecolor": "white"}
    style |= {"markersize": 4, "linewidth": 0.7, "label": f"Direct{name}"}
    ax.errorbar(rows.index, rows["direct"], margins, fmt="o", **style)


def _periods(table: AreaTable) -> tuple[pd.Index, np.ndarray]:
    """In order, with their places. A period whose rows were all excluded is not in the model."""
    assert table.times is not None
    labels = pd.Index(table.keys[table.time].unique())
    try:
        with warnings.catch_warnings(action="ignore", category=JaxsaeWarning):
            clock = read_clock(labels, str(table.time))
    except InputError:  # an excluded row has a label such as "Total", which has no place
        return table.times, table.time_values
    return labels[clock.order], clock.values


def series(fit: Fit, area: Any, *, ax: Axes | None = None) -> Axes:
    """One area's direct and model estimates over time, with their intervals, for each outcome.

    Args:
        fit: The fit of a model with `time=`.
        area: The area's label.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If the model has no time, or no such area.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsae
        >>> rng = np.random.default_rng(0)  # synthetic data
        >>> area, year = np.divmod(np.arange(120), 4)
        >>> y = rng.normal(size=(30, 4)).cumsum(1).ravel() + rng.normal(size=120)
        >>> table = pd.DataFrame({"area": area, "year": year, "y": y, "se": 1.0})
        >>> fit = jaxsae.Dynamic("y ~ 1", table, area="area", time="year", se="se").fit()
        >>> ax = jaxsae.plots.series(fit, 0)
    """
    table = fitted_of(fit, "plots.series").table
    if table.times is None:
        raise InputError("plots.series needs a model with time=, such as RaoYu or Dynamic.")
    if not pd.api.types.is_hashable(area) or area not in table.areas:
        raise InputError(f"There is no area {area!r}. The areas are {name_labels(table.areas)}.")
    keys, ax = table.keys, axes(ax)
    labels, values = _periods(table)
    periods = labels.get_indexer(pd.Index(keys[table.time]))
    rows = fit.estimates.set_axis(values[periods])
    own = (keys[table.area] == area).to_numpy() & (periods >= 0)
    for place, outcome in enumerate([None] if table.outcomes is None else table.outcomes):
        chosen = own if outcome is None else own & (keys[table.outcome] == outcome).to_numpy()
        name = "" if outcome is None else f", {literal(outcome)}"
        _draw_series(ax, rows[chosen].sort_index(), fit.level, PALETTE[place % len(PALETTE)], name)
    every = -(-len(labels) // _MAX_TIME_LABELS)
    ax.set_xticks(values[::every], map(literal, labels.astype(str)[::every]))
    ax.tick_params(axis="x", labelsize=8)
    ax.set(xlabel=literal(table.time), ylabel=f"{literal(table.response)}: {literal(area)}")
    canvas.legend(ax)
    return ax

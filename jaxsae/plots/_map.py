"""Maps of estimates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import Affine2D, ScaledTranslation

from jaxsae._errors import InputError, warn
from jaxsae._files.boundaries import as_shapes
from jaxsae._tables.messages import Floats, as_list, is_number, show
from jaxsae.plots._canvas import axes, literal
from jaxsae.plots._map_areas import Placed, place_areas
from jaxsae.plots._map_layout import Sheet, lay_out_sheet
from jaxsae.plots._map_values import MapValues, choose_values, rows_of

_TITLES = {
    "direct": "Direct estimate",
    "estimate": "Model estimate",
    "direct_se": "Standard error of the direct estimate",
    "se": "Standard error of the model estimate",
    "mse": "Mean squared error",
    "cv": "Coefficient of variation",
}
# Neither colour scale has a grey or a white, so these cannot pass for a value.
_NO_VALUE: dict[str, Any] = {"facecolor": "#b8b8b8", "edgecolor": "#333333", "hatch": "//////"}
_NO_ROW: dict[str, Any] = {"facecolor": "#f0f0f0", "edgecolor": "#c8c8c8"}
_FRAME: dict[str, Any] = {"fill": False, "edgecolor": "#999999", "linewidth": 0.5, "clip_on": False}
_GAP = 0.05  # between panels, on a sheet whose longer side is 1


def map(  # noqa: A001
    result: Any,
    shapes: Any,
    *,
    key: str | None = None,
    column: str | Sequence[str] | None = None,
    time: Any = None,
    outcome: Any = None,
    contrast: Mapping[Any, float] | None = None,
    area: str | None = None,
    diverging: bool | None = None,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    insets: bool = True,
    degrees: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Direct beside model estimates on one colour scale, or any other columns.

    The map zooms to the result's areas. Those without a value are hatched, and a warning names
    those without a shape.

    Args:
        result: A fit, another result with `estimates` by area, or a table.
        shapes: The path of a GeoJSON file or a shapefile, a GeoJSON dict or a GeoDataFrame.
        key: Their property of area codes. By default it is the one named as the area column, or
            else the one that matches the areas.
        column: What to draw, such as "cv". Several columns share one scale.
        time: The period; by default a fit's last.
        outcome: The outcome, if there are several.
        contrast: Weights, as for `fit.contrast`, to draw a change.
        area: A table's column of areas; by default the one named `key`, or else the first.
        diverging: Whether to centre the scale on zero. By default it is for changes, and for
            values of both signs.
        limits: The ends of the scale. By default outliers lie beyond them.
        cmap: A matplotlib colour map, or its name.
        insets: Whether to move far-away parts into insets.
        degrees: False if the coordinates only look like longitudes and latitudes.
        ax: The axes to draw on. They hold all the panels.

    Returns:
        The axes.

    Raises:
        InputError: If no shape matches an area, or the rows are not one for each area.

    Examples:
        >>> import pandas as pd
        >>> import jaxsae
        >>> ring = [[0, 0], [1, 0], [1, 1], [0, 0]]  # a synthetic triangle
        >>> shape = {"type": "Polygon", "coordinates": [ring]}
        >>> feature = {"type": "Feature", "properties": {"area": "a"}, "geometry": shape}
        >>> shapes = {"type": "FeatureCollection", "features": [feature]}
        >>> table = pd.DataFrame({"area": ["a"], "rate": [0.2]})
        >>> ax = jaxsae.plots.map(table, shapes, column="rate")
    """
    rows = rows_of(result, contrast, area, key)
    values, found = choose_values(rows, column, time, outcome), as_shapes(shapes)
    if degrees and not found.in_degrees:
        raise InputError(f"degrees=True, but {found.source} has projected coordinates.")
    found = found._replace(in_degrees=found.in_degrees if degrees is None else bool(degrees))
    placed = place_areas(found, key, rows.table[rows.area], rows.area)
    sheet = lay_out_sheet(found, placed.area_of_feature >= 0, insets=insets)
    ax = draw_map(sheet, placed, values, diverging=diverging, limits=limits, cmap=cmap, ax=ax)
    for note in placed.notes:
        warn(note)
    return ax


def _corners(sheet: Sheet, panels: int) -> tuple[Floats, Floats]:
    """Of each panel, and the size of them all. A very wide map has its panels in one column."""
    across = 1 if sheet.size[0] > 2.2 * sheet.size[1] else 2 if panels == 4 else min(panels, 3)
    row, column = np.divmod(np.arange(panels), across)
    corners = np.column_stack([column, row.max() - row]) * (sheet.size + np.array([1, 1.6]) * _GAP)
    return corners, corners.max(axis=0) + sheet.size


def inches_for(sheet: Sheet, panels: int) -> tuple[float, float]:
    size = _corners(sheet, panels)[1]
    width, height = size * min(11 / size[0], (5.5 if panels < 4 else 8) / size[1], 8)
    return max(width + 0.2, 6.5), height + 1.35


def draw_map(
    sheet: Sheet,
    placed: Placed,
    values: MapValues,
    *,
    diverging: bool | None = None,
    limits: Any = None,
    cmap: Any = None,
    ax: Axes | None = None,
) -> Axes:
    places = placed.area_of_feature[sheet.features]
    by_area = values.panels.reindex(placed.areas).to_numpy()
    drawn = by_area[np.unique(places[places >= 0])]
    if not np.isfinite(drawn).any():
        raise InputError("plots.map has no value to draw: every area's is missing.")
    if diverging is None:
        diverging = values.is_change or bool((drawn[:, -1] < 0).any() and (drawn[:, -1] > 0).any())
    low, high = _limits(drawn, diverging) if limits is None else _checked(limits)
    scale = ScalarMappable(Normalize(low, high), _colours(cmap, diverging))
    is_new, ax = ax is None, axes(ax)
    if is_new:
        ax.figure.set_size_inches(inches_for(sheet, by_area.shape[1]))  # type: ignore[union-attr]
    corners, size = _corners(sheet, by_area.shape[1])
    for corner, name, column in zip(corners, values.panels, by_area.T, strict=True):
        # An infinite CV lies beyond the scale; matplotlib would leave it blank.
        finite = np.nan_to_num(column, nan=np.nan, posinf=high, neginf=low)
        _draw_panel(ax, sheet, corner, finite[places], places >= 0, scale)
        top = corner[0] + sheet.size[0] / 2, corner[1] + sheet.size[1]
        title = literal(_TITLES.get(str(name), name))
        ax.annotate(
            title,
            top,
            (0, 3),
            textcoords="offset points",
            ha="center",
            va="bottom",
            annotation_clip=False,
        )
    ax.set(xlim=(0, size[0]), ylim=(0, size[1]), aspect="equal")
    ax.set_axis_off()
    _draw_key(ax, scale, values, drawn, has_others=bool((places < 0).any()))
    return ax


def _limits(values: Floats, diverging: bool) -> tuple[float, float]:
    """The range without outliers, which are at most a twentieth of the values at each end."""
    finite = values[np.isfinite(values)]
    least, lower, upper, most = np.quantile(finite, [0.05, 0.25, 0.75, 0.95], method="nearest")
    reach = 2 * (upper - lower)
    usual = finite[(finite >= min(lower - reach, least)) & (finite <= max(upper + reach, most))]
    usual = usual if np.ptp(usual) > 0 else finite
    low, high = (
        (-np.abs(usual).max(), np.abs(usual).max()) if diverging else (usual.min(), usual.max())
    )
    spread = 0 if low < high else abs(low) / 10 or 1
    return low - spread, high + spread


def _checked(limits: Any) -> tuple[float, float]:
    ends = as_list(limits)
    are_numbers = len(ends) == 2 and all(is_number(it) and np.isfinite(it) for it in ends)
    if not are_numbers or ends[0] >= ends[1]:
        raise InputError(f"limits= must be a low and a higher number, not {show(limits)}.")
    return ends[0], ends[1]


def _colours(cmap: Any, diverging: bool) -> Any:
    try:
        return colormaps.get_cmap(
            ("RdYlBu_r" if diverging else "viridis") if cmap is None else cmap
        )
    except (TypeError, ValueError):
        raise InputError(f"cmap= must be a matplotlib colour map, not {show(cmap)}.") from None


def _draw_panel(
    ax: Axes, sheet: Sheet, corner: Floats, values: Floats, in_table: Any, scale: ScalarMappable
) -> None:
    width = float(np.interp(np.log(in_table.sum()), np.log([50, 3000]), [0.4, 0.05]))
    has_value = in_table & ~np.isnan(values)
    coloured = {"array": values[has_value], "norm": scale.norm, "cmap": scale.cmap}
    layers: list[tuple[Any, dict[str, Any]]] = [
        (has_value, {**coloured, "edgecolor": "#00000070", "linewidth": width, "zorder": 1.1}),
        (in_table & ~has_value, {**_NO_VALUE, "linewidth": 0.4, "zorder": 1.2}),
        (~in_table, {**_NO_ROW, "linewidth": 0.3, "zorder": 1}),
    ]
    common: dict[str, Any] = {
        "transform": Affine2D().translate(*corner) + ax.transData,
        "rasterized": True,
    }
    for chosen, style in layers:
        if paths := [sheet.paths[it] for it in np.flatnonzero(chosen)]:
            ax.add_collection(PathCollection(paths, **common, **style), autolim=False)
    for start, size, zoom in sheet.insets:
        ax.add_patch(Rectangle(tuple(corner + start), size[0], size[1], **_FRAME))
        if abs(zoom - 1) > 0.05:
            note = f"\u00d7{zoom:.2g}"
            ax.annotate(
                note,
                tuple(corner + start),
                (1, -2),
                textcoords="offset points",
                fontsize=6,
                color="#555555",
                va="top",
                annotation_clip=False,
            )


def _draw_key(
    ax: Axes, scale: ScalarMappable, values: MapValues, drawn: Floats, *, has_others: bool
) -> None:
    """The colour bar and the legend keep their size in inches, whatever the map's shape."""
    figure = ax.figure
    below = figure.dpi_scale_trans + ScaledTranslation(0.5, 0, ax.transAxes)  # type: ignore[arg-type]
    length = min(3.6, 0.7 * ax.get_position(original=True).width * figure.bbox.width / figure.dpi)
    bar = ax.inset_axes((-length / 2, -0.32, length, 0.12), transform=below)
    low, high = scale.get_clim()
    beyond = int((drawn < low).any()) + 2 * int((drawn > high).any())
    extend = ("neither", "min", "max", "both")[beyond]
    form = PercentFormatter(1) if list(values.panels) == ["cv"] else None
    figure.colorbar(scale, cax=bar, orientation="horizontal", extend=extend, format=form)
    bar.tick_params(labelsize=8)
    bar.locator_params(axis="x", nbins=6)
    bar.set_xlabel(literal(values.caption, 70), fontsize=9)
    handles = [Patch(**_NO_ROW, label="Not in the table")] if has_others else []
    if (lacking := np.isnan(drawn).sum(axis=0)).any():
        each = [
            f"{it:,} in {literal(name)}"
            for name, it in zip(values.panels, lacking, strict=True)
            if it
        ]
        counts = ", ".join(each) if len(set(lacking)) > 1 else f"{lacking[0]:,}"
        handles.insert(0, Patch(**_NO_VALUE, linewidth=0.4, label=f"No value ({counts})"))
    if handles:
        options: dict[str, Any] = {"frameon": False, "fontsize": 8, "ncols": 2, "borderaxespad": 0}
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0, -0.74 if values.caption else -0.58),
            bbox_transform=below,
            **options,
        )

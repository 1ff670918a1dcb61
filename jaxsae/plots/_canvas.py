"""What the plots share: axes, colours, literal labels, and marks that suit their number."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator

from jaxsae._errors import InputError

T = TypeVar("T")

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MODEL, ACCENT = PALETTE[:2]
DIRECT = "#808080"
GUIDE: dict[str, Any] = {"color": "#333333", "linewidth": 0.8, "linestyle": "--"}
SIZE = 6.4, 4.2
MAX_NAMED_ROWS = 60
PLOT_ROWS = 12  # the least height of a plot, in rows of text
_ROW_HEIGHT = 0.17
_MANY_MARKS = 500


def require(result: object, kind: type[T], plot: str, wanted: str) -> T:
    if not isinstance(result, kind):
        method = getattr(result, "method", None)
        given = f"a fit by {method!r}" if isinstance(method, str) else f"a {type(result).__name__}"
        raise InputError(f"plots.{plot} needs {wanted}, not {given}.")
    return result


def height_for(rows: int) -> float:
    """Inches in which this many names fit along the vertical axis."""
    return max(SIZE[1], 1.3 + _ROW_HEIGHT * rows)


def axes(ax: Axes | None, *, named_rows: int = 0) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(SIZE[0], height_for(named_rows)), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax= must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: object, width: int = 48) -> str:
    """A user's label on one line, with no mathtext. A long one loses its middle."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(label))
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[1 - width // 2 :]}"
    return text.replace("$", r"\$")


def counted(label: str, drawn: Any) -> str:
    """Rows that cannot be drawn are counted, so that none goes missing unnoticed."""
    return label if drawn.all() else f"{label} ({drawn.sum():,} of {len(drawn):,} rows)"


def marks(count: int, **changes: Any) -> dict[str, Any]:
    """Options of `plot` for a cloud of points: the more there are, the smaller and fainter."""
    return {
        "linestyle": "none",
        "marker": "o",
        "markeredgewidth": 0,
        "markersize": float(np.interp(np.log(count + 1), np.log([50, 3000]), [5, 2.2])),
        "alpha": float(np.interp(np.log(count + 1), np.log([50, 3000]), [0.9, 0.4])),
        "rasterized": count > _MANY_MARKS,
        **changes,
    }


def name_rows(ax: Axes, names: Sequence[object], *, width: int = 48) -> None:
    """Name the positions 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), [literal(name, width) for name in names], fontsize=8)
    ax.set_ylim(len(names) - 0.4, -0.6)


def height_needed(ax: Axes) -> float:
    """For what has been drawn: its row names, or a long legend above it."""
    named = len(ax.get_yticks()) if isinstance(ax.yaxis.get_major_locator(), FixedLocator) else 0
    return height_for(max(named, PLOT_ROWS + len(ax.get_legend_handles_labels()[0])))


def joined(rows: Iterable[Iterable[object]]) -> list[str]:
    return [", ".join(map(str, row)) for row in rows]


def legend(ax: Axes) -> None:
    """Above the axes, where it hides no data."""
    if not (handles := ax.get_legend_handles_labels()[0]):
        return
    options = {"frameon": False, "fontsize": 8, "borderaxespad": 0.2, "columnspacing": 1.2}
    longest = max(len(str(handle.get_label())) for handle in handles)
    columns = max(1, 80 // (longest + 6))
    box = ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, **options)
    for handle in box.legend_handles:
        if handle is not None and hasattr(handle, "set_markersize"):
            handle.set(markersize=5, alpha=1)

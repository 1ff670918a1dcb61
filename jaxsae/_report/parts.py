"""Tables and plots in the form that the page's template takes."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure

from jaxsae._errors import InputError
from jaxsae._results.digits import as_text
from jaxsae.plots._canvas import SIZE, height_needed

MAX_ROWS = 5000
# Text stays text, so the browser supplies any script's letters. The salt makes files repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "jaxsae"}


class Table(NamedTuple):
    title: str
    frame: pd.DataFrame


class Typeset(NamedTuple):
    title: str
    header: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]
    total: int


class Picture(NamedTuple):
    """An image as a data address, or else the reason why there is none."""

    caption: str
    source: str = ""
    reason: str = ""
    is_wide: bool = False


def typeset(title: str, frame: pd.DataFrame) -> Typeset:
    shown = frame.iloc[:MAX_ROWS]
    header = [str(name) for name in shown.columns]
    indexed = "direct" not in header and not pd.api.types.is_integer_dtype(shown.index)
    columns = as_text(shown, has_keys=not indexed)
    numeric = [kind.kind in "iuf" for kind in shown.dtypes]
    if indexed:
        header, numeric = [str(shown.index.name or ""), *header], [False, *numeric]
        columns = [[str(label) for label in shown.index], *columns]
    return Typeset(title, header, numeric, list(zip(*columns, strict=True)), len(frame))


def picture(
    caption: str,
    plot: Callable[..., Any],
    *args: Any,
    inches: tuple[float, float] | None = None,
    **options: Any,
) -> Picture:
    """Without `inches`, it has the usual width and the height that its rows need."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(figsize=inches or SIZE, layout="constrained")
        try:
            ax = plot(*args, ax=figure.add_subplot(), **options)
        except InputError as error:
            return Picture(caption, reason=str(error))
        if inches is None:
            figure.set_figheight(height_needed(ax))
        image = io.BytesIO()
        figure.savefig(image, format="svg", dpi=110 if inches else 160, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return Picture(caption, source, is_wide=figure.get_figwidth() > SIZE[0])

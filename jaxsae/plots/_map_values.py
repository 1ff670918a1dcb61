"""From a result to the values that a map shows: one for each area and panel."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._analyses.publishing.verdict import fit_behind
from jaxsae._analyses.redesign.levels import Discontinuity
from jaxsae._errors import InputError
from jaxsae._files.names import index_as_columns
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._tables.columns import Columns, is_numeric
from jaxsae._tables.labels import as_labels
from jaxsae._tables.layout import read_key
from jaxsae._tables.messages import as_list, name_labels, show

_LEVELS = {"direct", "estimate", "lower", "upper"}


class MapRows(NamedTuple):
    table: pd.DataFrame
    area: Any
    keys: list[Any]  # the other columns that tell rows apart
    outcome: Any = None  # which of them is the outcome, if that is known
    latest: Mapping[Any, Any] = {}  # the time column and its last period, likewise
    subject: str = ""
    is_change: bool = False


class MapValues(NamedTuple):
    panels: pd.DataFrame  # by the area's label
    caption: str
    is_change: bool


def rows_of(result: Any, contrast: Any = None, area: Any = None, key: Any = None) -> MapRows:
    if contrast is not None and not isinstance(result, Fit):
        raise InputError(f"contrast= needs a fit, not a {type(result).__name__}.")
    given = result if hasattr(result, "columns") else getattr(result, "estimates", None)
    if not hasattr(given, "columns"):
        raise InputError(
            f"plots.map needs a fit, or a result or table with a row for each area, not a "
            f"{type(result).__name__}."
        )
    given = given if contrast is None else result.contrast(contrast)
    table = _plain(given, is_own=given is result)
    names = list(table.columns)
    keys = names[: names.index("direct")] if "direct" in names else []
    if area is None:
        area = key if given is result and isinstance(key, str) and key in names else names[0]
    read_key(Columns(table).get(area, "area="))
    rows = MapRows(table, area, [it for it in keys if it != area])
    if isinstance(result, Discontinuity):
        return rows._replace(subject="Regular minus alternative", is_change=True)
    if (fit := fit_behind(result)) is None:
        return rows
    source = fitted_of(fit, "plots.map").table
    time, outcome = (_among(keys, it) for it in (source.time, source.outcome))
    latest = {} if time is None or source.times is None else {time: source.times[-1]}
    rows = rows._replace(outcome=outcome, latest=latest, subject=source.response)
    if contrast is None:
        return rows
    terms = " ".join(f"{weight:+g} \u00d7 {label}" for label, weight in contrast.items())
    is_change = bool(np.isclose(sum(contrast.values()), 0))
    return rows._replace(subject=f"{source.response}: {terms}", is_change=is_change)


def _plain(table: Any, *, is_own: bool) -> pd.DataFrame:
    """A user's own table may have its areas in the index."""
    if not isinstance(table, pd.DataFrame):
        return Columns(table).frame()
    if table.shape[1] == 0:
        raise InputError("plots.map got a table with no columns.")
    if not is_own or "direct" in table.columns[1:]:
        return table.reset_index(drop=True)
    if not any(table.index.names) and not is_numeric(table.index) and is_numeric(table.iloc[:, 0]):
        table = table.rename_axis("index")
    return index_as_columns(pd.DataFrame(table))


def _among(keys: list[Any], name: str | None) -> Any:
    """A key that is named like a result's column has a suffix."""
    return next((it for it in keys[1:] if name is not None and it in (name, f"{name}_key")), None)


def choose_values(rows: MapRows, column: Any, time: Any, outcome: Any) -> MapValues:
    table, chosen = _one_row_an_area(rows, {"time": time, "outcome": outcome})
    names = _default_columns(rows) if column is None else as_list(column)
    if not names:
        raise InputError("column= must name at least one column.")
    columns = Columns(table)
    panels = pd.DataFrame({name: columns.get(name, "column=") for name in names})
    if words := [name for name, it in panels.items() if not is_numeric(it)]:
        raise InputError(f"A map needs numbers, which column {name_labels(words)} does not hold.")
    panels = panels.astype(float).set_axis(pd.Index(as_labels(table[rows.area]), dtype=object))
    caption = ", ".join(filter(None, [rows.subject, *chosen]))
    return MapValues(panels, caption, rows.is_change and set(names) <= _LEVELS)


def _default_columns(rows: MapRows) -> list[Any]:
    if "estimate" in rows.table:
        return [name for name in ("direct", "estimate") if name in rows.table]
    numeric = [name for name, it in rows.table.items() if is_numeric(it) and name != rows.area]
    if len(numeric) != 1:
        listed = f" from {name_labels(numeric, limit=20)}" if numeric else ""
        raise InputError(f"Choose the column of numbers to draw with column={listed}.")
    return numeric


def _one_row_an_area(rows: MapRows, wanted: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    table, picks = rows.table, dict(rows.latest)
    for option, label in wanted.items():
        if label is not None:
            known = list(rows.latest) if option == "time" else [rows.outcome]
            keys = [it for it in rows.keys if it in known or not (rows.latest or rows.outcome)]
            picks[_key_with(table, keys, option, label)] = label
    for key, label in picks.items():
        table = table[_equal(table[key], label)]
    if table.empty:
        raise InputError(f"No row has {' and '.join(map(show, picks.values()))}.")
    if (repeated := pd.Index(as_labels(table[rows.area])).duplicated()).any():
        fault = f"The table has several rows for {name_labels(table[rows.area][repeated].unique())}"
        if not (open_keys := [it for it in rows.keys if table[it].nunique() > 1]):
            raise InputError(f"{fault}. Keep one for each area, or name their column with area=.")
        option = "outcome=" if open_keys[0] == rows.outcome else "time= or outcome="
        labels = name_labels(table[open_keys[0]].unique())
        raise InputError(f"{fault}. Choose with {option} from {labels}.")
    return table, [f"{key} {label}" for key, label in picks.items()]


def _equal(column: pd.Series, label: Any) -> np.ndarray:
    text = as_labels([label])[0]
    return np.asarray((as_labels(column) == text) | (column.astype(str) == text).to_numpy())


def _key_with(table: pd.DataFrame, keys: list[Any], option: str, label: Any) -> Any:
    if not keys:
        raise InputError(f"{option}= needs a result with a row for each area and {option}.")
    for key in keys:
        if _equal(table[key], label).any():
            return key
    labels = name_labels([it for key in keys for it in table[key].unique()], limit=12)
    raise InputError(f"There is no {option} {show(label)}. Choose from {labels}.")

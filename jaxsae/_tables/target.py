"""What a table of results is about: the input's rows, or a contrast within each area."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsae._errors import InputError, warn
from jaxsae._tables.area_table import AreaTable, beside_keys
from jaxsae._tables.messages import Floats, is_number, name_labels, name_rows, show


class Target(NamedTuple):
    """(c, T) weights on an area's cells, or None for the cells; and how results become a table."""

    weights: Floats | None
    frame: Callable[[Mapping[str, ArrayLike]], pd.DataFrame]


def read_target(table: AreaTable, contrast: Mapping[Any, float] | None) -> Target:
    if contrast is None:
        return Target(None, table.frame)
    weights, kept = _read_weights(table, contrast)
    first_rows = np.sort(np.unique(table._layout.area_of_row, return_index=True)[1])
    areas = table._layout.area_of_row[first_rows]
    keys = table.keys.iloc[first_rows.repeat(len(weights)), :1].reset_index(drop=True)
    if kept is not None:
        keys[kept.name] = kept[np.tile(np.arange(len(kept)), len(areas))]
    complete = ~(~table.present @ (weights != 0).T)[areas].ravel()
    if not complete.all():
        warn(
            f"The contrast is left empty for {name_rows(keys, ~complete)}, which lack a row that "
            "it needs. Add that row with its covariates and no estimate, and it is predicted."
        )

    def frame(columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
        every = {**_direct_contrast(table, weights), **columns}
        rows = {name: np.asarray(values)[areas].ravel() for name, values in every.items()}
        return beside_keys(keys, {name: np.where(complete, rows[name], np.nan) for name in rows})

    return Target(weights, frame)


def _direct_contrast(table: AreaTable, weights: Floats) -> dict[str, Floats]:
    if table.sampling.ndim == 2:
        variances = table.sampling @ (weights**2).T
    else:
        variances = (weights @ table.sampling * weights).sum(-1)
    unsampled = np.isnan(table.direct) @ (weights != 0).T
    direct = np.nan_to_num(table.direct) @ weights.T
    columns = {"direct": direct, "direct_se": np.sqrt(np.maximum(variances, 0))}
    return {name: np.where(unsampled, np.nan, values) for name, values in columns.items()}


def _read_weights(table: AreaTable, contrast: Any) -> tuple[np.ndarray, pd.Index | None]:
    """The weights, and the labels of the axis that the contrast leaves alone, if any."""
    outcomes, times = table.outcomes, table.times
    if outcomes is None and times is None:
        raise InputError("A contrast needs a model with time= or outcome=.")
    contrast = _require_numbers(contrast)
    by_outcome, by_time = _along(outcomes, contrast), _along(times, contrast)
    if by_outcome is not None and by_time is not None:
        raise InputError(
            f"{name_labels(contrast)} could be outcomes or times. Give weights by (outcome, time)."
        )
    if by_outcome is not None:
        return np.kron(by_outcome, np.eye(len(table.time_values))), times
    if by_time is not None:
        return np.kron(np.eye(1 if outcomes is None else len(outcomes)), by_time), outcomes
    if outcomes is not None and times is not None:
        cells = pd.MultiIndex.from_product([outcomes, times])
        for labels in (cells, cells.swaplevel()):
            if (by_cell := _along(labels, contrast)) is not None:
                return by_cell[None], None
    axes = [axis for axis in (outcomes, times) if axis is not None]
    known = " or ".join(f"{show(axis.name)} ({name_labels(axis, limit=12)})" for axis in axes)
    raise InputError(
        f"The contrast names {name_labels(contrast)}, but all its keys must be values of {known}"
        f"{', or (outcome, time) pairs' if len(axes) == 2 else ''}."
    )


def _require_numbers(contrast: Any) -> dict[Any, float]:
    weights = dict(contrast) if isinstance(contrast, Mapping | pd.Series) else {}
    finite = all(is_number(weight) and math.isfinite(weight) for weight in weights.values())
    if not finite or not any(weights.values()):
        raise InputError(
            "A contrast maps outcomes or times to finite weights, not all zero, such as "
            f"{{'old': 1, 'new': -1}}; got {contrast!r}."
        )
    return weights


def _along(labels: pd.Index | None, contrast: dict[Any, float]) -> Floats | None:
    """The weights along one axis, or None unless every key is one of its labels, or its text."""
    if labels is None:
        return None
    places = {text: place for place, text in enumerate(labels.to_flat_index().astype(str))}
    places |= {label: place for place, label in enumerate(labels)}
    if not all(key in places for key in contrast):
        return None
    weights = np.zeros(len(labels))
    np.add.at(weights, [places[key] for key in contrast], list(contrast.values()))
    return weights

"""What a table of results is about: the input's rows, or a contrast within each area."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsae._errors import InputError, warn
from jaxsae._tables.area_table import AreaTable, beside_keys
from jaxsae._tables.messages import Floats, Mask, is_number, name_labels, name_rows, show
from jaxsae.core._targets import Target, combine


@dataclass(frozen=True, eq=False)
class Subject:
    """The cells of a table, as the rows of its input. Results are (m, T) arrays."""

    table: AreaTable
    weights: Floats | None = None
    kept: pd.Index | None = None

    @property
    def keys(self) -> pd.DataFrame:
        return self.table.keys

    @property
    def target(self) -> Target:
        return Target(self.weights)

    @property
    def _matrix(self) -> Floats:
        return np.eye(self.table.direct.shape[1]) if self.weights is None else self.weights

    @property
    def complete(self) -> Mask:
        """Which results have all the rows they need."""
        return ~(~self.table.present @ (self._matrix != 0).T)

    @property
    def direct_variance(self) -> Floats:
        return direct_figures(self.table, self.target)["direct_se"] ** 2

    def rows(self, array: ArrayLike) -> np.ndarray:
        """Results, with any further axes, in the order of `keys`; NaN where incomplete."""
        return self.table.rows(array)

    def frame(self, columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
        return self.table.frame(columns)


@dataclass(frozen=True, eq=False)
class Contrast(Subject):
    """(c, T) weights on each area's cells. Results are (m, c), labelled by `kept` if c > 1."""

    @cached_property
    def _first_rows(self) -> np.ndarray:
        return np.sort(np.unique(self.table.layout.area_of_row, return_index=True)[1])

    @property
    def keys(self) -> pd.DataFrame:
        rows = self._first_rows.repeat(len(self._matrix))
        keys = self.table.keys.iloc[rows, :1].reset_index(drop=True)
        if self.kept is not None:
            keys[self.kept.name] = self.kept[np.arange(len(rows)) % len(self.kept)]
        return keys

    def rows(self, array: ArrayLike) -> np.ndarray:
        values = np.array(array, dtype=float)
        values[~self.complete] = np.nan
        return np.concatenate(values[self.table.layout.area_of_row[self._first_rows]])

    def frame(self, columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
        every = {**direct_figures(self.table, self.target), **columns}
        return beside_keys(self.keys, {name: self.rows(values) for name, values in every.items()})


def read_subject(table: AreaTable, contrast: Mapping[Any, float] | None) -> Subject:
    if contrast is None:
        return Subject(table)
    subject = Contrast(table, *_read_weights(table, contrast))
    if (empty := np.isnan(subject.rows(subject.complete))).any():
        warn(
            f"The contrast is left empty for {name_rows(subject.keys, empty)}, which lack a row "
            "that it needs. Add that row with its covariates and no estimate, and it is predicted."
        )
    return subject


def direct_figures(table: AreaTable, target: Target) -> dict[str, Floats]:
    """The target's direct estimate and its error, NaN where it needs an unsampled row."""
    weights = target.weights
    if weights is None or table.sampling.ndim == 2:
        variances = combine(table.variances, None if weights is None else weights**2)
    else:
        variances = (weights @ table.sampling * weights).sum(-1)
    unsampled, errors = target.touches(np.isnan(table.direct)), target.added_up(variances)
    columns = {
        "direct": target.of(np.nan_to_num(table.direct)),
        "direct_se": np.sqrt(np.maximum(errors, 0)),
    }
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

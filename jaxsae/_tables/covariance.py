"""Sampling covariances given as a labelled matrix for each area, and their checks."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.layout import Layout
from jaxsae._tables.messages import Floats, Integers, Mask, count, name_labels, name_rows, show

TOLERANCE = 1e-8  # on the scale of correlations
_AGREEMENT = 1e-3  # relative; published standard errors are rounded


def read_covariances(given: Any, layout: Layout) -> Floats:
    """The user's matrices as (areas, cells, cells), NaN wherever they say nothing."""
    if layout.times is None and layout.outcomes is None:
        raise InputError("sampling_covariance needs time= or outcome=. Otherwise use variance=.")
    frames = _frames_by_area(given)
    matrices, cells = list(frames.values()), layout.shape[1]
    result = np.full((*layout.shape, cells), np.nan)
    known_axes: dict[Any, Integers] = {}
    for area, found in enumerate(match_labels(layout.areas, frames)):
        if found >= 0:
            name = f"sampling_covariance of area {show(layout.areas[area])}"
            result[area] = _align(matrices[found], name, layout, known_axes)
    return result


def _frames_by_area(given: Any) -> Mapping[Any, Any]:
    if isinstance(given, pd.DataFrame) and given.index.nlevels > 1:
        groups = given.groupby(level=0, sort=False, observed=True)
        return {area: frame.droplevel(0) for area, frame in groups}
    if not isinstance(given, Mapping):
        raise InputError(
            "sampling_covariance must map each area to a labelled pandas DataFrame, or be one "
            "DataFrame with the area as the first level of its index."
        )
    return given


def _align(frame: Any, name: str, layout: Layout, known_axes: dict[Any, Integers]) -> Floats:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"{name} must be a pandas DataFrame with labelled rows and columns, not a "
            f"{type(frame).__name__}."
        )
    places = []
    for axis in frame.axes:
        if (key := (tuple(axis.names), tuple(axis.tolist()))) not in known_axes:
            known_axes[key] = _locate_cells(axis, name, layout)
        places.append(known_axes[key])
    padded = np.full((len(frame) + 1, frame.shape[1] + 1), np.nan)  # an absent label is at -1
    padded[:-1, :-1] = matrix_values(frame, name)
    return np.asarray(padded[np.ix_(*places)])


def _locate_cells(axis: pd.Index, name: str, layout: Layout) -> Integers:
    """Each cell's place along one axis of a user's matrix, or -1."""
    used = [labels for labels in (layout.outcomes, layout.times) if labels is not None]
    if axis.nlevels != len(used):
        wanted = " and ".join(show(labels.name) for labels in used)
        raise InputError(f"{name} must have its rows and its columns labelled by {wanted}.")
    if not axis.is_unique:
        raise InputError(f"{name} repeats the label {name_labels(axis[axis.duplicated()])}.")
    if len(used) == 1:
        return match_labels(used[0], axis)
    outcome_level = _outcome_level(axis, name, *used)
    outcomes = match_labels(axis.get_level_values(outcome_level), used[0])
    times = match_labels(axis.get_level_values(1 - outcome_level), used[1])
    known = np.flatnonzero((outcomes >= 0) & (times >= 0))
    places = np.full(layout.shape[1], -1)
    places[outcomes[known] * layout.n_times + times[known]] = known
    return places


def _outcome_level(axis: pd.Index, name: str, outcomes: pd.Index, times: pd.Index) -> int:
    """Which of two levels holds the outcomes: by name, or else by the only order that fits."""
    for level in (0, 1):
        if axis.names[level] == outcomes.name or axis.names[1 - level] == times.name:
            return level
    values = [axis.get_level_values(level) for level in (0, 1)]
    fits = [
        np.sum((match_labels(first, outcomes) >= 0) & (match_labels(second, times) >= 0))
        for first, second in (values, values[::-1])
    ]
    if fits[0] == fits[1] > 0:
        raise InputError(
            f"In {name}, times and outcomes have the same labels. Name the two levels of its "
            f"rows and columns {show(outcomes.name)} and {show(times.name)}."
        )
    return int(fits[1] > fits[0])


def match_labels(wanted: Iterable[Any], available: Iterable[Any]) -> Integers:
    """The place of each wanted label, or -1. 2010 also matches '2010', as a CSV header has it."""
    exact = {label: place for place, label in enumerate(available)}
    spelt = {str(label): place for label, place in exact.items()}
    places = [exact.get(label, spelt.get(str(label), -1)) for label in wanted]
    return np.array(places, dtype=np.intp)


def matrix_values(frame: pd.DataFrame, name: str) -> Floats:
    """The entries of a user's matrix as floats."""
    try:
        return frame.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold only numbers, with its labels in the index.") from None


def diagonal_errors(
    matrices: Floats, given: Floats | None, observed: Mask, layout: Layout
) -> Floats:
    """Each row's standard error from the diagonal, which must agree with any `given`."""
    variances = layout.gather(np.diagonal(matrices, axis1=1, axis2=2), layout.cell_of_row >= 0)
    valid = np.isfinite(variances) & (variances >= 0)
    if (unusable := observed & ~valid).any():
        raise InputError(
            f"sampling_covariance has a missing, negative or infinite variance for "
            f"{name_rows(layout.keys, unusable)}. Each direct estimate needs a row and a column, "
            "labelled as in the table, in its area's matrix."
        )
    errors = np.sqrt(np.where(valid, variances, np.nan))
    if given is None:
        return errors
    if (differs := observed & (np.abs(errors - given) > _AGREEMENT * errors)).any():
        raise InputError(
            "The diagonal of sampling_covariance disagrees with the table's sampling errors in "
            f"{name_rows(layout.keys, differs)}. Correct one, or omit se=, variance= and moe=."
        )
    return np.where(np.isnan(given), errors, given)


def check_covariances(matrices: Floats, observed: Mask, layout: Layout) -> Floats:
    """The matrices over observed cells, zero elsewhere, if they are covariances there."""
    matrices = np.where(observed_pairs(observed), matrices, 0.0)
    unknown = ~np.isfinite(matrices).all(axis=(1, 2))
    problem = "sampling_covariance has a missing or infinite entry"
    refuse_areas(unknown, layout, problem, "Use 0 for independent estimates.")
    errors = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    scale = errors[:, :, None] * errors[:, None, :]
    # An estimate with variance zero can covary with nothing: any other entry is out of range.
    correlation = np.divide(matrices, scale, out=2.0 * (matrices != 0), where=scale > 0)
    asymmetric = (np.abs(correlation - correlation.swapaxes(1, 2)) > 1e-6).any(axis=(1, 2))
    refuse_areas(asymmetric, layout, "sampling_covariance is not symmetric", "Fill both triangles.")
    require_semidefinite(correlation, layout, "sampling_covariance")
    return (matrices + matrices.swapaxes(1, 2)) / 2


def observed_pairs(observed: Mask) -> Mask:
    """Where both cells of a pair have a direct estimate."""
    return observed[:, :, None] & observed[:, None, :]


def require_semidefinite(correlation: Floats, layout: Layout, name: str) -> None:
    """Refuse correlations that would give some combination of estimates a negative variance."""
    refuse_areas(
        np.linalg.eigvalsh(correlation)[:, 0] < -TOLERANCE,
        layout,
        f"{name} is not positive semi-definite",
        "No errors can have these correlations together: check them, or shrink them towards 0.",
    )


def refuse_areas(faulty: Mask | np.bool_, layout: Layout, problem: str, remedy: str) -> None:
    """Raise an error that names the faulty areas, if there are any."""
    if len(areas := layout.areas[np.flatnonzero(faulty)]):
        found = f"{count(len(areas), 'area')} ({name_labels(areas)})"
        raise InputError(f"{problem} in {found}. {remedy}")

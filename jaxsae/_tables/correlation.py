"""Sampling covariances built from correlations over time and between outcomes."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._tables.columns import Columns, read_numbers
from jaxsae._tables.covariance import (
    TOLERANCE,
    match_labels,
    matrix_values,
    observed_pairs,
    refuse_areas,
    require_semidefinite,
)
from jaxsae._tables.layout import Layout
from jaxsae._tables.messages import Floats, Mask, is_number, name_labels, name_rows, show
from jaxsae._tables.steps import TimeGrid


def correlate(
    variances: Floats,
    observed: Mask,
    layout: Layout,
    columns: Columns,
    by_time: Floats | None,
    between: Any,
) -> Floats:
    """R[i, (a, s), (b, t)] = se se * outcome_correlation[a, b] * sampling_correlation[|s - t|]."""
    options = {"sampling_correlation": by_time, "outcome_correlation": between}
    source = " with ".join(name for name, value in options.items() if value is not None)
    by_time = np.eye(layout.n_times) if by_time is None else by_time
    over_time = np.tile(by_time, (layout.n_outcomes, layout.n_outcomes))
    shared = np.where(over_time == 0, 0.0, over_time * _outcome_matrix(between, layout, columns))
    correlation = np.where(observed_pairs(observed), shared, 0.0)
    unknown = np.isnan(correlation).any(axis=(1, 2))
    refuse_areas(
        unknown, layout, "outcome_correlation is missing", "Use 0 for independent samples."
    )
    # Every part of a valid matrix is valid, which saves a decomposition for each area.
    if shared.ndim > 2 or np.linalg.eigvalsh(shared)[0] < -TOLERANCE:
        require_semidefinite(correlation, layout, f"The covariance given by {source}")
    errors = np.sqrt(variances)
    correlation *= errors[:, :, None] * errors[:, None, :]
    cells = np.arange(layout.shape[1])
    correlation[:, cells, cells] = variances
    return correlation


def lag_matrix(lags: Any, observed: Mask, layout: Layout, grid: TimeGrid) -> Floats | None:
    """The correlation of the sampling errors for each pair of periods."""
    if lags is None:
        return None
    if layout.times is None:
        raise InputError("sampling_correlation is a correlation over time, so it needs time=.")
    if grid.positions is None:
        raise InputError(
            f"sampling_correlation needs times on a regular grid, but {show(layout.time)} is "
            f"irregular ({name_labels(layout.times[grid.surveyed])}). Use sampling_covariance "
            "instead."
        )
    by_lag = np.concatenate([[1.0], _read_lags(lags), [0.0]])
    distance = np.abs(grid.positions[:, None] - grid.positions)
    by_time = observed.reshape(len(observed), -1, layout.n_times).sum(1, dtype=float)
    _require_pairs(by_lag, distance[by_time.T @ by_time > 0], grid)
    places = np.where(distance % 1 == 0, np.minimum(distance, len(by_lag) - 1), -1)
    return np.asarray(by_lag[places.astype(int)])


def step_of_lags(lags: Any, grid: TimeGrid) -> float | None:
    """The finer step of all rows, if the lags plainly count in it: [0, 0.35] for every second."""
    if lags is None or grid.stated or grid.positions is None or not (grid.positions % 1).any():
        return None
    parts = round(1 / np.diff(grid.positions).min())
    stated, places = np.flatnonzero(_read_lags(lags)) + 1, grid.positions * parts
    plain = len(stated) and not (stated % parts).any() and np.allclose(places, places.round())
    return grid.step / parts if plain else None


def _require_pairs(by_lag: Floats, distances: Floats, grid: TimeGrid) -> None:
    """A lag that nothing uses suggests that the user counts in another step."""
    stated = np.flatnonzero(by_lag)[1:]
    if not len(unused := np.setdiff1d(stated, distances)):
        return
    fault = (
        f"sampling_correlation gives a correlation at lag {name_labels(unused)}, but no area has "
        f"two direct estimates that many steps apart. One step is {grid.step_in_words}"
    )
    outruns = grid.step == 1 and distances.max() < unused[0]
    if unused[0] > stated[0] and (outruns or grid.stated):
        warn(f"{fault}. That part of the list is not used.")
    else:
        raise InputError(
            f"{fault}. State another with time_step=, or give 0 for a lag that does not occur."
        )


def _read_lags(lags: Any) -> Floats:
    listed = np.atleast_1d(np.asarray(lags, dtype=object))
    if not all(is_number(lag) and abs(lag) <= 1 for lag in listed):
        raise InputError(
            "sampling_correlation must list the correlations at lag 1, 2, ..., each between -1 "
            f"and 1, such as [0.35]; got {show(lags)}."
        )
    return listed.astype(float)


def _outcome_matrix(between: Any, layout: Layout, columns: Columns) -> Floats:
    """The factor for each pair of cells: (cells, cells), or by area when read from a column."""
    if between is not None and layout.outcomes is None:
        raise InputError(
            "outcome_correlation is a correlation between outcomes: it needs outcome=."
        )
    if isinstance(between, str):
        return _from_column(columns.get(between, "outcome_correlation="), layout)
    if isinstance(between, pd.DataFrame):
        matrix = _from_frame(between, layout)
    elif between is None or (is_number(between) and abs(between) <= 1):
        matrix = np.where(np.eye(layout.n_outcomes, dtype=bool), 1.0, float(between or 0))
    else:
        raise InputError(
            "outcome_correlation must be a number between -1 and 1, the name of a column, or a "
            f"pandas DataFrame labelled by outcome; got {show(between)}."
        )
    return np.kron(matrix, np.ones((layout.n_times, layout.n_times))).astype(float)


def _from_frame(frame: pd.DataFrame, layout: Layout) -> Floats:
    assert layout.outcomes is not None
    rows, columns = (match_labels(layout.outcomes, axis) for axis in frame.axes)
    if (absent := (rows < 0) | (columns < 0)).any():
        raise InputError(
            f"outcome_correlation lacks a row or column for {name_labels(layout.outcomes[absent])}."
        )
    matrix = matrix_values(frame, "outcome_correlation")[np.ix_(rows, columns)]
    deviations = [matrix - matrix.T, np.diag(matrix) - 1, np.maximum(np.abs(matrix) - 1, 0)]
    if not all((np.abs(deviation) <= TOLERANCE).all() for deviation in deviations):
        raise InputError(
            "outcome_correlation must be symmetric, with 1 on its diagonal and every entry "
            "between -1 and 1."
        )
    return (matrix + matrix.T) / 2


def _from_column(column: pd.Series, layout: Layout) -> Floats:
    """Between two different times, the correlation is the mean of those times' values."""
    by_time = np.tile(_read_by_time(column, layout), 2)
    pairs = _mean_of_known(by_time[:, :, None], by_time[:, None, :])
    outcome = np.repeat([0, 1], layout.n_times)
    return np.where(outcome[:, None] == outcome, 1.0, pairs)


def _read_by_time(column: pd.Series, layout: Layout) -> Floats:
    name = f"Column {show(column.name)} (outcome_correlation=)"
    if layout.n_outcomes != 2:
        raise InputError(
            f"{name} can describe two outcomes, but there are {layout.n_outcomes}. Give a "
            "DataFrame labelled by outcome, or use sampling_covariance."
        )
    values = read_numbers(column, layout.keys)
    if (outside := np.abs(values) > 1).any():
        raise InputError(f"{name} is not between -1 and 1 in {name_rows(layout.keys, outside)}.")
    first, second = np.split(layout.scatter(values, np.nan), 2, axis=1)
    if (differs := np.abs(first - second) > TOLERANCE).any():
        rows = layout.gather(np.tile(differs, 2), layout.usable) == 1
        raise InputError(
            f"{name} differs between the two outcomes in {name_rows(layout.keys, rows)}. "
            "Give both the same value, or leave one missing."
        )
    return _mean_of_known(first, second)


def _mean_of_known(first: Floats, second: Floats) -> Floats:
    return np.asarray((np.fmin(first, second) + np.fmax(first, second)) / 2)

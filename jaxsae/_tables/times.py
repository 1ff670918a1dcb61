"""The order of time labels, and their positions on a regular grid."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._tables.columns import parse_numbers
from jaxsae._tables.messages import Floats, Integers, name_labels, show
from jaxsae._tables.periods import count_periods

_GRID_TOLERANCE = 1e-6  # in steps
_LAST_YEAR = 3000  # shorter periods, counted from the year 0, are past it


class TimeGrid(NamedTuple):
    """`order` sorts the labels; `positions` and `values` are in that sorted order."""

    order: Integers
    positions: Floats | None
    values: Floats


def place_times(labels: pd.Index, column: str) -> TimeGrid:
    """Put distinct time labels on their grid."""
    if isinstance(labels, pd.CategoricalIndex):
        plain = pd.Index(labels.tolist())
        if labels.ordered and not _has_own_spacing(labels.categories):
            return _counted_grid(np.asarray(labels.codes, dtype=np.int64), step=1)
        labels = plain
    if isinstance(labels, pd.PeriodIndex):
        return _counted_grid(np.array([period.ordinal for period in labels]))
    if labels.inferred_type in ("datetime64", "datetime", "date"):
        return _counted_grid(_count_dates(labels))
    if labels.inferred_type == "string" and np.isnan(parse_numbers(labels)).any():
        return _written_grid(labels, column) or _numeric_grid(labels, column)
    return _numeric_grid(labels, column)


def _written_grid(labels: pd.Index, column: str) -> TimeGrid | None:
    """The grid of periods or ISO dates that are written as text."""
    if all(re.match(r"\d{4}-\d\d-\d\d", label) for label in labels):
        dates = pd.to_datetime(labels, format="ISO8601", errors="coerce", utc=True)
        _require_distinct_numbers(np.asarray((dates - dates.min()).total_seconds()), labels, column)
        return _counted_grid(_count_dates(pd.Index([pd.Timestamp(it) for it in labels])))
    if (periods := count_periods(labels, column)) is None:
        return None
    counts = np.array(periods)
    _require_distinct_numbers(counts.astype(float), labels, column)
    grid = _counted_grid(counts)
    are_years = counts.max() < _LAST_YEAR  # so that 2019JJ00 has the value of 2019
    return grid._replace(values=counts[grid.order].astype(float)) if are_years else grid


def _has_own_spacing(categories: pd.Index) -> bool:
    """Ordered categories that are years or dates still leave a gap where one is skipped."""
    if isinstance(categories, pd.DatetimeIndex | pd.PeriodIndex):
        return categories.is_monotonic_increasing
    numbers = parse_numbers(categories)
    return bool(np.isfinite(numbers).all() and (np.diff(numbers) > 0).all())


def _count_dates(labels: pd.Index) -> Integers:
    """Count in months where the dates allow it, since months and years differ in length."""
    stamps = pd.DatetimeIndex([pd.Timestamp(label).tz_localize(None) for label in labels])
    months = np.asarray(stamps.year * 12 + stamps.month, dtype=np.int64)
    same_day = stamps.day.nunique() == 1 or stamps.is_month_end.all()
    if same_day and len(set(months)) == len(months):
        return months
    if not stamps.is_unique:  # the hour that repeats when clocks go back
        stamps = pd.to_datetime(labels, utc=True).tz_localize(None)
    return stamps.to_numpy().astype(np.int64)


def _counted_grid(counts: Integers, step: int | None = None) -> TimeGrid:
    order = np.argsort(counts)
    offsets = counts[order] - counts.min()
    positions = (offsets // (step or max(np.gcd.reduce(offsets), 1))).astype(float)
    return TimeGrid(order, positions, positions)


def _numeric_grid(labels: pd.Index, column: str) -> TimeGrid:
    numbers = parse_numbers(labels)
    _require_distinct_numbers(numbers, labels, column)
    order = np.argsort(numbers)
    values = numbers[order]
    if (values != np.round(values)).any() or np.abs(values).max() > 2**53:
        return TimeGrid(order, _fractional_positions(values), values)
    if (months := _months_of_serials(values, column)) is not None:
        return _counted_grid(months)._replace(order=order)
    _warn_of_packed_dates(values, column)
    return TimeGrid(order, _counted_grid(values.astype(np.int64)).positions, values)


def _months_of_serials(values: Floats, column: str) -> Integers | None:
    """A spreadsheet's day numbers for 1954 to 2064, if all of them start or end a month."""
    if len(values) < 3 or values[0] < 20_000 or values[-1] > 60_000:
        return None
    dates = pd.to_datetime(values, unit="D", origin="1899-12-30")
    if not (dates.is_month_start.all() or dates.is_month_end.all()):
        return None
    warn(
        f"Time column {show(column)} is read as a spreadsheet's day numbers: {values[0]:.0f} is "
        f"{dates[0].date()}. Format the column as dates to confirm this."
    )
    return _count_dates(dates)


def _fractional_positions(values: Floats) -> Floats | None:
    """Positions in units of the smallest spacing, or None if the times are irregular."""
    steps = (values - values[0]) / np.diff(values).min(initial=np.inf)
    positions = np.round(steps)
    return positions if np.abs(steps - positions).max() < _GRID_TOLERANCE else None


def _require_distinct_numbers(numbers: Floats, labels: pd.Index, column: str) -> None:
    if (unread := ~np.isfinite(numbers)).any():
        raise InputError(
            f"Time column {show(column)} has {name_labels(labels[unread])}, whose order and "
            "spacing are unknown. Write years, 2019Q1, 2019-03 or 2019-03-31, or use pandas "
            "dates, Periods or an ordered categorical."
        )
    if (same := pd.Index(numbers).duplicated(keep=False)).any():
        raise InputError(
            f"Time column {show(column)} spells one time in several ways: "
            f"{name_labels(labels[same])}. Use one spelling."
        )


def _warn_of_packed_dates(values: Floats, column: str) -> None:
    """From 201912 to 202001 is one month, but 89 steps as numbers."""
    for pattern, months in (("YYYYMM", values), ("YYYYMMDD", values // 100)):
        years, month = np.divmod(months, 100)
        calendar = (years >= 1800) & (years <= 2200) & (month >= 1) & (month <= 12)
        if calendar.all() and np.ptp(month) > 0 and (np.ptp(years) > 0 or pattern == "YYYYMMDD"):
            warn(
                f"Time column {show(column)} looks like {pattern} codes but is read as plain "
                "numbers, which puts false gaps between periods. Write them as 2019-03 or "
                "2019-03-31."
            )

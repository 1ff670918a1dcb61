"""The order of time labels, and how far apart they are."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._tables.columns import parse_numbers
from jaxsae._tables.messages import Floats, Integers, Mask, name_labels, show
from jaxsae._tables.periods import count_periods

# Each unit in months or in microseconds, the longest first.
IN_MONTHS = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
IN_MICROSECONDS = {
    "week": 604_800 * 10**6,
    "day": 86_400 * 10**6,
    "hour": 3600 * 10**6,
    "minute": 60 * 10**6,
    "second": 10**6,
    "microsecond": 1,
}
_FREQUENCIES = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day", "h": "hour"}
_CALENDAR_YEARS = 1500, 3000


class Clock(NamedTuple):
    """`order` sorts the labels, and the rest is in that sorted order."""

    order: Integers
    ticks: Floats  # in units
    unit: str | None  # a calendar unit, "category", or None for plain numbers
    values: Floats  # numbers and years as they are; other times by their finest common spacing
    dates: pd.Index | None = None

    def set_by(self, chosen: Mask) -> "Clock":
        """Dates have no unit of their own: take it from these, so that the others cannot set it."""
        if self.dates is None:
            return self
        ticks, unit = _count_dates(self.dates, chosen)
        return self._replace(ticks=ticks, unit=unit)


def read_clock(labels: pd.Index, column: str) -> Clock:
    """Of distinct time labels."""
    if isinstance(labels, pd.CategoricalIndex):
        if labels.ordered and not _has_own_spacing(labels.categories):
            clock = _counted(np.asarray(labels.codes, float), "category")
            return clock._replace(values=clock.ticks - clock.ticks[0])
        labels = pd.Index(labels.tolist())
    if isinstance(labels, pd.PeriodIndex):
        unit = _FREQUENCIES.get(re.sub(r"^\d*|-.*", "", labels.freqstr))
        return _counted(np.array([period.ordinal for period in labels], float), unit)
    if labels.inferred_type in ("datetime64", "datetime", "date"):
        return _dated(labels)
    if labels.inferred_type == "string" and np.isnan(parse_numbers(labels)).any():
        return _written(labels, column) or _numeric(labels, column)
    return _numeric(labels, column)


def _written(labels: pd.Index, column: str) -> Clock | None:
    """Periods or ISO dates that are written as text."""
    if all(re.match(r"\d{4}-\d\d-\d\d", label) for label in labels):
        dates = pd.to_datetime(labels, format="ISO8601", errors="coerce", utc=True)
        _require_distinct_numbers(np.asarray((dates - dates.min()).total_seconds()), labels, column)
        return _dated(pd.Index([pd.Timestamp(it) for it in labels]))
    if (periods := count_periods(labels, column)) is None:
        return None
    counts = np.array(periods, float)
    _require_distinct_numbers(counts, labels, column)
    year = max(int(re.findall(r"\d{4}", labels[0])[0]), 1)
    units = {12 // months: name for name, months in IN_MONTHS.items()}
    clock = _counted(counts, units.get(periods[0] // year))
    return clock._replace(values=clock.ticks) if clock.unit == "year" else clock


def _has_own_spacing(categories: pd.Index) -> bool:
    """Ordered categories that are years or dates still leave a gap where one is skipped."""
    if isinstance(categories, pd.DatetimeIndex | pd.PeriodIndex):
        return categories.is_monotonic_increasing
    numbers = parse_numbers(categories)
    return bool(np.isfinite(numbers).all() and (np.diff(numbers) > 0).all())


def common_divisor(counts: Floats) -> float:
    """Of the differences between whole numbers; 1 if there is only one."""
    return float(max(np.gcd.reduce((counts - counts.min()).astype(np.int64)), 1))


def _count_dates(labels: pd.Index, chosen: Mask) -> tuple[Floats, str]:
    """In the longest unit that the chosen dates are whole numbers of apart.

    That is one of months where the dates allow it, since months and years differ in length.
    """
    stamps = pd.DatetimeIndex([pd.Timestamp(label).tz_localize(None) for label in labels])
    months, own = np.asarray(stamps.year * 12 + stamps.month, float), stamps[chosen]
    same_day, at_ends = own.day.nunique() == 1, own.is_month_end.all()
    if (same_day or at_ends) and len(set(months[chosen])) == len(own):
        late = np.where(at_ends & stamps.is_month_end, 0, stamps.day - own.day.max()) / 31
        ticks, sizes = months + late, {it: IN_MONTHS[it] for it in ("year", "quarter", "month")}
        if len(set(ticks)) == len(ticks):
            return _in_longest(ticks, chosen, sizes)
    if not stamps.is_unique:  # the hour that repeats when clocks go back
        stamps = pd.to_datetime(labels, utc=True).tz_localize(None)
    ticks = np.asarray((stamps - stamps.min()) // pd.Timedelta(microseconds=1), float)
    return _in_longest(ticks, chosen, IN_MICROSECONDS)


def _in_longest(ticks: Floats, chosen: Mask, sizes: dict[str, int]) -> tuple[Floats, str]:
    spacing = common_divisor(ticks[chosen])
    unit = next(name for name, size in sizes.items() if spacing % size == 0)
    return (ticks - ticks[chosen].min()) / sizes[unit], unit


def _dated(labels: pd.Index) -> Clock:
    clock = _counted(*_count_dates(labels, np.ones(len(labels), bool)))
    return clock._replace(dates=labels[clock.order])


def _counted(counts: Floats, unit: str | None) -> Clock:
    ticks = counts[order := np.argsort(counts)]
    return Clock(order, ticks, unit, (ticks - ticks[0]) / common_divisor(ticks))


def _numeric(labels: pd.Index, column: str) -> Clock:
    numbers = parse_numbers(labels)
    _require_distinct_numbers(numbers, labels, column)
    values = numbers[order := np.argsort(numbers)]
    if (values == np.round(values)).all():
        if (dates := _dates_of_serials(values, column)) is not None:
            return _dated(dates)._replace(order=order)
        _warn_of_packed_dates(values, column)
    are_years = _CALENDAR_YEARS[0] < values[0] and values[-1] < _CALENDAR_YEARS[1]
    return Clock(order, values, "year" if are_years else None, values)


def _dates_of_serials(values: Floats, column: str) -> pd.Index | None:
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
    return dates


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

"""The grid of a time series. Only periods with a direct estimate set its step and its origin."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.messages import Floats, Mask, is_number, name_labels, show
from jaxsae._tables.times import IN_MICROSECONDS, IN_MONTHS, Clock, common_divisor

_TOLERANCE = 1e-6  # in steps


class TimeGrid(NamedTuple):
    """Where each period lies. One without estimates may lie between steps, or before the first."""

    positions: Floats | None  # in steps from the first period with data; None if those are uneven
    elapsed: Floats  # since the first period, in the column's own unit
    surveyed: Mask  # which periods have a direct estimate
    step: float
    unit: str | None
    stated: bool = False  # whether the user gave the step

    def in_steps_of(self, step: float) -> "TimeGrid":
        assert self.positions is not None
        return self._replace(positions=np.round(self.positions * self.step / step), step=step)

    @property
    def step_in_words(self) -> str:
        if self.unit in (None, "category"):
            return f"{self.step:g}"
        return f"{self.step:g} {self.unit}{'' if self.step == 1 else 's'}"


ONE_TIME = TimeGrid(np.zeros(1), np.zeros(1), np.ones(1, bool), 1.0, None)


def lay_grid(clock: Clock, labels: pd.Index, surveyed: Mask, time_step: Any) -> TimeGrid:
    """`labels` are in the clock's sorted order."""
    leading = surveyed if surveyed.sum() > 1 else np.ones(len(labels), bool)
    _, ticks, unit, *_ = clock.set_by(leading)
    if time_step is None:
        step = 1.0 if unit == "category" else _spacing(ticks[leading])
    else:
        step = _read_step(time_step, unit, are_dates=clock.dates is not None)
    steps = (ticks - ticks[surveyed.argmax()]) / step
    whole = np.abs(steps - np.round(steps)) < _TOLERANCE
    if time_step is not None and not whole[surveyed].all():
        raise InputError(
            f"With time_step={time_step!r}, {name_labels(labels[surveyed & ~whole])} of "
            f"{show(labels.name)} is no whole number of steps after "
            f"{show(labels[surveyed][0])}. Give a step that divides every gap."
        )
    positions = np.where(whole, np.round(steps), steps) if whole[surveyed].all() else None
    return TimeGrid(positions, ticks - ticks[0], surveyed, step, unit, time_step is not None)


def _spacing(ticks: Floats) -> float:
    if (ticks == np.round(ticks)).all() and np.abs(ticks).max() <= 2**53:
        return common_divisor(ticks)
    return float(np.diff(ticks).min()) if len(ticks) > 1 else 1.0


def _read_step(given: Any, unit: str | None, *, are_dates: bool) -> float:
    """In the clock's units, from a number of them or from text such as "2 years"."""
    number, named = given, ""
    if isinstance(given, str) and (
        match := re.fullmatch(r"\s*(\d*\.?\d+)?\s*([a-z-]*?)s?\s*", given.lower())
    ):
        number, named = float(match[1] or bool(match[2])), match[2]
    if not (is_number(number) and 0 < number < np.inf) or (are_dates and not named):
        kinds = "" if are_dates else "a positive number of the time column's units, or "
        raise InputError(
            f'time_step= must be {kinds}text such as "1 year" or "3 months", not {show(given)}.'
        )
    if not named:
        return float(number)
    for sizes in (IN_MONTHS, IN_MICROSECONDS):
        if named in sizes and unit in sizes:
            return float(number * sizes[named] / sizes[unit])
    counted = "plain steps: give a number" if unit in (None, "category") else f"{unit}s"
    raise InputError(f"time_step={given!r} does not suit times that are counted in {counted}.")

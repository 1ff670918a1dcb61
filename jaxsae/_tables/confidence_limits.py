"""Confidence limits that are not symmetric about their estimates."""

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._tables.columns import Columns
from jaxsae._tables.messages import Floats, Mask, name_rows, show
from jaxsae._tables.sampling_errors import ErrorSource
from jaxsae._tables.transforms import Transform

# Limits are lopsided when their two arms differ by this share of their width, beyond rounding.
_LOPSIDED = 0.1


def errors_on_scale(
    source: ErrorSource,
    direct: Floats,
    columns: Columns,
    keys: pd.DataFrame,
    observed: Mask,
    transform: Transform | None,
) -> Floats | None:
    """Standard errors from the transformed limits, if those are nearer to symmetric."""
    lower, upper = source.values(columns, keys)
    points = np.where(observed, [lower, direct, upper], np.nan)
    rounding = _last_digit(points[:, observed])
    if (outside := np.diff(points, axis=0).min(0) < -1.001 * rounding).any():
        raise InputError(
            f"The direct estimate lies outside its limits {' and '.join(map(show, source.names))} "
            f"in {name_rows(keys, outside)}. Give all three on one scale."
        )
    errors, tilt = None, _tilt(points, rounding)
    if transform is not None and tilt.any():
        moved, slopes = transform.forward(points, np.ones_like(points), None)
        tilt_there = _tilt(moved, rounding * slopes)
        if tilt_there.sum() < tilt.sum():
            tilt, errors = tilt_there, _mean_arm(moved) / source.quantile
    if (lopsided := tilt > _LOPSIDED).any():
        other = "another" if transform else "a"
        warn(
            f"The limits are lopsided in {name_rows(keys, lopsided)}, so the standard errors from "
            f"their width are rough. If they were computed on {other} transformed scale, name it "
            'with transform="log" or transform="logit".'
        )
    return errors


def _last_digit(values: Floats) -> float:
    """The unit to which published numbers were rounded."""
    largest = float(np.abs(values).max(initial=0))
    for unit in 10.0 ** -np.arange(9):
        if unit <= largest and np.abs(values / unit - np.round(values / unit)).max() < 1e-4:
            return float(unit)
    return 1e-9 * largest


def _tilt(points: Floats, rounding: Floats | float) -> Floats:
    """The share of the width by which the arms differ; 1 for a limit off the scale."""
    slack = np.array([0.5, 1, 0.5]) @ np.broadcast_to(rounding, points.shape)
    with np.errstate(all="ignore"):
        share = (np.abs(points[0] + points[2] - 2 * points[1]) - slack) / (points[2] - points[0])
    off_scale = np.isfinite(points[1]) & ~np.isfinite(points).all(0)
    return np.where(off_scale, 1.0, np.where(share > 0, share, 0.0))


def _mean_arm(points: Floats) -> Floats:
    """A limit that is off the scale, as 0 is under a log, leaves the other arm."""
    with np.errstate(invalid="ignore"):
        arms = np.abs(np.diff(points, axis=0))
        usable = np.isfinite(arms)
        return np.asarray(np.where(usable, arms, 0).sum(0) / usable.sum(0))

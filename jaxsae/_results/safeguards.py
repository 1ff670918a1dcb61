"""Checks on every fit that its numbers mean something, whatever the model and the method."""

import numpy as np

from jaxsae._errors import InputError
from jaxsae._tables import AreaTable
from jaxsae._tables.exact import BETTER_ERRORS, REMEDIES, at_range_ends, on_one_plane

# An MSE beyond this multiple of the variance of the direct estimates needs an explanation.
WIDE = 10
# With equal sampling errors, no MSE is below their variance over the number of estimates.
_COLLAPSED = 0.01
_VAST = 10
_TINY_VARIANCE, _HEAVY = 0.01, 0.25  # shares of the median sampling variance


def require_bounded_likelihood(table: AreaTable) -> None:
    if not table.exact.any():
        return
    arrays = table.less_offset, table.covariates, np.sqrt(table.variances), table.exact
    if (planar := on_one_plane(*arrays, len(table.time_values))).any():
        raise InputError(
            f"The estimates of {table.name_cells(planar)} have a standard error of zero and lie on "
            "one regression plane, as several rates of 0 do. The likelihood then has no maximum, "
            f"and every estimate can be pulled onto that plane with no error. {REMEDIES}"
        )


def collapse_notes(table: AreaTable, mse: np.ndarray) -> list[str]:
    """Where the effects have next to no variance, a few precise rows can fix the regression."""
    notes, variances = [], table.variances
    for own in table.by_outcome:
        observed = own & ~np.isnan(table.direct)
        if not (noisy := observed & ~table.exact).any():
            continue
        typical = np.median(variances[noisy])
        tiny = observed & (variances < _TINY_VARIANCE * typical)
        pinned = noisy & ~tiny & (mse < _COLLAPSED * typical / observed.sum())
        if not (tiny.any() and pinned.any()):
            continue
        fault = (
            f"The tiny sampling errors of {table.name_cells(tiny)} fix the regression, so "
            f"{table.name_cells(pinned)} are predicted with almost no error."
        )
        if (tiny & np.any(at_range_ends(table.as_given.direct), axis=0)).any():
            raise InputError(
                f"{fault} A rate of 0 or 1 from a sample is not so precise. {REMEDIES}"
            )
        notes.append(f'{fault} Check those errors, or try method="hb".')
    return notes


def pull_notes(table: AreaTable) -> list[str]:
    """A small error that stands in for 0 gives a rate of 0 too much weight all the same."""
    ends = np.any(at_range_ends(table.direct), axis=0) & (np.nanmin(table.direct) >= 0)
    heavy = np.zeros_like(ends)
    for own in table.by_outcome if table.transform is None and ends.any() else ():
        if len(others := table.variances[own & ~np.isnan(table.direct) & ~ends]):
            heavy |= own & ends & ~table.exact & (table.variances < _HEAVY * np.median(others))
    if not heavy.any():
        return []
    return [
        f"The estimates of {table.name_cells(heavy)} are at an end of their range, with small "
        "standard errors. Rates of 0 from samples are not so precise, and pull the other estimates "
        f"down. {BETTER_ERRORS}"
    ]


def range_notes(table: AreaTable, estimates: np.ndarray) -> list[str]:
    """Smoothing has taken these to be rates, and a linear model does not."""
    assert table.smoothed is not None
    rates, outside = table.cells(np.isfinite(table.smoothed.rates)), np.zeros_like(table.present)
    for own in table.by_outcome if table.transform is None else ():
        if (own & rates).any():
            outside |= own & table.present & ((estimates < 0) | (estimates > table.smoothed.base))
    return [
        f"The estimates of {table.name_cells(outside)} lie outside the range of a rate. Add "
        'transform="arcsine", or use the Binomial model.'
    ] * bool(outside.any())


def spread_notes(variance: float) -> list[str]:
    """Behind a link."""
    return [
        f"The effects have a variance of {variance:.3g} on the scale of the link, so rates differ "
        "by orders of magnitude. Integrating them out is rough there, and so is that variance."
    ] * bool(variance > _VAST)


def find_wide(table: AreaTable, mse: np.ndarray) -> np.ndarray:
    """The cells whose MSE is not finite, or far beyond the variance of the data."""
    wide = np.zeros_like(table.present)
    for own in table.by_outcome:
        observed = own & ~np.isnan(table.direct)
        spread = table.direct[observed].var() + table.variances[observed].mean()
        wide |= own & table.present & ~(mse <= WIDE * spread)
    return wide


def width_notes(table: AreaTable, wide: np.ndarray) -> list[str]:
    if not wide.any():
        return []
    return [
        f"The MSE of {table.name_cells(wide)} is over {WIDE} times the variance of the direct "
        "estimates. These predictions reach far beyond the data, in their covariates or in time, "
        "or rest on a variance that so few estimates leave open."
    ]

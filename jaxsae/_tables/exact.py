"""Direct estimates without sampling error, and the harm that a few of them can do to the rest."""

import numpy as np
import pandas as pd

from jaxsae._tables.layout import Layout
from jaxsae._tables.messages import Floats, Mask, name_rows

_NEGLIGIBLE = 1e-6  # of the outcome's median standard error
# Below this share of the typical standard error, the engine cannot tell a residual from zero.
_ON_PLANE = 1e-3

BETTER_ERRORS = (
    'Better, use variances="smoothed" with sample_size=; for rates also the Binomial model, or '
    'transform="arcsine" with effective_sample_size=.'
)
REMEDIES = f'To predict such rows from the model, use zero_variance="unsampled". {BETTER_ERRORS}'


def find_exact(errors: Floats, observed: Mask, layout: Layout) -> Mask:
    """The rows whose standard error is zero or negligible."""
    outcome_of_row = layout.cell_of_row // layout.n_times
    typical = np.array(
        [_typical(errors[observed & (outcome_of_row == it)]) for it in range(layout.n_outcomes)]
    )
    return observed & (errors <= _NEGLIGIBLE * typical[outcome_of_row])


def _typical(errors: Floats) -> float:
    positive = errors[errors > 0]
    return float(np.median(positive)) if len(positive) else 0.0


def at_range_ends(direct: Floats) -> tuple[Mask, Mask]:
    """Which estimates are rates of 0, and which are rates of 1 or 100 percent."""
    lowest, highest = np.nanmin(direct), np.nanmax(direct)
    return direct == 0, (direct == highest) & (highest in (1, 100)) & (lowest >= 0)


def describe_exact(exact: Mask, direct: Floats, keys: pd.DataFrame) -> str:
    """For rows, at least one of which is exact."""
    text = (
        f"The standard error is zero or negligible in {name_rows(keys, exact)}, so the direct "
        "estimate there is taken as exact."
    )
    ends = zip(
        at_range_ends(direct), ("A rate of 0", "A rate of 100%"), ("down", "up"), strict=True
    )
    pulls = [
        f"{rate} from a sample is not exact, and such rows pull the other estimates {way}."
        for rows, rate, way in ends
        if (rows & exact).any()
    ]
    return " ".join([text, *(pulls or ["A tiny sample can also give 0."]), REMEDIES])


def on_one_plane(y: Floats, X: Floats, errors: Floats, exact: Mask, n_times: int) -> Mask:
    """The exact cells that the regression can fit perfectly, with some to spare.

    The likelihood then grows without bound as a variance goes to zero. That can be every variance,
    those of one outcome, or the one that lets an area change over time. Arrays are (m, T, ...).
    """
    found = np.zeros_like(exact)
    if exact.sum() < 2:
        return found
    areas, cells = np.nonzero(exact)
    outcomes = np.arange(y.shape[1]) // n_times
    units = np.array([_typical(errors[:, outcomes == it]) for it in np.unique(outcomes)])
    units = np.where(units > 0, units, _NEGLIGIBLE * (np.abs(y[exact]).max() or 1))[outcomes[cells]]
    rows = np.column_stack([X[exact], y[exact]]) / units[:, None]
    for own in [outcomes[cells] >= 0, *(outcomes[cells] == it for it in np.unique(outcomes))]:
        places = np.flatnonzero(own)
        repeats = (np.diff(areas[places]) == 0) & (np.diff(outcomes[cells[places]]) == 0)
        later, earlier = places[1:][repeats], places[:-1][repeats]
        for chosen, system in [
            (places, rows[places]),
            (np.union1d(later, earlier), rows[later] - rows[earlier]),
        ]:
            found[areas[chosen], cells[chosen]] |= _is_overdetermined_fit(system)
    return found


def _is_overdetermined_fit(system: Floats) -> bool:
    """Whether the last column is a combination of the others, in more rows than their rank."""
    if not len(system):
        return False
    X, y = system[:, :-1], system[:, -1]
    peak = np.abs(X).max(0)
    X = X / np.where(peak > 0, peak, 1)
    coefficients, _, rank, _ = np.linalg.lstsq(X, y, rcond=1e-11)
    return bool(len(y) > rank and np.abs(y - X @ coefficients).max() < _ON_PLANE)

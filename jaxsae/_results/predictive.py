"""The posterior predictive checks T1 to T6 of van den Brakel and Boonstra (2018, section 3.5)."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._results.sampling_models import sampling_model
from jaxsae._results.specification import Specification
from jaxsae._tables import AreaTable


class Check(NamedTuple):
    """The six statistics for each posterior draw, of the data and of a replicate of them."""

    name: object
    observed: pd.DataFrame
    replicated: pd.DataFrame


def _statistics(direct: np.ndarray, truth: np.ndarray, variances: np.ndarray) -> pd.DataFrame:
    direct = np.broadcast_to(direct, truth.shape)
    largest, smallest, centre = direct.max(1), direct.min(1), truth.mean(1)
    return pd.DataFrame(
        {
            "T1": ((direct - truth) ** 2 / variances).sum(1),
            "T2": largest,
            "T3": smallest,
            "T4": direct.mean(1),
            "T5": direct.var(1, ddof=1),
            "T6": np.abs(largest - centre) - np.abs(smallest - centre),
        }
    )


def _groups(table: AreaTable, weights: np.ndarray | None) -> Iterator[tuple[object, np.ndarray]]:
    if weights is not None:
        yield "contrast", weights
        return
    outcomes = [table.response] if table.outcomes is None else table.outcomes
    cells = np.eye(table.direct.shape[1])
    yield from zip(outcomes, np.split(cells, len(outcomes)), strict=True)


def checks(
    spec: Specification, cells: np.ndarray, weights: np.ndarray | None, seed: int
) -> Iterator[Check]:
    """One check for each outcome, over all its areas and times; or one for a contrast."""
    model = sampling_model(spec)
    noise, covariances = model.noise(cells, seed)
    for name, rows in _groups(spec.table, weights):
        counted = ~(~model.counted @ (rows != 0).T)
        if counted.sum() < 2:
            raise InputError(f"A check of {name} needs two or more rows with direct estimates.")
        variances = (rows @ covariances * rows).sum(-1)[:, counted]
        truth = (cells @ rows.T)[:, counted]
        direct, replicate = (model.direct @ rows.T)[counted], truth + (noise @ rows.T)[:, counted]
        yield Check(name, *(_statistics(y, truth, variances) for y in (direct, replicate)))


def p_values(found: Iterable[Check]) -> pd.DataFrame:
    shares = {check.name: (check.replicated >= check.observed).mean() for check in found}
    return pd.DataFrame(shares).T

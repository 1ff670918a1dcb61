"""Where the replicates lie beside the original estimates (2013 paper, tables 10 to 13)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsae._results.fits import Fit
from jaxsae._tables import AreaTable
from jaxsae._tables.area_table import beside_keys

_QUANTITIES = ("regular", "alternative", "discontinuity", "alternative_direct")


class ReplicateMoments(NamedTuple):
    """Over the replicates that succeeded. The (4, m) arrays are in the order of `_QUANTITIES`."""

    originals: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    parameters: np.ndarray  # (R, 2): sigma2_v and cAIC


def means_by_area(table: AreaTable, moments: ReplicateMoments) -> pd.DataFrame:
    columns = {"original": moments.originals, "mean": moments.means}
    columns["se"] = np.sqrt(moments.variances)
    rows = np.arange(len(table.keys)).repeat(len(_QUANTITIES))
    return beside_keys(
        table.keys.iloc[rows].reset_index(drop=True),
        {"quantity": np.tile(_QUANTITIES, len(table.keys))}
        | {name: table.rows(values.T[:, None]).ravel() for name, values in columns.items()},
    )


def means_of_parameters(fit: Fit, moments: ReplicateMoments) -> pd.DataFrame:
    columns = {
        "original": [fit.variance_parameters["estimate"].iloc[0], float(fit.caic)],
        "mean": moments.parameters.mean(0),
        "median": np.median(moments.parameters, axis=0),
    }
    return pd.DataFrame(columns, index=pd.Index(["sigma2_v", "caic"], name="parameter"))


def averaged_over_areas(means: pd.DataFrame) -> pd.DataFrame:
    """`amd` is the mean absolute difference between the original and the replicates' mean."""
    rows = means.assign(amd=(means["mean"] - means["original"]).abs()).dropna(subset="amd")
    return rows.groupby("quantity", sort=False)[["original", "mean", "se", "amd"]].mean()

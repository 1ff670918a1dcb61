"""The columns that every table of results shares."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

Figures = dict[str, np.ndarray]


def critical_value(level: float) -> float:
    """How many standard errors a normal interval reaches to each side."""
    return NormalDist().inv_cdf(0.5 + level / 2)


def normal_interval(estimate: np.ndarray, se: np.ndarray, level: float) -> Figures:
    margin = critical_value(level) * se
    return {"lower": estimate - margin, "upper": estimate + margin}


def estimate_columns(estimate: np.ndarray, mse: np.ndarray, level: float) -> Figures:
    """From `estimate` to `upper`, with a normal interval. An estimate of 0 has infinite CV."""
    se = np.sqrt(mse)
    with np.errstate(divide="ignore", invalid="ignore"):
        cv = np.where(se == 0, 0.0, se / np.abs(estimate))
    columns = {"estimate": estimate, "mse": mse, "se": se, "cv": cv}
    return columns | normal_interval(estimate, se, level)


def stretched_interval(own: Figures, adjusted: Figures) -> Figures:
    """The interval of `own`, in its shape, around the adjusted estimate and for its error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        stretch = np.where(np.isinf(own["se"]) | (own["se"] == 0), 1, adjusted["se"] / own["se"])
        return {
            end: adjusted["estimate"] + stretch * (own[end] - own["estimate"])
            for end in ("lower", "upper")
        }


def labelled(table: pd.DataFrame, labels: dict[str, Any]) -> pd.DataFrame:
    """The table after a constant column for each label."""
    return pd.concat([pd.DataFrame(labels, table.index), table], axis=1)


def two_sided_p(z: np.ndarray) -> np.ndarray:
    return np.array([math.erfc(abs(it) / math.sqrt(2)) for it in z])

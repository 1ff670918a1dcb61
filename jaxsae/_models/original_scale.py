"""From results on the scale of the model to the scale on which the data were given."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsae._models.columns import Columns, estimate_columns
from jaxsae._tables.transforms import Transform
from jaxsae.core._prediction import combine

Weights = np.ndarray | None


@dataclass(frozen=True)
class Scale:
    """A fit's (m, T) estimates and MSEs as published. Without a transform nothing changes."""

    estimate: np.ndarray
    mse: np.ndarray
    slopes: Any  # a published error for each unit of error on the model's scale

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return values

    def linearise(self, weights: Weights) -> Weights:
        """Weights on the model's scale that have the error of this published contrast."""
        return weights

    def error(self, mse: np.ndarray, weights: Weights = None) -> np.ndarray:
        """The published MSE, from that of the cells or of the linearised contrast."""
        return mse

    def end(self, end: np.ndarray, weights: Weights = None) -> np.ndarray:
        """The same for an end of an interval."""
        return end

    def publish(self, columns: Columns, weights: Weights = None) -> Columns:
        return columns


@dataclass(frozen=True)
class _Transformed(Scale):
    transform: Transform
    centre: np.ndarray
    level: float

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return self.transform.inverse(values)

    def linearise(self, weights: Weights) -> Weights:
        return None if weights is None else weights * self.slopes[:, None]

    def error(self, mse: np.ndarray, weights: Weights = None) -> np.ndarray:
        return self.slopes**2 * mse if weights is None else mse

    def end(self, end: np.ndarray, weights: Weights = None) -> np.ndarray:
        if weights is None:
            return self.inverse(end)
        shift = combine(self.estimate - self.slopes * self.centre, weights)
        extremes = (
            np.where(weights == 0, 0, self.inverse(np.array([-np.inf, np.inf]))[:, None, None])
            * weights
        )
        return np.clip(end + shift, extremes.min(0).sum(-1), extremes.max(0).sum(-1))

    def publish(self, columns: Columns, weights: Weights = None) -> Columns:
        mse = self.error(columns["mse"], weights)
        published = estimate_columns(combine(self.estimate, weights), mse, self.level)
        published |= {name: self.end(columns[name], weights) for name in ("lower", "upper")}
        parts = {name: part for name, part in columns.items() if name not in published}
        published |= {name: self.error(part, weights) for name, part in parts.items()}
        if weights is None:
            published |= {"transformed": columns["estimate"], "transformed_mse": columns["mse"]}
        return published


def transformed_scale(
    transform: Transform, columns: Columns, level: float, estimate: np.ndarray, mse: np.ndarray
) -> Scale:
    """From the model's `columns`, and their `estimate` and `mse` on the original scale."""
    usable = (columns["mse"] > 0) & np.isfinite(columns["mse"])
    slopes = np.sqrt(np.divide(mse, columns["mse"], out=np.ones_like(mse), where=usable))
    return _Transformed(estimate, mse, slopes, transform, columns["estimate"], level)

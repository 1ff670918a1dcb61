"""What every fitted model offers, whichever way it was fitted."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsae._models.columns import Columns
from jaxsae._models.procedures import Procedure
from jaxsae._models.summary import Summary, summarise
from jaxsae._tables import Target, read_target

if TYPE_CHECKING:
    from jaxsae._models.model import Model


class Fit:
    """A fitted model, as `model.fit()` returns it.

    Attributes:
        model: The model that was fitted.
        method: The method, as given to `fit`.
        level: The coverage of the intervals.
        estimates: A row for each row of the input, in its order and with its index: the keys,
            `direct`, `direct_se`, `estimate`, `mse`, `se`, `cv`, `lower` and `upper`. Likelihood
            fits add `g1`, `g2` and `g3`.
        coefficients: By term: `estimate`, `se`, `lower`, `upper`; likelihood fits add `z` and
            `p_value`.
        variance_parameters: By name: `estimate` and `se`; likelihood fits add `on_boundary` and
            `identified`, Bayesian fits `lower` and `upper`.
        loglik: The log-likelihood with its constant; the restricted one under REML.
        converged: Whether the computation reached its goal. If not, a warning was issued.
        notes: Everything about the fit that deserves attention, as sentences.
    """

    model: "Model"
    method: str
    level: float
    estimates: pd.DataFrame
    coefficients: pd.DataFrame
    variance_parameters: pd.DataFrame
    loglik: float
    converged: bool
    notes: tuple[str, ...]
    _procedure: Procedure
    _support: Any = None  # of a posterior
    _theta: np.ndarray
    _estimate: np.ndarray
    _mse: np.ndarray

    def _facts(self) -> dict[str, str]:
        """What the summary says about this way of fitting."""
        raise NotImplementedError

    def _contrast_columns(self, weights: np.ndarray) -> Columns:
        """The columns of `estimates`, each (m, c), for (c, T) combinations of an area's cells."""
        raise NotImplementedError

    def _target(self, contrast: Mapping[Any, float] | None) -> Target:
        return read_target(self.model._table, contrast)

    def _moments(self, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and the MSE of a target."""
        if target.weights is None:
            return self._estimate, self._mse
        columns = self._contrast_columns(target.weights)
        return columns["estimate"], columns["mse"]

    def contrast(self, weights: Mapping[Any, float]) -> pd.DataFrame:
        """A weighted sum over each area's outcomes or times, with its MSE.

        Args:
            weights: By outcome or by time, such as {"old": 1, "new": -1} or {2020: 0.5, 2021: 0.5}.
                In a model with both, the result keeps the other as a key; or give weights by
                (outcome, time).

        Returns:
            A table like `estimates`, with areas in the order in which the input first has them.
        """
        target = self._target({} if weights is None else weights)
        assert target.weights is not None
        return target.frame(self._contrast_columns(target.weights))

    def summary(self) -> Summary:
        """The model, its parameters and the gain in precision, as text or, in a notebook, HTML."""
        tables = {
            "Coefficients": self.coefficients,
            "Variance parameters": self.variance_parameters,
            "Estimates": spread_of(self.estimates),
        }
        title = f"{self.model._title}, fitted by {self.method.upper()}"
        return summarise(title, self.model._facts() | self._facts(), tables, self.notes)

    def __repr__(self) -> str:
        return f"<{self.method} fit of {self.model!r}, converged={self.converged}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def spread_of(estimates: pd.DataFrame) -> pd.DataFrame:
    """The range and median of the direct and model estimates and of their standard errors."""
    columns = estimates[["direct", "estimate", "direct_se", "se"]]
    return columns.agg(["min", "median", "max"]).T

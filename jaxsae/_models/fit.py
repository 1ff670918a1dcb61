"""What every fitted model offers, whichever way it was fitted."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsae._models.summary import Summary, summarise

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
            `identified`.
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
    _theta: np.ndarray
    _estimate: np.ndarray
    _mse: np.ndarray

    def _facts(self) -> dict[str, str]:
        """What the summary says about this way of fitting."""
        raise NotImplementedError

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

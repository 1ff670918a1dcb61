"""What every model shares: a table of arrays, a covariance structure and the ways to fit them."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from jaxsae._models.columns import require_level
from jaxsae._models.likelihood_fit import LikelihoodFit
from jaxsae._tables import AreaTable
from jaxsae.core import AreaData, Effects, fay_herriot
from jaxsae.core._effects import labels
from jaxsae.core._estimators import choose_estimator

_PARAMETER_COLUMNS = ("estimate", "se", "on_boundary", "identified")


class TableOptions(TypedDict, total=False):
    """The options that every model shares with `FayHerriot`, and those for correlated errors."""

    se: str | None
    variance: str | None
    moe: str | None
    moe_level: float
    missing_covariates: str
    zero_variance: str
    sampling_correlation: Sequence[float] | float | None
    outcome_correlation: float | str | pd.DataFrame | None
    sampling_covariance: Mapping[Any, pd.DataFrame] | pd.DataFrame | None


class Model:
    """The base of all models. Constructing a model checks its table; `fit` does the rest."""

    _title: str

    def __init__(self, table: AreaTable, effects: Effects) -> None:
        self._table = table
        self._effects = effects

    @property
    def formula(self) -> str:
        """The formula of the fixed part."""
        return self._table.formula

    @property
    def _data(self) -> AreaData:
        table = self._table
        return AreaData(table.direct, table.covariates, table.sampling, self._times)

    @property
    def _times(self) -> np.ndarray:
        """What the covariance function gets: time since the first period, or else the cells."""
        if self._table.time is None:
            return np.arange(self._table.direct.shape[1], dtype=float)
        return self._table.time_values - self._table.time_values[0]

    @property
    def _observations(self) -> int:
        return int(np.count_nonzero(~np.isnan(self._table.direct)))

    @property
    def _is_fay_herriot(self) -> bool:
        return self._effects == fay_herriot() and self._table.direct.shape[1] == 1

    def fit(
        self, method: str = "reml", *, information: str | None = None, level: float = 0.95
    ) -> LikelihoodFit:
        """Estimate the parameters, predict every row and estimate its mean squared error.

        Args:
            method: "reml", "ml" or, for Fay-Herriot, "moment".
            information: The form of the information in the MSE: "ml" for
                tr(V^-1 V_j V^-1 V_k) / 2, or "reml" for the same with P. The default is "ml" for
                Fay-Herriot and otherwise follows `method`.
            level: The coverage of the intervals.
        """
        estimator = choose_estimator(method, information, fay_herriot=self._is_fay_herriot)
        return LikelihoodFit(self, method, estimator, require_level(level))

    def _facts(self) -> dict[str, str]:
        table = self._table
        usable, rows = int(table.present.sum()), len(table.keys)
        counts = [f"{self._observations:,} with a direct estimate"]
        if usable > self._observations:
            counts.append(f"{usable - self._observations:,} predicted without one")
        if rows > usable:
            counts.append(f"{rows - usable:,} excluded for a missing covariate")
        axes = {"Areas": table.areas, "Times": table.times, "Outcomes": table.outcomes}
        sizes = {name: f"{len(axis):,}" for name, axis in axes.items() if axis is not None}
        return {
            "Formula": self.formula,
            **sizes,
            "Rows": ", ".join(counts),
        }

    def _require_valid(self, theta: np.ndarray) -> None:
        """Refuse estimates at which the covariance function misbehaves. Named models never do."""

    @property
    def _parameter_labels(self) -> pd.Index:
        outcomes = self._table.outcomes
        names = [] if outcomes is None else [str(outcome) for outcome in outcomes]
        return pd.Index(labels(self._effects, names), name="parameter")

    def _parameter_table(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        order = [name for name in _PARAMETER_COLUMNS if name in columns]
        return pd.DataFrame({name: columns[name] for name in order}, self._parameter_labels)

    def _parameter_notes(self, parameters: pd.DataFrame) -> list[str]:
        notes = []
        bound = parameters[parameters["on_boundary"] & parameters["identified"]]
        if len(bound):
            values = ", ".join(f"{name} = {value:.4g}" for name, value in bound["estimate"].items())
            notes.append(
                f"An estimate lies on the boundary of its range ({values}). The fit is valid, but "
                "the second-order MSE is rougher there, and so are the parameters' standard errors."
            )
        if len(unidentified := parameters.index[~parameters["identified"]]):
            notes.append(
                f"The data do not identify {', '.join(unidentified)}: other values fit equally "
                "well. The MSE uses a pseudo-inverse, and those standard errors mean nothing."
            )
        return notes

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula!r}, {len(self._table.areas):,} areas)"

"""What every model shares: a table of arrays, a covariance structure and the ways to fit them."""

import numpy as np
import pandas as pd

from jaxsae._models.columns import require_level
from jaxsae._models.likelihood_fit import LikelihoodFit
from jaxsae._tables import AreaTable
from jaxsae.core import AreaData, Effects, fay_herriot
from jaxsae.core._estimators import choose_estimator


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
        return AreaData(table.direct, table.covariates, table.sampling, table.time_values)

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
        return {
            "Formula": self.formula,
            "Areas": f"{len(table.areas):,}",
            "Rows": ", ".join(counts),
        }

    def _parameter_notes(self, parameters: pd.DataFrame) -> list[str]:
        return []

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula!r}, {len(self._table.areas):,} areas)"

"""The empirical best linear unbiased predictor, from the engine's arrays to tables."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxsae._errors import InputError, warn
from jaxsae._models.columns import estimate_columns, normal_interval
from jaxsae._models.fit import Fit
from jaxsae.core import MSE, AreaData, Effects, Status
from jaxsae.core._compile import compiled
from jaxsae.core._effects import on_boundary
from jaxsae.core._estimators import Estimator, Uncertainty
from jaxsae.core._likelihood import coefficients_of, log_likelihood, regress
from jaxsae.core._prediction import blup, second_order_mse
from jaxsae.core._problem import prepare
from jaxsae.core._search import Estimate, estimate

if TYPE_CHECKING:
    from jaxsae._models.model import Model

_FAILURES = {
    Status.STEP_LIMIT: "it ran out of steps",
    Status.STALLED: "no step improved the likelihood, although it is not at a maximum",
}


class _Analysis(NamedTuple):
    found: Estimate
    uncertainty: Uncertainty
    on_boundary: Array
    estimate: Array
    mse: MSE
    coefficients: Array
    coefficient_covariance: Array
    loglik: Array


@compiled(static=2, once=True)
def _analyse(effects: Effects, estimator: Estimator, data: AreaData) -> _Analysis:
    problem = prepare(effects, data)
    found = estimate(estimator, problem)
    uncertainty = estimator.uncertainty(problem, found.theta)
    regression = regress(problem, problem.covariance(found.theta))
    return _Analysis(
        found,
        uncertainty,
        on_boundary(effects, found.theta),
        problem.baseline + blup(problem, found.theta),
        second_order_mse(problem, found.theta, uncertainty),
        *coefficients_of(problem, regression),
        log_likelihood(problem, regression.terms, restricted=estimator.restricted),
    )


class LikelihoodFit(Fit):
    """A fit by REML, ML or moments, with the second-order MSE. See `Fit` for the attributes."""

    def __init__(self, model: "Model", method: str, estimator: Estimator, level: float) -> None:
        result = _analyse(model._effects, estimator, model._data)
        if not np.isfinite(result.loglik + result.mse.total.sum()):
            raise InputError(
                "The likelihood is not finite at any starting value. Check the direct estimates, "
                "their standard errors and the covariates for absurdly large or small numbers."
            )
        self.model, self.method, self.level = model, method, level
        self._estimator, self._theta = estimator, np.asarray(result.found.theta)
        self._estimate, self._mse = np.asarray(result.estimate), np.asarray(result.mse.total)
        self._uncertainty = result.uncertainty
        self.loglik = float(result.loglik)
        self.converged = bool(result.found.converged)
        parts = {"g1": result.mse.g1, "g2": result.mse.g2, "g3": result.mse.g3}
        self.estimates = model._table.frame(
            estimate_columns(self._estimate, self._mse, level) | parts
        )
        self.coefficients = _coefficient_table(model._table.terms, result, level)
        self.variance_parameters = _parameter_table(model, result)
        self.notes = tuple(self._notes(result.found))
        for note in self.notes:
            warn(note)

    @property
    def aic(self) -> float:
        """-2 loglik + 2 (p + k). Under REML it compares only models with the same formula."""
        return -2 * self.loglik + 2 * self._parameter_count

    @property
    def bic(self) -> float:
        """-2 loglik + (p + k) log n, for n direct estimates. The caveat of `aic` applies."""
        return -2 * self.loglik + self._parameter_count * math.log(self.model._observations)

    @property
    def _parameter_count(self) -> int:
        return len(self.model._table.terms) + len(self._theta)

    def _facts(self) -> dict[str, str]:
        likelihood = "Restricted log-likelihood" if self._estimator.restricted else "Log-likelihood"
        return {
            likelihood: f"{self.loglik:.3f}",
            "AIC, BIC": f"{self.aic:.3f}, {self.bic:.3f}",
            "Converged": "yes" if self.converged else "NO",
        }

    def _notes(self, found: Estimate) -> list[str]:
        notes = []
        if not self.converged:
            reason = _FAILURES[Status(int(found.status))]
            notes.append(f"The fit did not converge: {reason}. Do not rely on its results.")
        return notes + self.model._parameter_notes(self.variance_parameters)


def _coefficient_table(terms: list[str], result: _Analysis, level: float) -> pd.DataFrame:
    estimates = np.asarray(result.coefficients)
    se = np.sqrt(np.diag(result.coefficient_covariance))
    z = estimates / se
    p_value = [math.erfc(abs(value) / math.sqrt(2)) for value in z]
    columns = {"estimate": estimates, "se": se, **normal_interval(estimates, se, level)}
    return pd.DataFrame({**columns, "z": z, "p_value": p_value}, pd.Index(terms, name="term"))


def _parameter_table(model: "Model", result: _Analysis) -> pd.DataFrame:
    columns = {
        "estimate": result.found.theta,
        "se": np.sqrt(np.diag(result.uncertainty.covariance)),
        "on_boundary": result.on_boundary,
        "identified": ~result.uncertainty.unidentified,
    }
    return pd.DataFrame(columns, pd.Index(list(model._effects.parameters), name="parameter"))

"""The empirical best linear unbiased predictor, from the engine's arrays to tables."""

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsae._errors import InputError
from jaxsae._models.columns import Columns, estimate_columns, normal_interval
from jaxsae._models.criteria import aic_and_bic
from jaxsae._models.fit import Fit
from jaxsae._models.procedures import Eblup
from jaxsae.core import MSE, Status
from jaxsae.core._compile import compiled
from jaxsae.core._effects import report, undefined
from jaxsae.core._estimators import Estimator, Uncertainty
from jaxsae.core._identification import along_ridge, mirror_images
from jaxsae.core._likelihood import coefficients_of, log_likelihood, regress
from jaxsae.core._prediction import (
    blup,
    combine,
    lost_variance,
    parameter_error_limit,
    second_order_mse,
)
from jaxsae.core._problem import Problem
from jaxsae.core._search import Estimate, estimate

if TYPE_CHECKING:
    from jaxsae._models.model import Model

_FAILURES = {
    Status.STEP_LIMIT: "it ran out of steps",
    Status.NOT_FINITE: "the likelihood is not finite",
    Status.STALLED: "no step improved the likelihood, although it is not at a maximum",
}


class _Parameters(NamedTuple):
    estimate: Array
    se: Array
    on_boundary: Array
    identified: Array


class _Analysis(NamedTuple):
    found: Estimate
    uncertainty: Uncertainty
    parameters: _Parameters
    estimate: Array
    mse: MSE
    coefficients: Array
    coefficient_covariance: Array
    loglik: Array
    either_sign: Array
    limited: Array


def _describe(problem: Problem, theta: Array, uncertainty: Uncertainty) -> _Parameters:
    """The reported parameters, with standard errors by the delta method."""
    slopes = jax.jacfwd(partial(report, problem.effects))(theta)
    unidentified = (slopes != 0) @ uncertainty.unidentified | undefined(problem.effects, theta)
    se = jnp.sqrt(jnp.abs((slopes @ uncertainty.covariance * slopes).sum(1)))
    boundary = problem.space.on_boundary(theta)
    return _Parameters(report(problem.effects, theta), se, boundary, ~unidentified)


_contrast_mse = compiled(static=0, once=True)(second_order_mse)
_lost_variance = compiled(static=0, once=True)(lost_variance)


_along_ridge = compiled(static=0, once=True)(along_ridge)


@compiled(static=2, once=True)
def _analyse(
    estimator: Estimator, fallback: bool, problem: Problem, found: Estimate | None = None
) -> _Analysis:
    found = estimate(estimator, problem, fallback=fallback) if found is None else found
    uncertainty = estimator.uncertainty(problem, found.theta)
    regression = regress(problem, problem.covariance(found.theta))
    mse = second_order_mse(problem, found.theta, uncertainty)
    return _Analysis(
        found,
        uncertainty,
        _describe(problem, found.theta, uncertainty),
        problem.baseline + blup(problem, found.theta),
        mse,
        *coefficients_of(problem, regression),
        log_likelihood(problem, regression.terms, restricted=estimator.restricted),
        mirror_images(problem, found.theta),
        jnp.array(False)
        if mse.g3.shape[1] == 1
        else mse.g3 > 0.999 * parameter_error_limit(problem, found.theta),
    )


def _solve(model: "Model", estimator: Estimator) -> tuple[_Analysis, bool]:
    """The analysis, and whether it took the fallback optimiser."""
    result, rescued = _analyse(estimator, False, model._problem), False
    if not result.found.converged:
        second = _analyse(estimator, True, model._problem)
        if np.isfinite(second.loglik) and not second.loglik < result.loglik - 1e-4:
            result, rescued = second, True
    if result.uncertainty.unidentified.sum() > 1:
        theta = _along_ridge(model._problem, result.found.theta)
        if not np.allclose(theta, result.found.theta, rtol=1e-6, atol=0):
            result = _analyse(estimator, False, model._problem, result.found._replace(theta=theta))
    if not np.isfinite(result.loglik + result.mse.total.sum()):
        raise InputError(
            "The likelihood or its derivatives are not finite. Check the direct estimates, their "
            "standard errors and the covariates for absurdly large or small numbers."
        )
    model._require_valid(np.asarray(result.found.theta))
    return result, rescued


class LikelihoodFit(Fit):
    """A fit by REML, ML or moments, with the second-order MSE. See `Fit` for the attributes."""

    def __init__(self, model: "Model", method: str, estimator: Estimator, level: float) -> None:
        result, rescued = _solve(model, estimator)
        self.model, self.method, self.level = model, method, level
        self._estimator, self._theta = estimator, np.asarray(result.found.theta)
        self._procedure = Eblup(estimator)
        self._uncertainty = result.uncertainty
        self.loglik = float(result.loglik)
        self.converged = bool(result.found.converged)
        self._store(self._tabulate(np.asarray(result.estimate), result.mse))
        self._coefficients = result.coefficients, result.coefficient_covariance
        self._parameters = result.parameters
        self._announce(self._notes(result, rescued=rescued))

    # These two tables take a fifth of a small fit's time, so they wait until they are wanted.
    @cached_property
    def coefficients(self) -> pd.DataFrame:  # type: ignore[override]
        return _coefficient_table(self.model._table.terms, *self._coefficients, self.level)

    @cached_property
    def variance_parameters(self) -> pd.DataFrame:  # type: ignore[override]
        return self.model._parameter_table(self._parameters._asdict())

    @property
    def aic(self) -> float:
        """-2 loglik + 2 (p + k). Under REML it compares only models with the same formula."""
        return self._criteria["aic"]

    @property
    def bic(self) -> float:
        """-2 loglik + (p + k) log n, for n direct estimates. The caveat of `aic` applies."""
        return self._criteria["bic"]

    @property
    def _criteria(self) -> dict[str, float]:
        parameters = len(self.model._table.terms) + len(self._theta)
        return aic_and_bic(math, self.loglik, parameters, self.model._observations)

    @property
    def _lost_variance(self) -> np.ndarray:
        return np.asarray(_lost_variance(self.model._problem, self._theta))

    def _tabulate(self, estimate: np.ndarray, mse: MSE) -> Columns:
        total, g1, g2, g3 = map(np.asarray, mse)
        return estimate_columns(estimate, total, self.level) | {"g1": g1, "g2": g2, "g3": g3}

    def _contrast_columns(self, weights: np.ndarray) -> Columns:
        mse = _contrast_mse(self.model._problem, self._theta, self._uncertainty, weights)
        return self._tabulate(combine(self._estimate, weights), mse)

    def _facts(self) -> dict[str, str]:
        likelihood = "Restricted log-likelihood" if self._estimator.restricted else "Log-likelihood"
        return {
            likelihood: f"{self.loglik:.3f}",
            "AIC, BIC": f"{self.aic:.3f}, {self.bic:.3f}",
            "Converged": "yes" if self.converged else "NO",
        }

    def _notes(self, result: _Analysis, *, rescued: bool) -> list[str]:
        notes, found, table = [], result.found, self.model._table
        if rescued:
            notes.append(
                f"Newton's method failed, so the search went on by L-BFGS from {found.starts} "
                "starting values."
            )
        if not self.converged:
            reason = _FAILURES[Status(int(found.status))]
            notes.append(f"The fit did not converge: {reason}. Do not rely on its results.")
        if self._parameters.on_boundary.any() or not self._parameters.identified.all():
            notes += self.model._parameter_notes(self.variance_parameters)
        if (limited := table.present & result.limited).any():
            notes.append(
                f"The predictions of {table.name_cells(limited)} rest on a parameter that the data "
                "barely identify. Their g3 is held to about half the variance of the effects."
            )
        return notes + self.model._sign_notes(np.asarray(result.either_sign))


def _coefficient_table(
    terms: list[str], coefficients: Array, covariance: Array, level: float
) -> pd.DataFrame:
    estimates, se = np.asarray(coefficients), np.sqrt(np.diag(covariance))
    z = estimates / se
    p_value = [math.erfc(abs(value) / math.sqrt(2)) for value in z]
    columns = {"estimate": estimates, "se": se, **normal_interval(estimates, se, level)}
    return pd.DataFrame({**columns, "z": z, "p_value": p_value}, pd.Index(terms, name="term"))

"""Estimators of the variance parameters: what each minimises, and its first two moments."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae._errors import InputError
from jaxsae.core._likelihood import Terms, derivatives, expected_information, terms_at
from jaxsae.core._linalg import in_null_space, invert, pseudo_inverse
from jaxsae.core._problem import Problem
from jaxsae.core._solvers.solver import ParameterError


@jax.tree_util.register_static
@dataclass(frozen=True)
class Estimator:
    """Maximum likelihood, restricted or not. Other estimators override its methods."""

    restricted: Any
    restricted_information: Any = False
    maximises_likelihood: ClassVar[bool] = True
    spare: ClassVar[int] = 1  # how many more estimates than coefficients it needs

    def as_data(self) -> "Estimator":
        """The same estimator in a form that shares its programs with the other likelihood."""
        if type(self) is not Estimator:
            return self
        return _EitherLikelihood(float(self.restricted), float(self.restricted_information))

    def objective(self, problem: Problem, theta: Array, terms: Terms) -> Array:
        """The function to minimise, on the scale of a deviance."""
        return terms.deviance(restricted=self.restricted)

    def closed_form(self, problem: Problem) -> Array | None:
        """The estimate, if it needs no search."""
        return None

    def uncertainty(self, problem: Problem, theta: Array) -> ParameterError:
        information = expected_information(problem, theta, restricted=self.restricted_information)
        covariance = pseudo_inverse(information)
        bias = None
        if self.restricted is not True:
            # The ML score lacks the term that REML adds, so this is its expected value.
            slope = jax.grad(lambda at: terms_at(problem, at).design_logdet)(theta)
            bias = jnp.where(self.restricted, 0, covariance @ slope / 2)
        return ParameterError(covariance, bias, in_null_space(information))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _EitherLikelihood(Estimator):
    """Its flags are arrays, 1 or 0."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Moment(Estimator):
    """Fay and Herriot's root of y'Py = m - p, with the moments of Datta, Rao and Smith (2005)."""

    maximises_likelihood = False

    def objective(self, problem: Problem, theta: Array, terms: Terms) -> Array:
        freedom = problem.observations - problem.rank
        return (terms.quadratic - freedom) ** 2 / (2 * freedom)

    def uncertainty(self, problem: Problem, theta: Array) -> ParameterError:
        areas = problem.observations
        _, slope, curvature = derivatives(lambda at: terms_at(problem, at).logdet, theta)
        bias = 2 * (-areas * curvature[0] - slope**2) / slope**3
        return ParameterError(2 * areas / slope[None] ** 2, bias, jnp.zeros(1, bool))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _PrasadRao(Estimator):
    """The moment estimator from ordinary least squares residuals (Prasad and Rao, 1990)."""

    maximises_likelihood = False

    def closed_form(self, problem: Problem) -> Array:
        X, y = problem.solver.design.reshape(problem.y.size, -1), problem.y.ravel()
        psi = problem.sampling_variances.ravel()
        projection = X @ invert(X.T @ X + jnp.diag(problem.unused))[0]
        residual = y - X @ (y @ projection)
        excess = residual @ residual - psi @ (1 - (projection * X).sum(1))
        return jnp.maximum(excess / (problem.observations - problem.rank), 0)[None]

    def uncertainty(self, problem: Problem, theta: Array) -> ParameterError:
        totals = problem.solver.at(theta).variances() * problem.observed
        variance = 2 * (totals**2).sum(keepdims=True) / problem.observations**2
        return ParameterError(variance, None, jnp.zeros(1, bool))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Adjusted(Estimator):
    """The restricted likelihood times sigma2_v, never highest at zero (Li and Lahiri, 2010)."""

    maximises_likelihood, spare = False, 3

    def objective(self, problem: Problem, theta: Array, terms: Terms) -> Array:
        return super().objective(problem, theta, terms) - 2 * jnp.log(theta[0])

    def uncertainty(self, problem: Problem, theta: Array) -> ParameterError:
        plain = super().uncertainty(problem, theta)
        return plain._replace(bias=plain.covariance @ (1 / theta))


LIKELIHOOD_METHODS = ("reml", "ml")
_FAY_HERRIOT_ESTIMATORS = {
    "moment": _Moment(restricted=False),
    "prasad_rao": _PrasadRao(restricted=False),
    "adjusted_reml": _Adjusted(restricted=True),
}


def choose_estimator(method: str, information: str | None, *, fay_herriot: bool) -> Estimator:
    """The estimator for a method. By default only REML outside Fay-Herriot takes P for V^-1."""
    methods = (*LIKELIHOOD_METHODS, *(_FAY_HERRIOT_ESTIMATORS if fay_herriot else ()))
    if method not in methods:
        raise InputError(f"method must be one of {methods} for this model; got {method!r}.")
    if information not in (None, *LIKELIHOOD_METHODS):
        raise InputError(f"information must be 'reml' or 'ml'; got {information!r}.")
    if method in _FAY_HERRIOT_ESTIMATORS:
        if information is not None:
            raise InputError(f"information= applies to 'reml' and 'ml', not to {method!r}.")
        return _FAY_HERRIOT_ESTIMATORS[method]
    information = information or ("ml" if fay_herriot else method)
    return Estimator(restricted=method == "reml", restricted_information=information == "reml")

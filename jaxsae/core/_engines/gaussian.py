"""The linear mixed model with known sampling covariances, over any solver."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae.core._compile import stored
from jaxsae.core._data import AreaData
from jaxsae.core._draws import Sampler, checked_sampler, draw_normal
from jaxsae.core._effects.effects import Effects
from jaxsae.core._engines.engine import Belief
from jaxsae.core._likelihood import (
    Flag,
    Regression,
    Terms,
    expected_information,
    log_likelihood,
    regress,
    terms_at,
)
from jaxsae.core._linalg import diagonal, square_root
from jaxsae.core._problem import Problem, conditioned
from jaxsae.core._search import identification, starts
from jaxsae.core._search.estimators import Estimator
from jaxsae.core._search.starts import Estimate, Hint
from jaxsae.core._solvers.solver import MSE, Factored, ParameterError, Residuals, along_each
from jaxsae.core._targets import CELLS, Target


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gaussian(Problem):
    """See `Engine`. Most methods follow from `factor` and `regression`."""

    mirror_images = identification.mirror_images
    along_ridge = identification.along_ridge
    hint = starts.hint_for
    is_normal, limits = True, (-math.inf, math.inf)

    @property
    def width(self) -> int:
        return len(self.rough)

    def factor(self, theta: Array) -> Factored:
        return self.solver.at(theta)

    def regression(self, theta: Array) -> Regression:
        return regress(self, self.factor(theta))

    def estimate(self, estimator: Estimator, hint: Hint | None, *, fallback: bool) -> Estimate:
        return starts.estimate(estimator, self, hint, fallback=fallback)

    def coefficients(self, theta: Array) -> tuple[Array, Array]:
        coefficients, covariance, _ = self.regression(theta)
        return self.basis @ (self.rough + coefficients), self.basis @ covariance @ self.basis.T

    def log_likelihood(self, theta: Array, *, restricted: Flag) -> Array:
        return log_likelihood(self, terms_at(self, theta), restricted=restricted)

    def log_density(self, theta: Array) -> Array:
        return -terms_at(self, theta).deviance(restricted=True) / 2

    def information(self, theta: Array, *, restricted: Flag) -> Array:
        """The variance of the score."""
        return expected_information(self, theta, restricted=restricted)

    def predict(self, theta: Array, coefficients: Array | None = None) -> Array:
        synthetic = (
            self.synthetic(theta) if coefficients is None else self.covariates @ coefficients
        )
        return synthetic + self.factor(theta).effects_given(self.y - synthetic)

    def belief(self, theta: Array, target: Target) -> Belief:
        variance = self.known_error(theta, target) + self.coefficient_error(theta, target)
        mean, (coefficients, covariance) = target.of(self.predict(theta)), self.coefficients(theta)
        return Belief(mean, jnp.maximum(variance, 0), coefficients, diagonal(covariance))

    def linearised(self, theta: Array) -> tuple[Self, Array]:
        return self, theta

    def sampled_coefficients(self, variances: Array, x: Array) -> tuple[Array, Array]:
        return variances, jnp.zeros(())

    def synthetic(self, theta: Array) -> Array:
        return self.covariates @ self.regression(theta).coefficients

    def variances(self, theta: Array) -> Array:
        return self.factor(theta).variances()

    def known_error(self, theta: Array, target: Target) -> Array:
        return jnp.maximum(self.factor(theta).known_error(target), 0)

    def coefficient_error(self, theta: Array, target: Target) -> Array:
        Q = self.regression(theta).covariance
        return self.factor(theta).coefficient_error(self.covariates, Q, target)

    def lost_variance(self, theta: Array) -> Array:
        return self.factor(theta).lost_variance(self.covariates, self.regression(theta).covariance)

    def parameter_error(self, estimator: Estimator, theta: Array) -> ParameterError:
        return estimator.uncertainty(self, identification.for_errors(self, theta))

    def second_order(self, theta: Array, error: ParameterError, target: Target) -> MSE:
        Q, theta = self.regression(theta).covariance, identification.for_errors(self, theta)
        return self.solver.second_order(theta, error, self.covariates, Q, target)

    def curvature_bias(self, theta: Array, error: ParameterError, target: Target) -> Array:
        theta = identification.for_errors(self, theta)
        straight = self.solver.along(theta)

        def gap(step: Array) -> Array:
            return self.factor(theta + step).known_error(target) - straight(step).known_error(
                target
            )

        return along_each(gap, square_root(error.covariance))[2] / 2

    def g3_limit(self, theta: Array) -> Array:
        return self.solver.g3_limit(theta, CELLS)

    def generator(self, theta: Array, target: Target) -> tuple[Any, Array]:
        V = self.solver.at(theta)
        return V.roots(), jnp.maximum(V.known_error(target), 0)

    def redraw(self, theta: Array, shared: Any, key: Array, *, centred: bool) -> tuple[Self, Array]:
        departure = self.solver.draw_departure(shared[0], key)
        mean = 0 if centred else self.synthetic(theta)
        best = mean + self.solver.at(theta).effects_given(departure * self.observed)
        return self.with_response(mean + departure), best

    def draw(self, shared: Any, mean: Array, sampler: Sampler, key: Array) -> tuple[Array, Array]:
        effect_key, error_key = jax.random.split(key)
        truth = stored(
            mean + self.solver.draw_effects(shared[1], checked_sampler(sampler), effect_key)
        )
        return truth, truth + draw_normal(error_key, shared[2])

    def truth(self, variances: Array, coefficients: Array | None) -> Array:
        return variances

    def is_valid(self, theta: Array) -> Array:
        return self.solver.at(theta).is_valid()

    def sample(self, theta: Array, key: Array) -> tuple[Array, Array]:
        keys, (_, effect_root, error_roots) = jax.random.split(key, 3), self.factor(theta).roots()
        mean, covariance, _ = self.regression(theta)
        coefficients = mean + square_root(covariance) @ jax.random.normal(keys[0], mean.shape)
        # Matheron's rule: a prior draw, moved by the prediction from what it fails to explain.
        effects = self.solver.draw_effects(effect_root, jax.random.normal, keys[1])
        rest = self.with_response(self.y - effects - draw_normal(keys[2], error_roots))
        return self.basis @ (self.rough + coefficients), effects + rest.predict(theta, coefficients)

    def residuals(self, theta: Array) -> Residuals:
        V = self.factor(theta)
        return V.residuals(self.y - self.synthetic(theta), regress(self, V).covariance)

    def left_out_errors(self, theta: Array) -> Array:
        found = self.residuals(theta)
        return (found.scores / jnp.where(found.free, found.variances, 1))[:, 0]

    def conditional_fit(self, theta: Array) -> tuple[Array, Array]:
        """Both are derivatives of the likelihood's terms in a common factor of R."""

        def terms(factor: Array) -> Terms:
            return replace(self, solver=self.solver.scaled(factor)).regression(theta).terms

        slopes = jax.jvp(terms, (jnp.ones(()),), (jnp.ones(()),))[1]
        return -slopes.quadratic, self.observations - slopes.logdets(restricted=True)

    def discrepancy_variance(self, theta: Array, weights: Array) -> Array:
        """The discrepancy is -R P y."""
        loadings = self.with_response(self.solver.sampling_times(weights))
        return regress(loadings, self.factor(theta)).terms.quadratic


def prepare(effects: Effects, data: AreaData, offset: Array | None = None) -> Gaussian:
    return Gaussian(**conditioned(effects, data, offset))

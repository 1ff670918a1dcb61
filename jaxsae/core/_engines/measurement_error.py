"""Fay-Herriot with estimated covariates (Ybarra and Lohr, 2008).

Theta is sigma2_v and then the user's coefficients b. Given those, this is the Gaussian model in
which area i's effect has b'C_i b more variance, and least squares is corrected for the errors.
"""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae.core._data import CovariateNoise
from jaxsae.core._draws import draw_design_error
from jaxsae.core._engines.gaussian import Gaussian
from jaxsae.core._likelihood import Flag, Regression, Terms, log_likelihood
from jaxsae.core._linalg import diagonal, diagonal_matrix, invert, invert_unpivoted
from jaxsae.core._search.estimators import Estimator
from jaxsae.core._search.newton import Status, minimise
from jaxsae.core._search.rescue import rescue
from jaxsae.core._search.starts import Estimate, Hint
from jaxsae.core._solvers.solver import Factored

# Both are squared distances from the root of the estimating equations, in standard errors.
_TOLERANCE, _NO_ROOT = 1e-11, 1e-5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeasurementError(Gaussian):
    """See `Engine`. It has no likelihood of its variance."""

    noise: CovariateNoise

    @property
    def footprint(self) -> int:
        return super().footprint * (1 + len(self.noise.terms)) ** 2

    def _carried(self, coefficients: Array) -> tuple[Array, Array]:
        """For each area, C b over the noisy columns, and b'C b. The offset's coefficient is 1."""
        slopes = jnp.einsum("p,ipq->iq", jnp.append(coefficients, 1), self.noise.slopes)
        spread = jnp.einsum("iqr,ir->iq", self.noise.covariances, slopes)
        return spread, (spread * slopes).sum(1, keepdims=True)

    def factor(self, theta: Array) -> Factored:
        return self.solver.at(theta, self._carried(theta[1:])[1])

    def regression(self, theta: Array) -> Regression:
        return self._corrected(self.factor(theta))

    def _corrected(self, V: Factored) -> Regression:
        """Modified least squares, with the sandwich covariance of its estimating equation."""
        moments, weights = V.moments(self.y), V.solve(self.observed)
        loadings = jnp.einsum("ps,ipq->isq", self.basis, self.noise.slopes[:, :-1])
        excess = jnp.einsum(
            "it,ipq,iqr,isr->ps", weights, loadings, self.noise.covariances, loadings
        )
        inverse, logdet = invert(moments.xx - excess + diagonal_matrix(self.unused))

        def bias(coefficients: Array) -> Array:
            spread = self._carried(self.basis @ coefficients)[0]
            return weights * jnp.einsum("ipq,iq->ip", loadings, spread)

        # Errors as large as a covariate's spread leave no determinant, and then no estimate.
        b = inverse @ (moments.xy + bias(self.rough).sum(0)) + 0 * logdet
        biases = bias(self.rough + b)
        covariance = (
            inverse @ (moments.xx + biases.T @ biases + diagonal_matrix(self.unused)) @ inverse
        )
        quadratic = moments.yy - 2 * b @ moments.xy + b @ moments.xx @ b
        return Regression(b, covariance, Terms(moments.logdet, logdet, quadratic))

    def _implied(self, regression: Regression) -> Array:
        """Theta from a regression, by the moment equation."""
        coefficients = self.basis @ (self.rough + regression.coefficients)
        squares = (self.y - self.covariates @ regression.coefficients) ** 2
        excess = self.observed * (
            squares - self.sampling_variances - self._carried(coefficients)[1]
        )
        return jnp.append(
            jnp.maximum(excess.sum() / (self.observations - self.rank), 0), coefficients
        )

    def hint(self, theta: Array) -> Hint:
        return Hint(theta, None)

    def estimate(self, estimator: Estimator, hint: Hint | None, *, fallback: bool) -> Estimate:
        """The theta that implies itself, with the derivative that keeps it so."""
        found = lax.stop_gradient(self)._root(fallback=fallback)  # noqa: SLF001
        return found._replace(theta=_fixed_point(self, found.theta))

    def implied_by(self, theta: Array) -> Array:
        return self._implied(self.regression(theta))

    def _root(self, *, fallback: bool) -> Estimate:
        """Only the variance and the noisy terms enter the weights."""
        typical = self.sampling_variances.sum() / self.observations
        first = self._implied(self._corrected(self.solver.at(typical[None])))
        totals = self.observed * self.variances(first)
        of_variance = 2 * (totals**2).sum() / self.observations**2
        units = jnp.sqrt(jnp.append(of_variance, diagonal(self.coefficients(first)[1])))
        places = jnp.append(0, 1 + self.noise.terms)

        def theta_at(point: Array) -> Array:
            return first.at[0].set(0).at[places].add(point * units[places])

        def distance(point: Array) -> Array:
            theta = theta_at(point)
            return (((self.implied_by(theta) - theta) / units)[places] ** 2).sum()

        start = jnp.zeros(len(places)).at[0].set(first[0] / units[0])
        lower = np.append(0, np.full(len(places) - 1, -np.inf))
        bounds = lower, np.full(len(places), np.inf)
        found = (rescue if fallback else minimise)(distance, start, bounds, _TOLERANCE)
        status = jnp.where(found.value < _NO_ROOT, found.status, jnp.int32(Status.STALLED))
        return Estimate(self.implied_by(theta_at(found.point)), status, jnp.int32(1))

    def log_likelihood(self, theta: Array, *, restricted: Flag) -> Array:
        """Of the direct estimates at the estimated weights, which do not maximise it."""
        return log_likelihood(self, self.regression(theta).terms, restricted=False)

    def redraw(
        self, theta: Array, shared: Array, key: Array, *, centred: bool
    ) -> tuple[Self, Array]:
        """The table's covariates are the truth, and are measured anew."""
        exact, best = super().redraw(theta, shared, key, centred=False)
        noisy = exact.with_design_error(draw_design_error(key, self.noise))
        return noisy, best + exact.baseline - noisy.baseline

    def truth(self, variances: Array, coefficients: Array | None) -> Array:
        return jnp.append(
            variances, self.basis @ self.rough if coefficients is None else coefficients
        )

    def left_out_errors(self, theta: Array) -> Array:
        def error(area: Array) -> Array:
            return (self.y - self.without(area).synthetic(theta))[area, 0]

        return lax.map(error, jnp.arange(len(self.y)))

    def conditional_fit(self, theta: Array) -> tuple[Array, Array]:
        found, psi = self.residuals(theta), self.sampling_variances
        return (psi * found.scores**2).sum(), self.observations - (psi * found.variances).sum()


@jax.custom_jvp
def _fixed_point(engine: MeasurementError, theta: Array) -> Array:
    return theta


@_fixed_point.defjvp
def _fixed_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    engine, theta = primals
    change = jax.jvp(lambda it: it.implied_by(theta), (engine,), (tangents[0],))[1]
    feedback = jax.jacfwd(engine.implied_by)(theta)
    return theta, invert_unpivoted(jnp.eye(len(theta)) - feedback)[0] @ change

"""The design variance of a prediction whose covariates are survey estimates, by autodiff.

These are equations (16) to (22) of van den Brakel, Buelens and Boonstra (2013). A prediction
depends on other areas only through the coefficients, so no array over pairs of areas is formed.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae.core import AreaData, fay_herriot
from jaxsae.core._compile import compiled
from jaxsae.core._data import CovariateNoise
from jaxsae.core._engines.engine import Engine
from jaxsae.core._engines.gaussian import prepare


@compiled(static=0, once=True)
def design_moments(data: AreaData, theta: Array, noise: CovariateNoise) -> tuple[Array, Array]:
    """Each prediction's design variance, (m,), and covariances with q noisy columns, (m, q).

    The variance of the effects is held fixed, and with it the weights.
    """
    direct, X, psi = (jnp.asarray(array) for array in data[:3])
    slopes, covariances, _ = noise
    areas, _, noisy = slopes.shape
    rest = jnp.zeros((areas, 1 + noisy))  # an area's errors: its direct estimate's, then the others

    def moved(errors: Array) -> Engine:
        shift = jnp.einsum("ipq,iq->ip", slopes, errors[:, 1:])
        shifted = AreaData(direct + errors[:, :1], X + shift[:, None, :-1], psi)
        return prepare(fay_herriot(), shifted, shift[:, -1:])

    def coefficients(errors: Array) -> Array:
        return moved(errors).regression(theta).coefficients

    def prediction(common_errors: Array, coefficients: Array) -> Array:
        engine = moved(rest + common_errors[None])
        return (engine.baseline + engine.predict(theta, coefficients))[:, 0]

    on_coefficients = jax.jacrev(coefficients)(rest)
    own, through = jax.jacfwd(prediction, argnums=(0, 1))(rest[0], coefficients(rest))
    errors = jnp.zeros((areas, 1 + noisy, 1 + noisy)).at[:, 1:, 1:].set(covariances)
    errors = errors.at[:, 0, 0].set(psi[:, 0])
    indirect = jnp.einsum("ip,piq->iq", through, on_coefficients)
    with_errors = jnp.einsum("iq,iqr->ir", own + indirect, errors)
    coefficient_covariance = jnp.einsum("piq,iqr,sir->ps", on_coefficients, errors, on_coefficients)
    variance = jnp.einsum("iq,iqr,ir->i", own, errors, own + 2 * indirect)
    variance += (through @ coefficient_covariance * through).sum(1)
    return variance, with_errors[:, 1:]

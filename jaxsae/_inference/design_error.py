"""Stein's estimate of the MSE over samples from one fixed population.

For an estimate t of w'theta from y ~ N(theta, R), whatever theta is,

    E (t - w'theta)^2 = E [(t - w'y)^2 + 2 (dt/dy) R w - w'R w].
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae._inference.mixture import each
from jaxsae._inference.procedures import Refit
from jaxsae._inference.refits import Sample
from jaxsae.core._engines.gaussian import Gaussian


class DesignError(NamedTuple):
    """Where a target has no direct estimate, nothing shows its error, and both are the model's."""

    unbiased: Array
    composite: Array


def design_error(sample: Sample) -> DesignError:
    engine, target, own = cast(Gaussian, sample.engine), sample.target, sample.model_mse
    areas, cells = engine.y.shape
    weights = jnp.eye(cells) if target.weights is None else target.weights
    weights = jnp.broadcast_to(weights, (areas, *weights.shape[-2:]))
    errors = jax.vmap(engine.solver.sampling_times, 1, 1)(weights)
    direct = (weights * errors).sum(-1)
    unbiased = (sample.estimate - target.of(engine.y)) ** 2 + 2 * _slopes(sample, errors) - direct
    unbiased = jnp.where(target.touches(engine.observed == 0), own, unbiased)
    share = jnp.where(direct > 0, jnp.minimum(sample.g1 / direct, 1), 0)
    blend = share * unbiased + (1 - share) * own
    return DesignError(unbiased, jnp.where(blend > 0, blend, own))


def _slopes(sample: Sample, errors: Array) -> Array:
    """Of each value of the target, along its own (m, c, T) direction in its area's estimates."""
    engine, target = sample.engine, sample.target
    if sample.fit.support is not None:  # that of a posterior mean is the posterior variance
        return sample.model_mse

    def refit(y: Array) -> Refit:
        return sample.refitted(engine.with_response(y), jax.random.key(0)).fit

    if sample.procedure.own_mse == "analytic":  # at a fixed theta it is g1 + g2
        of_theta = jax.jacrev(lambda y: refit(y).theta)(engine.y)
        by_theta = jax.jacfwd(lambda theta: target.of(engine.predict(theta)))(sample.theta)
        return sample.naive_mse + jnp.einsum("ick,kit,ict->ic", by_theta, of_theta, errors)
    moved = jax.linearize(lambda y: target.of(refit(y).estimate), engine.y)[1]

    def along(place: Array) -> Array:
        area, column = jnp.divmod(place, errors.shape[1])
        return moved(jnp.zeros_like(engine.y).at[area].set(errors[area, column]))[area, column]

    return each(along, jnp.arange(errors[..., 0].size), engine).reshape(errors.shape[:2])

"""How the predictions of an engine that is not normal move with its parameters, by autodiff."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae.core._compile import traced_once
from jaxsae.core._engines.gaussian import Gaussian
from jaxsae.core._latent.local import AreaMoments, Cavity, slopes_of


class Sensitivity(NamedTuple):
    """Slopes are in the working coefficients, (m, p), or along the k variance parameters with the
    coefficients following, (m, k)."""

    cavity: Cavity
    moments: AreaMoments
    score: Array  # the slope of the log evidence in the cavity's mean
    curvature: Array
    shrinkage: Array  # the slope of the linear predictor's mean in that
    design: Array  # slopes of the cavity's mean
    slopes: Array  # of the estimates
    along: AreaMoments
    covariance: Array  # of the coefficients, at known variance parameters
    following: Array  # (p, k)
    working: Gaussian  # a normal model of the linear predictors, with the same scores


def _sensitivity(engine: Any, theta: Array) -> Sensitivity:
    """`engine` is a `Latent`, which imports this."""
    variances, coefficients = engine.space.split(theta)
    cavities = engine.field(variances, coefficients).cavity
    cavity = cavities(variances, coefficients)
    local = engine.observations.near(engine.seen, cavity)

    def figures(at: Cavity) -> tuple[AreaMoments, Array]:
        return local(at).moments(), slopes_of(local, at)[1]

    def sloped(change: Cavity) -> Any:
        return jax.jvp(figures, (cavity,), (change,))

    shift = jax.tree.map(jnp.zeros_like, cavity).moved(jnp.ones(()))
    changes = jax.jacfwd(cavities)(variances, coefficients)
    changes = jax.tree.map(lambda one, more: jnp.append(one[..., None], more, -1), shift, changes)
    (moments, score), (moved, rescored) = jax.vmap(sloped, -1, (None, -1))(changes)
    design = jax.jacfwd(lambda it: cavities(variances, it).mean)(coefficients)
    working = engine.working(*local(cavity).linearised(score))
    covariance = engine.coefficient_covariance(variances, -rescored[:, 0], working)
    following = covariance @ (engine.design.T @ rescored[:, 1:])
    along = jax.tree.map(lambda it: it[:, 1:] + it[:, :1] * (design @ following), moved)
    of_areas = score, -rescored[:, 0], moved.link_mean[:, 0], design, moved.mean[:, :1] * design
    return Sensitivity(cavity, moments, *of_areas, along, covariance, following, working)


sensitivity = traced_once(_sensitivity)

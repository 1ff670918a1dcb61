"""Intervals of areas whose posteriors are mixtures of skewed ones, from a table of each."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxsae.core._latent.local import Cavity, Observations, ProbitTable, Seen

# Where a distribution function is tabulated, in typical errors from the centre.
_GRID = np.sinh(np.linspace(-3.6, 3.6, 57))[:, None]


def mixed_table(
    observations: Observations, seen: Seen, weights: Array, shapes: tuple[Cavity, Array, Array]
) -> ProbitTable:
    """`shapes` holds each component's cavity, and its mean and error on the scale of the link."""
    cavities, means, errors = shapes
    centre = weights @ means
    points = centre[None] + _GRID * (weights @ jnp.hypot(errors, means - centre[None]))[None]

    def add(below: Array, one: tuple[Array, Cavity]) -> tuple[Array, None]:
        weight, cavity = one
        return below + weight * observations.near(seen, cavity)(cavity).below(points), None

    below = lax.scan(add, jnp.zeros_like(points), (weights, cavities))[0]
    return ProbitTable(points, lax.cummax(ndtri(jnp.clip(below, 1e-15, 1 - 1e-15)), 0))


def equal_tails(
    observations: Observations, seen: Seen, table: ProbitTable, estimate: Array, level: Array
) -> tuple[Array, Array]:
    """Each (m, 1), and far enough out to hold the estimate."""
    tails = jnp.stack([0.5 - level / 2, 0.5 + level / 2])
    lower, upper = lax.map(partial(observations.quantile, seen, table), tails)
    return jnp.minimum(lower, estimate)[:, None], jnp.maximum(upper, estimate)[:, None]

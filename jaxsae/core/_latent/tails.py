"""Distribution functions in closed form, from a log density and its slopes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxsae.core._latent.local import ProbitTable

_NEAR_MODE = 0.05
_PROBITS = np.linspace(-4.2, 4.2, 85)[:, None]


def probit_below(
    distance: Array, fall: Array, slope: Array, curvature: Array, third: Array
) -> Array:
    """Barndorff-Nielsen's r*, at a `distance` from the mode where the log density has fallen so far
    and has that `slope`. Minus its second derivative and its third are those at the mode."""
    root = jnp.sign(distance) * jnp.sqrt(2 * jnp.maximum(fall, 0))
    ratio = -slope * lax.rsqrt(curvature) / root
    is_far = (jnp.abs(root) > _NEAR_MODE) & (ratio > 0) & jnp.isfinite(ratio)
    return root + jnp.where(is_far, jnp.log(ratio) / root, -third / curvature**1.5 / 3)


def count_quantile(table: ProbitTable, trials: Array, probability: Array) -> Array:
    """Of a binomial count whose logit has the table's distribution.

    The count is at most k if a beta variable with k + 1 and trials - k exceeds its chance.
    """
    logits, shares = table.at(_PROBITS), np.exp(-(_PROBITS**2) / 2)
    chances, costs = jax.nn.sigmoid(logits), jax.nn.softplus(logits)
    gaps = jnp.asarray(jnp.gradient(logits, axis=0))

    def at_most(k: Array) -> Array:
        k, total = k[None], trials[None] + 1
        mode = jnp.minimum((k + 1) / total, 1 - 1e-12)
        top, curvature = jnp.log(mode) - jnp.log1p(-mode), total * mode * (1 - mode)
        fall = (k + 1) * (top - logits) + total * (costs + jnp.log1p(-mode))
        third = -curvature * (1 - 2 * mode)
        probits = probit_below(logits - top, fall, k + 1 - total * chances, curvature, third)
        # With very many trials this would be a step from one logit to the next.
        blurred = probits * lax.rsqrt(1 + curvature * gaps**2 / 4)
        return (shares * ndtr(-blurred)).sum(0) / shares.sum()

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.floor((ends[0] + ends[1]) / 2)
        enough = (at_most(middle) >= probability) | (ends[0] >= ends[1])
        return jnp.where(enough, ends[0], middle + 1), jnp.where(enough, middle, ends[1])

    first = jnp.zeros_like(trials), jnp.ceil(trials)
    return jnp.minimum(lax.while_loop(lambda it: (it[0] < it[1]).any(), halve, first)[0], trials)

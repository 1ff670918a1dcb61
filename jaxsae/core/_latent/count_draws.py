"""Binomial and Poisson draws from one uniform number each.

JAX's own take many, in loops whose length depends on the other areas, so that padding would change
a seed's result.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, ndtri, xlog1py, xlogy

from jaxsae.core._compile import stored

# From this variance on, a rounded normal draw with the right skewness is within 1e-4 of exact.
_NEARLY_NORMAL = 400.0
_MAX_STEPS = 250


def _draw(
    key: Array,
    moments: tuple[Array, Array, Array],
    log_mass: Callable[[Array], Array],
    rise: Callable[[Array], Array],
) -> Array:
    """Spend the uniform number on the counts nearest the mean, in turn above and below it.

    `moments` are the mean, the variance and the third cumulant over that. `rise` is the ratio of a
    count's probability to that of the one before.
    """
    mean, variance, skew = moments
    uniform, centre = stored(jax.random.uniform(key, mean.shape, minval=1e-300)), jnp.round(mean)
    mass, is_large = stored(jnp.exp(log_mass(centre))), variance > _NEARLY_NORMAL

    def widen(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, left, above, below, count = state
        above *= rise(centre + step)
        below = jnp.where(step > centre, 0, below / rise(centre - step + 1))
        found = jnp.where(left <= above, step, jnp.where(left <= above + below, -step, 0))
        return step + 1, left - above - below, above, below, jnp.where(left > 0, found, count)

    left = jnp.where(is_large, 0, uniform - mass)
    first: tuple[Array, ...] = jnp.float64(1), left, mass, mass, jnp.zeros_like(mean)
    steps = lax.while_loop(lambda it: (it[1] > 0).any() & (it[0] < _MAX_STEPS), widen, first)[-1]
    z = ndtri(uniform)
    normal = mean + z * jnp.sqrt(jnp.maximum(variance - 1 / 12, 0)) + skew * (z**2 - 1) / 6
    return stored(jnp.where(is_large, jnp.round(normal), centre + steps))


def draw_binomial(key: Array, trials: Array, chance: Array) -> Array:
    p = jnp.minimum(chance, 1 - chance)

    def log_mass(k: Array) -> Array:
        ways = gammaln(trials + 1) - gammaln(k + 1) - gammaln(trials - k + 1)
        return ways + xlogy(k, p) + xlog1py(trials - k, -p)

    moments, odds = (trials * p, trials * p * (1 - p), 1 - 2 * p), p / (1 - p)
    rarer = _draw(key, moments, log_mass, lambda k: odds * jnp.maximum(trials - k + 1, 0) / k)
    return jnp.where(chance > 0.5, trials - rarer, rarer)


def draw_poisson(key: Array, mean: Array) -> Array:
    def log_mass(k: Array) -> Array:
        return xlogy(k, mean) - mean - gammaln(k + 1)

    return _draw(key, (mean, mean, jnp.ones_like(mean)), log_mass, lambda k: mean / k)

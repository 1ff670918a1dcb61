"""Likelihoods of a rate or a proportion. `y` is the direct estimate, and `size` its base."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, logit, xlogy

from jaxsae.core._latent.count_draws import draw_binomial, draw_poisson


class LinkFunction(NamedTuple):
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # of the inverse, from its value
    top: float


LINKS = {
    "logit": LinkFunction(logit, jax.nn.sigmoid, lambda mean: mean * (1 - mean), 1.0),
    "log": LinkFunction(jnp.log, jnp.exp, lambda mean: mean, math.inf),
}
# Beyond this a proportion rounds to 1, which a researcher's distribution may not take.
_LOGIT_REACH = 30


@dataclass(frozen=True)
class Family:
    link_name: str

    @property
    def link(self) -> LinkFunction:
        return LINKS[self.link_name]

    def log_kernel(self, y: Array, predictor: Array, size: Array) -> Array:
        """The log density, less `log_constant`."""
        raise NotImplementedError

    def log_constant(self, y: Array, size: Array) -> Array:
        return jnp.zeros_like(y)

    def variance(self, mean: Array, size: Array) -> Array:
        return self.link.slope(mean) / size

    def information(self, mean: Array, size: Array) -> Array:
        """Fisher's, about the linear predictor."""
        return size * self.link.slope(mean)

    def draw(self, key: Array, mean: Array, size: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class BinomialFamily(Family):
    link_name: str = "logit"

    def log_kernel(self, y: Array, predictor: Array, size: Array) -> Array:
        return size * (y * predictor - jax.nn.softplus(predictor))

    def log_constant(self, y: Array, size: Array) -> Array:
        return gammaln(size + 1) - gammaln(y * size + 1) - gammaln((1 - y) * size + 1)

    def draw(self, key: Array, mean: Array, size: Array) -> Array:
        """A fractional size is rounded at random, so that the variance is its own."""
        rounding, counting = jax.random.split(key)
        below = jnp.maximum(jnp.floor(size), 1)
        upward = (size - below) * (below + 1) / size
        trials = below + (jax.random.uniform(rounding, size.shape) < upward)
        return draw_binomial(counting, trials, mean) / trials


@dataclass(frozen=True)
class PoissonFamily(Family):
    link_name: str = "log"

    def log_kernel(self, y: Array, predictor: Array, size: Array) -> Array:
        return size * (y * predictor - jnp.exp(predictor))

    def log_constant(self, y: Array, size: Array) -> Array:
        return xlogy(y * size, size) - gammaln(y * size + 1)

    def draw(self, key: Array, mean: Array, size: Array) -> Array:
        return draw_poisson(key, mean * size) / size


@dataclass(frozen=True)
class OwnFamily(Family):
    """`distribution` maps a mean and a size to a NumPyro distribution."""

    distribution: Callable[[Array, Array], Any]

    def log_kernel(self, y: Array, predictor: Array, size: Array) -> Array:
        if self.link_name == "logit":
            predictor = jnp.clip(predictor, -_LOGIT_REACH, _LOGIT_REACH)
        y, mean, size = jnp.broadcast_arrays(y, self.link.inverse(predictor), size)
        return self.distribution(mean, size).log_prob(y)

    def variance(self, mean: Array, size: Array) -> Array:
        return self.distribution(mean, size).variance

    def information(self, mean: Array, size: Array) -> Array:
        return self.link.slope(mean) ** 2 / self.variance(mean, size)

    def draw(self, key: Array, mean: Array, size: Array) -> Array:
        def of_area(area: Array, mean: Array, size: Array) -> Array:
            return self.distribution(mean, size).sample(jax.random.fold_in(key, area))

        return jax.vmap(of_area)(jnp.arange(len(mean)), mean, size) * 1.0

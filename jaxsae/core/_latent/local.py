"""What an engine that is not normal asks of its areas. Arrays are (m,), or (nodes, m)."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae.core._draws import Sampler


class Seen(NamedTuple):
    y: Array  # the direct estimates, less the baseline
    observed: Array
    variances: Array  # of sampling, with the nugget


class Cavity(NamedTuple):
    """What is known of each area's linear predictor before its own data are seen."""

    mean: Array
    spread: Array  # the variance of a normal part
    scale: Array  # sigma2_v of the area's own effect, which is added to that
    df: Array | None  # of that effect, unless it is normal

    def moved(self, step: Array) -> "Cavity":
        return self._replace(mean=self.mean + step)


class AreaMoments(NamedTuple):
    """Given the area's data too."""

    mean: Array
    variance: Array
    link_mean: Array  # of the linear predictor
    link_variance: Array
    slope: Array  # of the estimate in the linear predictor


class Local(Protocol):
    """The posterior of each area."""

    def log_evidence(self) -> Array:
        """The log density of its data, less `Observations.constants`; zero if it has none."""

    def moments(self, ceiling: Array | None = None) -> AreaMoments:
        """Values far above both the `ceiling` and the mode count for no more."""

    def below(self, points: Array) -> Array:
        """The distribution function of the linear predictor."""

    def draw(self, scores: Array, key: Array) -> Array:
        """Linear predictors, from standard normal scores."""

    def linearised(self, score: Array) -> tuple[Array, Array]:
        """An estimate of the linear predictor that is about normal, and its sampling variance."""


class Observations(Protocol):
    """How direct estimates and own effects arise. A pytree, whose arrays have a row an area."""

    @property
    def is_additive(self) -> bool:
        """Whether the true values are the linear predictors."""

    @property
    def limits(self) -> tuple[float, float]:
        """Of a true value."""

    @property
    def nodes(self) -> int: ...

    def pilot(self, direct: Array, sampling: Array) -> tuple[Array, Array]:
        """Direct estimates and variances of a normal model of the linear predictors."""

    def near(self, seen: Seen, cavity: Cavity, *, quick: bool = False) -> Callable[[Cavity], Local]:
        """Places the nodes of a quadrature, for this cavity and the derivatives in it."""

    def constants(self, seen: Seen) -> Array: ...

    def inverse_link(self, predictors: Array) -> Array: ...

    def log_density(self, seen: Seen, means: Array) -> Array:
        """Of the direct estimates, given the inverse link of the linear predictors."""

    def sampling_variances(self, seen: Seen, means: Array | None = None) -> Array:
        """By default at one value for all areas."""

    def error_factor(self, seen: Seen) -> Any:
        """What turns a sampling variance into that of the direct estimate around the true value."""

    def draw_direct(self, seen: Seen, means: Array, key: Array) -> Array: ...

    def draw_truth(self, seen: Seen, means: Array, key: Array) -> Array: ...

    def quantile(self, seen: Seen, table: "ProbitTable", probability: Array) -> Array:
        """Of the true value, from the distribution of the linear predictor."""


class ProbitTable(NamedTuple):
    """A distribution for each area, as rising points and the probits of the mass below them."""

    points: Array
    probits: Array

    def at(self, probits: Any) -> Array:
        probits = jnp.broadcast_to(probits, (len(probits), self.points.shape[1]))
        return jax.vmap(jnp.interp, 1, 1)(probits, self.probits, self.points)

    def widened(self, variance: Array) -> "ProbitTable":
        """With about that much more variance, and the shape that it had if that is little."""
        median = self.at(jnp.zeros((1, 1)))
        squares = (self.points - median) ** 2 + self.probits**2 * variance[None]
        return self._replace(points=median + jnp.sign(self.probits) * jnp.sqrt(squares))


def slopes_of(local: Callable[[Cavity], Local], cavity: Cavity) -> tuple[Array, Array, Array]:
    """The log evidence; and in the cavity's mean, its slope and minus its curvature."""

    def sloped(step: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda it: local(cavity.moved(it)).log_evidence(), (step,), (1.0,))

    (value, slope), (_, curvature) = jax.jvp(sloped, (0.0,), (1.0,))
    return value, slope, -curvature


def heavy_tailed(sampler: Sampler, df: Array) -> Sampler:
    """Its draws over the root of a mean square, which makes normal ones t."""

    def draw(key: Array, shape: tuple[int, ...]) -> Array:
        squares = jax.random.gamma(jax.random.fold_in(key, 7), df / 2, shape) * 2 / df
        return sampler(key, shape) / jnp.sqrt(squares)

    return draw

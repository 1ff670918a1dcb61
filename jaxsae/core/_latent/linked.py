"""Normal effects behind a link, integrated out by adaptive Gauss-Hermite quadrature.

The nodes are those of the normal posterior that a parabola through the log-likelihood at the mode
would give. Derivatives move them with the cavity, which keeps those exact at a variance of zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxsae.core._latent.families import BinomialFamily, Family, OwnFamily
from jaxsae.core._latent.local import AreaMoments, Cavity, ProbitTable, Seen
from jaxsae.core._latent.tails import count_quantile, probit_below

_NODES, _QUICK_NODES = 24, 10
_MODE_TOLERANCE, _MAX_MODE_STEPS = 1e-2, 100  # in standard errors, before a last Newton step
_LEAST_CURVATURE = 0.05  # of the information, where a log-likelihood is not concave
_HEADROOM = 20
_DRAW_GRID = np.sinh(np.linspace(-3.2, 3.2, 97))[:, None]


class Parabola(NamedTuple):
    """Of each area's log-likelihood, at a linear predictor."""

    point: Array
    value: Array
    slope: Array
    curvature: Array  # minus the second derivative


class Sampled(NamedTuple):
    """The areas' data, with those of a sampled area in place of any that are missing."""

    family: Family
    y: Array
    sizes: Array
    observed: Array

    def log_likelihood(self, predictors: Array) -> Array:
        y, sizes, observed = (lax.broadcast_to_rank(it, predictors.ndim) for it in self[1:])
        return observed * self.family.log_kernel(y, predictors, sizes)

    def sloped(self, predictors: Array) -> tuple[Array, Array]:
        return jax.jvp(self.log_likelihood, (predictors,), (jnp.ones_like(predictors),))

    def information(self, means: Array) -> Array:
        return self.family.information(means, self.sizes)

    def parabola(self, point: Array) -> Parabola:
        (value, slope), (_, second) = jax.jvp(self.sloped, (point,), (jnp.ones_like(point),))
        if isinstance(self.family, OwnFamily):
            least = _LEAST_CURVATURE * self.information(self.family.link.inverse(point))
            second = jnp.minimum(second, -self.observed * jnp.nan_to_num(least))
        return Parabola(point, value, slope, -second)

    def third(self, point: Array) -> Array:
        return -jax.jvp(lambda it: self.parabola(it).curvature, (point,), (jnp.ones_like(point),))[
            1
        ]

    def blended(self, mean: Array, variance: Array) -> Array:
        """Near the posterior mode: between the prior's value and the direct estimate."""
        link = self.family.link
        prior = link.inverse(mean)
        ratio = self.observed * variance * self.information(prior)
        start = link.forward((prior + ratio * self.y) / (1 + ratio))
        return jnp.where(jnp.isfinite(start), start, mean)

    def at_mode(self, mean: Array, variance: Array) -> Parabola:
        """By Newton's method, within what the signs of the slopes so far allow."""

        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            _, point, low, high, _, steps = state
            here = self.parabola(point)
            shrink = 1 / (1 + variance * here.curvature)
            step = (variance * here.slope + mean - point) * shrink
            low, high = jnp.where(step > 0, point, low), jnp.where(step > 0, high, point)
            reach = 2 + jnp.abs(point - mean) / 2
            moved = point + jnp.clip(step, -reach, reach)
            moved = jnp.where((low <= moved) & (moved <= high), moved, (low + high) / 2)
            unsettled = (step**2 > _MODE_TOLERANCE**2 * variance * shrink).any()
            return here, moved, low, high, unsettled, steps + 1

        start, wide = self.blended(mean, variance), jnp.full_like(mean, jnp.inf)
        first: tuple[Any, ...] = Parabola(*[start] * 4), start, -wide, wide, jnp.array(True), 0
        return lax.while_loop(lambda it: it[4] & (it[5] < _MAX_MODE_STEPS), advance, first)[0]


class Tilted(NamedTuple):
    """See `Local`: a normal cavity times the likelihood."""

    data: Sampled
    population: Array | None
    nodes: int
    site: Parabola
    cavity: Cavity

    @property
    def _prior_variance(self) -> Array:
        return self.cavity.spread + self.cavity.scale

    def _normal(self) -> tuple[Array, Array, Array]:
        """Under the parabola: the mode, its variance, and the slope of the log-likelihood there."""
        site, prior = self.site, self._prior_variance
        shrink = 1 / (1 + prior * site.curvature)
        pull = (site.slope + site.curvature * (site.point - self.cavity.mean)) * shrink
        return self.cavity.mean + prior * pull, prior * shrink, pull

    def _relative(self, standard: Any) -> tuple[Array, Array]:
        """So many errors from the mode: the points, and the log density less the normal one."""
        mode, variance, pull = (it[None] for it in self._normal())
        steps = jnp.sqrt(variance) * standard
        points, site = mode + steps, self.site
        gain = self.data.log_likelihood(points) - site.value[None]
        return points, gain - steps * (pull - steps * site.curvature[None] / 2)

    def _nodes(self) -> tuple[Array, Array]:
        standard, weights = np.polynomial.hermite_e.hermegauss(self.nodes)
        points, logs = self._relative(standard[:, None])
        return points, jnp.exp(logs + np.log(weights / weights.sum())[:, None])

    def log_evidence(self) -> Array:
        (_, variance, pull), prior = self._normal(), self._prior_variance
        mass = self._nodes()[1].sum(0) * jnp.sqrt(variance / prior)
        return self.data.observed * (self.site.value + jnp.log(mass) - prior * pull**2 / 2)

    def moments(self, ceiling: Array | None = None) -> AreaMoments:
        (points, weights), link = self._nodes(), self.data.family.link
        weights = weights / weights.sum(0, keepdims=True)

        def described(values: Array) -> tuple[Array, Array]:
            mean = (weights * values).sum(0)
            return mean, (weights * (values - mean[None]) ** 2).sum(0)

        values = link.inverse(points)
        if ceiling is not None:
            most = _HEADROOM * link.inverse(jnp.maximum(ceiling, self._normal()[0]))
            values = jnp.minimum(values, most[None])
        (mean, variance), slope = described(values), (weights * link.slope(values)).sum(0)
        if self.population is None:
            return AreaMoments(mean, variance, *described(points), slope)
        known, rest = _shares(self.data, self.population)
        variance = rest**2 * variance + rest * slope / self.population
        return AreaMoments(known + rest * mean, variance, *described(points), rest * slope)

    def below(self, points: Array) -> Array:
        mode, prior = self._normal()[0], self._prior_variance[None]
        top, distance = self.data.parabola(mode), points - mode[None]
        value, slope = self.data.sloped(points)
        # The mode is off by a hair, so the prior takes the slope that makes it one.
        fall = top.value[None] - value + distance * (top.slope[None] + distance / prior / 2)
        slope -= top.slope[None] + distance / prior
        curvature, third = top.curvature[None] + 1 / prior, self.data.third(mode)[None]
        return ndtr(probit_below(distance, fall, slope, curvature, third))

    def draw(self, scores: Array, key: Array) -> Array:
        points, logs = self._relative(_DRAW_GRID)
        mass = jnp.exp(logs - _DRAW_GRID**2 / 2) * np.hypot(1, _DRAW_GRID)
        below = (mass.cumsum(0) - mass / 2) / mass.sum(0, keepdims=True)
        return ProbitTable(points, ndtri(jnp.clip(below, 1e-15, 1 - 1e-15))).at(scores[None])[0]

    def linearised(self, score: Array) -> tuple[Array, Array]:
        found = self._replace(population=None).moments()
        variance = 1 / jnp.maximum(self.data.information(found.mean), 1e-12)
        return found.link_mean + score * variance, variance


def _shares(data: Sampled, population: Array) -> tuple[Array, Array]:
    """Of the population: the cases in the sample, and the units outside it."""
    sampled = data.observed * data.sizes / population
    return sampled * data.y, 1 - sampled


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Linked:
    """See `Observations`. With a `population`, the true value is the share of cases in it."""

    family: Family = field(metadata={"static": True})
    sizes: Any
    population: Any
    is_additive, nodes = False, _NODES

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, self.family.link.top

    @property
    def _units(self) -> Array | None:
        return (
            None if self.population is None else jnp.where(self.population > 0, self.population, 1)
        )

    def data(self, seen: Seen) -> Sampled:
        sampled, first = seen.observed > 0, (seen.observed * self.sizes).argmax()
        y, sizes = (jnp.where(sampled, it, it[first]) for it in (seen.y, jnp.asarray(self.sizes)))
        return Sampled(self.family, y, sizes, seen.observed)

    def _overall(self, data: Sampled) -> Array:
        sizes = data.observed * data.sizes
        rate, least = sizes @ data.y / sizes.sum(), jnp.minimum(0.5 / sizes.sum(), 0.25)
        rate = jnp.where(rate <= 0, least, jnp.where(rate >= self.limits[1], 1 - least, rate))
        return jnp.full_like(data.y, rate)

    def pilot(self, direct: Array, sampling: Array) -> tuple[Array, Array]:
        """Linearised between each estimate and the overall one, which is inside the range."""
        link, observed = self.family.link, ~jnp.isnan(direct)
        data = self.data(Seen(direct, 1.0 * observed, sampling))
        point = data.blended(link.forward(self._overall(data)), jnp.ones(()))
        mean = link.inverse(point)
        estimates = point + (direct - mean) / link.slope(mean)
        return estimates, jnp.where(observed, 1 / data.information(mean), 0)

    def near(
        self, seen: Seen, cavity: Cavity, *, quick: bool = False
    ) -> Callable[[Cavity], Tilted]:
        data, fixed = self.data(seen), lax.stop_gradient(cavity)
        site = data.at_mode(fixed.mean, fixed.spread + fixed.scale)
        return partial(Tilted, data, self._units, _QUICK_NODES if quick else _NODES, site)

    def constants(self, seen: Seen) -> Array:
        data = self.data(seen)
        return data.observed * self.family.log_constant(data.y, data.sizes)

    def inverse_link(self, predictors: Array) -> Array:
        return self.family.link.inverse(predictors)

    def log_density(self, seen: Seen, means: Array) -> Array:
        inside = jnp.clip(means, 1e-300, self.limits[1] * (1 - 1e-16))
        return self.data(seen).log_likelihood(self.family.link.forward(inside)) + self.constants(
            seen
        )

    def sampling_variances(self, seen: Seen, means: Array | None = None) -> Array:
        data = self.data(seen)
        return self.family.variance(self._overall(data) if means is None else means, data.sizes)

    def error_factor(self, seen: Seen) -> Any:
        return 1.0 if self._units is None else _shares(self.data(seen), self._units)[1]

    def draw_direct(self, seen: Seen, means: Array, key: Array) -> Array:
        return self.family.draw(key, means, self.data(seen).sizes)

    def draw_truth(self, seen: Seen, means: Array, key: Array) -> Array:
        if (units := self._units) is None:
            return means
        known, rest = _shares(self.data(seen), units)
        return known + rest * BinomialFamily().draw(key, means, jnp.maximum(rest * units, 1))

    def quantile(self, seen: Seen, table: ProbitTable, probability: Array) -> Array:
        if (units := self._units) is None:
            return self.inverse_link(table.at(ndtri(probability)[None, None])[0])
        data = self.data(seen)
        others = count_quantile(table, units - data.observed * data.sizes, probability)
        return _shares(data, units)[0] + others / units

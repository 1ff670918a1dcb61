"""Posteriors as mixtures over theta, given which a normal model's targets are exactly normal."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxsae.core._engines.engine import Belief, Engine, SkewedEngine
from jaxsae.core._targets import CELLS, Target

T = TypeVar("T")

_BATCH_FLOATS = 2**16
_QUANTILE_TOLERANCE = 1e-5  # in probits, before a last Newton step that squares it
_MAX_QUANTILE_STEPS = 100
# Chains take the streams 0, 1, ... of a seed.
_EXACT_STREAM = 2**32 - 1


class Support(NamedTuple):
    """A discrete posterior: values of theta, (K, k), and weights that sum to one."""

    thetas: Any
    weights: Any


class Mixture(NamedTuple):
    """Normal components along the first axis."""

    weights: Array
    means: Array
    variances: Array

    def average(self, values: Array) -> Array:
        return jnp.tensordot(self.weights, values, 1)

    @property
    def mean(self) -> Array:
        return self.average(self.means)

    @property
    def variance(self) -> Array:
        return self.average(self.variances + (self.means - self.mean[None]) ** 2)

    def quantile(self, probability: Array | float) -> Array:
        """By Newton's method on the probit scale, where one normal would be a straight line."""
        target = ndtri(probability)
        deviations = jnp.sqrt(jnp.maximum(self.variances, 1e-280))
        own = self.means + target * deviations

        def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
            at, low, high, _, steps = state
            z = (at[None] - self.means) / deviations
            probit = ndtri(self.average(ndtr(z)))
            slope = self.average(jnp.exp(-(z**2) / 2) / deviations) * jnp.exp(probit**2 / 2)
            low, high = jnp.where(probit < target, at, low), jnp.where(probit < target, high, at)
            newton = at - (probit - target) / slope
            # A cell that is known exactly has no width to search.
            open_ = high - low > 1e-13 * jnp.abs(at) + 1e-130
            miss = jnp.where(open_, jnp.abs(probit - target), 0).max()
            at = jnp.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
            return at, low, high, miss, steps + 1

        def unfinished(state: tuple[Array, ...]) -> Array:
            return (state[3] > _QUANTILE_TOLERANCE) & (state[4] < _MAX_QUANTILE_STEPS)

        first: tuple[Array, ...] = (self.average(own), own.min(0), own.max(0))
        first += (jnp.float64(jnp.inf), jnp.int32(0))
        return lax.while_loop(unfinished, refine, first)[0]

    def interval(self, level: Array | float) -> tuple[Array, Array]:
        lower, upper = lax.map(self.quantile, jnp.stack([0.5 - level / 2, 0.5 + level / 2]))
        return lower, upper


def each(function: Callable[[Array], T], points: Array, engine: Engine) -> T:
    """Map over points in equal batches, as large as the model leaves room for."""
    room = max(_BATCH_FLOATS // engine.footprint, 1)
    batch = max(size for size in range(1, min(room, len(points)) + 1) if len(points) % size == 0)
    if batch == len(points):
        return jax.vmap(function)(points)
    return lax.map(function, points, batch_size=batch)


class Posterior(NamedTuple):
    """Of a target, less its baseline."""

    engine: Engine
    support: Support
    target: Target
    beliefs: Belief  # at each theta

    @property
    def mixture(self) -> Mixture:
        return Mixture(self.support.weights, self.beliefs.mean, self.beliefs.variance)

    @property
    def coefficients(self) -> Mixture:
        return Mixture(self.support.weights, *self.beliefs[2:4])

    @property
    def theta(self) -> Array:
        """Its mean, as the engine takes it."""
        return self.engine.truth(self.support.weights @ self.support.thetas, self.coefficients.mean)

    @property
    def is_normal(self) -> bool:
        """Given theta. Totals are taken to be."""
        return self.engine.is_normal or self.target.weights is not None

    def interval(self, level: Array) -> tuple[Array, Array]:
        if self.is_normal:
            return self.mixture.interval(level)
        engine = cast(SkewedEngine, self.engine)
        return engine.mixed_interval(self.support.weights, self.beliefs, level)


def posterior_at(engine: Engine, support: Support, target: Target = CELLS) -> Posterior:
    beliefs = each(lambda theta: engine.belief(theta, target), support.thetas, engine)
    return Posterior(engine, support, target, beliefs)


def posterior_of(engine: Engine, support: Support, target: Target = CELLS) -> Mixture:
    return posterior_at(engine, support, target).mixture


def draw_exactly(of_means: bool, engine: Engine, thetas: Array, seed: Array) -> tuple[Array, Array]:
    """(S, p) coefficients and (S, m, T) cells, one draw for each theta.

    In a finite population the means of the direct estimates are not the true values.
    """
    stream = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), _EXACT_STREAM)
    sample = cast(SkewedEngine, engine).sample_means if of_means else engine.sample

    def draw(index: Array) -> tuple[Array, Array]:
        coefficients, cells = sample(thetas[index], jax.random.fold_in(stream, index))
        return coefficients, engine.baseline + cells

    return each(draw, jnp.arange(len(thetas)), engine)

"""Posteriors as mixtures of normals: given theta, every linear quantity is exactly normal."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxsae.core._likelihood import coefficients_of, regress
from jaxsae.core._linalg import diagonal
from jaxsae.core._prediction import blup, coefficient_error, combine, known_parameter_error
from jaxsae.core._problem import Problem

T = TypeVar("T")

_BATCH_FLOATS = 2**16
_QUANTILE_TOLERANCE = 1e-5  # in probits, before a last Newton step that squares it
_MAX_QUANTILE_STEPS = 100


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
        return self.average(self.variances + (self.means - self.mean) ** 2)

    def quantile(self, probability: Array | float) -> Array:
        """By Newton's method on the probit scale, where one normal would be a straight line."""
        target = ndtri(probability)
        deviations = jnp.sqrt(jnp.maximum(self.variances, 1e-280))
        own = self.means + target * deviations

        def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
            at, low, high, _, steps = state
            z = (at - self.means) / deviations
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


def each(function: Callable[[Array], T], points: Array, problem: Problem) -> T:
    """Map over points in equal batches, as large as the problem leaves room for."""
    room = max(_BATCH_FLOATS // problem.footprint, 1)
    batch = max(size for size in range(1, min(room, len(points)) + 1) if len(points) % size == 0)
    if batch == len(points):
        return jax.vmap(function)(points)
    return lax.map(function, points, batch_size=batch)


def cell_mixture(problem: Problem, support: Support, weights: Array | None = None) -> Mixture:
    """The posterior of each cell less the baseline, or of combinations of an area's cells."""

    def conditional(theta: Array) -> tuple[Array, Array]:
        G = problem.covariance(theta)
        variance = known_parameter_error(problem, G, weights) + coefficient_error(
            problem, G, weights
        )
        return combine(blup(problem, theta), weights), jnp.maximum(variance, 0)

    return Mixture(support.weights, *each(conditional, support.thetas, problem))


def coefficient_mixture(problem: Problem, support: Support) -> Mixture:
    def conditional(theta: Array) -> tuple[Array, Array]:
        mean, covariance = coefficients_of(problem, regress(problem, problem.covariance(theta)))
        return mean, diagonal(covariance)

    return Mixture(support.weights, *each(conditional, support.thetas, problem))

"""The posterior of a single variance by deterministic quadrature.

In x, the log of the variance, the density is smooth and its tails are exponential. The trapezoid
rule then converges geometrically, on nodes that are even in t, where x = centre + width sinh(t):
dense under the peak, however narrow, and sparse far out in a heavy tail.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae._inference.mixture import Support, each
from jaxsae._inference.priors import Prior, constrain, log_posterior, prior_units
from jaxsae.core._engines.engine import Engine

_REACH = 60.0
_MAX_PASSES = 12
# A moment counts as finite if its integrand falls at least this fast in x. Flat priors give halves.
_LEAST_DECAY = 0.2
_WIDE_NODES = 192
# A posterior with more than this on one node is narrower than the nodes are apart.
_MAX_NODE_WEIGHT = 0.3


class Rule(NamedTuple):
    """How many nodes to take, and how far below its peak a log density may be neglected."""

    nodes: int
    depth: float
    moments: int = 0  # with fewer finite ones the result is of no use, and is not refined


PRECISE = Rule(128, 23.0)
# Good to about 1e-5 standard errors, far below Monte Carlo error.
QUICK = Rule(24, 12.0, 1)


class _Span(NamedTuple):
    centre: Array
    width: Array
    lower: Array
    upper: Array

    def nodes(self, count: int) -> tuple[Array, Array]:
        """The nodes, and the length in x that each stands for."""
        first, last = (jnp.arcsinh((end - self.centre) / self.width) for end in self[2:])
        t = jnp.linspace(first, last, count)
        return self.centre + self.width * jnp.sinh(t), self.width * jnp.cosh(t) * (t[1] - t[0])


class Quadrature(NamedTuple):
    support: Support
    x: Array
    log_density: Array
    finite_moments: Array  # of the variance: -1 for an improper posterior, 0 for no mean; at most 2
    resolved: Array


class _Pass(NamedTuple):
    grid: _Span
    x: Array
    log_density: Array
    weights: Array
    finite_moments: Array
    resolved: Array
    number: Array


def _finite_moments(x: Array, log_density: Array, log_theta: Array) -> Array:
    """Read off the slopes of the two tails, which are straight this far out."""
    integrands = log_density[None] + jnp.outer(jnp.arange(3), log_theta)
    right = (integrands[:, -1] - integrands[:, -2]) / (x[-1] - x[-2])
    moments = (~(right > -_LEAST_DECAY)).sum() - 1
    rises_to_zero = jnp.isfinite(log_density[0]) & (log_density[1] <= log_density[0])
    return jnp.where(rises_to_zero, -1, moments).astype(jnp.int32)


def thetas_at(prior: Prior, engine: Engine, x: Array) -> Array:
    return jax.vmap(lambda at: constrain(prior, engine, at)[0])(x[:, None])


def _weights(x: Array, lengths: Array, log_density: Array) -> Array:
    """The first node also stands for the mass below it, which a prior spiked at 0 makes large."""
    slope = (log_density[1] - log_density[0]) / (x[1] - x[0])
    below = jnp.where((x[0] < 1 - _REACH) & (slope > 0), lengths[0] / 2 + 1 / slope, lengths[0])
    weights = jnp.exp(log_density - log_density.max()) * lengths.at[0].set(below)
    return weights / weights.sum()


def _refine(prior: Prior, engine: Engine, rule: Rule, last: _Pass) -> _Pass:
    """Evaluate the density on the grid, and fit the next grid to what that shows."""
    x, lengths = last.grid.nodes(rule.nodes)
    log_density = each(partial(log_posterior, prior, engine), x[:, None], engine)
    log_density = jnp.nan_to_num(log_density, nan=-jnp.inf, neginf=-jnp.inf)
    log_theta = jnp.log(thetas_at(prior, engine, x)[:, 0])
    moments = _finite_moments(x, log_density, log_theta)
    moments = jnp.where(last.number == 0, moments, last.finite_moments)
    weights = _weights(x, lengths, log_density)

    tilted = log_density + jnp.maximum(moments, 0) * log_theta
    matters = (log_density > log_density.max() - rule.depth) | (tilted > tilted.max() - rule.depth)
    lower = x[jnp.maximum(matters.argmax() - 1, 0)]
    upper = x[jnp.minimum(rule.nodes - matters[::-1].argmax(), rule.nodes - 1)]
    peak = (log_density + (moments > 0) * log_theta / 2).argmax()
    spread = jnp.sqrt(weights @ (x - weights @ x) ** 2)
    width = 2 * jnp.clip(spread, lengths[peak] / 2, 1)
    resolved = (last.number > 0) & (lengths[peak] < 0.75 * spread)
    grid = _Span(x[peak], width, lower, upper)
    return _Pass(grid, x, log_density, weights, moments, resolved, last.number + 1)


def _needs_refining(rule: Rule, found: _Pass) -> Array:
    usable = (found.finite_moments >= rule.moments) & jnp.isfinite(found.weights.sum())
    return (found.number == 0) | (usable & ~found.resolved & (found.number < _MAX_PASSES))


def integrate(rule: Rule, prior: Prior, engine: Engine) -> Quadrature:
    """The posterior of theta, which must have one entry, as weighted nodes."""
    grid = _Span(*jnp.array([-1.0, 2.0, -_REACH, _REACH]))
    blank = jnp.zeros(rule.nodes)
    refine = partial(_refine, prior, engine, rule)
    first = _Pass(grid, blank, blank, blank, jnp.int32(0), jnp.array(False), jnp.int32(0))
    if rule == QUICK and engine.is_normal:  # outside the loop, replicates share this grid's work
        first = refine(first)
    last = lax.while_loop(partial(_needs_refining, rule), refine, first)
    support = Support(thetas_at(prior, engine, last.x), last.weights)
    return Quadrature(support, last.x, last.log_density, last.finite_moments, last.resolved)


def left_out_errors(prior: Prior, engine: Engine, support: Support) -> tuple[Array, Array]:
    """Under a default prior: each area's error in a refit without it, and where this is too coarse.

    The posterior without an area is the full one divided by that area's predictive density.
    """
    logs = jnp.log(support.thetas[:, 0] / prior_units(engine)[0])
    centre = support.weights @ logs
    width = 2 * jnp.minimum(jnp.sqrt(support.weights @ (logs - centre) ** 2), 1)
    x, lengths = _Span(centre, width, centre - _REACH, centre + _REACH).nodes(_WIDE_NODES)

    def at(node: Array) -> tuple[Array, Array]:
        theta = constrain(prior, engine, node)[0]
        found, errors = engine.residuals(theta), engine.left_out_errors(theta)
        precision = jnp.where(found.free, found.variances, 1)[:, 0]
        predictive = (jnp.log(precision) - precision * errors**2) / 2
        return errors, log_posterior(prior, engine, node) - predictive

    errors, log_densities = each(at, x[:, None], engine)
    weights = jax.nn.softmax(log_densities + jnp.log(lengths)[:, None], axis=0)
    return (weights * errors).sum(0), ~(weights.max(0) < _MAX_NODE_WEIGHT)

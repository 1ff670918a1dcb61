"""Choosing among parameters that the data cannot tell apart, so that no search has the last word.

Two values of theta have one likelihood if their G agree on the pairs of cells that some area has
both observed. They can still differ on the other pairs, on which predictions rest.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae.core._effects import Effects, layout
from jaxsae.core._linalg import diagonal, outer, pseudo_inverse
from jaxsae.core._parameters import Dependence, Interval, Parameter, Variance
from jaxsae.core._problem import Problem

# A change in G of this share of a variance moves no estimate by a thousandth of its error.
_INDISTINCT = 1e-7
_MAX_SWEEPS = 50


def _weights(problem: Problem, G: Array) -> Array:
    """For each entry of G: zero if no area observes it, and else one over its scale."""
    observed = problem.solver.observed
    errors = diagonal(problem.solver.sampling) + problem.solver.nugget
    scale = diagonal(G) + jnp.min(errors, axis=0, where=observed > 0, initial=jnp.inf)
    return (observed.T @ observed > 0) * outer(lax.rsqrt(scale))


def _indistinct_from(problem: Problem, theta: Array) -> Callable[[Array], Array]:
    G = problem.covariance(theta)
    weights = _weights(problem, G)
    return lambda other: (jnp.abs(problem.covariance(other) - G) * weights).max() < _INDISTINCT


def has_conventions(effects: Effects) -> bool:
    return any(kind._conventions for kind in effects.parameters.values())


def settle(problem: Problem, theta: Array) -> Array:
    """Theta with each parameter at its conventional value, where that fits the data as well.

    That is the positive sign and the value nearest zero; for outcomes, no partial correlation.
    """
    kinds = [(kind, place) for _, kind, place in layout(problem.effects) if kind._conventions]
    if not kinds:
        return theta
    problem, found = lax.stop_gradient((problem, theta))
    fits = _indistinct_from(problem, found)

    def attempt(kind: Parameter, place: slice, way: Array, current: Array) -> Array:
        other = current.at[place].set(kind._by_convention(current[place], way))
        return jnp.where(fits(other), other, current)

    def sweep(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        current = state[0]
        for kind, place in kinds:
            current = lax.fori_loop(0, kind._conventions, partial(attempt, kind, place), current)
        return current, state[0], state[2] + 1

    def moving(state: tuple[Array, Array, int]) -> Array:
        return (state[2] == 0) | (
            (jnp.abs(state[0] - state[1]) > 0).any() & (state[2] < _MAX_SWEEPS)
        )

    # With three outcomes or more, one pair's convention depends on the other pairs.
    coupled = any(kind._conventions > 2 for kind, _ in kinds)
    first = found, found, 0
    settled = (lax.while_loop(moving, sweep, first) if coupled else sweep(first))[0]
    slope = jnp.where(settled == found, 1, jnp.where(settled == -found, -1, 0))
    return settled + slope * (theta - found)


def mirror_images(problem: Problem, theta: Array) -> Array:
    """Which entries could have the other sign, at no loss of likelihood."""
    signed = np.zeros((2, len(theta)))
    for _, kind, place in layout(problem.effects):
        if isinstance(kind, Interval):
            signed[:, place] = [[kind.lower], [kind.upper]]
    if not (signed[0] * signed[1] < 0).any():
        return jnp.zeros(len(theta), bool)
    flipped = theta * (1 - 2 * np.eye(len(theta)))
    in_range = (signed[0] <= -theta) & (-theta <= signed[1]) & (theta != 0)
    return in_range & jax.vmap(_indistinct_from(problem, theta))(flipped)


def for_errors(problem: Problem, theta: Array) -> Array:
    """Where to take the MSE: with a dependence at zero if it changes nothing, whatever its bounds.

    The slope of G in a variance of zero still depends on that variance's rho.
    """
    for _, kind, place in layout(problem.effects):
        if isinstance(kind, Dependence) and kind._size and not kind.lower <= 0 <= kind.upper:
            other = theta.at[place].set(0)
            G, moved = problem.covariance(theta), problem.covariance(other)
            scale = jnp.sqrt(diagonal(G) + problem.space.scales.small.min())
            theta = jnp.where((jnp.abs(moved - G) < _INDISTINCT * outer(scale)).all(), other, theta)
    return theta


def along_ridge(problem: Problem, theta: Array) -> Array:
    """`settle` for a parameter that only trades off against variances, as rho does in two periods.

    With it at its conventional value, the variances are solved for the same G, if any give it.
    """
    start, linear = theta, np.zeros(len(theta), bool)
    for _, kind, place in layout(problem.effects):
        linear[place] = isinstance(kind, Variance)
        if isinstance(kind, Interval) and kind._size:
            start = start.at[place].set(kind._by_convention(theta[place], 1))
    G = problem.covariance(theta)
    weights = _weights(problem, G)
    slopes = (jax.jacfwd(problem.covariance)(start) * weights[..., None] * linear).reshape(
        G.size, -1
    )
    variances = pseudo_inverse(slopes.T @ slopes) @ ((G * weights).ravel() @ slopes)
    matters = variances * jnp.abs(slopes).max(0) > _INDISTINCT / 10
    other = jnp.where(linear, jnp.where(matters, variances, 0), start)
    return jnp.where(_indistinct_from(problem, theta)(other), other, theta)

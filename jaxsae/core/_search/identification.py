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

from jaxsae.core._effects.effects import Effects, kinds_of, layout
from jaxsae.core._effects.kinds import Bounded, Dependence, Kind, NonNegative
from jaxsae.core._linalg import pseudo_inverse
from jaxsae.core._problem import Problem

# A change in G of this share of a variance moves no estimate by a thousandth of its error.
_INDISTINCT = 1e-7
_MAX_SWEEPS = 50


def _indistinct_from(problem: Problem, theta: Array) -> Callable[[Array], Array]:
    fingerprint, weights = problem.solver.fingerprint, problem.solver.resolution(theta)
    G = fingerprint(theta)
    return lambda other: (jnp.abs(fingerprint(other) - G) * weights).max() < _INDISTINCT


def has_conventions(effects: Effects) -> bool:
    return any(kind.conventions for kind in kinds_of(effects).values())


def settle(problem: Problem, theta: Array) -> Array:
    """Theta with each parameter at its conventional value, where that fits the data as well.

    That is the positive sign and the value nearest zero; for outcomes, no partial correlation.
    """
    kinds = [(kind, place) for _, kind, place in layout(problem.effects) if kind.conventions]
    if not kinds:
        return theta
    problem, found = lax.stop_gradient((problem, theta))
    fits = _indistinct_from(problem, found)

    def attempt(kind: Kind, place: slice, way: Array, current: Array) -> Array:
        other = current.at[place].set(kind.by_convention(current[place], way))
        return jnp.where(fits(other), other, current)

    def sweep(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        current = state[0]
        for kind, place in kinds:
            current = lax.fori_loop(0, kind.conventions, partial(attempt, kind, place), current)
        return current, state[0], state[2] + 1

    def moving(state: tuple[Array, Array, int]) -> Array:
        return (state[2] == 0) | (
            (jnp.abs(state[0] - state[1]) > 0).any() & (state[2] < _MAX_SWEEPS)
        )

    # With three outcomes or more, one pair's convention depends on the other pairs.
    coupled = any(kind.conventions > 2 for kind, _ in kinds)
    first = found, found, 0
    settled = (lax.while_loop(moving, sweep, first) if coupled else sweep(first))[0]
    slope = jnp.where(settled == found, 1, jnp.where(settled == -found, -1, 0))
    return settled + slope * (theta - found)


def mirror_images(problem: Problem, theta: Array) -> Array:
    """Which entries could have the other sign, at no loss of likelihood."""
    signed = np.zeros((2, len(theta)))
    for _, kind, place in layout(problem.effects):
        if isinstance(kind, Bounded):
            signed[:, place] = [[kind.lower], [kind.upper]]
    if not (signed[0] * signed[1] < 0).any():
        return jnp.zeros(len(theta), bool)
    flipped = theta[None] * (1 - 2 * np.eye(len(theta)))
    in_range = (signed[0] <= -theta) & (-theta <= signed[1]) & (theta != 0)
    return in_range & jax.vmap(_indistinct_from(problem, theta))(flipped)


def for_errors(problem: Problem, theta: Array) -> Array:
    """Where to take the MSE: with a dependence at zero if it changes nothing, whatever its bounds.

    The slope of G in a variance of zero still depends on that variance's rho.
    """
    for _, kind, place in layout(problem.effects):
        if isinstance(kind, Dependence) and kind.size and not kind.lower <= 0 <= kind.upper:
            other = theta.at[place].set(0)
            G, moved = map(problem.solver.fingerprint, (theta, other))
            unchanged = jnp.abs(moved - G) <= _INDISTINCT * (
                jnp.abs(G) + problem.space.scales.small.min()
            )
            theta = jnp.where(unchanged.all(), other, theta)
    return theta


def along_ridge(problem: Problem, theta: Array) -> Array:
    """`settle` for a parameter that only trades off against variances, as rho does in two periods.

    With it at its conventional value, the variances are solved for the same G, if any give it.
    """
    start, linear = theta, np.zeros(len(theta), bool)
    for _, kind, place in layout(problem.effects):
        linear[place] = isinstance(kind, NonNegative)
        if isinstance(kind, Bounded) and kind.size:
            start = start.at[place].set(kind.by_convention(theta[place], 1))
    G, weights = problem.solver.fingerprint(theta), problem.solver.resolution(theta)
    slopes = jax.jacfwd(lambda at: (problem.solver.fingerprint(at) * weights).ravel())(start)
    slopes *= linear[None]
    variances = pseudo_inverse(slopes.T @ slopes) @ ((G * weights).ravel() @ slopes)
    matters = variances * jnp.abs(slopes).max(0) > _INDISTINCT / 10
    other = jnp.where(linear, jnp.where(matters, variances, 0), start)
    return jnp.where(_indistinct_from(problem, theta)(other), other, theta)

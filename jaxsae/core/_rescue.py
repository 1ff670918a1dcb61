"""L-BFGS, for the rare problem on which Newton's method fails. It needs no second derivative."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae.core._newton import Bounds, Minimum, Status, minimise

_MAX_STEPS = 300
_GRADIENT_TOLERANCE = 1e-5
_NEGLIGIBLE_DISTANCE = 1e-6


def _unbound(bounds: Bounds) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """A smooth map from all numbers onto the box, bounds included, and its inverse."""
    below, above = np.isfinite(bounds[0]), np.isfinite(bounds[1])
    lower = np.where(below, bounds[0], 0)
    width = np.where(above, bounds[1] - lower, 1)

    def into_box(free: Array) -> Array:
        return jnp.where(above, width * jnp.sin(free) ** 2, jnp.where(below, free**2, free)) + lower

    def out_of_box(point: Array) -> Array:
        # A bound is a stationary point of the map, so a start must lie inside.
        root = jnp.sqrt(jnp.clip((point - lower) / width, 0.01, np.where(above, 0.99, np.inf)))
        return jnp.where(above, jnp.arcsin(root), jnp.where(below, root, point))

    return into_box, out_of_box


def _snap(point: Array, bounds: Bounds) -> Array:
    """L-BFGS only approaches a bound, but an estimate is flagged only if it lies on one."""
    for bound in bounds:
        point = jnp.where(jnp.abs(point - bound) < _NEGLIGIBLE_DISTANCE, bound, point)
    return point


def rescue(
    objective: Callable[[Array], Array], start: Array, bounds: Bounds, tolerance: float
) -> Minimum:
    """Like `minimise`: L-BFGS first, then Newton's method to reach the bounds if it can."""
    import optax

    into_box, out_of_box = _unbound(bounds)

    def unbounded(free: Array) -> Array:
        return objective(into_box(free))

    optimiser, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(unbounded)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        free, state = carry
        value, gradient = evaluate(free, state=state)
        update, state = optimiser.update(
            gradient, state, free, value=value, grad=gradient, value_fn=unbounded
        )
        return free + update, state

    def steepness(state: Any) -> Array:
        return jnp.abs(optax.tree_utils.tree_get(state, "grad")).max()

    def unfinished(carry: tuple[Array, Any]) -> Array:
        count = optax.tree_utils.tree_get(carry[1], "count")
        return (count == 0) | ((count < _MAX_STEPS) & (steepness(carry[1]) > _GRADIENT_TOLERANCE))

    first = out_of_box(start)
    free, state = lax.while_loop(unfinished, step, (first, optimiser.init(first)))
    point, value = _snap(into_box(free), bounds), optax.tree_utils.tree_get(state, "value")
    polished = minimise(objective, point, bounds, tolerance)
    # A NaN gradient also ends the loop, but fails this comparison.
    stands = (steepness(state) <= _GRADIENT_TOLERANCE) & jnp.isfinite(value)
    stands &= (polished.status != Status.CONVERGED) & ~(polished.value < value - 1e-6)
    return polished._replace(
        point=jnp.where(stands, point, polished.point),
        value=jnp.where(stands, value, polished.value),
        status=jnp.where(stands, jnp.int32(Status.CONVERGED), polished.status),
    )

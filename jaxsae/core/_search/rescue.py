"""L-BFGS, for the rare problem on which Newton's method fails. It needs no second derivative."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae.core._search.newton import Bounds, Minimum, Status, minimise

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


def lbfgs(objective: Callable[[Array], Array], start: Array) -> tuple[Array, Array, Array]:
    """An unconstrained minimiser, its value, and whether the gradient vanishes there."""
    import optax

    optimiser, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(objective)
    get = optax.tree_utils.tree_get

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        point, state = carry
        value, gradient = evaluate(point, state=state)
        update, state = optimiser.update(
            gradient, state, point, value=value, grad=gradient, value_fn=objective
        )
        return point + update, state

    def steepness(state: Any) -> Array:
        return jnp.abs(get(state, "grad")).max()

    def unfinished(carry: tuple[Array, Any]) -> Array:
        count = get(carry[1], "count")
        return (count == 0) | ((count < _MAX_STEPS) & (steepness(carry[1]) > _GRADIENT_TOLERANCE))

    point, state = lax.while_loop(unfinished, step, (start, optimiser.init(start)))
    # A NaN gradient also ends the loop, but fails this comparison.
    stationary = (steepness(state) <= _GRADIENT_TOLERANCE) & jnp.isfinite(get(state, "value"))
    return point, get(state, "value"), stationary


def rescue(
    objective: Callable[[Array], Array], start: Array, bounds: Bounds, tolerance: float
) -> Minimum:
    """Like `minimise`: L-BFGS first, then Newton's method to reach the bounds if it can."""
    into_box, out_of_box = _unbound(bounds)
    free, value, stands = lbfgs(lambda free: objective(into_box(free)), out_of_box(start))
    point = _snap(into_box(free), bounds)
    polished = minimise(objective, point, bounds, tolerance)
    stands &= (polished.status != Status.CONVERGED) & ~(polished.value < value - 1e-6)
    return polished._replace(
        point=jnp.where(stands, point, polished.point),
        value=jnp.where(stands, value, polished.value),
        status=jnp.where(stands, jnp.int32(Status.CONVERGED), polished.status),
    )

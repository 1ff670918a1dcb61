"""A loop whose slow lanes do not hold up the others under `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

S = TypeVar("S")

# A pass works on one lane in this many. Fewer would waste less, but pay more for each operation.
_QUEUE_DEPTH = 4


def queued_while(
    unfinished: Callable[[S], Array], step: Callable[[Any, S], S], data: Any, state: S
) -> S:
    """`lax.while_loop` of `step(data, state)`, which must get every array through its arguments.

    Under `vmap`, a plain loop repeats every lane until the slowest has finished. Here the lanes
    queue: each pass advances only the first few that are unfinished.
    """
    step = jax.jit(step)  # so that it is traced once, however often it is batched

    @custom_vmap
    def loop(data: Any, state: S) -> S:
        return lax.while_loop(unfinished, partial(step, data), state)

    @loop.def_vmap
    def _(lanes: int, batched: list[Any], data: Any, state: S) -> tuple[S, Any]:
        def widened(leaf: Array, has_lanes: bool) -> Array:
            return leaf if has_lanes else jnp.broadcast_to(leaf, (lanes, *jnp.shape(leaf)))

        axes = jax.tree.map(lambda has_lanes: 0 if has_lanes else None, batched[0])
        width = -(-lanes // _QUEUE_DEPTH)

        def advance(state: S) -> S:
            waiting = jax.vmap(unfinished)(state)
            chosen, place = jnp.argsort(~waiting)[:width], jnp.cumsum(waiting) - 1
            pick = partial(jnp.take, indices=chosen, axis=0, mode="clip")
            own = jax.tree.map(lambda it, has: pick(it) if has else it, data, batched[0])
            moved = jax.vmap(step, (axes, 0))(own, jax.tree.map(pick, state))
            return jax.tree.map(partial(_merged, waiting & (place < width), place), moved, state)

        state = jax.tree.map(widened, state, batched[1])
        state = lax.while_loop(lambda it: jax.vmap(unfinished)(it).any(), advance, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop(data, state)


def _merged(served: Array, place: Array, new: Array, old: Array) -> Array:
    """By gathering, as XLA scatters slowly on a CPU."""
    return jnp.where(served, jnp.take(new, place, axis=0, mode="clip").T, old.T).T

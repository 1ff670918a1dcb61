"""Replicates within a replicate: the runner's batches, looped inside compiled code."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae._batch.job import Kernel, run_batch

# A batch should stay in a core's cache. It also waits for its slowest lane, so it is kept short.
CPU_FLOATS, CPU_LANES = 2**16, 256


class Averages(NamedTuple):
    """Means over the replicates that succeeded, and the kept rows of all, NaN where one failed."""

    means: dict[str, Any]
    kept: dict[str, Any]
    failures: Any
    nested_failures: Any


def batch_size(count: int, footprint: int) -> int:
    """The size of the fewest equal batches that hold `count` replicates."""
    batches = -(-count // min(max(CPU_FLOATS // footprint, 1), CPU_LANES))
    return -(-count // batches)


def average(kernel: Kernel, shared: Any, key: Array, count: int, footprint: int) -> Averages:
    size = batch_size(count, footprint)

    def batch(start: Array) -> tuple[Any, ...]:
        ok, summed, kept, events, _ = run_batch(kernel, size, shared, key, start, count)
        totals = jax.tree.map(lambda values: values.sum(0), (ok, summed, list(events.values())))
        return totals, kept

    totals, kept = lax.map(batch, jnp.arange(0, count, size))
    successes, sums, events = jax.tree.map(lambda values: values.sum(0), totals)
    return Averages(
        {name: total / successes for name, total in sums.items()},
        {name: rows.reshape(-1, *rows.shape[2:])[:count] for name, rows in kept.items()},
        count - successes,
        sum(events),
    )

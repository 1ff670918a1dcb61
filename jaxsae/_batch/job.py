"""What a replicate computes, and how a range of replicates becomes one compiled call."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._batch.tally import Accumulator, Tally
from jaxsae.core._compile import compiled


class Replicate(NamedTuple):
    """One replicate's result. It fails if `ok` is false or any of its values is not finite."""

    ok: Array
    summed: dict[str, Array]
    kept: dict[str, Array]


# A kernel maps (shared arrays, the replicate's index, its random key) to a Replicate.
Kernel = Callable[[Any, Array, Array], Replicate]


@dataclass(frozen=True)
class Job:
    """`kernel` must be hashable and compare by value, so that an equal job is not compiled again.

    `footprint` is roughly how many floats one replicate works on; it sets the size of a chunk.
    `retry` is a slower kernel that a failed replicate gets a second chance with.
    """

    kernel: Kernel
    shared: Any
    footprint: int
    seed: int
    retry: Kernel | None = None


def _replicate(kernel: Kernel, shared: Any, seed: Array, index: Array) -> Replicate:
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)
    result = kernel(shared, index, key)
    checksum = sum(jnp.sum(values) for values in jax.tree.leaves((result.summed, result.kept)))
    return result._replace(ok=result.ok & jnp.isfinite(checksum))


@compiled(static=2)
def run_chunk(kernel: Kernel, size: int, shared: Any, seed: Any, span: Any) -> tuple[Any, ...]:
    """Run the replicates from span[0] up to span[1], padded to `size` to reuse one program."""
    indices = span[0] + jnp.arange(size)
    results = jax.vmap(partial(_replicate, kernel, shared, seed))(jnp.minimum(indices, span[1] - 1))
    ok = results.ok & (indices < span[1])

    def masked(values: Array, fill: float) -> Array:
        return jnp.where(ok.reshape(-1, *[1] * (values.ndim - 1)), values.astype(float), fill)

    summed = {name: masked(values, 0.0) for name, values in results.summed.items()}
    return (
        ok,
        {name: values.sum(0) for name, values in summed.items()},
        {name: (values**2).sum(0) for name, values in summed.items()},
        {name: masked(values, np.nan) for name, values in results.kept.items()},
    )


def tally_chunk(job: Job, size: int, start: int, stop: int) -> Tally:
    seed, span = np.uint64(job.seed), np.array([start, stop])
    ok, sums, squares, kept = run_chunk(job.kernel, size, job.shared, seed, span)
    count = stop - start
    failed = np.flatnonzero(~ok[:count])
    tally = Tally(count, len(failed), sums, squares, {k: rows[:count] for k, rows in kept.items()})
    if job.retry is None or not len(failed):
        return tally
    retries = Accumulator()
    for index in (start + failed).tolist():
        retries.add(tally_chunk(replace(job, kernel=job.retry, retry=None), 1, index, index + 1))
    return tally.amended(failed, retries.total())

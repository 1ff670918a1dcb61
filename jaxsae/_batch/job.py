"""What a replicate computes, and how a range of replicates becomes compiled calls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._batch.effort import Effort
from jaxsae._batch.tally import Tally
from jaxsae.core._compile import Polish, compiled
from jaxsae.core._linalg import row_sums

_NOTHING: Mapping[str, Any] = MappingProxyType({})


class Replicate(NamedTuple):
    """One replicate's result. It fails if `ok` is false or a summed or kept value is not finite.

    `events` are counts that matter even if it fails. `products` are pairs of finite arrays, whose
    outer products are summed without being formed for each replicate.
    """

    ok: Array
    summed: Mapping[str, Array]
    kept: Mapping[str, Array] = _NOTHING
    events: Mapping[str, Array] = _NOTHING
    products: Mapping[str, tuple[Array, Array]] = _NOTHING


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
    effort: Effort = Effort.UTMOST


def retried(
    kernel: Any, shared: Any, footprint: int, seed: int = 0, effort: Effort = Effort.UTMOST
) -> Job:
    """For a kernel with a `fallback` field, which a failed replicate is retried with."""
    return Job(kernel, shared, footprint, seed, replace(kernel, fallback=True), effort)


def all_finite(values: Any) -> Array:
    return jnp.isfinite(sum(row_sums(jnp.ravel(leaf)) for leaf in jax.tree.leaves(values)))


def run_batch(
    kernel: Kernel, size: int, shared: Any, key: Array, start: Any, stop: Any
) -> Replicate:
    """Replicates `start` up to `stop`, padded to `size`. Failed and spare lanes are blanked."""

    def run_one(index: Array) -> Replicate:
        ok, *groups = kernel(shared, index, jax.random.fold_in(key, index))
        summed, kept, events, products = (
            jax.tree.map(jnp.float64, dict(group)) for group in groups
        )
        ok &= all_finite((summed, kept))
        return Replicate(ok, summed, kept, events, products)

    def blanked(group: Any, mask: Array, fill: float) -> Any:
        return jax.tree.map(lambda values: jnp.where(mask, values.T, fill).T, group)

    indices = start + jnp.arange(size)
    ok, summed, kept, events, products = jax.vmap(run_one)(jnp.minimum(indices, stop - 1))
    real = indices < stop
    ok &= real
    summed, products = blanked((summed, products), ok, 0)
    return Replicate(ok, summed, blanked(kept, ok, np.nan), blanked(events, real, 0), products)


def run_chunk(kernel: Kernel, size: int, shared: Any, span: Array) -> tuple[Any, ...]:
    """`span` is the seed, the first index and the end."""
    key = jax.random.key(span[0], impl="threefry2x32")
    ok, summed, kept, events, products = run_batch(kernel, size, shared, key, span[1], span[2])
    sums = {name: values.sum(0) for name, values in summed.items()}
    sums |= {name: jnp.tensordot(*pair, (0, 0)) for name, pair in products.items()}
    squares = {name: (values**2).sum(0) for name, values in summed.items()}
    return ok, sums, squares, kept, events


_CHUNKS = {polish: compiled(static=2, polish=polish)(run_chunk) for polish in Polish}


def compile_chunk_ahead(job: Job, size: int) -> None:
    _CHUNKS[job.effort.polish].ahead(job.kernel, size, job.shared, np.zeros(3, np.int64))


def _tally_chunk(job: Job, size: int, start: int, stop: int) -> Tally:
    span = np.array([job.seed, start, stop], np.int64)
    program = _CHUNKS[job.effort.polish]
    ok, sums, squares, kept, events = program(job.kernel, size, job.shared, span)
    failed = np.flatnonzero(~ok[: stop - start])
    final = ok if job.retry else slice(None)
    events = {name: counts[final].sum(0) for name, counts in events.items()}
    pieces = ({name: rows[: stop - start] for name, rows in kept.items()},) if kept else ()
    tally = Tally(stop - start, len(failed), sums, squares, events, pieces)
    if job.retry is None or not len(failed):
        return tally
    retry = partial(_tally_chunk, replace(job, kernel=job.retry, retry=None), 1)
    return tally.amended(failed, sum((retry(i, i + 1) for i in (start + failed).tolist()), Tally()))


def tally_range(job: Job, size: int, start: int, stop: int) -> Tally:
    """Run the replicates from `start` up to `stop`, `size` at a time."""
    firsts = range(start, stop, size)
    return sum((_tally_chunk(job, size, at, min(at + size, stop)) for at in firsts), Tally())

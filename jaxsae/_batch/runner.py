"""Running all the replicates of a job, a few chunks at a time."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import jax

from jaxsae._batch.job import Job, tally_chunk
from jaxsae._batch.tally import Accumulator, Tally
from jaxsae._progress import ProgressBar
from jaxsae.core._compile import cores

# A chunk should stay in a core's cache. It also waits for its slowest lane, so it is kept short.
_CHUNK_FLOATS = 2**16
_MAX_CHUNK = 256


def _chunk_size(job: Job) -> int:
    return min(max(_CHUNK_FLOATS // job.footprint, 1), _MAX_CHUNK)


def _tallies(job: Job, replicates: int, size: int) -> Iterator[Tally]:
    """The tally of each chunk, in order, with a bounded number in flight."""
    spans = ((start, min(start + size, replicates)) for start in range(0, replicates, size))
    # The first chunk runs alone: it compiles, and in this thread Ctrl-C and errors are direct.
    yield tally_chunk(job, size, *next(spans))
    workers = cores()
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Tally]] = deque()
    try:
        for span in spans:
            pending.append(pool.submit(tally_chunk, job, size, *span))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def run(
    job: Job,
    replicates: int,
    *,
    label: str,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Tally:
    """Run replicates 0, 1, ... of a job. Each one's key depends on the seed and its index alone."""
    totals = Accumulator()
    with jax.enable_x64(True):
        job = replace(job, shared=jax.device_put(job.shared))
    size = _chunk_size(job) if chunk_size is None else min(chunk_size, replicates)
    with ProgressBar(label, replicates, progress) as bar:
        for tally in _tallies(job, replicates, size):
            totals.add(tally)
            bar.advance(tally.count)
    return totals.total()

"""Running all the replicates of a job, a few ranges at a time."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

from jaxsae._batch.checkpoint import Checkpoint
from jaxsae._batch.job import Job
from jaxsae._batch.tally import Tally, Trim
from jaxsae._batch.workers import ClusterWorkers, LocalWorkers
from jaxsae._progress import ProgressBar

# 256, 384, 512, 768, ...: fewer replicates say too little of their own error.
_LOOKS = [steps * 2**power for power in range(7, 31) for steps in (2, 3)]


class Execution(NamedTuple):
    """How a job is run. None of this changes its result, beyond rounding."""

    chunk_size: int | None = None
    client: Any = None
    progress: bool | None = None


Workers = LocalWorkers | ClusterWorkers


def _tallies(workers: Workers, start: int, stop: int) -> Iterator[Tally]:
    """The tally of each range in order, so that rounding does not depend on timing."""
    pending: deque[Any] = deque()
    for first in range(start, stop, workers.step):
        pending.append(workers.submit(first, min(first + workers.step, stop)))
        if len(pending) > 3 * workers.slots:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def compile_ahead(job: Job, replicates: int) -> None:
    """Start on the program of a local run, so that the caller can do other work meanwhile."""
    with closing(LocalWorkers(job, None, replicates)) as workers:
        workers.compile_ahead()


def run(
    job: Job,
    replicates: int,
    label: str,
    execution: Execution = Execution(),  # noqa: B008
    checkpoint: Checkpoint | None = None,
    trim: Trim = lambda _: (),
    enough: Callable[[Tally], bool] | None = None,
) -> Tally:
    """Run replicates 0, 1, ... of a job. Each one's key depends on the seed and its index alone.

    A checkpoint must not depend on the size classes, so it needs a `trim` that drops the padding.
    `enough` can end the run early. It is asked at fixed counts, so timing changes no result.
    """
    size = execution.chunk_size and min(execution.chunk_size, replicates)
    workers: Workers = (
        LocalWorkers(job, size, replicates)
        if execution.client is None
        else ClusterWorkers(job, size, execution.client, replicates)
    )
    with closing(workers), ProgressBar(label, replicates, execution.progress) as bar:
        total = Tally()
        if checkpoint is not None:
            probe = workers.submit(0, checkpoint.probes).result()
            total = checkpoint.resume(probe.trimmed(trim), replicates)
        bar.advance(total.count)
        stops = [it for it in _LOOKS if enough and total.count <= it < replicates]
        try:
            for stop in [*stops, replicates]:
                for tally in _tallies(workers, total.count, stop):
                    total += tally.trimmed(trim)
                    bar.advance(tally.count)
                    if checkpoint is not None and checkpoint.due:
                        checkpoint.save(total)
                if enough is not None and enough(total):
                    break
        finally:
            if checkpoint is not None:
                checkpoint.save(total)
    return total

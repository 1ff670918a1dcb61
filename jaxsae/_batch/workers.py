"""Where ranges of replicates run: on this machine's devices, or on a Dask cluster."""

import functools
import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax

from jaxsae._batch.devices import chunk_size_for, prepare_worker
from jaxsae._batch.effort import MANY_REPLICATES, Effort
from jaxsae._batch.job import Job, compile_chunk_ahead, tally_range
from jaxsae._errors import InputError
from jaxsae.core._compile import cores, usable_devices

_TASKS_PER_THREAD = 16
_MAX_CHUNKS_PER_TASK = 64


def _is_long(job: Job, replicates: int) -> bool:
    return job.effort == Effort.UTMOST and replicates > MANY_REPLICATES


def _placed(job: Job, device: Any) -> Job:
    with jax.enable_x64(True):
        return replace(job, shared=jax.device_put(job.shared, device))


class LocalWorkers:
    """Threads that take turns over the local devices. XLA releases the interpreter's lock."""

    def __init__(self, job: Job, size: int | None, replicates: int) -> None:
        devices = usable_devices()
        self.step = size or chunk_size_for(
            devices[0], job.footprint, replicates, len(devices), _is_long(job, replicates)
        )
        self.slots = (
            max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
        )
        self._jobs = itertools.cycle([_placed(job, device) for device in devices])
        self._pool = ThreadPoolExecutor(self.slots)

    def compile_ahead(self) -> None:
        compile_chunk_ahead(next(self._jobs), self.step)

    def submit(self, start: int, stop: int) -> Any:
        return self._pool.submit(tally_range, next(self._jobs), self.step, start, stop)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


@functools.lru_cache(maxsize=2)
def _unpickled(payload: bytes) -> Job:
    """Once a worker, so that a user's functions stay the same objects and compile once."""
    with jax.enable_x64(True):  # or JAX arrays in a user's closure are rounded to float32
        return pickle.loads(payload)


_next_device = itertools.count()


def _tally_on_worker(payload: bytes, size: int, start: int, stop: int) -> Any:
    prepare_worker()
    devices = usable_devices()
    job = _placed(_unpickled(payload), devices[next(_next_device) % len(devices)])
    return tally_range(job, size, start, stop)


class ClusterWorkers:
    """A Dask cluster. The job is itself a task, so Dask can rebuild it when a worker dies."""

    def __init__(self, job: Job, size: int | None, client: Any, replicates: int) -> None:
        if not all(hasattr(client, name) for name in ("submit", "nthreads")):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
        import cloudpickle

        self._client = client
        self._payload = client.submit(bytes, cloudpickle.dumps(job), pure=False)
        self._payload.exception()  # waits for a first worker, which a queue may take long to give
        sizing = (
            _worker_chunk_size,
            job.footprint,
            replicates,
            self.slots,
            _is_long(job, replicates),
        )
        self._size = size or client.submit(*sizing, pure=False).result()
        chunks = replicates // (self._size * self.slots * _TASKS_PER_THREAD)
        self.step = self._size * min(max(chunks, 1), _MAX_CHUNKS_PER_TASK)

    @property
    def slots(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def submit(self, start: int, stop: int) -> Any:
        arguments = self._payload, self._size, start, stop
        return self._client.submit(_tally_on_worker, *arguments, pure=False, priority=-start)

    def close(self) -> None:
        self._payload.release()


def _worker_chunk_size(*work: Any) -> int:
    prepare_worker()
    return chunk_size_for(usable_devices()[0], *work)

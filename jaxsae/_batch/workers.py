"""Where ranges of replicates run: on this machine's devices, or on a Dask cluster."""

import functools
import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax

from jaxsae._batch.job import Job, compile_chunk_ahead, tally_range
from jaxsae._batch.nested import CPU_FLOATS, CPU_LANES
from jaxsae._errors import InputError
from jaxsae.core._compile import cores

_ACCELERATOR_LANES = 2**14
_ASSUMED_ACCELERATOR_BYTES = 2**32
# An allowance for a kernel's intermediate arrays, for each float of its footprint.
_BYTES_PER_FLOAT = 1024
_TASKS_PER_THREAD = 16
_MAX_CHUNKS_PER_TASK = 64


def chunk_size_for(device: Any, footprint: int) -> int:
    """A chunk should fit in the cache of a CPU, and fill the memory of an accelerator."""
    floats, lanes = CPU_FLOATS, CPU_LANES
    if device.platform != "cpu":
        memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_ACCELERATOR_BYTES)
        floats, lanes = memory // _BYTES_PER_FLOAT, _ACCELERATOR_LANES
    return min(max(floats // footprint, 1), lanes)


def _placed(job: Job, device: Any) -> Job:
    with jax.enable_x64(True):
        return replace(job, shared=jax.device_put(job.shared, device))


class LocalWorkers:
    """Threads that take turns over the local devices. XLA releases the interpreter's lock."""

    def __init__(self, job: Job, size: int | None) -> None:
        devices = jax.local_devices()
        self.step = size or chunk_size_for(devices[0], job.footprint)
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


def _tally_on_worker(payload: bytes, size: int | None, start: int, stop: int) -> Any:
    devices = jax.local_devices()
    device = devices[next(_next_device) % len(devices)]
    job = _unpickled(payload)
    return tally_range(
        _placed(job, device), size or chunk_size_for(device, job.footprint), start, stop
    )


class ClusterWorkers:
    """A Dask cluster. The job is itself a task, so Dask can rebuild it when a worker dies."""

    def __init__(self, job: Job, size: int | None, client: Any, replicates: int) -> None:
        if not all(hasattr(client, name) for name in ("submit", "nthreads")):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
        import cloudpickle

        self._client, self._size = client, size
        self._payload = client.submit(bytes, cloudpickle.dumps(job), pure=False)
        self._payload.exception()  # waits for a first worker, which a queue may take long to give
        chunk = size or client.submit(_worker_chunk_size, job.footprint, pure=False).result()
        chunks = replicates // (chunk * self.slots * _TASKS_PER_THREAD)
        self.step = chunk * min(max(chunks, 1), _MAX_CHUNKS_PER_TASK)

    @property
    def slots(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def submit(self, start: int, stop: int) -> Any:
        arguments = self._payload, self._size, start, stop
        return self._client.submit(_tally_on_worker, *arguments, pure=False, priority=-start)

    def close(self) -> None:
        self._payload.release()


def _worker_chunk_size(footprint: int) -> int:
    return chunk_size_for(jax.local_devices()[0], footprint)

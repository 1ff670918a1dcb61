"""Which devices a run may use, and how many replicates each takes at once."""

import ctypes
import functools
import os
from contextlib import suppress
from typing import Any

from jaxsae._batch.nested import CPU_FLOATS, CPU_LANES
from jaxsae.core._padding import rounded_up

_LONG_RUN_LANES = 1024  # on a CPU, where each call costs about as much as 100 small replicates
_ACCELERATOR_LANES = 2**14
_ASSUMED_ACCELERATOR_BYTES = 2**32
# An allowance for a kernel's intermediate arrays, for each float of its footprint.
_BYTES_PER_FLOAT = 1024
_CHUNKS_PER_ACCELERATOR = 4  # at least, so that a checkpoint and a progress bar have steps
_DASKS_TRIM_THRESHOLD = "65536"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def chunk_size_for(
    device: Any, footprint: int, replicates: int, devices: int, is_long: bool = False
) -> int:
    """On a CPU a chunk fits the cache, and one program serves any number of replicates.

    On an accelerator it is as large as the memory allows, and as leaves every device some chunks.
    """
    if device.platform == "cpu":
        return min(max(CPU_FLOATS // footprint, 1), _LONG_RUN_LANES if is_long else CPU_LANES)
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_ACCELERATOR_BYTES)
    share = rounded_up(-(-replicates // (devices * _CHUNKS_PER_ACCELERATOR)), 4)
    return max(min(memory // _BYTES_PER_FLOAT // footprint, _ACCELERATOR_LANES, share), 1)


@functools.cache
def prepare_worker() -> None:
    """Undo two defaults that suit a Dask worker badly. What the user has set stays."""
    # Or the first worker on a GPU takes three quarters of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_TRIM_THRESHOLD:
        # Or each chunk's memory goes back to the system, to be cleared again for the next.
        with suppress(AttributeError, OSError, TypeError):  # only glibc has this
            ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**25)
            ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2**26)

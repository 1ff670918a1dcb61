"""The one replicate runner: keys, chunks, devices, clusters, checkpoints and failures."""

from jaxsae._batch.checkpoint import Checkpoint, open_checkpoint
from jaxsae._batch.effort import Effort, effort_of
from jaxsae._batch.job import Job, Replicate, retried
from jaxsae._batch.nested import Averages, average, batch_size
from jaxsae._batch.runner import Execution, compile_ahead, run
from jaxsae._batch.tally import Tally

__all__ = [
    "Averages",
    "Checkpoint",
    "Effort",
    "Execution",
    "Job",
    "Replicate",
    "Tally",
    "average",
    "batch_size",
    "compile_ahead",
    "effort_of",
    "open_checkpoint",
    "retried",
    "run",
]

"""The one replicate runner: keys, chunks, workers and the count of failures."""

from jaxsae._batch.job import Job, Replicate
from jaxsae._batch.runner import run
from jaxsae._batch.tally import Tally

__all__ = ["Job", "Replicate", "Tally", "run"]

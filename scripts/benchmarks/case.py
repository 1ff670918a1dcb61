"""What a benchmark case is, and how one is measured."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jaxsae

WARM_RUNS = 3
SHARED = Path(__file__).resolve().parents[3] / "shared"


class Job(NamedTuple):
    """The work to time. `run` returns only when its result is ready, and raises if it is bad.

    It may return how many replicates it is worth, where that is known only afterwards.
    """

    run: Callable[[], int | None]
    size: str
    replicates: int | None = None


def bootstrap_job(fit: Any, size: str, replicates: int) -> Job:
    def run() -> None:
        if failures := jaxsae.bootstrap(fit, replicates=replicates, progress=False).failures:
            raise RuntimeError(f"{failures} replicates failed")

    return Job(run, size, replicates)


class Floor(NamedTuple):
    """The C yardstick for a replicate, and the most times its time that a case may take."""

    areas: int
    coefficients: int
    target: float


@dataclass(frozen=True)
class Case:
    """`prepare(quick)` builds the inputs, untimed; with `quick` it makes the job smaller."""

    name: str
    prepare: Callable[[bool], Job]
    floor: Floor | None = None
    needs: Path | None = None


class Measurement(NamedTuple):
    size: str
    replicates: int | None
    cold_seconds: float
    warm_seconds: float
    peak_megabytes: float


def measure(case: Case, *, quick: bool) -> Measurement:
    """Time a case. Cold time and peak memory mean something only in a new process."""
    job = case.prepare(quick)
    cold, replicates = _timed(job.run)
    warm = statistics.median(_timed(job.run)[0] for _ in range(1 if quick else WARM_RUNS))
    return Measurement(job.size, replicates or job.replicates, cold, warm, _peak_megabytes())


def _timed(run: Callable[[], int | None]) -> tuple[float, int | None]:
    start = time.perf_counter()
    result = run()
    return time.perf_counter() - start, result


def _peak_megabytes() -> float:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6

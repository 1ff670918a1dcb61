"""What a benchmark case is, and how one is measured."""

import shutil
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import jaxsae

WARM_RUNS = 3
SHARED = Path(__file__).resolve().parents[3] / "shared"
RELEASE, RELEASE_COMMIT = "jaxsae 0.1", "f8499c1"


class Job(NamedTuple):
    """The work to time. `run` returns only when its result is ready, and raises if it is bad.

    It may return how many replicates it is worth, where that is known only afterwards. `answer`
    gives the estimates that a peer must reproduce from `table`. One that `times_itself` returns
    its seconds instead.
    """

    run: Callable[[], float | None]
    replicates: int = 1
    table: pd.DataFrame | None = None
    answer: Callable[[], pd.DataFrame] | None = None
    warm_runs: int = WARM_RUNS
    times_itself: bool = False
    files: Sequence[Path] = ()  # that a peer needs beside `table`


class Timing(NamedTuple):
    """Seconds for the first call and for a later one, which does `replicates` units of work."""

    cold: float
    warm: float
    replicates: float = 1
    megabytes: float = float("nan")

    @property
    def each(self) -> float:
        return self.warm / self.replicates


class Rival(NamedTuple):
    """A peer on a case's work. We aim to be `target` times as fast, within `tolerance`.

    With `beaten_cold`, even our first call should be no slower than its later ones. `cold` is the
    target for the first calls of both.
    """

    peer: str
    work: str
    target: float | None = None
    tolerance: float = 1e-3
    beaten_cold: bool = False
    cold: float | None = None


@dataclass(frozen=True)
class Case:
    """`prepare(quick)` builds the inputs, untimed; with `quick` it makes the job smaller.

    `limit` is the most seconds that a unit of work may take warm.
    """

    name: str
    prepare: Callable[[bool], Job]
    rivals: tuple[Rival, ...] = ()
    limit: float | None = None
    needs: Path | None = None


def require_no_failures(result: Any) -> None:
    if result.failures:
        raise RuntimeError(f"{result.failures} replicates failed")


def bootstrap_job(fit: Any, replicates: int, table: pd.DataFrame) -> Job:
    def run() -> None:
        require_no_failures(jaxsae.bootstrap(fit, replicates=replicates, progress=False))

    return Job(
        run, replicates, table, lambda: fit.estimates, WARM_RUNS if replicates < 10**5 else 1
    )


def study_job(model: Any, method: str, truth: Any, replicates: int, table: pd.DataFrame) -> Job:
    def run() -> None:
        options: dict[str, Any] = {"methods": method, "replicates": replicates, "progress": False}
        require_no_failures(jaxsae.simulate(model, parameters=truth, **options))

    return Job(run, replicates, table, lambda: model.fit(method).estimates, 1)


def measure(case: Case, folder: Path, *, quick: bool) -> Timing:
    """Time a case, and leave its table and answer in `folder` for the peers."""
    job = case.prepare(quick)
    cold, replicates = _timed(job)
    warm = statistics.median(_timed(job)[0] for _ in range(1 if quick else job.warm_runs))
    if case.rivals and job.table is not None and job.answer is not None:
        job.table.to_csv(folder / "table.csv", index=False)
        job.answer().to_csv(folder / "ours.csv", index=False)
        for file in job.files:
            shutil.copy(file, folder)
    return Timing(cold, warm, replicates or job.replicates)


def _timed(job: Job) -> tuple[float, float | None]:
    start = time.perf_counter()
    result = job.run()
    return (result or 0, None) if job.times_itself else (time.perf_counter() - start, result)

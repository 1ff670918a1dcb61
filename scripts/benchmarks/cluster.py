"""Dask: a second worker process, and what a task costs the scheduler."""

import logging
import os
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock

import jaxsae
from benchmarks.case import Case, Job, require_no_failures
from benchmarks.fay_herriot import model_of, synthetic


def _keep_to_one_core(core: int) -> None:
    for thread in Path("/proc/self/task").glob("*"):
        os.sched_setaffinity(int(thread.name), [sorted(os.sched_getaffinity(os.getppid()))[core]])


def _bootstrap(workers: int, replicates: int, **options: Any) -> Any:
    from distributed import Client

    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    where = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
    client = Client(silence_logs=logging.ERROR, n_workers=workers, threads_per_worker=1, **where)
    for core, address in enumerate(client.nthreads()):
        client.run(_keep_to_one_core, -core, workers=[address])
    fit = model_of(*synthetic(400, 5)).fit()
    options |= {"replicates": replicates, "client": client, "progress": False}
    return lambda: require_no_failures(jaxsae.bootstrap(fit, **options))


def _on_workers(workers: int) -> Case:
    def prepare(quick: bool) -> Job:
        replicates = 1000 if quick else 200_000
        return Job(_bootstrap(workers, replicates), replicates)

    return Case(f"dask-{workers}", prepare)


def _tasks(quick: bool) -> Job:
    """The processor time of this process, which holds the scheduler and the client."""
    tasks = 20 if quick else 1000
    bootstrap = _bootstrap(2, tasks, chunk_size=1)

    def run() -> float:
        start = time.process_time()
        with mock.patch("jaxsae._batch.workers._MAX_CHUNKS_PER_TASK", 1):
            bootstrap()
        return time.process_time() - start

    return Job(run, tasks, times_itself=True, warm_runs=1)


CASES = [_on_workers(1), _on_workers(2), Case("dask-task", _tasks)] * bool(find_spec("distributed"))

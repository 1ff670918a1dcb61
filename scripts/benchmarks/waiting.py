"""How long a person waits for a first answer, beside version 0.1."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import Any
from unittest import mock

import pandas as pd

import jaxsae
from benchmarks.case import RELEASE, SHARED, Case, Job, Rival
from benchmarks.temporal import TRUTH, state_model
from jaxsae._progress import ProgressBar

FIRST_ANSWER, PANEL = SHARED / "first_answer.py", SHARED / "data" / "cps_state_panel.csv"
KEYS: dict[str, Any] = {"area": "state", "se": "poverty_se"}


def as_installed(cache: str) -> dict[str, str]:
    """The environment of a user: a cache of programs that is on, and Python's bytecode kept."""
    kept = {name: it for name, it in os.environ.items() if not name.startswith("JAX")}
    kept.pop("PYTHONDONTWRITEBYTECODE", None)
    return kept | {"XDG_CACHE_HOME": cache}


def _first_answer(quick: bool) -> Job:
    """Cold is a process with an empty cache, and warm a later one."""
    folder = tempfile.TemporaryDirectory()

    def run() -> float:
        report = subprocess.check_output(
            [sys.executable, FIRST_ANSWER], env=as_installed(folder.name), text=True
        )
        return float(report.splitlines()[-1].split()[0])

    return Job(run, times_itself=True)


def _states() -> pd.DataFrame:
    return pd.read_csv(PANEL).query("2008 <= year <= 2017")


def _changes(quick: bool) -> Job:
    """After a first fit: a covariate, fewer areas, ML, another level and another contrast."""
    panel, larger = _states(), "poverty ~ C(year) + laus_unemployment"
    jaxsae.RaoYu("poverty ~ C(year)", panel, time="year", **KEYS).fit().contrast({2017: 1})

    def run() -> None:
        jaxsae.RaoYu(larger, panel, time="year", **KEYS).fit()
        model = jaxsae.RaoYu(larger, panel.query("state > 'B'"), time="year", **KEYS)
        model.fit()
        model.fit("ml", level=0.9).contrast({2017: 1, 2008: -1})

    return Job(run)


def _rao_yu_fit(quick: bool) -> Job:
    panel = _states()

    def run() -> None:
        jaxsae.RaoYu("poverty ~ C(year)", panel, time="year", **KEYS).fit()

    return Job(run, warm_runs=9)


def _three_sizes(quick: bool) -> Job:
    milk, keys = jaxsae.datasets.milk(), {"area": "small_area", "se": "std_error"}
    models = {
        str(size): jaxsae.FayHerriot("direct_est ~ 1", milk.iloc[:size], **keys)  # type: ignore[arg-type]
        for size in (15, 20, 30)
    }

    def run() -> None:
        jaxsae.simulate(models, parameters={"sigma2_v": 0.02})

    return Job(run)


def _first_results(quick: bool) -> Job:
    """Until the first replicates of a Rao-Yu study are in."""
    model = state_model("RaoYu")

    def run() -> float:
        start, times = time.perf_counter(), []

        def advance(_bar: Any, count: int) -> None:
            if count:
                times.append(time.perf_counter() - start)
                raise KeyboardInterrupt

        with mock.patch.object(ProgressBar, "advance", advance), suppress(KeyboardInterrupt):
            jaxsae.simulate(model, parameters=TRUTH)
        return times[0]

    return Job(run, times_itself=True)


CASES = [
    Case("first-answer", _first_answer, (Rival(RELEASE, "", 5, cold=2.5),), needs=FIRST_ANSWER),
    Case("everyday-changes", _changes, (Rival(RELEASE, "", cold=1),), needs=PANEL),
    Case("rao-yu-fit", _rao_yu_fit, (Rival(RELEASE, ""),), limit=0.1, needs=PANEL),
    Case("study-of-three-sizes", _three_sizes, (Rival(RELEASE, "", cold=1),)),
    Case("first-results", _first_results, (Rival(RELEASE, "", cold=2),)),
]

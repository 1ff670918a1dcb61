"""The whole process of `jaxsae fit` on the milk data. Cold is its first run with an empty cache."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import jaxsae
from benchmarks.case import Case, Job, Rival
from benchmarks.waiting import as_installed

MILK = Path(jaxsae.datasets.__file__).with_name("milk.csv")


def _fit(quick: bool) -> Job:
    folder = tempfile.TemporaryDirectory()
    command = [sys.executable, "-m", "jaxsae", "fit", str(MILK), "--area", "small_area"]
    command += ["--formula", "direct_est ~ C(major_area)", "--se", "std_error"]
    command += ["--out", f"{folder.name}/out.csv"]

    def run() -> None:
        subprocess.run(
            command,
            env=as_installed(folder.name),
            capture_output=True,
            check=True,
        )

    milk = jaxsae.datasets.milk()
    table = pd.get_dummies(milk["major_area"], prefix="x", drop_first=True, dtype=float)
    table = table.assign(
        area=milk["small_area"], y=milk["direct_est"], variance=milk["std_error"] ** 2
    )
    return Job(run, 1, table, lambda: pd.read_csv(f"{folder.name}/out.csv"), warm_runs=7)


_RIVALS = (
    Rival("sae", "process", 1, 1e-2),
    Rival("svy-sae", "process", 1 / 0.6, 1e-2, beaten_cold=True),
)
CASES = [Case("command-line", _fit, _RIVALS)]

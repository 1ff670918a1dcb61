"""Running the peers that are installed, and checking that their answers agree with ours."""

import functools
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.case import Rival, Timing

SCRIPTS = Path(__file__).resolve().parent / "peers"
FLOOR = "C floor"
_PYTHON_PEERS = {"svy-sae": "svy_sae", "samplics": "samplics"}


class Tools(NamedTuple):
    python: str  # the interpreter that has the Python peers
    floor: Path


class Process(NamedTuple):
    last_line: str
    seconds: float
    megabytes: float


def run_process(command: Sequence[object], environment: Mapping[str, str] = os.environ) -> Process:
    words = [sys.executable, "-IS", str(Path(__file__).with_name("usage.py")), *map(str, command)]
    done = subprocess.run(words, stdout=subprocess.PIPE, text=True, env=environment, check=True)
    *lines, usage = ["", *filter(None, done.stdout.splitlines())]
    return Process(lines[-1], *map(float, usage.split()))


@functools.cache
def installed_version(peer: str, tools: Tools) -> str | None:
    if peer == FLOOR:
        return "gcc" if tools.floor.is_file() and shutil.which("gcc") else None
    command = ["Rscript", "-e", f"cat(format(packageVersion('{peer}')))"]
    if peer in _PYTHON_PEERS:
        command = [
            tools.python,
            "-c",
            f"import importlib.metadata as m; print(m.version('{peer}'))",
        ]
    if not shutil.which(command[0]):
        return None
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return None if done.returncode else done.stdout.strip()


def _time_floor(source: Path, folder: Path) -> Timing:
    table = pd.read_csv(folder / "table.csv")
    sizes = f"-DAREAS={len(table)}", f"-DCOEFS={1 + table.columns.str.startswith('x').sum()}"
    flags = "-O3", "-march=native", "-ffast-math"
    run_process(["gcc", *flags, *sizes, source.resolve(), "-o", folder / "floor", "-lm"])
    line, _, megabytes = run_process([folder / "floor"])
    return Timing(np.nan, float(line.split()[0]) / 1e6, 1, megabytes)


def _time_process(command: Sequence[object]) -> Timing:
    """The median of three runs, after one that fills the peer's own cache."""
    runs = [run_process(command) for _ in range(4)][1:]
    return Timing(np.nan, float(np.median([it.seconds for it in runs])), 1, runs[-1].megabytes)


def time_rival(rival: Rival, folder: Path, tools: Tools) -> Timing:
    if rival.peer == FLOOR:
        return _time_floor(tools.floor, folder)
    command: list[object] = ["Rscript", SCRIPTS / "peers.R", rival.peer, rival.work, folder]
    if rival.peer in _PYTHON_PEERS:
        command = [
            tools.python,
            SCRIPTS / "peers.py",
            _PYTHON_PEERS[rival.peer],
            rival.work,
            folder,
        ]
    if rival.work == "process":
        return _time_process(command)
    line, _, megabytes = run_process(command)
    cold, warm, replicates = map(float, line.split())
    return Timing(cold, warm, replicates, megabytes)


def disagreement(rival: Rival, folder: Path) -> float:
    """The largest difference between the estimates, in standard errors; NaN for the floor."""
    if rival.peer == FLOOR:
        return np.nan
    ours = pd.read_csv(folder / "ours.csv")
    return float(
        (np.abs(np.loadtxt(folder / "peer.txt") - ours["estimate"]) / ours["se"]).max(skipna=False)
    )

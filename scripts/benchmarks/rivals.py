"""Running the peers that are installed, and checking that their answers agree with ours."""

import functools
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.case import RELEASE, RELEASE_COMMIT, Case, Rival, Timing

SCRIPTS = Path(__file__).resolve().parent / "peers"
_ROOT = SCRIPTS.parents[2]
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


def time_case(case: Case, folder: Path, *, quick: bool, package: Path = _ROOT) -> Timing:
    """In a process of its own, with the jaxsae that lies in `package`."""
    command = [sys.executable, _ROOT / "scripts/benchmark.py", "--in-process", case.name, folder]
    variables = {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONPATH": str(package)}
    output, _, megabytes = run_process([*command, *["--quick"] * quick], os.environ | variables)
    return Timing(*json.loads(output))._replace(megabytes=megabytes)


@functools.cache
def _release_archive() -> bytes:
    command = ["git", "-C", str(_ROOT), "archive", RELEASE_COMMIT, "jaxsae"]
    found = shutil.which("git") and subprocess.run(command, capture_output=True, check=False)
    return found.stdout if found else b""


def time_release(case: Case, folder: Path, *, quick: bool) -> Timing:
    with tarfile.open(fileobj=io.BytesIO(_release_archive())) as archive:
        archive.extractall(release := folder / "release", filter="data")
    return time_case(case, release, quick=quick, package=release)


@functools.cache
def installed_version(peer: str, tools: Tools) -> str | None:
    if peer == RELEASE:
        return RELEASE_COMMIT if _release_archive() else None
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
    flags = "-O3", "-march=native", "-ffast-math", "-include", SCRIPTS / "vectorised.h"
    run_process(["gcc", *flags, *sizes, source.resolve(), "-o", folder / "floor", "-lm"])
    if b"_ZGV" not in (folder / "floor").read_bytes():  # the prefix of glibc's vector functions
        print("The C floor's draws are not vectorised, which flatters jaxsae.", file=sys.stderr)
    line, _, megabytes = run_process([folder / "floor"])
    return Timing(np.nan, float(line.split()[0]) / 1e6, 1, megabytes)


def _time_process(command: Sequence[object], environment: Mapping[str, str]) -> Timing:
    """The median of five runs, after one that fills the peer's own cache."""
    runs = [run_process(command, environment) for _ in range(6)][1:]
    return Timing(np.nan, float(np.median([it.seconds for it in runs])), 1, runs[-1].megabytes)


def _time_script(command: Sequence[object], environment: Mapping[str, str]) -> Timing:
    line, _, megabytes = run_process(command, environment)
    cold, warm, replicates = map(float, line.split())
    return Timing(cold, warm, replicates, megabytes)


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
    timer = _time_process if rival.work == "process" else _time_script
    if rival.peer == "svy-sae":  # which computes in JAX
        return timer(command, os.environ)
    threads = dict.fromkeys(["1", str(os.cpu_count())])
    timings = [timer(command, os.environ | {"OPENBLAS_NUM_THREADS": it}) for it in threads]
    return min(timings, key=lambda it: it.each)


def disagreement(rival: Rival, folder: Path) -> float:
    """The largest difference between the estimates, in standard errors; NaN if it has none."""
    if rival.peer in (FLOOR, RELEASE):
        return np.nan
    ours = pd.read_csv(folder / "ours.csv")
    return float(
        (np.abs(np.loadtxt(folder / "peer.txt") - ours["estimate"]) / ours["se"]).max(skipna=False)
    )

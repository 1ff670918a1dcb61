"""Compile and run the C yardstick for one Fay-Herriot bootstrap replicate."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks.case import Floor


def why_unavailable(source: Path) -> str | None:
    if not source.is_file():
        return f"{source} is missing (give its path with --floor)"
    return None if shutil.which("gcc") else "gcc is not installed"


def microseconds_per_replicate(source: Path, floor: Floor) -> float:
    flags = ["-O3", "-march=native", "-ffast-math"]
    sizes = [f"-DAREAS={floor.areas}", f"-DCOEFS={floor.coefficients}"]
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "floor"
        subprocess.run(["gcc", *flags, *sizes, source.resolve(), "-o", program, "-lm"], check=True)
        return float(subprocess.check_output([program], text=True).split()[0])

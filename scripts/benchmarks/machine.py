"""What a run was measured on."""

import os
import platform
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

_FEATURES = "avx2", "fma", "avx512f", "avx512dq", "asimd", "sve"
_DEVICES = "import jax; print(jax.device_count(), 'x', jax.devices()[0].device_kind)"


def _output(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


def describe() -> str:
    """JAX is asked in another process, so that this one holds none of a GPU's memory."""
    source = Path("/proc/cpuinfo")
    flags = source.read_text().split() if source.exists() else []
    features = ", ".join(it for it in _FEATURES if it in flags) or "unknown features"
    lines = [
        f"Python {platform.python_version()}, JAX {version('jax')}, {platform.system()}",
        f"Processor: {platform.machine()}, {os.cpu_count()} cores, {features}",
        f"JAX's devices: {_output(sys.executable, '-c', _DEVICES)}",
    ]
    if shutil.which("Rscript"):
        lines.append(f"R's BLAS: {_output('Rscript', '-e', 'cat(sessionInfo()$BLAS)')}")
    return "\n".join(lines)

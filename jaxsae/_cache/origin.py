"""What, beside its arguments, decides a program: the source, the libraries and the processor."""

import functools
import hashlib
import os
import platform
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# Lines of /proc/cpuinfo, for x86, ARM, POWER and RISC-V.
_PROCESSOR_FACTS = "vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "cpu\t", "isa"

Stamps = list[tuple[str, int, int]]


def _stamps(folder: str | Path) -> Stamps:
    found = []
    with suppress(OSError), os.scandir(folder) as files:
        for file in files:
            if file.name.endswith((".py", ".pyi")):
                found.append((file.path, file.stat().st_mtime_ns, file.stat().st_size))
            elif file.name != "__pycache__" and file.is_dir():
                found += _stamps(file.path)
    return sorted(found)


_AT_IMPORT = _stamps(_PACKAGE)


@functools.cache
def _source_digest() -> str:
    hashed = hashlib.sha256()
    for path, _, size in _AT_IMPORT:
        hashed.update(b"%d:" % size + Path(path).read_bytes())
    return hashed.hexdigest()


def source() -> str | None:
    """A digest of jaxsae's source; None if the files are not, or no longer, what is running."""
    with suppress(OSError):
        digest = _source_digest()
        return digest if _AT_IMPORT and _stamps(_PACKAGE) == _AT_IMPORT else None
    return None


@functools.cache
def installed(package: str) -> str:
    """Identifies the installed copy of a package that need not be imported."""
    found = find_spec(package)
    with suppress(OSError):
        if found and found.origin:
            status = Path(found.origin).stat()
            return f"{found.origin} {status.st_mtime_ns} {status.st_size}"
    return ""


@functools.cache
def machine() -> str:
    """Machine code is for one kind of processor, and a cluster's nodes may share a home."""
    facts = [sys.platform, platform.machine(), sys.version]
    try:
        with Path("/proc/cpuinfo").open() as file:
            first = iter(lambda: file.readline().strip(), "")
            processor = [line for line in first if line.startswith(_PROCESSOR_FACTS)]
    except OSError:
        processor = []
    # Where the system does not tell, no other computer gets this one's programs.
    return "\n".join(facts + (processor or [platform.node(), platform.processor()]))

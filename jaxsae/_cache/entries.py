"""The files of the cache. Any of them may be missing or damaged, and is then made again.

Processes share the folder without locks: an entry appears whole, by a rename, and its name
determines what it does.
"""

import hashlib
import os
import re
import tempfile
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from jaxsae._cache.folder import is_private

MAX_BYTES = 2**29
_DIGEST_BYTES = 32
# Our entries and drafts, and those that JAX writes here. The folder may hold a user's files too.
_OURS = re.compile(r"[0-9a-f]{64}\.(program|call)(\.\w+\.draft)?|\w+-[0-9a-f]{64}-(cache|atime)")
_ABANDONED_SECONDS = 3600


class Entry(NamedTuple):
    used: float
    size: int
    path: Path


def _checksum(name: str, packed: bytes) -> bytes:
    return hashlib.sha256(name.encode() + packed).digest()


def read(folder: Path, name: str) -> bytes | None:
    try:
        with (folder / name).open("rb") as file:
            if not is_private(os.fstat(file.fileno())):
                return None
            checksum, packed = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(name, packed):
        return None
    with suppress(OSError):
        os.utime(folder / name)
    return zlib.decompress(packed)


def write(folder: Path, name: str, content: bytes) -> None:
    """A full or read-only disk costs only time, so it is no error."""
    packed = zlib.compress(content, 1)
    with suppress(OSError):
        handle, draft = tempfile.mkstemp(".draft", f"{name}.", folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(name, packed) + packed)
            Path(draft).replace(folder / name)
        finally:
            Path(draft).unlink(missing_ok=True)


def listed(folder: Path) -> list[Entry]:
    """The most recently used first."""
    found = []
    with suppress(OSError), os.scandir(folder) as files:
        for file in files:
            with suppress(OSError):
                if _OURS.fullmatch(file.name):
                    status = file.stat()
                    found.append(Entry(status.st_mtime, status.st_size, Path(file.path)))
    return sorted(found, reverse=True)


def shrink(folder: Path, limit: int | None = None) -> None:
    """Delete the least recently used entries beyond the limit, and drafts of killed processes."""
    room = MAX_BYTES if limit is None else limit
    for entry in listed(folder):
        room -= max(entry.size, 1)
        abandoned = entry.path.suffix == ".draft" and entry.used < time.time() - _ABANDONED_SECONDS
        if room < 0 or abandoned:
            with suppress(OSError):
                entry.path.unlink()

"""The programs that this process holds, the least recently used going first."""

import gc
import threading
from collections.abc import Hashable
from pathlib import Path
from typing import Any

_MOST_PROGRAMS = 512
_SHARE_OF_MAPPINGS = 0.6

_programs: dict[Hashable, Any] = {}
_lock = threading.Lock()


def _is_crowded() -> bool:
    """Each kernel of a program is mapped by itself, and XLA crashes at Linux's limit on those."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE_OF_MAPPINGS * limit
    except (OSError, ValueError):
        return False


def find(key: Hashable) -> Any:
    with _lock:
        if (found := _programs.pop(key, None)) is not None:
            _programs[key] = found
        return found


def keep(key: Hashable, program: Any) -> None:
    with _lock:
        _programs[key] = program


def make_room() -> None:
    """What is dropped can be loaded from the cache again."""
    if len(_programs) >= _MOST_PROGRAMS or _is_crowded():
        with _lock:
            for key in list(_programs)[: -(-len(_programs) // 2)]:
                del _programs[key]
        gc.collect()

"""A progress bar that appears only once a run has proved long."""

import sys
import threading
import time
from types import TracebackType
from typing import Any

_PATIENCE_SECONDS = 2.0


class ProgressBar:
    """On standard error. With `show=None` it appears in a terminal or a notebook, when needed."""

    def __init__(self, label: str, total: int, show: bool | None) -> None:
        self._label, self._total = label, total
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._wanted = interactive if show is None else show
        self._due = time.monotonic() + (0 if show else _PATIENCE_SECONDS)
        self._bar: Any = None
        self._done, self._lock = 0, threading.Lock()

    def advance(self, count: int) -> None:
        with self._lock:
            self._done += count
            if self._bar is None and self._wanted and time.monotonic() >= self._due:
                self._open()
            if self._bar is not None:
                self._bar.update(self._bar.task_ids[0], completed=self._done)

    def _open(self) -> None:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        self._bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
        self._bar.add_task(self._label, total=self._total)
        self._bar.start()

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.stop()

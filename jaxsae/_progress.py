"""A progress bar that appears only once a run has proved long."""

import threading
import time
from contextlib import ExitStack
from typing import Any

from jaxsae._waiting import PATIENCE_SECONDS, is_interactive, waiting


class ProgressBar(ExitStack):
    """On standard error. With `show=None` it appears in a terminal or a notebook, when needed."""

    def __init__(self, label: str, total: int, show: bool | None) -> None:
        super().__init__()
        self._label, self._total = label, total
        self._wanted = is_interactive() if show is None else show
        self._due = time.monotonic() + (0 if show else PATIENCE_SECONDS)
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
        self.enter_context(waiting(None))
        self.enter_context(self._bar)

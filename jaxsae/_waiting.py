"""Saying what a long wait is for, in a terminal or a notebook."""

import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

PATIENCE_SECONDS = 2.0
_GLANCE_SECONDS = 0.1
# Waits that follow each other this closely are felt as one.
_GAP_SECONDS = 0.3


def is_interactive() -> bool:
    with suppress(AttributeError, ValueError):  # there may be no stream, or a closed one
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False


class _StatusLine:
    """One line on standard error, which names the innermost wait and is wiped after the last."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._labels: dict[object, str | None] = {}
        self._shown, self._watched = "", False
        self._began = self._ended = -_GAP_SECONDS

    def add(self, token: object, label: str | None) -> None:
        with self._lock:
            if not self._labels and time.monotonic() - self._ended > _GAP_SECONDS:
                self._began = time.monotonic()
            self._labels[token] = label
            if label is None:
                self._show("")
            if not self._watched:
                self._watched = True
                threading.Thread(target=self._watch, daemon=True).start()

    def remove(self, token: object) -> None:
        with self._lock:
            del self._labels[token]
            if not self._labels:
                self._ended = time.monotonic()
                self._show("")

    def wipe(self) -> None:
        with self._lock:
            self._show("")

    def _watch(self) -> None:
        while True:
            time.sleep(_GLANCE_SECONDS)
            with self._lock:
                if not self._labels:
                    self._watched = False
                    return
                labels = list(self._labels.values())
                due = time.monotonic() - self._began > PATIENCE_SECONDS - 2 * _GLANCE_SECONDS
                label = next(filter(None, reversed(labels)), "Computing")
                self._show(f"{label} ..." if due and None not in labels else "")

    def _show(self, text: str) -> None:
        with suppress(AttributeError, OSError, ValueError):  # a wrapped line cannot be wiped
            text = text[: (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1]
        if text != self._shown:
            blank = f"\r{' ' * len(self._shown)}\r" if self._shown else ""
            self._shown = text
            with suppress(OSError, ValueError):
                print(blank + text, end="", file=sys.stderr, flush=True)


_line = _StatusLine()
wipe_status = _line.wipe


@contextmanager
def waiting(label: str | None) -> Iterator[None]:
    """An empty label yields to an outer one. None keeps the line clear, as for a progress bar."""
    if not is_interactive():
        yield
        return
    _line.add(token := object(), label)
    try:
        yield
    finally:
        _line.remove(token)


def announced(label: str) -> Callable[[F], F]:
    """For a public function that can take long. Its `progress=False` keeps all of it silent."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*args: Any, **options: Any) -> Any:
            with waiting(None if options.get("progress") is False else label):
                return function(*args, **options)

        return cast("F", call)

    return decorate

"""A long wait says what it is for, in a terminal or a notebook and nowhere else."""

import io
import sys
import time
import warnings

import pytest

import jaxsae
from jaxsae import _waiting
from jaxsae._errors import warn
from jaxsae._progress import ProgressBar
from jaxsae._waiting import announced, waiting
from jaxsae.core._compile import compiled


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def await_text(self, text):
        deadline = time.monotonic() + 30
        while text not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.01)

    @property
    def visible(self):
        line = ""
        for part in self.getvalue().split("\r"):
            line = part + line[len(part) :]
        return line.strip()


@pytest.fixture
def open_terminal(monkeypatch):
    """pytest sets its own stream after the fixtures, so a test has to open the terminal."""
    monkeypatch.setattr(_waiting, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(_waiting, "_GLANCE_SECONDS", 0.005)
    return lambda stream: monkeypatch.setattr(sys, "stderr", stream) or stream


def test_the_innermost_wait_is_named_and_the_line_is_wiped(open_terminal):
    terminal = open_terminal(Terminal())
    with waiting("A long outer label"):
        terminal.await_text("A long outer label ...")
        with waiting("Inner"), waiting(""):
            terminal.await_text("Inner ...")
            assert terminal.visible == "Inner ..."
    assert terminal.visible == ""


def test_compiling_says_so(open_terminal):
    terminal = open_terminal(Terminal())
    assert compiled(static=0)(lambda x: terminal.await_text("Compiling") or x + 1)(1.0) == 2
    assert terminal.visible == ""


def test_a_notebook_counts_as_a_terminal(open_terminal, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setattr(Terminal, "isatty", lambda _: False)
    cell = open_terminal(Terminal())
    with waiting("Fitting"):
        cell.await_text("Fitting")
    assert cell.visible == ""


@pytest.mark.parametrize(("stream", "progress"), [(io.StringIO, None), (Terminal, False)])
def test_a_log_file_and_a_user_who_wants_no_progress_get_nothing(open_terminal, stream, progress):
    written = open_terminal(stream())

    @announced("Outer")
    def run(progress):
        with waiting("Inner"):
            time.sleep(0.3)

    run(progress=progress)
    assert written.getvalue() == ""


def test_a_short_wait_says_nothing(open_terminal, monkeypatch):
    monkeypatch.setattr(_waiting, "PATIENCE_SECONDS", 3600)
    terminal = open_terminal(Terminal())
    with waiting("Fitting"):
        time.sleep(0.3)
    assert terminal.getvalue() == ""


def test_a_warning_and_a_progress_bar_get_a_clear_line(open_terminal):
    terminal = open_terminal(Terminal())
    with waiting("Fitting"), warnings.catch_warnings(action="ignore"):
        terminal.await_text("Fitting")
        warn("Look.")
        assert "\r           \r" in terminal.getvalue()
        with ProgressBar("Replicates", 2, True) as bar:
            bar.advance(1)
            count = terminal.getvalue().count("Fitting")
            time.sleep(0.3)
            assert terminal.getvalue().count("Fitting") == count


def test_reading_a_slow_file_says_so(open_terminal, tmp_path):
    terminal = open_terminal(Terminal())
    (tmp_path / "a.csv").write_text("a,b\n1,2\n")

    class SlowPath:
        def __fspath__(self):
            terminal.await_text("Reading the file")
            return str(tmp_path / "a.csv")

    assert jaxsae.read_table(SlowPath()).to_numpy().tolist() == [[1, 2]]

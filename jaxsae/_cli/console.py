"""How a command speaks: results on standard output, everything else on standard error."""

import functools
import inspect
import os
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import typer

import jaxsae
from jaxsae._atomic import KeptElsewhereError, user_path
from jaxsae._errors import InputError, JaxsaeWarning
from jaxsae._waiting import waiting, wipe_status

if TYPE_CHECKING:
    import pandas as pd

_BAD_INPUT = 2
_kept_elsewhere: list[KeptElsewhereError] = []  # by the running command


def say(text: str) -> None:
    wipe_status()
    if sys.stderr is not None:  # or `print` would put it among the results
        print(text, file=sys.stderr)


@contextmanager
def printing() -> Iterator[TextIO]:
    """Standard output. A reader that has left, such as `head`, is Typer's to handle."""
    if sys.stdout is None:
        raise InputError("Standard output is closed, so the results have nowhere to go.")
    try:
        with waiting(None):
            yield sys.stdout
            sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write to standard output: {error.strerror}.") from None


def in_flags(message: str, options: Collection[str]) -> str:
    """Respell the library's `option="value"` and `option=` as this command's flags."""

    def respell(match: re.Match[str]) -> str:
        if match[1] not in options:
            return match[0]
        return f"--{match[1].replace('_', '-')} {match[2] or ''}".strip()

    return re.sub(r'\b([a-z_]+)=(?:"([\w.,]+)"|(?![\w\'(.-])|(?=\.(?: |$)))', respell, message)


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """Turn the library's warnings into plain lines, and its input errors into exit code 2."""
    options = inspect.signature(function).parameters

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        say(f"Warning: {in_flags(str(message), options)}")

    @functools.wraps(function)
    def command(**arguments: Any) -> None:
        from jaxsae._sentinels import each_column_once

        errors: list[InputError] = []
        _kept_elsewhere.clear()
        try:
            with warnings.catch_warnings(), each_column_once(), waiting("Loading the libraries"):
                warnings.simplefilter("always", JaxsaeWarning)
                warnings.showwarning = show_warning
                function(**arguments)
        except InputError as error:
            errors.append(error)
        if errors := [*_kept_elsewhere, *errors]:
            say("\n".join(f"Error: {in_flags(str(it), options)}" for it in errors))
            raise typer.Exit(_BAD_INPUT)

    return command


@contextmanager
def _going_on_if_held() -> Iterator[None]:
    """One file that is open in Excel must not cost the command's other results."""
    try:
        yield
    except KeptElsewhereError as error:
        _kept_elsewhere.append(error)


def require_writable(out: Path | None, *inputs: Path | None) -> None:
    """Refuse a bad destination before a long run, not after it."""
    if out is None:
        return
    out = user_path(out)
    sources = [user_path(path) for path in inputs if path is not None]
    if out.is_dir():
        raise InputError(f"Cannot write {out}: it is a folder.")
    if not out.exists() and not os.access(out.parent, os.W_OK):
        raise InputError(f"Cannot write {out}: {out.parent} is not a writable folder.")
    if out.is_file() and any(path.exists() and out.samefile(path) for path in sources):
        raise InputError(f"{out} is an input file, and would be overwritten. Choose another name.")


def require_destinations(out: Path | None, report: Path | None, *inputs: Path | None) -> None:
    from jaxsae._files import require_format

    require_writable(out, *inputs)
    require_writable(report, *inputs)
    if out is not None:
        require_format(out)
        if report is not None and report.resolve() == out.resolve():
            raise InputError("Give out= and report= different files.")


def write_report(result: Any, path: Path | None, **options: Any) -> None:
    if path is not None:
        with _going_on_if_held():
            jaxsae.report(result, path, **options)
            say(f"Wrote the report to {path}")


def emit(table: "pd.DataFrame", out: Path | None) -> None:
    from jaxsae._files import write_table, write_text

    if out is None:
        with printing() as stream:
            write_text(table, stream)
    else:
        with _going_on_if_held():
            write_table(table, out)
            say(f"Wrote {len(table):,} rows to {out}")

"""How a command speaks: results on standard output, everything else on standard error."""

import functools
import inspect
import os
import re
import sys
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import jaxsae
from jaxsae._errors import InputError, JaxsaeWarning

if TYPE_CHECKING:
    import pandas as pd

_BAD_INPUT = 2


def say(text: str) -> None:
    print(text, file=sys.stderr)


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
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", JaxsaeWarning)
                warnings.showwarning = show_warning
                function(**arguments)
        except InputError as error:
            say(f"Error: {in_flags(str(error), options)}")
            raise typer.Exit(_BAD_INPUT) from None

    return command


def require_writable(out: Path | None, *inputs: Path | None) -> None:
    """Refuse a bad destination before a long run, not after it."""
    if out is None:
        return
    if out.is_dir():
        raise InputError(f"Cannot write {out}: it is a folder.")
    if not out.exists() and not os.access(out.parent, os.W_OK):
        raise InputError(f"Cannot write {out}: {out.parent} is not a writable folder.")
    if out.is_file() and any(path and path.exists() and out.samefile(path) for path in inputs):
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
        jaxsae.report(result, path, **options)
        say(f"Wrote the report to {path}")


def emit(table: "pd.DataFrame", out: Path | None) -> None:
    from jaxsae._files import write_table, write_text

    if out is None:
        write_text(table, sys.stdout)
    else:
        write_table(table, out)
        say(f"Wrote {len(table):,} rows to {out}")

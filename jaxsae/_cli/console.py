"""How a command speaks: results on standard output, everything else on standard error."""

import functools
import inspect
import itertools
import os
import re
import shutil
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import typer

from jaxsae._atomic import KeptElsewhereError, user_path
from jaxsae._errors import InputError, JaxsaeWarning
from jaxsae._waiting import waiting, wipe_status

if TYPE_CHECKING:
    import pandas as pd

_BAD_INPUT = 2
_GLANCE = 15  # rows
_MAIN_COLUMNS = {
    "direct",
    "direct_se",
    "estimate",
    "se",
    "bootstrap_se",
    "cv",
    "lower",
    "upper",
    "quality",
    "quality_flag",
}
# What a remedy calls something, where the command line has no flag of that name.
_OTHER_NAMES = {
    "`jaxsae.benchmark`": "--benchmark",
    'bootstrap="residual"': "--residual-bootstrap",
    "use mean=True": "leave out --sums",
}
_options: set[str] = set()  # of the running command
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

    for name, flag in _OTHER_NAMES.items() if "benchmark" in options else ():
        message = message.replace(name, flag)
    return re.sub(r'\b([a-z_]+)=(?:"([\w.,]+)"|(?![\w\'(.-])|(?=\.(?: |$)))', respell, message)


def as_flags(message: str) -> str:
    return in_flags(message, _options)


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
        _options.clear()
        _options.update(options)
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
def going_on_if_held() -> Iterator[None]:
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
    require_distinct(out=out, report=report)


def require_distinct(**destinations: Path | None) -> None:
    given = {name: it.resolve() for name, it in destinations.items() if it is not None}
    for first, second in itertools.combinations(given, 2):
        if given[first] == given[second]:
            raise InputError(f"Give {first}= and {second}= different files.")


def glance(table: "pd.DataFrame", remedy: str) -> str:
    """The main columns of the first rows, rounded; and how to get the whole."""
    import pandas as pd

    from jaxsae._results.digits import as_text, count_keys

    keys = count_keys(list(table.columns))
    main = [place < keys or it in _MAIN_COLUMNS for place, it in enumerate(table.columns)]
    shown = table.loc[:, main] if "direct" in table else table
    texts = [[_printable(it) for it in column[:_GLANCE]] for column in as_text(shown)]
    frame = pd.DataFrame(zip(*texts, strict=True), columns=[*map(_printable, shown.columns)])
    text = frame.to_string(index=False, line_width=shutil.get_terminal_size().columns)
    extent = f"{len(frame):,} of {len(table):,} rows"
    return f"{text}\n{extent}, rounded. For the whole table, use {remedy}."


def _printable(value: object) -> str:
    """A label must not steer the terminal."""
    return "".join(it if it.isprintable() else " " for it in str(value))


def emit(table: "pd.DataFrame", out: Path | None, sheets: Any = None) -> None:
    """A workbook may have further `sheets`."""
    from jaxsae._files import write_table, write_text

    if out is not None:
        with going_on_if_held():
            write_table(table if sheets is None else {"results": table} | sheets, out)
            say(f"Wrote {len(table):,} rows to {out}")
        return
    with printing() as stream:
        if stream.isatty():
            text, encoding = glance(table, "--out FILE or a pipe"), stream.encoding or "utf-8"
            print(text.encode(encoding, "replace").decode(encoding), file=stream)
        else:
            write_text(table, stream)

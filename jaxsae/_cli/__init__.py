"""The command line. Commands import the library when they run, so that help needs no JAX."""

import atexit
import gc
import os
import sys
from contextlib import suppress
from pathlib import Path

import typer

import jaxsae
from jaxsae._cli.cache_command import cache
from jaxsae._cli.console import as_command
from jaxsae._cli.discontinuity_command import discontinuity
from jaxsae._cli.fit_command import fit
from jaxsae._cli.options import PairsCommand
from jaxsae._cli.select_command import select
from jaxsae._cli.simulate_command import simulate

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (fit, simulate, discontinuity, select, cache):
    app.command(_command.__name__, cls=PairsCommand)(as_command(_command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxsae {jaxsae.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Small area estimation. Results go to stdout, messages to stderr."""


def _leave_at_once(status: list[int]) -> None:
    """Taking JAX and pandas apart object by object serves nobody at the end of a process."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):  # `printing` has reported a failure
            stream.flush()
    if status:
        os._exit(status[0])


def main() -> None:
    # Collecting garbage among the objects that imports create takes a third of a short run.
    gc.set_threshold(1_000_000)
    atexit.register(_leave_at_once, status := list[int]())  # the first in, so the last to run
    # Typer prepares the options of every command that it knows.
    named = [it for it in app.registered_commands if [it.name] == sys.argv[1:2]]
    known, app.registered_commands = app.registered_commands, named or app.registered_commands
    try:
        # Otherwise the * of a formula, or of --missing, is matched against file names on Windows.
        app(prog_name="jaxsae", windows_expand_args=False)
    except SystemExit as end:
        status += [end.code] if isinstance(end.code, int) and _is_whole_process() else []
        raise
    finally:
        app.registered_commands = known


def _is_whole_process() -> bool:
    return Path(sys.argv[0]).stem == "jaxsae" or Path(sys.argv[0]).parent.name == "jaxsae"

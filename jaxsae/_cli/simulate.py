"""`jaxsae simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxsae
from jaxsae._cli.console import emit, require_writable, say
from jaxsae._cli.study_file import read_study
from jaxsae._errors import InputError


def simulate(
    study: Annotated[Path, Argument(help="A TOML file that describes the study.")],
    out: Annotated[
        Path | None, Option(help="Write every table to this folder, and not `overall` to stdout.")
    ] = None,
    checkpoint: Annotated[
        Path | None, Option(help="Save progress in this folder, and resume from it.")
    ] = None,
) -> None:
    """Run a simulation study from a file."""
    from jaxsae._analyses.simulation import TABLES

    arguments, data_files = read_study(study)
    if checkpoint is not None:
        arguments["checkpoint"] = checkpoint
    if out is not None:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {out}: {error.strerror}.") from None
        for name in TABLES:
            require_writable(out / f"{name}.csv", *data_files)
    result = jaxsae.simulate(**arguments)
    say(result.summary().without_notes() + "\n")
    if out is None:
        emit(result.overall, None)
        return
    for name in TABLES:
        emit(getattr(result, name), out / f"{name}.csv")

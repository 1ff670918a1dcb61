"""`jaxsae simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxsae
from jaxsae._atomic import user_path
from jaxsae._cli import options as shared
from jaxsae._cli.console import emit, require_destinations, require_writable
from jaxsae._cli.presenting import OutputFlags, judged, write_report
from jaxsae._cli.study_file import read_study
from jaxsae._errors import InputError


def simulate(
    study: Annotated[Path, Argument(help="A TOML file that describes the study.")],
    out: Annotated[
        Path | None, Option(help="A folder for every table, or a .csv or .xlsx file for `overall`.")
    ] = None,
    checkpoint: Annotated[
        Path | None, Option(help="Save progress in this folder, and resume from it.")
    ] = None,
    report: shared.Report = None,
) -> None:
    """Run a simulation study from a file."""
    from jaxsae._analyses.simulation.study import TABLES

    arguments, data_files = read_study(study)
    if checkpoint is not None:
        arguments["checkpoint"] = checkpoint
    out = None if out is None else user_path(out)
    is_folder = out is not None and (out.is_dir() or not out.suffix[1:].isalpha())
    if out is None or not is_folder:
        require_destinations(out, report, study, *data_files)
    else:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {out}: {error.strerror}.") from None
        for name in TABLES:
            require_writable(out / f"{name}.csv", *data_files)
        require_writable(report, study, *data_files)
    result = jaxsae.simulate(**arguments)
    shared.say_summary(result)
    if out is None or not is_folder:
        emit(result.overall, out)
    else:
        for name in TABLES:
            emit(getattr(result, name), out / f"{name}.csv")
    criteria = OutputFlags().criteria(result)
    write_report(result, judged(result, criteria), criteria, report)

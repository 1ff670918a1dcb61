"""The files of neighbours and of shapes that flags and study files name."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxsae._errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd


def with_parts(*paths: Path | None) -> list[Path]:
    """Every file that is read for these, so that none is overwritten."""
    from jaxsae._files.boundaries import files_of

    return [file for path in paths if path is not None for file in files_of(path)]


def read_graph_option(
    path: Path | None, key: str | None, table: "pd.DataFrame", area: str
) -> dict[str, Any]:
    """The model's `neighbours=`, if a file is given."""
    if path is None:
        if key is not None:
            raise InputError("neighbours_key= names a part of a file, so it needs neighbours= too.")
        return {}
    from jaxsae._files.neighbours import read_graph
    from jaxsae._tables.labels import as_labels

    try:
        edges, notes = read_graph(path, key, as_labels(table[area].dropna().unique()), area)
    except InputError as error:
        raise InputError(str(error).replace(" key=", " neighbours_key=")) from None
    for note in notes:
        warn(note.replace(" key=", " neighbours_key="))
    return {"neighbours": edges}


def read_map_options(
    path: Path | None, key: str | None, table: "pd.DataFrame", area: str
) -> dict[str, Any]:
    """The report's `map=` and `map_key=`, checked against the table before a long fit."""
    if path is None:
        if key is not None:
            raise InputError("map_key= names a property of the shapes, so it needs map= too.")
        return {}
    from jaxsae._files.boundaries import as_shapes
    from jaxsae._report.maps import place_for_report

    shapes = as_shapes(path)
    place_for_report(shapes, key, table[area].dropna(), area)
    return {"map": shapes, "map_key": key}

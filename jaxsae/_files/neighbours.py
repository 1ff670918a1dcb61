"""`read_neighbours`: from a path to the reader of its kind of graph."""

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._files.archives import Contents
from jaxsae._files.boundaries import shapes_or_contents
from jaxsae._files.encodings import decode
from jaxsae._files.graph_formats import parser_for
from jaxsae._files.graph_sheets import edges_of_sheet
from jaxsae._tables import graphs
from jaxsae._tables.contiguity import contiguity
from jaxsae._tables.labels import Labels, are_positions, as_labels
from jaxsae._tables.messages import count, name_labels, show
from jaxsae._tables.shape_keys import codes_of
from jaxsae._tables.shapes import Shapes
from jaxsae._waiting import announced


def read_neighbours(
    path: str | os.PathLike[str], key: str | Iterable[Any] | None = None
) -> pd.DataFrame:
    """Read which areas are neighbours, as the edge list that `neighbours=` takes.

    The file may be an edge list or a labelled matrix in any format of `read_table`; GAL, GWT, an
    INLA graph or the Census county adjacency file; or GeoJSON or a shapefile, whose areas are
    neighbours if they share a point. Those two need `pip install 'jaxsae[geo]'`.

    Args:
        path: The file, zipped or not.
        key: The property or column that holds the area codes. For a file that only numbers its
            areas, from 0 or 1, it is the codes themselves in that order.

    Returns:
        `area` and `neighbour` as text, and `weight` if the file has weights other than 0 and 1.
        The third column of a GWT file is `distance`, which no model uses. `attrs["islands"]` lists
        the areas that the file shows to have no neighbour.

    Raises:
        InputError: If the file holds no graph, or its codes cannot be found.

    Examples:
        >>> import pandas as pd
        >>> import jaxsae
        >>> jaxsae.write_table(pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"]}), "edges.csv")
        >>> list(jaxsae.read_neighbours("edges.csv"))
        ['area', 'neighbour']
    """
    edges, notes = read_graph(path, key)
    for note in notes:
        warn(note)
    return edges


def match_neighbours(neighbours: Any, areas: pd.Index, area: str) -> graphs.Links:
    """`graphs.match_neighbours`, which here takes a path too."""
    notes: list[str] = []
    if isinstance(neighbours, str | os.PathLike):
        try:
            neighbours, notes = read_graph(neighbours, None, as_labels(areas), area)
        except InputError as error:
            raise InputError(_by_reading(str(error))) from None
    links = graphs.match_neighbours(neighbours, areas, area)
    return links._replace(notes=(*map(_by_reading, notes), *links.notes))


def _by_reading(message: str) -> str:
    return message.replace("with key=", "with jaxsae.read_neighbours(path, key=...)")


@announced("Reading the neighbours")
def read_graph(
    path: str | os.PathLike[str], key: Any, areas: Labels | None = None, area: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The edge list and notes. A table's `areas` help to find the codes among properties."""
    found = shapes_or_contents(path)
    if isinstance(found, Shapes):
        return contiguity(found, codes_of(found, key, areas, area))
    if key is None or isinstance(key, str):
        return _read_edges(found, key, path)
    if not isinstance(key, Iterable) or isinstance(key, set | dict):
        raise InputError(f"key= must be a name or a list of codes, not a {type(key).__name__}.")
    edges, notes = _read_edges(found, None, path)
    return _relabelled(edges, as_labels(key), path), notes


def _read_edges(
    contents: Contents, key: str | None, path: object
) -> tuple[pd.DataFrame, list[str]]:
    start = contents.data[:2000]
    is_wide = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    head = start.decode("utf-16" if is_wide else "utf-8-sig", "replace")
    if (parser := parser_for(head, contents.suffix)) is None:
        return edges_of_sheet(contents, key, path), []
    # The code page matters only to the Census file's names, which are not read.
    edges = parser(decode(contents.data, "latin-1", path), path)
    if key is None or key.casefold() in head.strip().splitlines()[0].casefold().split()[3:]:
        return edges, []
    return edges, [f"{path} has no column {show(key)}. Its areas keep the labels that it gives."]


def _relabelled(edges: pd.DataFrame, codes: Labels, path: object) -> pd.DataFrame:
    nodes = {*edges["area"], *edges["neighbour"], *edges.attrs["islands"]}
    if not are_positions(nodes):
        raise InputError(
            f"key= can list the codes only if a file numbers all its areas from 0 or 1, but {path} "
            f"has {name_labels(sorted(nodes))}. Change those with the edge list's replace method."
        )
    if len(set(codes) - {None}) != len(nodes) or len(codes) != len(nodes):
        raise InputError(
            f"{path} has {count(len(nodes), 'area')}, so key= needs as many different codes. It "
            f"has {len(codes):,}, of which {len(set(codes) - {None}):,} differ."
        )
    names = dict(zip(sorted(nodes, key=int), codes, strict=True))
    edges = edges.assign(area=edges["area"].map(names), neighbour=edges["neighbour"].map(names))
    edges.attrs["islands"] = [names[it] for it in edges.attrs["islands"]]
    return edges

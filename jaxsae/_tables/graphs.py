"""A graph of neighbours, in any of its forms, as positions among a table's areas."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.columns import Columns, is_numeric
from jaxsae._tables.contiguity import contiguity
from jaxsae._tables.edge_lists import edge_list
from jaxsae._tables.graph_tables import UNLABELLED, edges_of_table
from jaxsae._tables.labels import (
    Labels,
    are_positions,
    as_labels,
    describe_mismatch,
    describe_respelt,
    is_poor_match,
    match_labels,
)
from jaxsae._tables.messages import Mask, as_list, count, name_labels, name_rows, show
from jaxsae._tables.shape_keys import codes_of
from jaxsae._tables.shapes import is_geo_frame, is_geojson, shapes_of_frame, shapes_of_geojson

_GRAPH = "the graph"
_LEAST_COVERED = 0.05  # of the table's areas
_RELABEL = (
    "The graph numbers its areas, and numbers are matched as labels, never by position. Give the "
    "codes in the graph's order, as in jaxsae.read_neighbours(path, key=codes), or put each area's "
    "number in the table and make that the area column."
)


class Links(NamedTuple):
    """Directed edges with a symmetric pattern, sorted by row and then column."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    notes: tuple[str, ...]


def match_neighbours(neighbours: Any, areas: pd.Index, area: str) -> Links:
    """Match a graph to the `areas` of a table by label. `area` names their column.

    A path needs the function of this name in `_files.neighbours`, which reads it first.
    """
    labels = as_labels(areas)
    edges, notes = _edges_of(neighbours, labels, area)
    islands = np.array(edges.attrs["islands"], dtype=object)
    # Each column by itself, as one of them alone may have lost its leading zeros.
    given = [edges["area"].to_numpy(object), edges["neighbour"].to_numpy(object), islands]
    matches = [match_labels(it, labels, _GRAPH) for it in given]
    rows, columns, alone = (it.places for it in matches)
    outside = pd.unique(
        np.concatenate([a[b.places < 0] for a, b in zip(given, matches, strict=True)])
    )
    mentioned, linked, known = (
        np.isin(np.arange(len(labels)), np.concatenate(it))
        for it in ([rows, columns, alone], [rows[columns >= 0], columns[rows >= 0]], [alone])
    )
    _require_match(labels, mentioned, outside)
    inside = (rows >= 0) & (columns >= 0)
    if not (kept := inside & (rows != columns)).any():
        pairs = f"only {name_rows(edges.iloc[:, :2], ~kept)}" if len(edges) else "no edges"
        raise InputError(
            f"No two of the table's areas ({name_labels(labels)}) are neighbours: the graph has "
            f"{pairs}. Give a graph of these areas, or leave out neighbours=."
        )
    notes += describe_respelt({k: v for it in matches for k, v in it.respelt.items()}, _GRAPH)
    if not inside.all():
        ends = np.concatenate([given[0][rows < 0], given[1][columns < 0]])
        notes.append(
            f"The graph has edges to {_named(pd.unique(ends))} that the table lacks. They are left "
            "out. To use such an area, add it to the table without an estimate."
        )
    notes += _describe_islands(labels, mentioned, linked, known) + _describe_unused(edges)
    weights = edges["weight"].to_numpy(float) if "weight" in edges else np.ones(len(edges))
    return Links(*_mirrored(rows[kept], columns[kept], weights[kept], len(labels)), tuple(notes))


def _edges_of(graph: Any, labels: Labels, area: str) -> tuple[pd.DataFrame, list[str]]:
    if is_geo_frame(graph) or is_geojson(graph):
        is_frame = is_geo_frame(graph)
        shapes = shapes_of_frame(graph) if is_frame else shapes_of_geojson(graph, "the GeoJSON")
        remedy = f"Put them in a column {show(area)}"
        try:
            edges, notes = contiguity(shapes, codes_of(shapes, None, labels, area))
        except InputError as error:
            raise InputError(
                str(error).replace("Name it with key=", f"{remedy}, or rename one")
            ) from None
        return edges, [
            it.replace("name another property with key=", remedy.lower()) for it in notes
        ]
    if isinstance(graph, pd.DataFrame):
        return edges_of_table(graph), []
    if isinstance(graph, Mapping):
        return _edges_of_lists(graph, None), []
    if isinstance(adjacency := getattr(graph, "adjacency", None), pd.Series):  # libpysal's Graph
        ends = adjacency.index
        return edge_list(ends.get_level_values(0), ends.get_level_values(1), adjacency), []
    if isinstance(getattr(graph, "neighbors", None), Mapping):  # libpysal's W
        return _edges_of_lists(graph.neighbors, graph.weights), []
    if hasattr(graph, "columns"):
        return edges_of_table(Columns(graph).frame()), []
    if isinstance(graph, str | os.PathLike):
        raise InputError(f"Read {graph} with jaxsae.read_neighbours first.")
    if hasattr(graph, "shape") or hasattr(graph, "sparse"):
        raise InputError(UNLABELLED)
    raise InputError(
        "neighbours= must be a table of edges, a labelled matrix, a dict of lists, a path, a "
        f"libpysal graph or a GeoDataFrame, not a {type(graph).__name__}."
    )


def _edges_of_lists(lists: Mapping[Any, Any], weights: Mapping[Any, Any] | None) -> pd.DataFrame:
    areas, neighbours, values = [], [], []
    for area, given in lists.items():
        listed = as_list(given)
        areas += [area] * len(listed)
        neighbours += listed
        if isinstance(given, Mapping):
            values += list(given.values())
        else:
            values += [1.0] * len(listed) if weights is None else list(weights[area])
    return edge_list(areas, neighbours, values, nodes=lists)


def _require_match(labels: Labels, mentioned: Mask, outside: Labels) -> None:
    matched = int(mentioned.sum())
    nodes = matched + len(outside)
    is_poor = is_poor_match(matched, len(labels), nodes) or matched < _LEAST_COVERED * len(labels)
    if not nodes or not (is_poor or (len(outside) and matched < len(labels))):
        return
    # Numbers from 0 match all but one of the codes from 1, and every one of them wrongly.
    is_numbered = are_positions([*(it.lstrip("0") or "0" for it in labels[mentioned]), *outside])
    is_suspect = nodes == len(labels) or matched < 0.9 * min(nodes, len(labels))
    if is_poor or (is_numbered and is_suspect):
        remedy = _RELABEL if is_numbered else "Use the same codes in both."
        raise InputError(f"{describe_mismatch(labels, mentioned, outside, _GRAPH)} {remedy}")


def _named(labels: Labels) -> str:
    return f"{count(len(labels), 'area')} ({name_labels(labels)})"


def _describe_islands(labels: Labels, mentioned: Mask, linked: Mask, known: Mask) -> list[str]:
    kinds = {
        "The graph does not mention {}. Each is taken for an island, with an independent effect. "
        "If it has neighbours, check its code.": ~mentioned,
        "The table has none of the neighbours of {}. Each is taken for an island, with an "
        "independent effect.": mentioned & ~linked & ~known,
        "Islands keep an independent effect: {}.": known & ~linked,
    }
    return [text.format(_named(labels[chosen])) for text, chosen in kinds.items() if chosen.any()]


def _describe_unused(edges: pd.DataFrame) -> list[str]:
    unused = [name for name, it in edges.iloc[:, 2:].items() if is_numeric(it)]
    if not unused or "weight" in edges:
        return []
    return [
        f"Every neighbour has the same weight: the graph's column {name_labels(unused)} is not "
        "used. Weights go in a column named 'weight'."
    ]


def _mirrored(
    rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first of equal pairs is kept, so a listed edge goes before the mirror of another."""
    rows, columns = rows.astype(np.int64), columns.astype(np.int64)
    both = np.concatenate([rows * size + columns, columns * size + rows])
    pairs, first = np.unique(both, return_index=True)
    return pairs // size, pairs % size, np.tile(weights, 2)[first]

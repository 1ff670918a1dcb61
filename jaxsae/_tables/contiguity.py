"""Queen contiguity: areas are neighbours if their boundaries meet, if only at a point."""

import numpy as np
import pandas as pd

from jaxsae._tables.edge_lists import edge_list
from jaxsae._tables.labels import Labels
from jaxsae._tables.messages import count, name_labels
from jaxsae._tables.shape_keys import describe_shared
from jaxsae._tables.shapes import Shapes, geo_library, unwrapped

_ROUNDING = 1e-6  # of a typical area's size: a narrower gap is no gap


def contiguity(shapes: Shapes, codes: Labels) -> tuple[pd.DataFrame, list[str]]:
    """The edge list, and notes on the features that could not be used as they are."""
    shapely = geo_library("shapely", "Finding neighbours from boundaries")
    owners, parts = [], []
    for feature, polygons in enumerate(shapes.polygons):
        for polygon in polygons if codes[feature] is not None else ():
            outline, *holes = unwrapped(polygon) if shapes.in_degrees else polygon
            owners.append(feature)
            parts.append(shapely.Polygon(outline, holes))
    pairs = np.zeros((2, 0), dtype=int)
    if parts:
        gap = _ROUNDING * np.median(shapely.length(parts)) / 4
        beyond = np.abs(shapely.bounds(parts)[:, [0, 2]]).max(axis=1) >= 180
        for place in np.flatnonzero(beyond & shapes.in_degrees):  # also across the date line
            turn = np.array([-360.0 * np.sign(shapely.get_coordinates(parts[place])[0, 0]), 0])
            owners.append(owners[place])
            parts.append(shapely.transform(parts[place], turn.__add__))
        # Unlike `touches`, a distance is also defined for overlaps and for invalid rings.
        with np.errstate(invalid="ignore"):
            near = shapely.STRtree(parts).query(parts, predicate="dwithin", distance=gap)
        pairs = np.unique(np.array(owners)[near], axis=1)
    has_shape = np.isin(np.arange(len(codes)), owners)
    edges = edge_list(codes[pairs[0]], codes[pairs[1]], nodes=codes[has_shape])
    notes = describe_shared(codes, shapes.source)
    if nameless := int(pd.isna(codes).sum()):
        notes.append(f"{count(nameless, 'feature')} of {shapes.source} without a code: left out.")
    if empty := sorted(set(codes[~has_shape]) - {None, *codes[has_shape]}):
        notes.append(f"There is no polygon for {name_labels(empty)} in {shapes.source}: left out.")
    return edges, notes

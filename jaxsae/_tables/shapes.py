"""Boundaries as plain arrays, from GeoJSON or a GeoDataFrame."""

from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.messages import Floats

Polygon = list[Floats]  # closed rings of (x, y): the outline, then its holes


class Shapes(NamedTuple):
    properties: pd.DataFrame  # a row for each feature
    polygons: list[list[Polygon]]  # of each feature; none if it has no geometry
    in_degrees: bool
    source: str  # what to call them in a message


def geo_library(name: str, purpose: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        package = "pyshp" if name == "shapefile" else name
        raise InputError(
            f"{purpose} needs the package {package}. Install it with: pip install 'jaxsae[geo]'"
        ) from None


def is_geo_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) and hasattr(type(value), "__geo_interface__")


def is_geojson(value: Any) -> bool:
    kind = value.get("type") if isinstance(value, Mapping) else None
    return isinstance(kind, str) and kind in ("FeatureCollection", "Feature")


def shapes_of_frame(frame: Any) -> Shapes:
    source = "the GeoDataFrame"
    try:
        geometries, crs = frame.geometry, frame.crs
    except AttributeError:
        raise InputError("The GeoDataFrame has no active geometry. Use set_geometry.") from None
    properties = pd.DataFrame(frame.drop(columns=geometries.name)).reset_index(drop=True)
    index = frame.index
    # Whole numbers without a name are row numbers, or what filtering has left of them.
    if any(index.names) or index.dtype.kind not in "iu":
        for level, name in enumerate(index.names):
            if (name or "index") not in properties:
                properties[name or "index"] = index.get_level_values(level).to_numpy()
    mappings = (getattr(it, "__geo_interface__", None) for it in geometries)
    return make_shapes(properties, mappings, None if crs is None else crs.is_geographic, source)


def shapes_of_geojson(document: Any, source: str) -> Shapes:
    if not is_geojson(document):
        is_topology = isinstance(document, Mapping) and document.get("type") == "Topology"
        kind = (
            "TopoJSON. Convert it to GeoJSON" if is_topology else "not a GeoJSON FeatureCollection"
        )
        raise InputError(f"Cannot use {source}: it is {kind}.")
    features = [document] if document["type"] == "Feature" else document.get("features")
    try:
        records = [
            ({"id": it["id"]} if "id" in it else {}) | dict(it.get("properties") or {})
            for it in features
        ]
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"Cannot use {source}: its features are not GeoJSON.") from None
    properties = pd.DataFrame(records, index=range(len(records)), dtype=object)
    return make_shapes(properties, (it.get("geometry") for it in features), None, source)


def make_shapes(
    properties: pd.DataFrame, geometries: Iterable[Any], in_degrees: bool | None, source: str
) -> Shapes:
    """Without `in_degrees`, coordinates that can be longitudes and latitudes are taken as such."""
    polygons = []
    for number, geometry in enumerate(geometries, 1):
        try:
            polygons.append(_polygons(geometry))
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            raise InputError(f"Feature {number} of {source} has damaged coordinates.") from None
    outlines = [polygon[0] for feature in polygons for polygon in feature]
    if not outlines:
        raise InputError(f"There are no polygons in {source}. Points and lines have no area.")
    can_be_degrees = bool((np.abs(np.concatenate(outlines)).max(axis=0) <= [360.5, 90.5]).all())
    return Shapes(properties, polygons, can_be_degrees and in_degrees is not False, source)


def _polygons(geometry: Any) -> list[Polygon]:
    kind = None if geometry is None else geometry["type"]
    if kind == "GeometryCollection":
        return [polygon for it in geometry["geometries"] for polygon in _polygons(it)]
    if kind not in ("Polygon", "MultiPolygon"):
        return []
    given = geometry["coordinates"] if kind == "MultiPolygon" else [geometry["coordinates"]]
    return [
        [_ring(it) for it in rings if len(it)] for rings in given if len(rings) and len(rings[0])
    ]


def _ring(points: Any) -> Floats:
    """Simplifying can leave a ring open, or shrink it to a line or a point."""
    ring = np.array(points, dtype=float)[:, [0, 1]]
    if not np.isfinite(ring).all():
        raise ValueError
    lacking = max(4 - len(ring), int((ring[0] != ring[-1]).any()))
    return np.concatenate([ring, ring[[0] * lacking]]) if lacking else ring


def unwrapped(polygon: Polygon) -> Polygon:
    """In longitudes that do not jump at the date line. A ring around a pole has to."""
    if np.ptp(polygon[0][:, 0]) <= 180:
        return polygon
    rings = [np.column_stack([np.unwrap(it[:, 0], period=360), it[:, 1]]) for it in polygon]
    if abs(rings[0][0, 0] - rings[0][-1, 0]) > 180 or np.ptp(rings[0][:, 0]) == 0:
        return polygon
    middle = rings[0][:, 0].mean()
    for ring in rings:
        ring[:, 0] += 360 * np.round((middle - ring[0, 0]) / 360)
        ring[-1] = ring[0]
    return rings

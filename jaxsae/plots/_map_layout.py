"""Shapes as paths on one sheet: projected, zoomed to a table's areas, with insets."""

from typing import NamedTuple

import numpy as np
from matplotlib.path import Path

from jaxsae._tables.messages import Floats, Integers, Mask
from jaxsae._tables.shapes import Shapes, unwrapped
from jaxsae.plots._insets import group_parts, place_insets
from jaxsae.plots._projection import equal_area, is_global, on_sphere

_NEARLY_ALL = 0.9  # a table with this share of the shapes is shown with all of them


class Sheet(NamedTuple):
    """It runs from (0, 0) to `size`, whose longer side is 1."""

    paths: list[Path]
    features: Integers  # of each path
    size: Floats
    insets: list[tuple[Floats, Floats, float]]  # corner, size and scale


class _Outlines(NamedTuple):
    points: Floats
    codes: np.ndarray
    part_of_point: Integers
    feature_of_part: Integers


def _outlines(shapes: Shapes) -> _Outlines:
    """Holes must run against their outline to stay empty, which files do not ensure."""
    rings, parts = [], []
    features: list[int] = []
    for feature, polygons in enumerate(shapes.polygons):
        for polygon in polygons:
            for place, ring in enumerate(unwrapped(polygon) if shapes.in_degrees else polygon):
                x, y = (ring - ring[0]).T
                is_anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
                rings.append(ring if is_anticlockwise == (place == 0) else ring[::-1])
                parts.append(len(features))
            features.append(feature)
    lengths = np.array([len(ring) for ring in rings])
    codes = np.full(lengths.sum(), Path.LINETO)
    codes[lengths.cumsum() - lengths], codes[lengths.cumsum() - 1] = Path.MOVETO, Path.CLOSEPOLY
    return _Outlines(np.concatenate(rings), codes, np.repeat(parts, lengths), np.array(features))


def _boxes(points: Floats, part_of_point: Integers) -> Floats:
    starts = np.flatnonzero(np.diff(part_of_point, prepend=-1))
    return np.hstack([np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)])


def _groups(outlines: _Outlines, framed: Mask, in_degrees: bool, insets: bool) -> Integers:
    """For each polygon: -1 if it is only background, 0 on the main map, or else its inset."""
    points, _, parts, features = outlines
    if not insets or (in_degrees and is_global(points) and _is_spread(points)):
        return np.where(framed, 0, -1)
    # Among all the shapes, so that scattered areas of one mainland stay on it.
    found = group_parts(_tangent(points) if in_degrees else points, parts, features)
    areas = np.bincount(np.unique(np.stack([found, features])[:, framed], axis=1)[0])
    rank = np.argsort(np.argsort(-areas, kind="stable"))
    groups = np.full(len(found), -1)
    groups[framed] = rank[found[framed]]
    return groups


def _is_spread(points: Floats) -> bool:
    """Over the globe, unlike a country with a few distant territories."""
    return bool(np.linalg.norm(on_sphere(points).mean(axis=0)) < 0.6)


def _tangent(points: Floats) -> Floats:
    """On the sphere, with axes that point east, north and up where most of the points are."""
    space = on_sphere(points)
    x, y, z = np.median(space, axis=0)
    up, east = np.array([x, y, z]), np.array([-y, x, 0]) if x or y else np.array([0, 1.0, 0])
    axes = np.array([east, np.cross(up, east), up])
    return space @ (axes / np.maximum(np.linalg.norm(axes, axis=1), 1e-12)[:, None]).T


def lay_out_sheet(shapes: Shapes, in_table: Mask, *, insets: bool = True) -> Sheet:
    outlines = _outlines(shapes)
    points, _, parts, features = outlines
    framed = (in_table | (in_table.mean() >= _NEARLY_ALL))[features]
    groups = _groups(outlines, framed, shapes.in_degrees, insets)
    views = []
    for group in range(groups.max() + 1):
        own = groups == group
        flat = equal_area(points, points[own[parts]]) if shapes.in_degrees else points
        boxes = _boxes(flat, parts)
        low, high = boxes[own, :2].min(axis=0), boxes[own, 2:].max(axis=0)
        margin = (0.05 if group else 0.01) * ((high - low).max() or 1)
        low, high = low - margin, high + margin
        behind = (groups < 0) & ((boxes[:, 2:] > low) & (boxes[:, :2] < high)).all(axis=1)
        if shapes.in_degrees:  # a polygon on the far side of the globe is smeared around the rim
            behind &= (boxes[:, 2:] - boxes[:, :2]).max(axis=1) < 2.5
        if group == 0:
            main = np.clip(boxes[own | behind] - np.tile(low, 2), 0, np.tile(high - low, 2))
        shown = (own | behind)[parts]
        views.append((shown, np.clip(flat[shown], low, high) - low, high - low))
    frames = [(np.zeros(2), views[0][2], 1.0)]
    if len(views) > 1:
        x = (equal_area(points, points[groups[parts] == 0]) if shapes.in_degrees else points)[:, 0]
        east = np.array([x[groups[parts] == group].mean() for group in range(len(views))])
        is_east = east[1:] > east[0]
        sizes = np.array([size for *_, size in views[1:]])
        order = np.argsort(np.where(is_east, 1, -1) * sizes.max(axis=1))  # the large go outside
        views, sizes = [views[0], *(views[it + 1] for it in order)], sizes[order]
        scales, corners = place_insets(main, sizes, list(is_east[order]))
        frames += zip(corners, sizes * scales[:, None], scales, strict=True)
    return _sheet(outlines, [it[:2] for it in views], frames)


def _sheet(
    outlines: _Outlines,
    views: list[tuple[Mask, Floats]],
    frames: list[tuple[Floats, Floats, float]],
) -> Sheet:
    low = np.min([corner for corner, _, _ in frames], axis=0)
    size = np.max([corner + size for corner, size, _ in frames], axis=0) - low
    unit = size.max()
    paths: list[Path] = []
    features = []
    for (shown, flat), (corner, _, scale) in zip(views, frames, strict=True):
        owners = outlines.feature_of_part[outlines.part_of_point[shown]]
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        pieces = np.split((flat * scale + corner - low) / unit, starts[1:])
        paths += map(Path, pieces, np.split(outlines.codes[shown], starts[1:]))
        features.append(owners[starts])
    insets = [((corner - low) / unit, it / unit, scale) for corner, it, scale in frames[1:]]
    return Sheet(paths, np.concatenate(features), size / unit, insets)

"""Which parts of a map lie far from the rest, and where their insets go."""

import numpy as np

from jaxsae._tables.messages import Floats, Integers

_FAR = 0.13  # of the main part's diagonal
_LEAST_MAIN = 2 / 3  # of the areas
_MAX_INSETS = 6
_INSET = 0.27  # of the main part's longer side
_MAX_ZOOM = 4


def _diagonal(points: Floats) -> float:
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def _clusters(points: Floats, part_of_point: Integers, gap: float) -> Integers:
    """Parts belong together if steps shorter than `gap` lead from one to the other."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    step, parts = gap / 8, int(part_of_point[-1]) + 1
    cells = np.round((points - points.min(axis=0)) / step).astype(np.int64)
    keys = cells @ 1_000_003 ** np.arange(points.shape[1])
    _, first, cell_of_point = np.unique(keys, return_index=True, return_inverse=True)
    near = KDTree(points[first]).query_pairs(gap, output_type="ndarray") + parts
    ends = np.concatenate([near, np.column_stack([part_of_point, cell_of_point + parts])]).T
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(parts + len(first),) * 2)
    return csgraph.connected_components(graph, directed=False)[1][:parts]


def group_parts(points: Floats, part_of_point: Integers, area_of_part: Integers) -> Integers:
    """0 for the polygons of the main map, and 1, 2, ... for those of each inset.

    The main part sets what is far, so it grows from its core until nothing more is near it.
    """
    gap = _diagonal(points) / 100
    while gap > 0:
        found = _clusters(points, part_of_point, gap)
        areas = np.bincount(np.unique(np.stack([found, area_of_part]), axis=1)[0])
        main = points[found[part_of_point] == areas.argmax()]
        within = ((points >= main.min(axis=0)) & (points <= main.max(axis=0))).all(axis=1)
        found = np.where(np.isin(found, found[part_of_point[within]]), -1, found)
        groups = np.unique(found, return_inverse=True)[1]
        share = len(set(area_of_part[groups == 0])) / len(set(area_of_part))
        if (far := _FAR * _diagonal(main)) > gap:
            gap = far
        elif share < _LEAST_MAIN or groups.max() > _MAX_INSETS:
            gap *= 1.5
        else:
            return groups
    return np.zeros(len(area_of_part), dtype=np.intp)


def place_insets(main: Floats, sizes: Floats, is_east: list[bool]) -> tuple[Floats, Floats]:
    """Each inset's scale and lower left corner, in a row that rises into the main map's corners.

    `main` has the (left, bottom, right, top) of its polygons; `sizes` run from left to right.
    """
    low, high = main[:, :2].min(axis=0), main[:, 2:].max(axis=0)
    side = (high - low).max()
    space, room = (
        0.015 * side,
        min(_INSET * side, 0.9 * max(high[0] - low[0], side / 2) / len(sizes)),
    )
    sizes = np.maximum(sizes, 1e-9 * side)
    scales = room / sizes.max(axis=1)
    scales = np.where(scales > 1, np.clip(0.6 * scales, 1, _MAX_ZOOM), scales)  # small stays small
    widths, heights = (sizes * scales[:, None]).T
    lefts = low[0] + np.cumsum(widths + space) - widths - space
    lefts += np.array(is_east) * max(0, high[0] - lefts[-1] - widths[-1])
    ceilings = [
        main[(main[:, 2] > left - space) & (main[:, 0] < left + width + space), 1].min(
            initial=high[1]
        )
        for left, width in zip(lefts, widths, strict=True)
    ]
    bottom = min(low[1], (np.array(ceilings) - space - heights).min())
    return scales, np.column_stack([lefts, np.full(len(lefts), bottom)])

"""Longitudes and latitudes on a sphere, and on paper with their areas in proportion."""

import numpy as np

from jaxsae._tables.messages import Floats

_WORLD = 200  # degrees of longitude beyond which a map shows the globe


def on_sphere(points: Floats) -> Floats:
    east, north = np.radians(points.T)
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def _span(longitudes: Floats) -> tuple[float, float]:
    """The middle and the width of the shortest arc that holds them, across the date line or not."""
    taken = np.unique(np.round(longitudes, 4) % 360)
    gaps = np.diff(taken, append=taken[0] + 360)
    width = 360 - gaps.max()
    return taken[gaps.argmax()] - width / 2, width


def is_global(points: Floats) -> bool:
    return bool(_span(points[:, 0])[1] > _WORLD and np.ptp(points[:, 1]) > 60)


def equal_area(points: Floats, around: Floats) -> Floats:
    """Lambert's azimuthal projection about the middle of `around`; for the globe, Hammer's."""
    middle = _span(around[:, 0])[0], (around[:, 1].min() + around[:, 1].max()) / 2
    stretch = 2 if is_global(around) else 1
    east0, north0 = (0, 0) if stretch == 2 else np.radians(middle)
    east, north = np.radians(points[:, 0]) - east0, np.radians(points[:, 1])
    if stretch == 2:
        east = (east - np.pi * (around[:, 0].max() > 270)) / 2
    along = np.cos(north) * np.cos(east)
    nearness = 1 + np.sin(north0) * np.sin(north) + np.cos(north0) * along
    x = stretch * np.cos(north) * np.sin(east)
    y = np.cos(north0) * np.sin(north) - np.sin(north0) * along
    return np.column_stack([x, y]) * np.sqrt(2 / np.maximum(nearness, 1e-9))[:, None]

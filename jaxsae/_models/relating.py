"""Reading neighbours=, spatial= and region=."""

from typing import Any

import numpy as np

from jaxsae._errors import InputError, warn
from jaxsae._results.related_areas import RelatedAreas
from jaxsae._tables import AreaTable, name_labels, require_choice
from jaxsae._tables.layout import read_key, sorted_codes
from jaxsae._tables.messages import show
from jaxsae.core._effects.related_effects import SPATIAL, Spatial

RELATING = "neighbours", "spatial", "region"
_FEW_REGIONS = 5


def read_related(
    table: AreaTable, neighbours: Any = None, spatial: Any = None, region: str | None = None
) -> RelatedAreas | None:
    if spatial is not None and not isinstance(spatial, Spatial):
        require_choice("spatial", spatial, SPATIAL)
    if neighbours is None and spatial is not None:
        raise InputError("spatial= needs a graph of the areas. Give one as neighbours=.")
    if neighbours is None and region is None:
        return None
    edges, codes, notes = None, None, list[str]()
    if neighbours is not None:
        from jaxsae._files.neighbours import match_neighbours

        links = match_neighbours(neighbours, table.areas, table.area)
        edges, spatial, notes = links[:3], spatial or "leroux", list(links.notes)
        if np.isnan(table.direct[links.rows]).all():
            raise InputError(
                "No area with a direct estimate has a neighbour, so the data say nothing about "
                "how neighbours are related."
            )
        if isinstance(spatial, str) and spatial != "sar" and np.ptp(links.weights) > 0:
            notes.append(f'spatial="{spatial}" does not use the graph\'s weights; "sar" does.')
    if region is not None:
        codes = _regions_of(table, region)
        notes += _require_informative(table, region, codes)
    for note in notes:
        warn(note)
    return RelatedAreas(len(table.areas), spatial, edges, region, codes, tuple(notes))


def refuse_relating(options: Any, reason: str) -> None:
    """Take these options out, for a model that has none of those that are left in `options`."""
    if given := [f"{it}=" for it in RELATING if options.pop(it, None) is not None]:
        raise InputError(f"{' and '.join(given)} cannot be used here: {reason}.")


def _regions_of(table: AreaTable, region: str) -> np.ndarray:
    by_row, _ = sorted_codes(read_key(table.source.get(region, "region=")))
    areas, codes = table.layout.area_of_row, np.zeros(len(table.areas), np.int64)
    codes[areas] = by_row
    if (moves := codes[areas] != by_row).any():
        raise InputError(
            f"region= needs one {show(region)} for each area, and "
            f"{name_labels(table.areas[np.unique(areas[moves])])} has several."
        )
    return codes


def _require_informative(table: AreaTable, region: str, codes: np.ndarray) -> list[str]:
    observed = ~np.isnan(table.direct)
    sizes = np.bincount(codes[observed.any(1)])
    if (count := int(np.count_nonzero(sizes))) < 2:
        raise InputError(
            f"region= needs direct estimates in two or more values of {show(region)}. With one, "
            "the intercept is its effect."
        )
    if sizes.max() < 2:
        raise InputError(
            f"No {show(region)} has two areas with a direct estimate, so a region's effect cannot "
            "be told from an area's. Use larger regions."
        )
    for own in table.by_outcome:
        # If the covariates can give the regions these arbitrary values, they can give them any.
        values = (np.sin(1.0 + codes**2)[:, None] * own)[observed]
        X = table.covariates[observed] / np.abs(table.covariates[observed]).max(0)
        if np.abs(values - X @ np.linalg.lstsq(X, values, rcond=None)[0]).max() < 1e-8:
            raise InputError(
                f"The formula already gives each {show(region)} its own level, which leaves "
                "nothing for region= to explain. Use one or the other."
            )
    few = (
        f"Only {count} values of {show(region)} have direct estimates, so sigma2_region is poorly "
        "estimated. With so few, a factor in the formula may serve better."
    )
    return [few] * (count < _FEW_REGIONS)

"""Which area of a table each shape shows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.labels import (
    Labels,
    as_labels,
    describe_mismatch,
    describe_respelt,
    is_poor_match,
    match_labels,
)
from jaxsae._tables.messages import Integers, count, name_labels
from jaxsae._tables.shape_keys import codes_of, describe_shared
from jaxsae._tables.shapes import Shapes


class Placed(NamedTuple):
    areas: Labels
    area_of_feature: Integers  # -1 for a feature that is not in the table
    notes: list[str]


def place_areas(shapes: Shapes, key: Any, column: pd.Series, area: Any) -> Placed:
    areas, source = pd.unique(as_labels(column)), shapes.source
    codes = codes_of(shapes, key, areas, area)
    codes = np.array(
        [it if own else None for it, own in zip(codes, shapes.polygons, strict=True)], object
    )
    places, respelt = match_labels(codes, areas, source)
    found = np.isin(np.arange(len(areas)), places)
    others = pd.Index(codes[places < 0]).dropna().unique()
    if is_poor_match(found.sum(), len(areas), found.sum() + len(others)):
        raise InputError(
            f"{describe_mismatch(areas, found, others, source)} Use the same codes in both, or "
            "name another property with key=."
        )
    notes = describe_respelt(respelt, source) + describe_shared(codes[places >= 0], source)
    if not found.all():
        notes.append(
            f"The map leaves out {count((~found).sum(), 'area')} ({name_labels(areas[~found])}) "
            f"with no shape in {source}."
        )
    return Placed(areas, places, notes)

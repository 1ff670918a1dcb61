"""The report's maps."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._files.boundaries import as_shapes
from jaxsae._report.contents import Page, Section
from jaxsae._report.parts import Picture, picture
from jaxsae._tables.shapes import Shapes
from jaxsae.plots._map import draw_map, inches_for
from jaxsae.plots._map_areas import Placed, place_areas
from jaxsae.plots._map_layout import Sheet, lay_out_sheet
from jaxsae.plots._map_values import choose_values, rows_of


def place_for_report(shapes: Shapes, key: str | None, areas: pd.Series, area: Any) -> Placed:
    """With messages that name the report's own option."""
    try:
        placed = place_areas(shapes, key, areas, area)
    except InputError as error:
        raise InputError(str(error).replace(" key=", " map_key=")) from None
    return placed._replace(notes=[it.replace(" key=", " map_key=") for it in placed.notes])


def with_maps(page: Page, result: Any, given: Any, key: str | None, indicators: Any = None) -> Page:
    """A section of maps, before that of the estimates."""
    if not hasattr(result, "estimates"):
        raise InputError(f"map= needs estimates by area, which a {type(result).__name__} lacks.")
    shapes, rows = as_shapes(given), rows_of(result)
    placed = place_for_report(shapes, key, rows.table[rows.area], rows.area)
    for note in placed.notes:
        warn(note)
    sheet = lay_out_sheet(shapes, placed.area_of_feature >= 0)
    outcomes = [None] if rows.outcome is None else rows.table[rows.outcome].unique()
    pictures = [it for outcome in outcomes for it in _pictures(result, sheet, placed, outcome)]
    if indicators is not None and indicators.columns[0] == rows.area:
        for name in indicators["indicator"].unique():
            pictures += _pictures(indicators, sheet, placed, name)
    sections = list(page.sections)
    place = [it.heading in ("Estimates", "Discontinuities") for it in sections].index(True)
    sections.insert(place, Section("Maps", pictures=pictures))
    return page._replace(notes=[*page.notes, *placed.notes], sections=sections)


def _pictures(result: Any, sheet: Sheet, placed: Placed, outcome: Any) -> Iterator[Picture]:
    pairs = {"Estimates": ["direct", "estimate"], "Standard errors": ["direct_se", "se"]}
    for caption, columns in pairs.items():
        values = choose_values(rows_of(result), columns, None, outcome)
        name = caption if outcome is None else f"{caption}: {outcome}"
        yield picture(name, draw_map, sheet, placed, values, inches=inches_for(sheet, len(columns)))

"""One self-contained HTML file about a result."""

import os
from typing import Any

from jaxsae._analyses.publishing.annotations import CV_THRESHOLD
from jaxsae._analyses.publishing.verdict import criteria_for, verdict_of
from jaxsae._analyses.uncertainty.bootstrap import Bootstrap
from jaxsae._errors import InputError
from jaxsae._files.boundaries import as_shapes
from jaxsae._report.contents import Page, contents_of, with_indicators, with_totals
from jaxsae._report.maps import with_maps
from jaxsae._report.writing import write_page
from jaxsae._waiting import announced


@announced("Drawing the report")
def page_of(
    result: Any,
    *,
    bootstrap: Bootstrap | None = None,
    indicators: Any = None,
    totals: Any = None,
    map: Any = None,  # noqa: A002
    map_key: str | None = None,
) -> Page:
    page = contents_of(result, bootstrap)
    if totals is not None:
        page = with_totals(page, totals)
    if indicators is not None:
        page = with_indicators(page, result, indicators)
    return page if map is None else with_maps(page, result, map, map_key, indicators)


def report(
    result: Any,
    path: str | os.PathLike[str],
    *,
    label: Any = None,
    cv_threshold: float = CV_THRESHOLD,
    weights: Any = None,
    neighbours: Any = None,
    checks: bool = True,
    bootstrap: Bootstrap | None = None,
    indicators: Any = None,
    totals: Any = None,
    map: Any = None,  # noqa: A002
    map_key: str | None = None,
) -> None:
    """Write one HTML file that opens with a verdict, and holds the tables, plots and versions.

    The verdict says how much precision was gained, how many areas meet `cv_threshold`, which of
    `diagnose`'s checks failed, and what to try for each. The file needs no network. It replaces an
    older one only when complete.

    Args:
        result: A fit, or the result of `benchmark`, `discontinuity`, `select` or `simulate`.
        path: Where to write it.
        label: The column of the areas' names, or a dict of them by area.
        cv_threshold: The largest coefficient of variation of a reliable estimate. Beyond twice
            that, one is flagged as unreliable.
        weights: As for `diagnose`, for the check of the national total.
        neighbours: A graph for the check of spatial correlation. By default it is the model's, or
            else that of `map`.
        checks: False leaves the checks out. They refit the model up to 999 times.
        bootstrap: The result of `bootstrap` for this fit, to report with it.
        indicators: The table of `fit.indicators`, likewise.
        totals: The table of `aggregate`, likewise.
        map: The areas' shapes, as `plots.map` takes them, to add maps.
        map_key: Their property of area codes. By default it is the one named as the area column,
            or else the one that matches the areas.

    Raises:
        InputError: If `bootstrap` is of another fit, a column is absent, or the file cannot be
            written.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> jaxsae.report(fit, "milk.html", cv_threshold=0.1, weights="samp_size")
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name the HTML file to write, not be a {type(path).__name__}.")
    if map is None and map_key is not None:
        raise InputError("map_key= names a property of the shapes, so it needs map= too.")
    shapes = None if map is None else as_shapes(map)
    tests = {"weights": weights, "neighbours": neighbours, "checks": checks, "map_key": map_key}
    criteria = criteria_for(result, label=label, cv_threshold=cv_threshold, shapes=shapes, **tests)
    parts = {"bootstrap": bootstrap, "indicators": indicators, "totals": totals}
    page = page_of(result, **parts, map=shapes, map_key=map_key)
    write_page(page, verdict_of(result, criteria, indicators), criteria, path)

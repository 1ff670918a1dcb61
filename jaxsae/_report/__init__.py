"""One self-contained HTML file about a result."""

import os
import platform
from importlib import metadata, resources
from typing import Any

import jinja2

from jaxsae import __version__
from jaxsae._analyses.uncertainty.bootstrap import Bootstrap
from jaxsae._atomic import replacing
from jaxsae._errors import InputError
from jaxsae._report.contents import contents_of, with_indicators
from jaxsae._report.maps import with_maps
from jaxsae._waiting import announced

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "numpyro", "formulaic", "matplotlib")


def _versions() -> dict[str, str]:
    versions = {"jaxsae": __version__, "Python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _LIBRARIES}


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string((resources.files(__name__) / "page.html").read_text("utf-8"))


@announced("Drawing the report")
def report(
    result: Any,
    path: str | os.PathLike[str],
    *,
    bootstrap: Bootstrap | None = None,
    indicators: Any = None,
    map: Any = None,  # noqa: A002
    map_key: str | None = None,
) -> None:
    """Write one HTML file with the specification, warnings, tables, plots, versions and seed.

    The file needs no network and runs no script. It replaces an older one only when complete.

    Args:
        result: A fit, or the result of `discontinuity`, `select` or `simulate`.
        path: Where to write it.
        bootstrap: The result of `bootstrap` for this fit, to report with it.
        indicators: The table of `fit.indicators`, likewise.
        map: The areas' shapes, as `plots.map` takes them, to add maps.
        map_key: Their property of area codes. By default it is the one named as the area column,
            or else the one that matches the areas.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name the HTML file to write, not be a {type(path).__name__}.")
    if map is None and map_key is not None:
        raise InputError("map_key= names a property of the shapes, so it needs map= too.")
    contents = contents_of(result, bootstrap)
    if indicators is not None:
        contents = with_indicators(contents, result, indicators)
    if map is not None:
        contents = with_maps(contents, result, map, map_key, indicators)
    page = _template().render(page=contents, versions=_versions())
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")

"""A page with its verdict, as one file."""

import base64
import hashlib
import os
import platform
import re
from importlib import metadata, resources

import jinja2
from markupsafe import Markup, escape

from jaxsae import __version__
from jaxsae._analyses.publishing.annotations import with_quality
from jaxsae._analyses.publishing.verdict import Criteria, Verdict
from jaxsae._atomic import replacing
from jaxsae._report.contents import Page, with_tests
from jaxsae._report.parts import Table, Typeset, typeset

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "numpyro", "formulaic", "matplotlib")


def _versions() -> dict[str, str]:
    versions = {"jaxsae": __version__, "Python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _LIBRARIES}


def _resource(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def _with_whole_flags(text: str) -> Markup:
    """Or a line would break at a flag's hyphens."""
    return Markup(re.sub(r"--[a-z-]+", r"<code>\g<0></code>", str(escape(text))))


def write_page(
    page: Page, verdict: Verdict, criteria: Criteria, path: str | os.PathLike[str]
) -> None:
    def shown(table: Table) -> Typeset:
        frame = table.frame if criteria.names is None else criteria.names.added_to(table.frame)
        if table.title in ("Every row", "Totals") and "cv" in frame.select_dtypes(float):
            frame = with_quality(frame, criteria.cv_threshold)
        return typeset(table.title, frame)

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["with_whole_flags"] = _with_whole_flags
    script = _resource("tables.js")
    text = environment.from_string(_resource("page.html")).render(
        page=page if verdict.diagnostics is None else with_tests(page, verdict.diagnostics),
        verdict=verdict,
        typeset=shown,
        versions=_versions(),
        script=script,
        # The page's policy lets this script run, and no other.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")

"""The manual: its examples run, its links lead somewhere and every public name is documented."""

import inspect
import re
from pathlib import Path

import pytest

import jaxsae

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Blocks marked `py` need a cluster or a user's file, and are not run."""
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.filterwarnings("ignore::jaxsae.JaxsaeWarning")
@pytest.mark.parametrize("page", [it for it in PAGES if examples(it)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    fits = [value for value in namespace.values() if isinstance(value, jaxsae.Fit)]
    assert all(fit.converged for fit in fits)


def test_links_lead_to_pages_and_headings():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", it).lower().replace(" ", "-") for it in headings
                ]


def test_the_readme_lists_every_page():
    assert set(re.findall(r"docs/([\w-]+\.md)", PAGES[0].read_text("utf-8"))) == {
        it.name for it in PAGES[1:]
    }


def test_every_public_name_has_a_docstring():
    for module in (jaxsae, jaxsae.core, jaxsae.datasets, jaxsae.plots):
        for name in module.__all__:
            member = getattr(module, name)
            assert member.__doc__, name
            if inspect.isclass(member) and not issubclass(member, (tuple, int, Exception)):
                for attribute, value in inspect.getmembers(member, inspect.isfunction):
                    assert attribute.startswith("_") or inspect.getdoc(value), f"{name}.{attribute}"

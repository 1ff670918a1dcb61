"""The manual: its examples run, its links lead somewhere and every public name is documented."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import jaxsae

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Blocks marked `py` need a cluster or a user's file, and are not run."""
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsae.JaxsaeWarning")
@pytest.mark.parametrize("page", [it for it in PAGES if examples(it)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """Every fit is checked, also one that no name holds. A page without one must make a table."""
    monkeypatch.chdir(tmp_path)
    namespace, fits, begin = {"__name__": "example"}, [], jaxsae.Fit.__init__
    monkeypatch.setattr(jaxsae.Fit, "__init__", lambda *it: fits.append(it[0]) or begin(*it))
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    for fit in fits:
        assert fit.converged
        assert np.isfinite(fit.estimates[["estimate", "mse"]]).all(axis=None)
    studies = [it for it in namespace.values() if isinstance(it, jaxsae.Study)]
    assert all(study.failures == 0 for study in studies)
    assert fits or studies or len(namespace["table"]) == 43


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


def written(member):
    """Its own docstring: not an inherited one, nor the signature that a dataclass gets."""
    text = vars(member).get("__doc__") if inspect.isclass(member) else member.__doc__
    return "" if not text or text.startswith(f"{member.__name__}(") else text


def test_every_public_name_has_a_docstring():
    for module in (jaxsae, jaxsae.core, jaxsae.datasets, jaxsae.plots):
        for name in module.__all__:
            member = getattr(module, name)
            assert len(written(member).split()) >= 3, name
            if inspect.isclass(member) and not issubclass(member, (tuple, int, Exception)):
                for attribute, value in inspect.getmembers(member, inspect.isfunction):
                    assert attribute.startswith("_") or inspect.getdoc(value), f"{name}.{attribute}"


def test_every_keyword_of_a_public_function_is_described():
    members = [
        getattr(module, name) for module in (jaxsae, jaxsae.plots) for name in module.__all__
    ]
    for function in [*filter(inspect.isfunction, members), jaxsae.Model.fit, jaxsae.Fit.save]:
        for name, it in inspect.signature(function).parameters.items():
            described = re.search(rf"^ +{name}: ", written(function), re.MULTILINE)
            assert it.kind != it.KEYWORD_ONLY or described, f"{function.__name__}: {name}"

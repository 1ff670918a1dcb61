"""The manual: its examples run, its links lead somewhere and every public name is documented."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest

import jaxsae

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = runpy.run_path(str(ROOT / "scripts" / "manual.py"))
PUBLIC = {
    f"{module.__name__}.{name}": member
    for module in (jaxsae.core, jaxsae, jaxsae.datasets, jaxsae.plots)
    for name in module.__all__
    if not inspect.ismodule(member := getattr(module, name))
}
mpl.use("Agg")


def examples(page):
    """Blocks marked `py` need a cluster or a user's file, and are not run."""
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsae.JaxsaeWarning")
@pytest.mark.parametrize(
    "page",
    [it for it in PAGES if examples(it) and it.name not in MANUAL["TUTORIALS"]],
    ids=lambda page: page.name,
)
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


@pytest.mark.slow
@pytest.mark.parametrize("name", MANUAL["TUTORIALS"])
def test_a_tutorial_shows_its_own_output(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / name).read_text("utf-8")
    assert MANUAL["with_output"](text) == text
    assert {it.name for it in tmp_path.glob("*.png")} == set(re.findall(r"images/(\w+\.png)", text))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsae.JaxsaeWarning")
@pytest.mark.parametrize(
    "name", [name for name, it in PUBLIC.items() if ">>>" in (it.__doc__ or "")]
)
def test_a_docstrings_example_runs(name, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    done = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    pyplot.close("all")
    assert done.failed == 0


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: (.*)", "".join(it.read_text("utf-8") for it in PAGES), re.MULTILINE)
    assert {id(PUBLIC[it]) for it in listed} == set(map(id, PUBLIC.values()))


def test_the_manual_has_every_key_of_a_study_file():
    from jaxsae._cli import study_file

    listed = re.findall(r"`\[?(\w+)", (ROOT / "docs" / "study-files.md").read_text("utf-8"))
    keys = study_file._STUDY_KEYS | study_file._MODEL_KEYS | study_file._POPULATION_KEYS
    assert not keys.keys() - set(listed)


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


def test_every_argument_is_described_and_every_function_has_an_example():
    methods = {
        "fit": jaxsae.Model.fit,
        "save": jaxsae.Fit.save,
        "indicators": jaxsae.Fit.indicators,
    }
    for name, member in (PUBLIC | methods).items():
        text = written(member)
        is_model = inspect.isclass(member) and jaxsae.Model in member.__mro__[1:]
        if not (inspect.isfunction(member) or is_model) or "the arguments of `" in text:
            continue
        assert name in methods or ">>>" in text, name
        for argument in inspect.signature(member).parameters:
            assert argument == "self" or re.search(rf"^ +\**{argument}: ", text, re.MULTILINE), name

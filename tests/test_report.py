"""Reports, as files and as a browser shows them."""

import base64
import functools
import json
import os
import re
import shutil
import subprocess
from decimal import Decimal
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import panels
import pytest
import studies
import test_discontinuity as redesign
from matplotlib.image import imread
from synthetic import areas, fay_herriot
from test_selection import choose

import jaxsae
from jaxsae._report import parts
from jaxsae._report.contents import contents_of

LABEL = '<i id="x">$a^$ & 北京</i>'


class Document(HTMLParser):
    """The tags of a page, its text, and its tables by their titles."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.tables, self._open = [], [], {}, None
        self.feed(html)
        self.text = " ".join(self.texts)
        self.images = [attributes["src"] for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._open = self._open if tag == "button" else tag
        if tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._rows[-1].append("")

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        self.texts.append(data)
        if self._open == "h3":
            self._rows = self.tables[data] = []
        elif self._open in ("td", "th"):
            self._rows[-1][-1] += data

    def table(self, title):
        header, *rows = self.tables[title]
        return pd.DataFrame(rows, columns=header)


def labelled(method="reml"):
    return fay_herriot(areas().replace({"area": {"a000": LABEL}})).fit(method)


def noisy():
    options = redesign.NOISY | {"covariate_se": {"x1": "x1_se", "x2": "x2_se"}}
    return jaxsae.YbarraLohr(redesign.FORMULA, redesign.wide(), area="area", se="se", **options)


# How to make each result, and a table of its report with the attribute and column behind it.
ROWS = "Every row", "estimates", "mse"
KINDS = {
    "fit": (labelled, *ROWS),
    "posterior": (lambda: labelled("hb"), *ROWS),
    "series": (panels.rao_yu_fit, *ROWS),
    "noisy": (lambda: noisy().fit(), *ROWS),
    "discontinuity": (
        lambda: jaxsae.discontinuity(redesign.FORMULA, redesign.wide(), **redesign.COLUMNS),
        "Every area",
        "estimates",
        "estimate",
    ),
    "selection": (choose, "Path", "path", "value"),
    "study": (studies.study, "Intervals", "intervals", "coverage"),
}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    @functools.cache
    def write(kind):
        result, path = panels.quietly(KINDS[kind][0]), tmp_path_factory.mktemp(kind) / "r.html"
        jaxsae.report(result, path)
        return result, path

    return write


def read(path):
    return Document(path.read_text("utf-8"))


def assert_rounded(texts, values):
    """Each is its value to the last digit shown, and most show two digits or more."""
    shown = [Decimal(it).as_tuple() for it in texts]
    steps = 10.0 ** np.array([it.exponent for it in shown])
    assert (np.abs(texts.astype(float).to_numpy() - values) <= 0.5001 * steps).all()
    assert np.median([len(it.digits) for it in shown]) >= 2


def drawing(source):
    return ElementTree.fromstring(
        base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"))
    )


@pytest.mark.parametrize(
    "kind", [pytest.param(it, marks=[pytest.mark.slow] * (it == "noisy")) for it in KINDS]
)
def test_a_report_is_complete_and_self_contained(written, kind):
    (result, path), (_, title, attribute, column) = written(kind), KINDS[kind]
    page, summary = read(path), result.summary()
    for text in [
        summary._parts.heading,
        *summary._parts.facts.values(),
        jaxsae.__version__,
        "Seed",
    ]:
        assert text in page.text
    assert_rounded(page.table(title)[column], getattr(result, attribute)[column])
    assert page.text.index("Verdict") < page.text.index("Specification")
    assert "Not drawn" not in page.text
    assert len([drawing(source) for source in page.images]) >= 4
    addresses = [it[name] for _, it in page.tags for name in ("src", "href") if name in it]
    assert all(address.startswith(("#", "data:")) for address in addresses)


@pytest.fixture
def browse(tmp_path):
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update", "dump-dom"]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND", "window-size=1100,2200"]
    flags += [f"user-data-dir={tmp_path / 'profile'}", f"screenshot={tmp_path / 'page.png'}"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def visit(path):
        command = [program, *(f"--{flag}" for flag in flags), path.as_uri()]
        done = subprocess.run(command, capture_output=True, timeout=120, check=True)
        return Document(done.stdout.decode()), imread(tmp_path / "page.png")[..., :3]

    return visit


@pytest.mark.parametrize("kind", ["fit", "discontinuity", "selection", "study"])
def test_a_browser_shows_the_tables_and_plots(written, browse, kind):
    path = written(kind)[1]
    page, pixels = browse(path)
    assert page.tables == read(path).tables
    assert "i" not in dict(page.tags)
    # Below the links at the top, only the plots have anything blue.
    assert np.count_nonzero(pixels[200:, :, 2] - pixels[200:, :, 0] > 0.4) > 50


USER = """<script>
const table = document.querySelector("table"), search = document.querySelector("input");
const column = (name) => [...table.tHead.rows[0].cells].find((it) => it.textContent == name);
const rows = () => [...table.tBodies[0].rows].filter((it) => !it.hidden);
const areas = () => rows().map((it) => it.cells[0].textContent);
const seen = [];
for (const _ of [1, 2]) { column("estimate").firstChild.click(); seen.push(areas()); }
search.value = "SAO 1"; search.dispatchEvent(new Event("input")); seen.push(areas());
document.title = JSON.stringify(seen);
</script>"""


def test_a_table_can_be_searched_and_sorted(tmp_path, browse):
    table = areas().assign(y=lambda it: 40 * it["y"])  # whose text sorts otherwise
    fit, path = fay_herriot(table).fit(), tmp_path / "r.html"
    jaxsae.report(fit, path, label={"a001": "São Tomé", "a002": LABEL}, checks=False)
    page = browse(path)[0]
    assert dict(page.tags)["input"]["type"] == "search"  # so the page's policy admits its script
    assert list(page.table("Every row")["name"][:3]) == ["", "São Tomé", LABEL]
    path.write_text(re.sub("<meta http-equiv.*", "", path.read_text("utf-8")) + USER, "utf-8")
    up, down, found = json.loads(next(it for it in browse(path)[0].texts if it.startswith("[[")))
    assert up == down[::-1] == list(fit.estimates.sort_values("estimate")["area"])
    assert found == ["a001"]


def test_digits_follow_the_standard_errors():
    frame = pd.DataFrame({"area": [1.5], "direct": 52340.123, "estimate": -0.01, "se": 312.7})
    assert parts.typeset("", frame).rows == [("1.5", "52340", "0", "313")]
    assert parts.typeset("", frame / 1e5).rows == [("1.5e-05", "0.5234", "0.0000", "0.0031")]


def test_labels_stay_text(written):
    page = read(written("fit")[1])
    assert page.table("Every row")["area"][0] == LABEL
    assert any(LABEL in drawing(source).itertext() for source in page.images)


def test_warnings_a_bootstrap_and_a_cut_table(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "MAX_ROWS", 20)
    fit = panels.quietly(fay_herriot(areas().assign(se=9.0)).fit)
    bootstrap = jaxsae.bootstrap(fit, **studies.OPTIONS)
    jaxsae.report(fit, tmp_path / "r.html", bootstrap=bootstrap)
    page = read(tmp_path / "r.html")
    assert "estimated at zero" in fit.notes[0]
    assert fit.notes[0] in page.text
    assert "Seed of the bootstrap 3" in page.text
    assert "first 20 of 30 rows" in page.text
    found = page.table("Every row, with the bootstrap MSE")["mse"]
    assert_rounded(found, bootstrap.estimates["mse"][:20])
    also_at_zero = panels.quietly(fay_herriot(areas(1).assign(se=9.0)).fit)
    for other in (labelled(), also_at_zero):
        with pytest.raises(jaxsae.InputError, match="of the fit that is reported"):
            jaxsae.report(other, tmp_path / "r.html", bootstrap=bootstrap)


def test_the_bootstrap_of_a_contrast_is_called_one():
    fit = panels.rao_yu_fit()
    bootstrap = jaxsae.bootstrap(fit, replicates=20, contrast={2014: 1, 2011: -1})
    titles = [it.title for it in contents_of(fit, bootstrap).sections[-1].tables]
    assert titles[-1] == "The contrast, with the bootstrap MSE"


def test_keys_are_not_rounded():
    frame = pd.DataFrame({"method": ["reml"], "quarter": 2019.25, "bias": 1 / 3})
    assert parts.typeset("", frame).rows == [("reml", "2019.25", "0.33333")]


def test_a_refusal_leaves_the_old_file(written, tmp_path):
    (path := tmp_path / "r.html").write_text("old")
    with pytest.raises(jaxsae.InputError, match="not a DataFrame"):
        jaxsae.report(areas(), path)
    assert path.read_text() == "old"
    with pytest.raises(jaxsae.InputError, match="Cannot write"):
        jaxsae.report(written("fit")[0], tmp_path / "missing" / "r.html")

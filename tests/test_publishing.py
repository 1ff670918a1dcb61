"""The verdict, and the way from an agency's file to a workbook and a report."""

import io
import json
import os
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from synthetic import areas, fay_herriot, squares
from test_cli import fit as run_fit
from test_cli import jaxsae as run
from test_report import read

import jaxsae
from jaxsae._analyses.publishing.verdict import criteria_for, verdict_of
from jaxsae._cli.console import emit

pytestmark = pytest.mark.filterwarnings("ignore::jaxsae.JaxsaeWarning")


def table(**changes):
    found = areas().assign(y=lambda it: it["y"] + 8, people=np.arange(30) + 20.0)
    found = found.assign(name=[f"Town {it}" for it in range(30)], region=np.arange(30) % 3 + 1)
    return found.assign(**changes)


def verdict(rows, **options):
    fit = fay_herriot(rows).fit()
    return verdict_of(fit, criteria_for(fit, **options))


def remedies(found):
    return {it.name: f"{it.fault} {it.remedy}" for it in found.failed}


def test_a_sound_model_passes_and_its_gain_is_counted():
    rows = table()
    found, estimates = verdict(rows, cv_threshold=0.1), fay_herriot(rows).fit().estimates
    assert not found.failed
    assert f"{1 - np.median(estimates['se'] / rows['se']):.0%} below" in found.sentences[0]
    counts = (estimates["cv"] <= 0.1).sum(), (rows["se"] / rows["y"] <= 0.1).sum()
    assert found.sentences[1].startswith(f"{counts[0]} of 30 areas")
    assert f"at most 10%, against {counts[1]} " in found.sentences[1]
    assert "Not checked: spatial correlation" in found.tally


def test_each_fault_is_named_with_its_remedy():
    rows = table()
    found = remedies(verdict(table(y=rows["y"] + 15 * (rows.index == 7)), label="name"))
    assert "'Town 7'" in found["outliers"]
    assert 'distribution="t"' in found["normality"]
    assert 'method="hb"' in remedies(verdict(table(se=9.0)))["boundary"]
    # The areas that count most are imprecise, and above the regression.
    noisy = rows["se"] > rows["se"].quantile(0.8)
    found = remedies(
        verdict(table(y=rows["y"] + 5 * noisy, people=1 + 99 * noisy), weights="people")
    )
    assert "benchmark" in found["national total"]


def test_a_map_gives_the_neighbours_for_the_spatial_check(tmp_path):
    shapes = squares(table()["area"])
    east = np.array(
        [np.min(np.ravel(it["geometry"]["coordinates"])[::2]) for it in shapes["features"]]
    )
    fit = fay_herriot(table(y=table()["y"] + 4 * east / east.std())).fit()
    jaxsae.report(fit, tmp_path / "r.html", map=shapes)
    assert "Try the model with neighbours=" in read(tmp_path / "r.html").text


def test_totals_of_benchmarked_estimates_add_up():
    fit, options = fay_herriot(rows := table()).fit(), {"weights": "people", "mean": True}
    moved = jaxsae.benchmark(fit, target=9.5, **options)
    assert jaxsae.aggregate(moved, **options)["estimate"].item() == pytest.approx(9.5)
    found, before = (jaxsae.aggregate(it, by="region", **options) for it in (moved, fit))
    sums = (moved.estimates["estimate"] * rows["people"]).groupby(rows["region"]).sum()
    assert_allclose(found["estimate"], sums / rows.groupby("region")["people"].sum())
    assert_allclose(found["mse"], before["mse"] + (found["estimate"] - before["estimate"]) ** 2)
    assert_allclose(found["upper"] - found["estimate"], 1.959964 * found["se"], rtol=1e-6)


def test_one_command_gives_a_workbook_and_a_report(tmp_path):
    rows = table(name=["=1+1", *table()["name"][1:]])
    (tmp_path / "totals.csv").write_text("Region;rate\n03;9,5\n01;8,5\n02;9\n")
    (tmp_path / "map.geojson").write_text(json.dumps(squares(rows["area"])))
    done = run_fit(
        *[rows, tmp_path, "--label", "name", "--weights", "people", "--by", "region"],
        *["--benchmark", "rate", "--benchmark-file", tmp_path / "totals.csv"],
        *["--cv-threshold", 0.08, "--map", tmp_path / "map.geojson", "--save", tmp_path / "fit"],
        *["--out", tmp_path / "out.xlsx", "--report", tmp_path / "out.html"],
    )
    assert done.exit_code == 0, done.stderr
    sheets = pd.read_excel(tmp_path / "out.xlsx", sheet_name=None)
    found, page = sheets["results"], read(tmp_path / "out.html")
    assert list(sheets) == ["results", "totals", "benchmark", "coefficients", "variances", "about"]
    assert list(found["name"]) == list(page.table("Every row")["name"]) == list(rows["name"])
    assert openpyxl.load_workbook(tmp_path / "out.xlsx")["results"]["B2"].data_type == "s"
    means = (found["estimate"] * rows["people"]).groupby(rows["region"]).sum()
    assert_allclose(means / rows.groupby("region")["people"].sum(), [8.5, 9, 9.5])
    assert_allclose(sheets["totals"]["estimate"], [8.5, 9, 9.5, means.sum() / rows["people"].sum()])
    assert_allclose(jaxsae.load(tmp_path / "fit").estimates["estimate"], found["unadjusted"])
    grades = pd.cut(
        found["cv"], [0, 0.08, 0.16, 9], labels=["reliable", "use with caution", "unreliable"]
    )
    assert list(found["quality"]) == list(grades)
    assert found["quality"].nunique() > 1
    for text in (done.stderr, page.text, " ".join(sheets["about"]["text"])):
        assert "benchmarked to 3 published totals" in text
    assert "Maps" in page.text


def test_a_pipe_gets_every_digit_and_a_terminal_a_short_table(tmp_path, monkeypatch, capsys):
    done, expected = run_fit(table(), tmp_path), fay_herriot(table()).fit().estimates
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(done.stdout)), expected, check_dtype=False
    )
    assert "Verdict" in done.stderr
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setitem(os.environ, "COLUMNS", "100")
    emit(expected.replace({"area": {"a000": "a\x1b[2J"}}), None)
    out = capsys.readouterr().out
    assert len(lines := out.splitlines()) == 17
    assert lines[2].split()[3] == f"{expected['estimate'][1]:.2f}"
    assert "\x1b" not in out
    assert "15 of 30 rows" in out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--by", "region"], "as --weights"),
        (["--benchmark-by", "region"], "needs --benchmark too"),
        (["--cv-threshold", "20"], "fraction"),
        (["--label", "nmae"], "Did you mean 'name'"),
        (["--weights", "peple"], "Did you mean 'people'"),
        (["--sums", "--benchmark", "3", "--benchmark-by", "region"], "--benchmark has no finite"),
        (["--sums", "--benchmark", "x1"], "constant within each total"),
        (["--sums"], "needs --by"),
        (["--sums", "--benchmark", "3", "--benchmark-method", "raito"], "--benchmark-method must"),
        (["--poverty-line", "3"], "needs --indicators"),
    ],
)
def test_bad_flags_are_named(tmp_path, flags, message):
    done = run_fit(table(), tmp_path, *flags)
    assert done.exit_code == 2
    assert message in done.stderr
    assert "Coefficients" not in done.stderr  # so no fit was waited for


def test_names_in_a_series_follow_the_rows(tmp_path):
    rows = table(area=np.arange(30) + 1)
    jaxsae.report(fay_herriot(rows).fit(), tmp_path / "r.html", label=rows["name"], checks=False)
    assert list(read(tmp_path / "r.html").table("Every row")["name"]) == list(rows["name"])


def test_a_benchmarks_warnings_and_adjustment_reach_every_output(tmp_path):
    (tmp_path / "totals.csv").write_text("cv,rate\n1,20\n2,9\n3,9\n4,9\n")
    done = run_fit(
        *[table().rename(columns={"region": "cv"}), tmp_path, "--weights", "people", "--by", "cv"],
        *["--benchmark", "rate", "--benchmark-file", tmp_path / "totals.csv", "--bootstrap", 640],
        *["--out", tmp_path / "out.xlsx", "--report", tmp_path / "out.html"],
    )
    sheets = pd.read_excel(tmp_path / "out.xlsx", sheet_name=None)
    assert "No area belongs to '4'" in done.stderr
    assert_allclose(sheets["totals"]["estimate"][:3], [20, 9, 9])
    assert_allclose(sheets["results"]["bootstrap_se"], sheets["results"]["se"], rtol=0.1)
    for text in (read(tmp_path / "out.html").text, " ".join(sheets["about"]["text"])):
        assert "A target differs" in text


def test_every_flag_of_fit_has_a_topic():
    text = run("fit", "--help").stdout
    own = text[text.index("Options:") : text.index("The model:")]
    assert [it for it in own.split() if it.startswith("--")] == ["--help"]
    assert text.index("Totals and benchmarking:") < text.index("--benchmark-by")

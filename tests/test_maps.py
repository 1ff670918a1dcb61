"""What maps draw, and how shapes and graphs reach the report and the commands."""

import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import test_discontinuity as redesign
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from synthetic import FORMULA, areas, box, fay_herriot, geojson, squares
from test_cli import fit as run_fit
from test_cli import jaxsae as run
from test_plots import draw, legend

import jaxsae
from jaxsae import InputError, JaxsaeWarning, plots
from jaxsae._cli import models

LATTICE = squares(areas()["area"])


def coloured(ax):
    return [it for it in ax.collections if it.get_array() is not None]


def extents(ax):
    return np.array([it.get_extents().extents for it in coloured(ax)[0].get_paths()])


def table_of(codes):
    return pd.DataFrame({"code": list(codes), "value": np.arange(len(codes)) + 1.0})


@pytest.fixture(scope="module")
def fit():
    table = areas()
    table.loc[0, "y"] = np.nan
    return fay_herriot(table.iloc[::-1]).fit()


@pytest.mark.smoke
def test_direct_beside_model_on_one_scale(fit):
    ax, rows = draw(plots.map, fit, LATTICE), fit.estimates.sort_index()
    direct, model = coloured(ax)
    assert_allclose(direct.get_array(), rows["direct"][1:])
    assert_allclose(model.get_array(), rows["estimate"])
    assert direct.norm is model.norm
    assert legend(ax) == ["No value (1 in direct)"]
    assert_allclose(coloured(draw(plots.map, fit, LATTICE, column="cv"))[0].get_array(), rows["cv"])


def test_outliers_and_changes():
    table = table_of(areas()["area"]).replace({30.0: 1e6, 29.0: np.inf})
    assert coloured(draw(plots.map, table, LATTICE))[0].get_clim() == (1, 28)
    table["value"] -= 5
    assert coloured(draw(plots.map, table, LATTICE))[0].get_clim() == (-23, 23)
    result = jaxsae.discontinuity(redesign.FORMULA, redesign.wide(), **redesign.COLUMNS)
    shapes = squares(result.estimates["area"])
    assert sum(coloured(draw(plots.map, result, shapes))[0].get_clim()) == 0
    assert coloured(draw(plots.map, result, shapes, column="se"))[0].get_clim()[0] > 0


def test_periods_and_contrasts():
    table = pd.concat([areas(seed).assign(year=2020 + seed) for seed in range(3)])
    model = jaxsae.RaoYu(FORMULA, table, area="area", time="year", se="se", rho=0.3)
    with warnings.catch_warnings(action="ignore", category=JaxsaeWarning):
        fit = model.fit()
    rows = fit.estimates.pivot(index="area", columns="year", values="estimate")
    for result, options, expected in [
        (fit, {}, rows[2022]),
        (fit.estimates, {"time": "2021"}, rows[2021]),
        (fit, {"contrast": {2022: 1, 2020: -1}}, rows[2022] - rows[2020]),
    ]:
        drawn = coloured(draw(plots.map, result, LATTICE, **options))[1]
        assert_allclose(drawn.get_array(), expected)
    assert sum(drawn.get_clim()) == 0
    for result, options in [(fit.estimates, {}), (fit, {"time": 1999})]:
        with pytest.raises(InputError, match="from 2020, 2021, 2022"):
            draw(plots.map, result, LATTICE, **options)


def test_holes_stay_empty_whichever_way_they_run():
    shapes = geojson({"a": [[box(0, 0, 3, 3), box(1, 1)], [box(3.1, 1)]]})
    canvas = FigureCanvasAgg(Figure(dpi=40))
    ax = plots.map(table_of("a"), shapes, degrees=False, ax=canvas.figure.add_subplot())
    canvas.draw()
    left, bottom, right, top = extents(ax)[0]
    spots = [(left + (right - left) * x / 4.1, (bottom + top) / 2) for x in (0.5, 1.5, 3.6)]
    x, y = ax.transData.transform(spots).astype(int).T
    assert list(np.asarray(canvas.buffer_rgba())[-y, x, 0] == 255) == [False, True, False]


def test_areas_keep_their_proportions_across_the_date_line():
    across = [[179, 60], [-179, 60], [-179, 62], [179, 62], [179, 60]]
    shapes = geojson({"a": [[across]], "b": [[box(-179, 40, 2, 2)]]})
    ax = draw(plots.map, table_of("ab"), shapes)
    corners = [it.vertices.T for it in coloured(ax)[0].get_paths()]
    north, south = (x[:-1] @ y[1:] - x[1:] @ y[:-1] for x, y in corners)
    assert north / south == pytest.approx(np.cos(np.radians(61)) / np.cos(np.radians(41)), 1e-3)


def test_unmatched_areas_are_named_and_subsets_zoom():
    shapes = squares([f"{it:03}" for it in range(30)])
    with pytest.warns(JaxsaeWarning) as caught:
        ax = draw(plots.map, table_of([0, 1, 77]), shapes, key="code")
    assert "'0' as '000'" in str(caught[0].message)
    assert "1 area ('77') with no shape" in str(caught[1].message)
    assert legend(ax) == ["Not in the table"]
    assert_allclose(extents(ax)[:, [0, 2]], [[0, 0.5], [0.5, 1]], atol=0.02)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"key": "fips"}, r"no property 'fips'.*'code' \('a000'\)"),
        ({"shapes": squares("xyz"), "key": "code"}, "None of the table's 30 areas"),
        ({"shapes": squares("xyz")}, "No one property"),
        ({"shapes": 3}, "must be the path"),
        ({"result": 3}, "needs a fit"),
        ({"column": "sd"}, "no column 'sd'"),
        ({"column": "area"}, "needs numbers"),
        ({"time": 2020}, "a row for each area and time"),
        ({"limits": (2, 1)}, "limits="),
        ({"cmap": "none of them"}, "cmap="),
    ],
)
def test_bad_input(fit, options, cause):
    with pytest.raises(InputError, match=cause):
        plots.map(**{"result": fit, "shapes": LATTICE} | options, ax=Figure().add_subplot())


def test_alaska_hawaii_and_puerto_rico_get_insets(shared):
    shapes = json.loads((shared / "data" / "us_states.geojson").read_text())
    shapes["features"].append(geojson({"": [[box(-67.2, 18, 1.6, 0.5)]]})["features"][0])
    shapes["features"][-1]["properties"] = {"state": "PR"}
    codes = [it["properties"]["state"] for it in shapes["features"]]
    ax = draw(plots.map, table_of(codes), shapes)
    drawn = [codes[int(it) - 1] for it in coloured(ax)[0].get_array()]
    assert drawn[-3:] == ["AK", "HI", "PR"]
    assert np.ptp(extents(ax)[:-3, [0, 2]]) > 0.95
    for frame in ax.patches:
        assert not any(
            it.intersects_bbox(frame.get_bbox()) for it in coloured(ax)[0].get_paths()[:-3]
        )
    assert not draw(plots.map, table_of(codes), shapes, insets=False).patches
    assert not draw(plots.map, table_of(["OH", "IN", "KY", "MI", "WA"]), shapes).patches


def test_maps_in_the_report_of_a_command(tmp_path):
    shapes, page = tmp_path / "shapes.json", tmp_path / "report.html"
    shapes.write_text(json.dumps(squares(areas()["area"][1:])))
    result = run_fit(areas(), tmp_path, "--map", shapes, "--report", page)
    assert result.stderr.count("1 area ('a000') with no shape") == 1
    text = page.read_text("utf-8")
    assert text.count("<img") == text.count("<figure")
    assert text.split(">Maps</h2>")[1].split("<h2")[0].count("<img") == 2
    assert "with no shape" in text
    for flags, cause in [
        (["--map", shapes], "needs --report"),
        (["--map-key", "code"], "needs --map"),
        (["--neighbours-key", "code"], "needs --neighbours"),
        (["--map", shapes, "--report", page, "--map-key", "x"], "Name it with --map-key"),
        (["--neighbours", shapes, "--neighbours-key", "x"], "Name it with --neighbours-key"),
        (["--map", shapes, "--report", shapes], "would be overwritten"),
        (["--neighbours", shapes, "--report", shapes], "would be overwritten"),
    ]:
        result = run_fit(areas(), tmp_path, *flags)
        assert (result.exit_code, result.stdout) == (2, "")
        assert cause in result.stderr


@pytest.mark.parametrize("way", ["fit", "covariates", "select", "study"])
def test_graph_and_region_reach_the_model(tmp_path, monkeypatch, way):
    def model(formula, table, *, neighbours=None, spatial=None, region=None, **options):
        raise SystemExit((len(neighbours), spatial, set(table[region])))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(models, "class_of", lambda _: model)
    monkeypatch.setattr(models, "checked_options", lambda _, **given: given)
    monkeypatch.setattr(
        sys.modules["jaxsae._cli.select_command"], "checked_options", models.checked_options
    )
    monkeypatch.setattr(jaxsae, "select", model)
    table = areas().assign(ZONE=["1.1", "1.10"] * 15)
    table.to_csv("all.csv", index=False)
    areas().to_csv("some.csv", index=False)
    (tmp_path / "shapes.json").write_text(json.dumps(LATTICE))
    keys = {"formula": FORMULA, "area": "area", "se": "se", "neighbours": "shapes.json"}
    keys |= {"spatial": "sar", "region": "zone"}
    lines = [f'{key} = "{value}"' for key, value in (keys | {"data": "all.csv"}).items()]
    (tmp_path / "study.toml").write_text("\n".join(["[model]", *lines]))
    flags = [f"--{key}={value}" for key, value in keys.items()]
    commands = {
        "fit": ["fit", "all.csv", *flags],
        "covariates": ["fit", "some.csv", "--covariates", "all.csv", *flags],
        "select": ["select", "all.csv", "--candidates", "x1", *flags],
        "study": ["simulate", "study.toml"],
    }
    assert run(*commands[way]).exception.code == (178, "sar", {"1.1", "1.10"})


def test_a_fit_without_maps_imports_no_geometry_or_plotting(tmp_path):
    areas().to_csv(tmp_path / "in.csv", index=False)
    command = [sys.executable, "-X", "importtime", "-m", "jaxsae", "fit", tmp_path / "in.csv"]
    command += ["--formula", FORMULA, "--area", "area", "--se", "se"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "pandas" in imported
    assert not imported & {"shapely", "shapefile", "matplotlib"}

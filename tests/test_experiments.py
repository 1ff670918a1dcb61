"""Every script in experiments/, run with --quick.

To add a script, write a function of its saved tables and decorate it with `@experiment`.
"""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.image import imread

ROOT = Path(__file__).resolve().parents[1]
LIBRARIES = {"common", "oracle"}
UCR = "data/ucr_states.csv"
EXPERIMENTS = {}


def experiment(*, data=None, figure=False):
    """Register a check, named as its script. `data` is the script's argument, in ../shared."""

    def register(check):
        EXPERIMENTS[check.__name__] = (check, data, figure)
        return check

    return register


def number(cells):
    """The first number in each cell of a column."""
    return cells.str.extract(r"([-+]?[\d.]+(?:e[-+]?\d+)?)")[0].astype(float)


def bracketed(cells):
    return number(cells.str.partition("(")[2])


@experiment()
def calibration(tables):
    table = tables["calibration"]
    assert len(table) == 6
    # Over 40 data sets one share has an error of 4.7, and the mean of the six about 2.5.
    assert number(table["in 90% interval"]).between(75, 100).all()
    assert number(table["in 90% interval"]).mean() == pytest.approx(90, abs=6)
    assert (number(table["uniformity p"]) > 0).all()


@experiment(data="data/cps_2013_parallel_run_long.csv")
def boundary_mse(tables):
    table = tables["boundary_mse"].set_index("estimator").apply(number)
    assert table.loc["analytic", "1.0: bias"] > 100
    assert abs(table.loc["boundary", "1.0: bias"]) < 45
    assert abs(table.loc["boundary", "0.5: bias"]) < 10
    assert (table.loc["boundary", ["1.0: coverage", "0.5: coverage"]] > 92).all()


@experiment()
def fewer_replicates(tables):
    table = tables["fewer_replicates"].set_index("figure").apply(number)
    assert table.loc["relative_bias", "variance, plain over reduced"] > 30
    assert table["spread over stated error"].between(0.6, 1.6).all()


@experiment(figure=True)
def covariate_noise(tables):
    table = tables["covariate_noise"]
    predicted, estimated = number(table["predicted sigma2_v"]), table["mean estimate"]
    # The appendix's formula must equal the variance of a normal given its noisy measurement.
    noise = number(table["noise SD"]) ** 2
    conditional = 10.8**2 * noise / (10.8**2 + noise)
    assert list(predicted) == pytest.approx(list(1.3 + 0.25**2 * conditional), abs=0.005)
    assert ((number(estimated) - predicted).abs() < 4 * bracketed(estimated)).all()


@experiment(data="data/cps_2013_parallel_run.csv", figure=True)
def cps_parallel_run(tables):
    table = tables["poverty"].set_index("route").apply(number)
    direct, modelled = table.loc["direct"], table.loc["HB, design"]
    assert modelled["mean se"] < direct["mean se"]
    assert modelled["mean"] == pytest.approx(direct["mean"], abs=direct["mean se"] / 51**0.5)


@experiment(data=UCR, figure=True)
def fay_diallo_simulation(tables):
    table2, table3 = tables["table2"], tables["table3"]
    assert list(table2["failed"]) == ["0 of 20"]
    assert (number(table2["rho"]).abs() < 4 * bracketed(table2["rho"])).all()
    assert len(table3) == 51
    ratios = number(table3["estimated, T=7"]) / number(table3["paper, T=7"])
    assert ratios.median() == pytest.approx(1, abs=0.2)


@experiment(data=UCR)
def fay_diallo_table1(tables):
    rho = tables["table1_states_and_dc"]["dynamic rho"]
    assert number(rho).item() == pytest.approx(bracketed(rho).item(), abs=0.002)


@experiment(data="data/acs_county_2018.csv")
def held_out_counties(tables):
    table = tables["held_out_counties"].set_index("effects").apply(number)
    assert table["held-out RMSE"]["states"] < table["held-out RMSE"]["independent"]
    assert table["in 95% interval"].between(90, 99).all()


@experiment(data="data/us_state_adjacency.csv")
def related_monte_carlo(tables):
    assert list(tables["weak_signal"]["converged"]) == ["60 of 60"]
    for biases in (tables["related_mse"][it] for it in ("areas", "regions", "nation")):
        assert (number(biases).abs() < 4 * bracketed(biases)).all()
    size, power = number(tables["morans_i"]["rejected"])
    assert size <= 12 < 30 < power  # over 100 data sets, a share of 5 has an error of 2.2


@experiment(data="data/api_population.csv", figure=True)
def known_truth(tables):
    table = tables["known_truth"].set_index("route")
    assert set(table["failed"]) == {"0"}
    rmse, coverage = number(table["RMSE"]), table["coverage %"]
    assert rmse["HB, design"] == rmse["HB, model"] < 0.75 * rmse["direct"]
    assert abs(number(coverage)["direct"] - 95) < 4 * bracketed(coverage)["direct"]


@experiment(figure=True)
def ml_versus_reml(tables):
    table = tables["ml_against_reml"].set_index("case").apply(number).iloc[0]
    assert table["estimated, no bias term"] < min(table["estimated MSE"], 0)
    assert abs(table["true MSE"]) < 5


@experiment(figure=True)
def mse_estimators(tables):
    bias = tables["relative_bias_15"].set_index("estimator").apply(number)
    assert list(bias.columns) == ["normal, even", "normal, uneven"]
    assert (bias.loc["REML: naive"] < bias.loc["REML: analytic"]).all()
    coverage = tables["coverage_15"].set_index("estimator").apply(number)
    assert (coverage.loc["REML: normal, analytic"] > 85).all()


@experiment()
def mse_monte_carlo(tables):
    table = tables["mse_monte_carlo"]
    assert set(table["failed"]) == {"0 of 40"}
    assert (number(table["g1 + g2"]) < number(table["reported"])).all()


@experiment()
def optimiser(tables):
    table = tables["optimiser"]
    assert list(table["converged"]) == ["24 of 24 (100.00%)"]
    assert (number(table["largest shortfall"]) < 1e-4).all()


@experiment(data="data/cps_state_panel.csv")
def repeated_survey(tables):
    assert list(tables["strategies"]["strategy"]) == ["reference", "annual", "pooled", "average"]
    steps = tables["settling"].set_index("up_to")["white_not_hispanic_2010"]
    assert (steps["2008"], steps["2011"]) == ("1", "2")  # as R's hbsae finds


@experiment()
def rare_rates(tables):
    coverage = number(tables["rare_rates"].set_index(["model", "of"])["coverage"])
    assert coverage["Binomial, HB"].between(85, 100).all()  # of 40 nations, with an error of 3.4
    assert coverage["arcsine, REML", "nation"] < 85


@experiment(data="data/api_all_schools.csv")
def school_study(tables):
    table = tables["school_study"].set_index("method").apply(number)
    recommended = table.loc[["smoothed, HB", "Binomial, finite population, HB"]]
    assert (recommended["failed"] == 0).all()
    assert (recommended["of direct"] < 0.8).all()
    assert (recommended["coverage"] > 88).all()
    assert table["coverage"]["direct"] < 80


@experiment()
def size_of_tests(tables):
    rejected = tables["rejections"].set_index("model").apply(number)
    # Over 100 data sets one share has an error of 2.2, and the mean of the twelve about 1.
    true = rejected.loc[["true, sigma2_v = 1", "true, sigma2_v = 0"]]
    assert true.max(axis=None) <= 12
    assert true.mean(axis=None) == pytest.approx(5, abs=2.5)
    assert rejected.loc["a missing square term", "linearity"] > 60


@experiment()
def transforms(tables):
    assert number(tables["transforms"]["coverage"]).between(88, 99).all()


@pytest.fixture
def run(monkeypatch):
    """In this process, where JAX is imported and programs of the same shapes are compiled."""
    monkeypatch.syspath_prepend(ROOT / "experiments")

    def run_script(name, *arguments):
        script = str(ROOT / "experiments" / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [script, "--quick", *map(str, arguments)])
        runpy.run_path(script, run_name="__main__")

    return run_script


def test_every_script_has_a_check():
    assert {path.stem for path in ROOT.glob("experiments/*.py")} - LIBRARIES == set(EXPERIMENTS)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_quick_run(name, run, request, tmp_path, capsys):
    check, data, figure = EXPERIMENTS[name]
    arguments = [request.getfixturevalue("shared") / data] if data else []
    run(name, *arguments, "--out", tmp_path)
    printed = capsys.readouterr().out
    tables = {
        path.stem: pd.read_csv(path, dtype=str, keep_default_na=False)
        for path in tmp_path.glob("*.csv")
    }
    for table in tables.values():
        for row in [table.columns, *table.to_numpy()]:
            assert f"| {' | '.join(row)} |" in printed
    assert "nan" not in printed.split()
    check(tables)
    if figure:
        assert imread(tmp_path / f"{name}.png").std() > 0.01


@pytest.mark.parametrize("name", [name for name, (_, data, _) in EXPERIMENTS.items() if data])
def test_unusable_data_are_named(name, run, tmp_path, capsys):
    path = tmp_path / "rates.csv"
    path.write_text("state,year,crime,rate,variance\nAK,2010,rape,75.0,10.5\n")
    with pytest.raises(SystemExit, match=r"^2$"):
        run(name, path)
    assert f"cannot use {path}" in capsys.readouterr().err


def test_a_script_starts_as_a_program(tmp_path):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, ROOT / "experiments" / "transforms.py", "--help"]
    environment = os.environ | {"PYTHONPATH": path}
    done = subprocess.run(command, capture_output=True, env=environment, cwd=tmp_path, check=True)
    assert b"--quick" in done.stdout

"""The command line, as a user runs it."""

import io
import shlex
import subprocess
import sys

import dense
import numpy as np
import pandas as pd
import pytest
from synthetic import FORMULA, areas, arrays, assert_holds, reference
from typer.testing import CliRunner

from jaxsae import _cli
from jaxsae._cli import app
from jaxsae._cli.models import ModelName, build_model


def jaxsae(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def fit(table, tmp_path, *options):
    table.to_csv(tmp_path / "in.csv", index=False)
    columns = ["--formula", FORMULA, "--area", "area", "--se", "se"]
    return jaxsae("fit", tmp_path / "in.csv", *columns, *options)


def read(source):
    return pd.read_csv(
        source, dtype={"area": str, "fips": str}, keep_default_na=False, na_values=""
    )


def test_results_go_to_standard_output_and_codes_stay_text(tmp_path):
    table = areas()
    table.loc[:2, "area"] = ["01001", "NA", "1E5"]
    result = fit(table, tmp_path)
    found = read(io.StringIO(result.stdout))
    assert list(found["area"]) == list(table["area"])
    assert_holds(found, dense.fay_herriot(*arrays(table))._asdict(), 1e-7)
    assert "sigma2_v" in result.stderr


@pytest.mark.smoke
def test_a_saved_file_and_its_covariates_give_the_clean_result(tmp_path):
    table = areas()
    direct = table[["area", "y", "se"]].set_axis([" Area", "Y ", "SE"], axis=1)
    text = direct.to_csv(index=False, sep=";", decimal=",")
    (tmp_path / "in.csv").write_text(f"Table 1\n\n{text}\nSource: synthetic", encoding="utf-16")
    table[["area", "x1", "x2"]][::-1].rename(columns=str.upper).to_parquet(tmp_path / "x.parquet")
    result = jaxsae(
        *["fit", tmp_path / "in.csv", "--formula", FORMULA, "--area", "area", "--se", "se"],
        *["--covariates", tmp_path / "x.parquet", "--out", tmp_path / "out.xlsx"],
    )
    assert result.exit_code == 0, result.stderr
    found = pd.read_excel(tmp_path / "out.xlsx")
    assert list(found["area"]) == list(table["area"])
    assert_holds(found, dense.fay_herriot(*arrays(table))._asdict(), 1e-7)


def test_counties_with_a_bootstrap(shared, tmp_path):
    result = jaxsae(
        *["fit", shared / "data" / "acs_county_2018.csv", "--area", "fips", "--se", "poverty_se"],
        *["--formula", "poverty ~ poverty_2010 + bachelors_2010", "--bootstrap", 500],
        *["--out", tmp_path / "out.csv"],
    )
    found = read(tmp_path / "out.csv")
    assert (result.exit_code, result.stdout) == (0, "")
    assert (len(found), found.loc[0, "fips"], found["direct"].isna().sum()) == (3142, "01001", 1)
    assert (found["bootstrap_mse"] / found["mse"]).between(0.99, 1.01).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--se", "sse"], "Did you mean 'se'"),
        (["--variance", "se"], "one of --se, --variance or --moe"),
        (["--time", "x1"], "does not take --time"),
        (["--model", "dynamic"], "needs --time"),
        (["--method", "best"], "method must be"),
        (["--out", "no/such/folder/out.csv"], "Cannot write"),
        (["--out", "out.docx"], "must end in one of .csv"),
        (["--report", "no/such/folder/report.html"], "Cannot write"),
        (["--sheet", "2"], "takes no --sheet."),
    ],
)
def test_bad_input_exits_2_with_its_cause(tmp_path, options, message):
    result = fit(areas(), tmp_path, *options)
    assert result.exit_code == 2
    assert message in result.stderr


def test_remedies_are_spelt_as_flags(tmp_path):
    table = areas()
    table.loc[3, "x1"] = None
    assert "area='a003'" in fit(table, tmp_path).stderr
    assert "--missing-covariates exclude" in fit(table, tmp_path).stderr
    assert fit(table, tmp_path, "--missing-covariates", "exclude").exit_code == 0


def test_the_input_is_never_overwritten(tmp_path):
    assert fit(areas(), tmp_path, "--out", tmp_path / "in.csv").exit_code == 2
    assert "x1" in read(tmp_path / "in.csv")


def test_the_exact_spelling_wins_across_files(tmp_path):
    table = areas()
    table[["area", "x1"]].to_csv(tmp_path / "x.csv", index=False)
    direct = table.drop(columns="x1").assign(X1=np.arange(len(table)))
    result = fit(direct, tmp_path, "--covariates", tmp_path / "x.csv")
    assert_holds(
        read(io.StringIO(result.stdout)), dense.fay_herriot(*arrays(table))._asdict(), 1e-7
    )


def test_a_code_for_a_missing_value_is_named_once(tmp_path):
    table = areas().rename(columns={"x1": "X1"})
    table.loc[3, "X1"] = -999
    result = fit(table, tmp_path)
    assert result.stderr.count("-999 in") == 1
    assert "with --missing" in result.stderr


@pytest.mark.parametrize(
    "command",
    [
        ["fit"],
        ["select", "--candidates", "x2"],
        ["discontinuity", "--method", "reml", "--regular", "old", "--regular-se", "se"],
        [
            *["discontinuity", "--method", "reml", "--route", "bivariate"],
            *["--regular", "old", "--regular-se", "se"],
        ],
    ],
    ids=" ".join,
)
def test_a_repeated_name_matters_only_if_it_is_used(tmp_path, command):
    table = areas().assign(old=areas(1).y)
    repeated = pd.concat([table, table[["x1", "x2"]].set_axis(["low", "low"], axis=1)], axis=1)

    def run(rows, formula):
        rows.to_csv(path := tmp_path / "in.csv", index=False)
        columns = "--formula", formula, "--area", "area", "--se", "se"
        return jaxsae(*command, path, *columns, "--no-checks")

    found = run(repeated, "y ~ x1")
    assert (found.exit_code, found.stdout) == (0, run(table, "y ~ x1").stdout)
    assert "several columns named 'low'" in run(repeated, "y ~ low").stderr


@pytest.mark.parametrize("redirection", [">/dev/full", ">&-"])
def test_output_that_cannot_be_written_is_an_error(redirection):
    command = f"{shlex.quote(sys.executable)} -m jaxsae cache {redirection}"
    done = subprocess.run(["sh", "-c", command], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "standard output" in done.stderr.lower()


def test_arguments_are_not_matched_against_file_names(monkeypatch):
    calls = []
    monkeypatch.setattr(type(_cli.app), "__call__", lambda _, **options: calls.append(options))
    for name in ("gc.set_threshold", "atexit.register"):
        monkeypatch.setattr(name, lambda *_: None)
    _cli.main()
    assert calls[0]["windows_expand_args"] is False


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], {}),
        (["--limits", "LOW", "high"], {"limits": ("LOW", "high")}),
        (
            ["--limits=LOW,high", "--limits-level", 0.9],
            {"limits": ("LOW", "high"), "limits_level": 0.9},
        ),
        (["--limits", "LOW, high"], {"limits": ("LOW", "high")}),
        (["--time-step", "2"], {"time_step": 2}),
        (["--time-step", "1 quarter"], {"time_step": "1 quarter"}),
    ],
)
def test_limits_and_time_step_reach_the_model(tmp_path, monkeypatch, flags, expected):
    def build(_name, _formula, table, **options):
        new = "limits", "limits_level", "time_step"
        raise SystemExit((list(table), {it: options[it] for it in new if options.get(it)}))

    monkeypatch.setattr(sys.modules["jaxsae._cli.fit_command"], "build_model", build)
    columns, options = fit(areas().assign(low=0, high=1), tmp_path, *flags).exception.code
    assert options == expected
    assert set(expected.get("limits", ())) <= set(columns)


@pytest.mark.smoke
def test_help_imports_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxsae", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--formula" in done.stdout
    assert "typer" in imported
    assert not imported & {"jax", "pandas"}


def test_each_model_name_reaches_its_class():
    table = pd.concat([areas(seed).assign(wave=seed) for seed in range(3)])
    axes = {"fay-herriot": {}, "multivariate": {"outcome": "wave"}}
    axes["multivariate-fay-herriot"] = axes["multivariate"]
    built = [
        build_model(
            name,
            FORMULA,
            areas() if name == "fay-herriot" else table,
            area="area",
            se="se",
            **axes.get(name, {"time": "wave"}),
        )
        for name in ModelName
        if name not in ("binomial", "poisson", "nested-error")  # whose own tests have them
    ]
    assert [type(model).__name__ for model in built] == [
        *["FayHerriot", "MultivariateFayHerriot", "MultivariateFayHerriot"],
        *["RaoYu", "Dynamic", "Superordinate"],
    ]


def test_a_temporal_model_and_its_contrast(shared, tmp_path):
    case, _ = reference(shared, "raoyu_cps_correlated")
    rows = pd.read_csv(shared / "data" / case["data"]).query(case["query"])
    rows.to_csv(tmp_path / "in.csv", index=False)
    result = jaxsae(
        *["fit", tmp_path / "in.csv", "--formula", case["formula"], "--model", "rao-yu"],
        *["--area", "state", "--time", "year", "--se", "poverty_se", "--rho-bounds", "0,0.98"],
        *["--sampling-correlation", "0.35", "--contrast", "2017:1,2008:-1", "--no-checks"],
    )
    by_year = np.reshape(case["estimate"], (51, 10))
    found = read(io.StringIO(result.stdout))
    assert_holds(found, {"estimate": by_year[:, -1] - by_year[:, 0]}, case["tolerance"])
    assert "rho = 0" in result.stderr

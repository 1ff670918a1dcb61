"""`jaxsae simulate`, as a user runs it."""

import io

import pandas as pd
import pytest
from studies import OPTIONS, study
from synthetic import FORMULA, areas, fay_herriot
from typer.testing import CliRunner

import jaxsae
from jaxsae._analyses.simulation.study import TABLES
from jaxsae._cli import app, study_file
from jaxsae._cli.study_file import read_study
from jaxsae._models.model import spec_of

RUN = "".join(f"{key} = {value}\n" for key, value in OPTIONS.items())
TRUTH = "parameters = {sigma2_v = 1.0}\n"
MODEL = f'[model]\ndata = "areas.csv"\nformula = "{FORMULA}"\narea = "area"\nse = "se"\n'


def write(folder, text, table=None):
    (areas() if table is None else table).to_csv(folder / "areas.csv", index=False)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def simulate(*arguments):
    return CliRunner().invoke(app, ["simulate", *map(str, arguments)])


def assert_holds(source, expected):
    found = pd.read_csv(source, keep_default_na=False)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-7)


def test_every_table_equals_the_library_call(tmp_path):
    text = RUN + 'checkpoint = "saved"\nparameters = {sigma2_v = [0.5, 1.0]}\n' + MODEL
    result = simulate(write(tmp_path, text), "--out", tmp_path / "out")
    assert (result.exit_code, result.stdout) == (0, "")
    expected = study(parameters={"sigma2_v": [0.5, 1.0]})
    for name in TABLES:
        assert_holds(tmp_path / "out" / f"{name}.csv", getattr(expected, name))
    assert (tmp_path / "saved" / "jaxsae-part-1.npz").exists()


def test_a_study_from_a_fit_prints_the_overall_table(tmp_path):
    result = simulate(write(tmp_path, RUN + 'from_fit = "reml"\n' + MODEL))
    truth = fay_herriot(areas()).fit().variance_parameters["estimate"]
    assert_holds(io.StringIO(result.stdout), study(parameters=truth).overall)
    assert "Simulation study" in result.stderr


def test_the_fitted_model_inherits_what_it_does_not_replace(tmp_path):
    text = TRUTH + MODEL + '[fitted]\nformula = "y ~ x1"\nvariance = "psi"\n'
    arguments, _ = read_study(write(tmp_path, text, areas().assign(psi=4.0)))
    assert (arguments["model"].formula, arguments["fitted"].formula) == (FORMULA, "y ~ x1")
    assert (spec_of(arguments["fitted"]).table.sampling == 4).all()


def test_the_data_is_read_with_the_options_of_its_file(tmp_path):
    table = areas().rename(columns=str.upper)
    table.loc[0, "Y"] = -999
    table[["AREA", "X2"]].to_csv(tmp_path / "more.csv", index=False)
    text = TRUTH + MODEL + 'missing = [-999]\ncovariates = "more.csv"\n'
    arguments, files = read_study(write(tmp_path, text, table.drop(columns="X2")))
    assert pd.isna(spec_of(arguments["model"]).table.direct).sum() == 1
    assert {file.name for file in files} == {"areas.csv", "more.csv"}


@pytest.mark.parametrize("code", ["0", "0.0", "[0]", '"0"'])
def test_zero_is_a_code_like_any_other(tmp_path, code):
    table = areas()
    table.loc[0, "y"] = 0
    arguments, _ = read_study(write(tmp_path, f"{TRUTH}{MODEL}missing = {code}\n", table))
    assert pd.isna(spec_of(arguments["model"]).table.direct).sum() == 1


def test_limits_and_time_step_reach_the_model(tmp_path, monkeypatch):
    monkeypatch.setattr(study_file, "build_model", lambda _, __, table, **it: (list(table), it))
    text = MODEL + "time_step = '2 years'\n[fitted]\nlimits = ['Low', 'high']\nlimits_level = 0.9\n"
    columns, options = read_study(write(tmp_path, text, areas().assign(low=0, high=1)))[0]["fitted"]
    assert "Low" in columns
    assert options == {
        "area": "area",
        "time_step": "2 years",
        "limits": ("Low", "high"),
        "limits_level": 0.9,
    }


def test_a_contrast_names_times_as_the_table_does(tmp_path):
    table = pd.concat([areas(year).assign(year=year) for year in (2020, 2021, 2022)])
    text = "contrast = {2022 = 1, 2021 = -1}\n" + MODEL + 'type = "rao-yu"\ntime = "year"\n'
    assert read_study(write(tmp_path, text, table))[0]["contrast"] == {2022: 1, 2021: -1}


def test_the_data_is_not_overwritten_by_a_table_of_its_name(tmp_path):
    path = write(tmp_path, RUN + TRUTH + MODEL)
    before = (tmp_path / "areas.csv").read_bytes()
    result = simulate(path, "--out", tmp_path)
    assert result.exit_code == 2
    assert "areas.csv is an input file" in result.stderr
    assert (tmp_path / "areas.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("replicate = 5\n" + MODEL, "Did you mean 'replicates'?"),
        (MODEL + "seed = 1\n", "'seed' in [model]"),
        (MODEL + "[fitted]\nformla = 'y ~ 1'\n", "'formla' in [fitted]"),
        ('replicates = "many"\n' + MODEL, "'replicates'"),
        ("seed = true\n" + MODEL, "'seed'"),
        (TRUTH + "replicates = 0\n" + MODEL, "replicates"),
        (TRUTH + "methods = [['reml']]\n" + MODEL, "'methods'"),
        (TRUTH + "effects = [{}]\n" + MODEL, "'effects'"),
        (TRUTH + "mse = 'analytical'\n" + MODEL, "analytical"),
        ("parameters = {sigma2_v = [1, [2]]}\n" + MODEL, "'parameters'"),
        ("parameters = {sigma = 1}\n" + MODEL, "'sigma'"),
        (MODEL, "sigma2_v"),
        (TRUTH, "'model' is missing"),
        (MODEL.replace('area = "area"\n', ""), "'area' is missing"),
        (MODEL.replace("areas.csv", "absent.csv"), "absent.csv"),
        (MODEL + "type = 'fh'\n", "type"),
        (MODEL + "rho = 0.5\n", "rho=. Choose another with type="),
        (MODEL + "missing = [false]\n", "'missing'"),
        (MODEL + "limits = [1, 2]\n", "'limits'"),
        (MODEL.replace("areas.csv", "~nobody-at-all"), "Cannot read"),
        ('checkpoint = "a\\u0000"\n' + MODEL, "cannot be the name of a file"),
        (f"seed = {'[' * 2000}\n", "not valid TOML"),
        ("seed = = 1", "not valid TOML"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_bad_input_is_named_and_exits_2(text, named, tmp_path):
    result = simulate(write(tmp_path, text))
    assert (result.exit_code, result.stdout) == (2, "")
    assert named in result.stderr


def test_a_missing_file_exits_2(tmp_path):
    result = simulate(tmp_path / "absent.toml")
    assert result.exit_code == 2
    assert "Cannot read" in result.stderr


@pytest.mark.slow
def test_a_population_in_a_file_gives_the_same_study(tmp_path):
    from test_population import BY_AREA, SIZES, SMOOTHED, UNITS
    from test_population import fay_herriot as on_drawn

    UNITS.astype({"poor": int}).to_csv(tmp_path / "units.csv", index=False)
    sizes = ", ".join(f"{code} = {size}" for code, size in SIZES.items())
    (tmp_path / "study.toml").write_text(f"""
        precision = {{ overall = 0.2 }}
        [population]
        data = "units.csv"
        variable = "poor"
        area = "area"
        sample_size = {{ {sizes} }}
        [model]
        formula = "poor ~ x"
        area = "area"
        se = "poor_se"
        variances = "smoothed"
        sample_size = "sample_size"
        """)
    found = jaxsae.simulate(**read_study(tmp_path / "study.toml")[0])
    expected = jaxsae.simulate(BY_AREA, fitted=on_drawn(BY_AREA.draw(), **SMOOTHED), replicates=256)
    pd.testing.assert_frame_equal(found.areas, expected.areas, check_dtype=False)


@pytest.mark.slow
def test_a_unit_level_model_is_fitted_to_a_populations_samples(tmp_path):
    from units import FORMULA, census_and_sample

    census = census_and_sample()[0]
    census.to_parquet(tmp_path / "units.parquet")
    (tmp_path / "study.toml").write_text(f"""
        replicates = 3
        [population]
        data = "units.parquet"
        variable = "y"
        area = "area"
        sample_size = 4
        [model]
        type = "nested-error"
        formula = "{FORMULA}"
        area = "area"
        census = "units.parquet"
        key = "id"
        """)
    found = jaxsae.simulate(**read_study(tmp_path / "study.toml")[0])
    population = jaxsae.Population(census, "y", area="area", sample_size=4)
    model = jaxsae.NestedError(FORMULA, population.sample(), area="area", census=census, key="id")
    expected = jaxsae.simulate(population, fitted=model, replicates=3)
    pd.testing.assert_frame_equal(found.areas, expected.areas, check_dtype=False)

"""Poverty and inequality from a census, against sae and populations drawn in dense NumPy."""

import functools
import io
import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, special
from synthetic import squares
from typer.testing import CliRunner
from units import Dense, census_and_sample

import jaxsae
from jaxsae import InputError, NestedError
from jaxsae._cli import app

CENSUS, SAMPLE = census_and_sample()
LINE, SOME = 6.0, [0, 1, 2, 3, 4, 21]  # the last has no sample
MEANS = ["poverty_rate", "poverty_gap", "poverty_severity", "mean"]
slow = pytest.mark.slow


@functools.cache
def fitted(transform="log", response="income", **options):
    options = {"area": "area", "census": CENSUS, "key": "id", "transform": transform} | options
    return NestedError(f"{response} ~ x + C(school)", SAMPLE, **options).fit()


def wide(table, column="estimate"):
    return table.pivot(index=table.columns[0], columns="indicator", values=column)


def measured(name, values, line=LINE):
    """By the definitions, for (draws, persons)."""
    if name == "gini":
        n = values.shape[1]
        return np.sort(values) @ (2 * np.arange(n) + 1 - n) / (n * values.sum(1))
    if name == "quintile_share":
        fifths = np.sort(values).repeat(5, 1).reshape(len(values), 5, -1).sum(2)
        return fifths[:, -1] / fifths[:, 0]
    if name in ("median", "quantile_10"):
        return np.quantile(
            values, 0.5 if name == "median" else 0.1, 1, method="averaged_inverted_cdf"
        )
    poor = (values < line) * (1 - values / line) ** min(MEANS.index(name), 2)
    return (values if name == "mean" else poor).mean(1)


def assert_as_drawn(fit, names, forward, inverse, line=LINE, **how):
    """Against 4,000 populations from the dense conditional distribution."""
    dense = Dense(CENSUS, SAMPLE, y=forward(SAMPLE["income"]), **how)
    means, covariance = dense.units(fit.variance_parameters["estimate"].to_numpy())
    found = wide(fit.indicators(names, poverty_line=line, draws=2000, replicates=0))
    rng = np.random.default_rng(0)
    for area in found.index[SOME]:
        own = np.flatnonzero(CENSUS["area"] == area)
        drawn = rng.multivariate_normal(means[own], covariance[np.ix_(own, own)], 4000)
        values = inverse(drawn).repeat(CENSUS["persons"][own] if how.get("persons") else 1, 1)
        for name in names:
            each = measured(name, values, line)
            assert abs(found.loc[area, name] - each.mean()) < 5 * each.std() / 4000**0.5, (
                area,
                name,
            )


def test_closed_forms_against_drawn_populations():
    assert_as_drawn(fitted(), MEANS, np.log, np.exp)
    found = wide(fitted().indicators("mean", replicates=0))
    assert_allclose(found["mean"], fitted().estimates["estimate"])


@slow
def test_ranked_indicators_count_persons():
    names = ["gini", "quintile_share", "median", "quantile_10", "poverty_gap"]
    assert_as_drawn(fitted(household_size="persons"), names, np.log, np.exp, persons=True)


@slow
def test_a_shift_and_a_census_without_a_key():
    fit = fitted(shift=2.0, key=None)
    assert_as_drawn(fit, MEANS, lambda y: np.log(y + 2), lambda z: np.exp(z) - 2, linked=False)


@slow
def test_without_a_transform():
    assert_as_drawn(fitted(None, "np.log(income)"), MEANS, np.log, np.array, line=1.8)


@slow
def test_regions_share_an_effect():
    assert_as_drawn(
        fitted(region="region"), [*MEANS, "median"], np.log, np.exp, levels=("region", "area")
    )


def likeliest(transformed, log_slopes, bounds):
    dense = Dense(SAMPLE, SAMPLE)

    def deviance(point):
        values = transformed(point[0]) / np.exp(log_slopes(point[0]).mean())
        dense.y = values.to_numpy() / np.exp(point[1])
        return dense.deviance(np.exp([point[2], 0])) + 2 * (len(values) - 4) * point[1]

    limits = [bounds, (-5, 5), (-5, 5)]
    return optimize.minimize(deviance, [np.mean(bounds), 0, 0], bounds=limits, tol=1e-13).x[0]


@slow
def test_the_box_cox_power_is_the_likeliest():
    y, fit = (np.log(SAMPLE["income"]) + 1) ** 2, fitted("box_cox", "I((np.log(income) + 1)**2)")
    power = likeliest(lambda it: special.boxcox(y, it), lambda it: (it - 1) * np.log(y), (0, 1))
    assert float(fit._fitted.spec.scale.power) == pytest.approx(power, abs=1e-3)
    assert_as_drawn(
        fit,
        MEANS,
        lambda it: special.boxcox((np.log(it) + 1) ** 2, power),
        lambda it: special.inv_boxcox(it.clip(-1 / power + 1e-9), power),
        line=8,
    )


@slow
def test_the_shift_is_the_likeliest():
    y, fit = SAMPLE["income"] - 5, fitted("shifted_log", "I(income - 5)")
    shift = likeliest(lambda it: np.log(y + it), lambda it: -np.log(y + it), (0.01 - y.min(), 9))
    assert float(fit._fitted.spec.scale.shift) == pytest.approx(shift, abs=2e-3)


@slow
def test_as_in_sae():
    """ebBHF of sae 1.3 with 20,000 draws, and pbmseebBHF with 1,000 replicates of 100 draws."""
    found = fitted().indicators(
        ["poverty_rate", "median"], poverty_line=LINE, draws=5000, replicates=0
    )
    rates, medians = wide(found).iloc[SOME][["poverty_rate", "median"]].to_numpy().T
    assert_allclose(rates, [0.49538, 0.46179, 0.35041, 0.68485, 0.50837, 0.32545], atol=0.004)
    assert_allclose(medians, [6.3322, 6.4456, 7.974, 4.5151, 5.9025, 8.9613], rtol=0.008)
    found = fitted().indicators("poverty_rate", poverty_line=LINE, replicates=4000)["mse"][SOME]
    assert_allclose(found, [0.027998, 0.007149, 0.005185, 0.006606, 0.005146, 0.036164], rtol=0.17)


@slow
def test_the_analytic_mse_of_a_mean_is_near_the_bootstrap():
    """In relative terms: the fit's MSE is at an area's own level, the bootstrap's over all."""
    found = fitted().indicators("mean", replicates=8000)
    of_logs = np.log(found["upper"] / found["lower"]) / (2 * 1.96)
    assert_allclose(fitted().estimates["cv"], of_logs, rtol=0.12)


def test_direct_estimates_stand_beside_the_models():
    found = fitted().indicators(MEANS, poverty_line=LINE, replicates=0)
    for name in MEANS:
        expected = SAMPLE.groupby("area")["income"].agg(
            lambda it, name=name: measured(name, it.to_numpy()[None])[0]
        )
        assert_allclose(wide(found, "direct")[name], expected.reindex(sorted(set(CENSUS["area"]))))
    assert found[["mse", "lower"]].isna().all(axis=None)


@slow
def test_an_own_function_and_a_relative_line():
    line = 0.6 * SAMPLE["income"].median()

    def poor(values, weights):
        return jnp.average(values < line, weights=weights)

    found = fitted().indicators(["poverty_rate", poor], relative_line=0.6, draws=3000, replicates=0)
    assert found["poverty_line"][0] == pytest.approx(line)
    assert_allclose(wide(found)["poor"], wide(found)["poverty_rate"], atol=0.004)


@slow
def test_totals_by_region_weigh_the_areas_by_their_sizes():
    by_area = (
        fitted().indicators("poverty_rate", poverty_line=LINE, replicates=500).set_index("area")
    )
    found = fitted().indicators("poverty_rate", poverty_line=LINE, replicates=500, by="region")
    of_units = by_area.loc[CENSUS["area"]].set_axis(CENSUS["region"]).groupby("region")
    assert_allclose(found["estimate"], of_units["estimate"].mean())
    assert (found["mse"].to_numpy() < 0.6 * of_units["mse"].mean()).all()


@slow
def test_the_bootstrap_is_the_same_in_any_chunks_and_from_a_checkpoint(tmp_path):
    run = functools.partial(
        fitted().indicators, ["gini", "poverty_rate"], poverty_line=LINE, replicates=24, draws=8
    )
    expected = run()
    assert_frame_equal(run(chunk_size=8, checkpoint=tmp_path), expected)
    assert_frame_equal(run(chunk_size=8, checkpoint=tmp_path), expected)
    assert (
        (expected["lower"] < expected["estimate"]) & (expected["estimate"] < expected["upper"])
    ).all()
    assert expected[["lower", "upper"]].stack().between(0, 1).all()
    with pytest.raises(InputError, match="line"):
        run(checkpoint=tmp_path, poverty_line=7)


@slow
def test_the_residual_bootstrap_sees_errors_that_are_not_normal():
    """With errors of two values the rate is known nearly exactly, and a normal model misses it."""
    errors = np.random.default_rng(0).choice([-0.25, 1.0], len(CENSUS), p=[0.8, 0.2])
    census = CENSUS.assign(y=2 + errors + 0.1 * np.sin(CENSUS["area"].str[1:].astype(int) * 7))
    sample = census.groupby("area").head(25)
    fit = NestedError("y ~ 1", sample, area="area", census=census).fit()
    normal, resampled = (
        fit.indicators("poverty_rate", poverty_line=2.2, replicates=500, bootstrap=it)
        for it in ("parametric", "residual")
    )
    actual = (
        (normal["estimate"] - (census["y"] < 2.2).groupby(census["area"]).mean().to_numpy()) ** 2
    ).mean()
    assert normal["mse"].mean() < 0.5 * actual
    assert resampled["mse"].mean() == pytest.approx(actual, rel=0.35)


@slow
def test_a_design_based_study_of_the_poverty_rate():
    population = jaxsae.Population(
        CENSUS.assign(poor=CENSUS["income"] < LINE), "poor", area="area", sample_size=6
    )
    options = {"indicator": "poverty_rate", "poverty_line": LINE, "bootstrap_replicates": 30}
    study = jaxsae.simulate(population, fitted=fitted().model, replicates=100, keep=True, **options)
    refit = NestedError(
        fitted().model.formula,
        population.sample(replicate=2),
        area="area",
        census=CENSUS,
        key="id",
        transform="log",
    ).fit()
    expected = refit.indicators("poverty_rate", poverty_line=LINE, replicates=0)["estimate"]
    assert_allclose(study.kept[0]["reml"]["estimate"][2], expected, rtol=1e-5)
    assert study.intervals["coverage"].mean() == pytest.approx(0.94, abs=0.03)


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ("poverty_rate", {}, "one poverty line"),
        ("mean", {"poverty_line": 1, "relative_line": 0.6}, "one poverty line"),
        ("poverty_gap", {"poverty_line": -1}, "positive number"),
        ("poverty_gap", {"relative_line": 60}, "share of the median"),
        (lambda values, weights: values[weights > 0].mean(), {}, "or mask"),
        ("ginni", {}, "'gini'"),
        (["mean", "mean"], {}, "each once"),
        ("gini", {"by": "region"}, "no total"),
        (lambda values, weights: values, {}, "one number"),
        (lambda values, weights: np.mean(np.array(values)), {}, "jax.numpy"),
    ],
)
def test_bad_requests_are_named(names, options, message):
    with pytest.raises(InputError, match=message):
        fitted().indicators(names, **options)


def test_indicators_need_a_census():
    means = pd.DataFrame({"area": sorted(set(CENSUS["area"]))})
    with pytest.raises(InputError, match="census="):
        NestedError("y ~ 1", SAMPLE, area="area", means=means).fit().indicators("mean")


@slow
def test_the_command_line_predicts_from_files_and_maps_the_indicators(tmp_path):
    SAMPLE.to_csv(tmp_path / "sample.csv", index=False)
    CENSUS.to_parquet(tmp_path / "census.parquet")
    CENSUS.to_csv(tmp_path / "census.csv", index=False)
    (tmp_path / "map.geojson").write_text(json.dumps(squares(CENSUS["area"].unique())))
    words = ["fit", tmp_path / "sample.csv", "--model", "nested-error", "--area", "area"]
    words += ["--formula", "income ~ x + C(school)", "--transform", "log", "--key", "id"]
    words += ["--indicators", "poverty_rate,mean", "--poverty-line", LINE, "--bootstrap", 40]
    words += ["--report", tmp_path / "fit.html", "--map", tmp_path / "map.geojson"]
    expected = fitted().indicators(["poverty_rate", "mean"], poverty_line=LINE, replicates=40)
    for census in ("census.parquet", "census.csv"):
        done = CliRunner().invoke(app, list(map(str, [*words, "--census", tmp_path / census])))
        assert done.exit_code == 0, done.stderr
        assert_frame_equal(pd.read_csv(io.StringIO(done.stdout)), expected, check_dtype=False)
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert all(it in page for it in ("Estimates: poverty_rate", "QQ plot of the units"))
    assert page.count("<img") == page.count("<figure")


def changed(sample=SAMPLE, **options):
    options = {"census": CENSUS, "key": "id", "transform": "log"} | options
    return NestedError("income ~ x + C(school)", sample, area="area", **options)


@slow
@pytest.mark.filterwarnings("ignore::jaxsae.JaxsaeWarning")
def test_zero_incomes_and_extremes_give_errors_and_no_wild_numbers():
    zeros = SAMPLE.assign(income=SAMPLE["income"] * (SAMPLE.index % 3 > 0))
    with pytest.raises(InputError, match="no best shift"):
        changed(zeros, transform="shifted_log")
    with pytest.raises(InputError, match="'quintile_share' has no mean"):
        changed(zeros, shift=3).fit().indicators("quintile_share")
    with pytest.raises(InputError, match="Rescale"):
        changed(SAMPLE.assign(income=SAMPLE["income"] * 1e-9), transform="box_cox", power=2)
    with pytest.raises(InputError, match="not finite in 'a23'"):
        changed(census=CENSUS.assign(x=CENSUS["x"].mask(CENSUS["area"] == "a23", 9999))).fit()


def test_linked_units_that_disagree_get_a_warning():
    with pytest.warns(jaxsae.JaxsaeWarning, match="another household size"):
        changed(SAMPLE.assign(persons=1), household_size="persons")
    with pytest.warns(jaxsae.JaxsaeWarning, match="links the right units"):
        changed(SAMPLE.assign(id=SAMPLE.groupby("area")["id"].transform(np.roll, 1)))


def test_codes_match_whatever_their_types(tmp_path):
    levels = {"low": 1, "mid": 2, "top": 3}
    sample, census = (
        it.assign(area=it["area"].str[1:], school=it["school"].map(levels))
        for it in (SAMPLE, CENSUS)
    )
    census.astype({"id": str, "school": str}).to_parquet(tmp_path / "all", partition_cols=["area"])
    found = changed(sample.astype({"id": "category"}), census=tmp_path / "all").fit()
    assert_allclose(found.estimates["estimate"], fitted().estimates["estimate"])

"""The nested-error model's area means, against peers and the dense model in units.py."""

import functools
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from units import FORMULA, Dense, census_and_sample, design, means_table

import jaxsae
from jaxsae import InputError, JaxsaeWarning, NestedError

CENSUS, SAMPLE = census_and_sample()
MEANS = means_table(CENSUS)
slow = pytest.mark.slow


def model(sample=SAMPLE, formula=FORMULA, **options):
    population = {} if "means" in options else {"census": CENSUS}
    return NestedError(formula, sample, area="area", **population | options)


@functools.cache
def linked():
    return model(key="id").fit()


@pytest.fixture(scope="module")
def corn(shared):
    segments, counties = (
        pd.read_csv(shared / "data" / f"corn_{it}.csv") for it in ("segments", "counties")
    )
    options = {"area": "county", "means": counties, "population_size": "segments"}
    return NestedError("corn ~ corn_pixels + soybean_pixels", segments, **options)


def test_corn_as_in_sae(corn, shared):
    reference = json.loads((shared / "reference/related/unit_corn_reml.json").read_text())
    fit = corn.fit()
    found = fit.variance_parameters["estimate"]
    assert_allclose(found, [reference["variance_parameters"][it] for it in found.index], rtol=1e-3)
    assert_allclose(fit.estimates["estimate"], reference["estimate"], rtol=1e-5)


@slow
def test_corn_bootstrap_as_in_sae(corn):
    """pbmseBHF of sae 1.3 with 2,000 replicates, whose error is sqrt(2 / 2000) of each."""
    theirs = [75.61, 77.93, 73.96, 68.15, 56.9, 55.52, 53.56, 59.1, 46.09, 42.41, 41.38, 37.67]
    found = jaxsae.bootstrap(corn.fit(), replicates=20_000)
    assert found.failures == 0
    assert_allclose(found.estimates["mse"], theirs, rtol=3.5 * np.sqrt(2 / 2000))
    assert (found.estimates["mse"] / theirs).mean() == pytest.approx(1, abs=0.04)


@slow
def test_corn_posterior_as_in_hbsae(corn):
    """fSAE.Unit of hbsae 1.2, with the counties in alphabetical order."""
    means = [124.5808539, 140.9307624, 125.1042213, 123.4125064, 131.1699933, 113.1151089]
    errors = [10.627946255, 8.780260641, 10.457170051, 6.467691274, 6.097800723, 9.179331987]
    found = corn.fit("hb").estimates.sort_values("county")[:6]
    assert_allclose(found["estimate"], means, rtol=1e-5)
    assert_allclose(found["se"], errors, rtol=1e-4)


CASES = {
    "linked": ({"key": "id"}, {}),
    "means": ({"means": MEANS, "population_size": "N"}, {}),
    "unlinked": ({}, {"linked": False}),
    "persons": ({"key": "id", "household_size": "persons"}, {"persons": True}),
    "regions": ({"key": "id", "region": "region"}, {"levels": ("region", "area")}),
}


@pytest.mark.parametrize(
    "case", [pytest.param(it, marks=[slow] * (it == "regions")) for it in CASES]
)
def test_reml_and_its_mse_against_the_dense_model(case):
    options, how = CASES[case]
    fit, dense = model(**options).fit(), Dense(CENSUS, SAMPLE, **how)
    theta = fit.variance_parameters["estimate"].to_numpy()
    assert_allclose(theta, dense.estimate(), rtol=1e-5)
    assert_allclose(fit.coefficients["estimate"], dense.regression(theta)[2], rtol=1e-8)
    constant = (len(SAMPLE) - 4) * np.log(2 * np.pi)
    assert fit.loglik == pytest.approx(-(dense.deviance(theta) + constant) / 2)
    g1, g2 = dense.errors(theta)
    g3 = dense.g3(theta, np.linalg.inv(dense.information(theta, restricted=True)))
    expected = [dense.predict(theta), *map(np.diag, (g1, g2, g3, g1 + g2 + 2 * g3))]
    assert_allclose(
        fit.estimates[["estimate", "g1", "g2", "g3", "mse"]].T, expected, rtol=1e-6, atol=1e-12
    )
    assert fit.estimates["direct"].isna().sum() == 3

    sizes = np.arange(1.0, 25)
    total = jaxsae.aggregate(fit, weights=sizes)
    assert total["estimate"].item() == pytest.approx(sizes @ expected[0])
    assert total["mse"].item() == pytest.approx(sizes @ (g1 + g2 + 2 * g3) @ sizes, rel=1e-6)


def test_ml_corrects_its_mse_for_bias():
    """Datta and Lahiri (2000): the bias is half the slope of log |Q|, through the information."""
    fit, dense = model(key="id").fit("ml"), Dense(CENSUS, SAMPLE)
    theta = fit.variance_parameters["estimate"].to_numpy()
    assert_allclose(theta, dense.estimate(restricted=False), rtol=1e-5)

    def slopes(function):
        return (
            np.array([function(theta + it) - function(theta - it) for it in 1e-6 * np.eye(2)])
            / 2e-6
        )

    inverse = np.linalg.inv(dense.information(theta))
    bias = -inverse @ slopes(lambda it: np.linalg.slogdet(dense.regression(it)[1])[1]) / 2
    expected = np.diag(sum(dense.errors(theta)) + 2 * dense.g3(theta, inverse))
    expected = expected - bias @ slopes(lambda it: np.diag(dense.errors(it)[0]))
    assert_allclose(fit.estimates["mse"], expected, rtol=1e-6)


def you_and_rao(theta):
    """The pseudo-EBLUP as a matrix times y; its part that estimates the coefficients; and gamma."""
    X, own = design(SAMPLE), np.equal.outer(MEANS["area"].to_numpy(), SAMPLE["area"].to_numpy())
    weights = SAMPLE["weight"].to_numpy()
    shares = own * weights / np.maximum(own @ weights, 1e-300)[:, None]
    gamma = own.any(1) * theta[0] / (theta[0] + theta[1] * (shares**2).sum(1))
    shrunk = gamma[:, None] * shares
    Z = weights[:, None] * (X - own.T @ shrunk @ X)
    left = np.column_stack([np.ones(24), MEANS.iloc[:, 1:4]]) - shrunk @ X
    of_coefficients = left @ np.linalg.solve(Z.T @ X, Z.T)
    return shrunk + of_coefficients, of_coefficients, gamma, own


@slow
def test_survey_weights_give_the_pseudo_eblup():
    fit = model(means=MEANS, weights="weight").fit()
    theta = fit.variance_parameters["estimate"].to_numpy()
    assert_allclose(theta, linked().variance_parameters["estimate"], rtol=1e-6)
    L, B, gamma, own = you_and_rao(theta)
    assert_allclose(fit.estimates["estimate"], L @ SAMPLE["y"])
    assert_allclose(fit.estimates["g1"], (1 - gamma) * theta[0])
    assert_allclose(
        fit.estimates["g2"], ((B @ own.T) ** 2).sum(1) * theta[0] + (B**2).sum(1) * theta[1]
    )
    exact = theta[0] * ((L @ own.T - np.eye(24)) ** 2).sum(1) + theta[1] * (L**2).sum(1)
    found = jaxsae.bootstrap(fit, replicates=20_000).estimates
    assert_allclose(found["mse"], exact + fit.estimates["g3"], rtol=0.05)


@slow
def test_nuts_agrees_with_a_dense_grid():
    scale, dense = 0.5, Dense(CENSUS, SAMPLE)
    fit = model(key="id").fit("nuts", prior_scale=scale, chains=2)
    grid = [
        np.array([v, e]) ** 2 for v in np.linspace(0.15, 0.8, 14) for e in np.linspace(0.38, 0.6, 9)
    ]
    logs = np.array([-dense.deviance(it) / 2 - np.log1p(it / scale**2).sum() for it in grid])
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    means = np.array([dense.predict(it) for it in grid])
    variances = np.array([np.diag(sum(dense.errors(it))) for it in grid])
    se = np.sqrt(weights @ (variances + (means - weights @ means) ** 2))
    assert (np.abs(fit.estimates["estimate"] - weights @ means) < 0.05 * se).all()
    assert_allclose(fit.estimates["se"], se, rtol=0.03)


@slow
@pytest.mark.parametrize("reduce", [False, True])
def test_a_study_under_the_model_finds_the_mse_and_coverage_right(reduce):
    study = jaxsae.simulate(linked(), replicates=3000, reduce_variance=reduce)
    overall = study.overall.set_index("figure")["value"]
    assert study.failures == 0
    assert overall["relative_bias"] == pytest.approx(0, abs=0.025)
    assert overall["coverage"] == pytest.approx(0.946, abs=0.006)
    at_truth = linked().estimates[["g1", "g2", "g3"]].sum(axis=1)
    assert_allclose(study.areas["mse"], at_truth, rtol=0.1)


@slow
def test_a_design_based_study_refits_each_sample():
    population = jaxsae.Population(CENSUS, "y", area="area", sample_size=4)
    study = jaxsae.simulate(population, fitted=model(key="id"), replicates=3, keep=True)
    for index, found in enumerate(study.kept[0]["reml"]["estimate"]):
        refit = model(population.sample(replicate=index), key="id").fit()
        assert_allclose(found, refit.estimates["estimate"], rtol=1e-5)


def test_a_saved_fit_holds_no_unit_unless_asked(tmp_path):
    fit = linked()
    for microdata in (False, True):
        fit.save(path := tmp_path / "fit.jaxsae", microdata=microdata)
        with zipfile.ZipFile(path) as archive:
            stored = b"".join(map(archive.read, archive.namelist()))
        assert (CENSUS["x"].to_numpy()[:1].tobytes() in stored) == microdata
        loaded = jaxsae.load(path)
        assert loaded.summary() == fit.summary()
        assert_frame_equal(loaded.model.fit().estimates, fit.estimates)
        if not microdata:
            with pytest.raises(InputError, match="microdata=True"):
                loaded.indicators("mean")
    assert_allclose(loaded.indicators("mean", replicates=0)["estimate"], fit.estimates["estimate"])


@slow
def test_diagnostics_tell_which_level_is_not_normal():
    right = jaxsae.diagnose(linked(), replicates=99)
    assert (right.tests["p_value"] > 0.01).all()
    assert right.units["residual"].std() == pytest.approx(1, abs=0.03)
    skewed = model(formula=FORMULA.replace("y", "income", 1), key="id").fit()
    tests = jaxsae.diagnose(skewed, replicates=99).tests["p_value"]
    assert tests["normal_units"] < 1e-3
    assert tests["equal_unit_variances"] < 0.05


def test_means_of_a_linear_term_need_no_column_of_their_own():
    fit = model(formula="y ~ I(2 * x + 1)", means=MEANS, population_size="N").fit()
    assert_allclose(
        fit.estimates["estimate"], model(formula="y ~ x", key="id").fit().estimates["estimate"]
    )


def test_a_census_is_read_alike_from_parquet_and_in_any_chunks(tmp_path):
    import polars

    CENSUS.to_parquet(tmp_path / "census.parquet", row_group_size=300)
    CENSUS.to_parquet(tmp_path / "folder", partition_cols=["region"])
    for census in (
        tmp_path / "census.parquet",
        str(tmp_path / "folder"),
        polars.from_pandas(CENSUS),
    ):
        fit = model(census=census, key="id").fit()
        assert_frame_equal(fit.estimates, linked().estimates, check_dtype=False)
        assert len(jaxsae.aggregate(fit, weights="population_size", by="region")) == 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"census": CENSUS.drop(columns="x")}, "census has no column 'x'"),
        ({"census": CENSUS.query("school != 'top'")}, "level 'top' of .*school.* census lacks"),
        ({"census": CENSUS.replace({"school": {"low": "none"}})}, "'none'"),
        ({"census": CENSUS.query("area != 'a02'")}, "area 'a02', which the census lacks"),
        ({"census": CENSUS.assign(x=CENSUS["x"].drop(7))}, "'x'.*row=8"),
        ({"census": CENSUS.assign(id=1), "key": "id"}, "each unit once"),
        ({"census": CENSUS.assign(id=-CENSUS["id"]), "key": "id"}, "No 'id'"),
        ({"census": "absent.parquet"}, "no such file"),
        ({"region": "school"}, "one 'school' for each area"),
        ({"means": MEANS[1:]}, "area 'a00', which means= lacks"),
        ({"means": MEANS, "formula": "y ~ I(x**2)"}, r"population's mean of 'I\(x"),
        ({"means": MEANS, "transform": "log"}, "needs the population's units"),
        ({"means": MEANS.assign(N=2), "population_size": "N"}, "more units than the population"),
        ({"means": MEANS, "census": CENSUS}, "covariates once"),
        ({"weights": "x"}, "not positive"),
        ({"weights": "weight", "region": "region"}, "no second level"),
        ({"formula": "x ~ persons", "transform": "log"}, "not positive in 104 rows"),
        ({"formula": "y ~ x + offset(persons)"}, "no offset"),
        ({"sample": SAMPLE.drop_duplicates("area")}, "use FayHerriot"),
        ({"sample": SAMPLE.assign(y=SAMPLE["y"].drop(2))}, "'y' is missing in .*row=3"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        model(**options)


def test_a_covariate_in_another_unit_gets_a_warning():
    with pytest.warns(JaxsaeWarning, match="differs from the census: 'x' averages"):
        model(census=CENSUS.assign(x=CENSUS["x"] + 1))
    with pytest.warns(JaxsaeWarning, match="'x' has a standard deviation"):
        model(census=CENSUS.assign(x=CENSUS["x"] * 3))


def test_without_area_effects_the_estimate_is_the_regression():
    within = SAMPLE["y"] - SAMPLE.groupby("area")["y"].transform("mean")
    flat = SAMPLE.assign(y=within + 0.4 * SAMPLE.groupby("area")["x"].transform("mean"))
    with pytest.warns(JaxsaeWarning, match="sigma2_v"):
        fit = model(flat).fit()
    b = np.linalg.lstsq(design(flat), flat["y"], rcond=None)[0]
    assert fit.variance_parameters["on_boundary"].tolist() == [True, False]
    assert_allclose(fit.estimates["estimate"], Dense(CENSUS, flat).A @ design(CENSUS) @ b)
    assert (fit.estimates["mse"] > 0).all()

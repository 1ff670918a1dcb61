"""The Fay-Herriot model against closed forms, R's sae and the hard inputs."""

import dense
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from synthetic import areas, arrays, assert_holds, fay_herriot, reference

import jaxsae

METHODS = ["reml", "ml", "moment"]
at_zero = pytest.mark.filterwarnings("ignore:sigma2_v is estimated at zero")


@pytest.mark.parametrize(
    "name", ["fh_milk_reml", "fh_milk_ml", "fh_milk_moment", "fh_saipe_reml", "fh_county_reml"]
)
def test_reference_case(shared, name):
    case, model = reference(shared, name)
    fit = model.fit(**case["fit"])
    assert_holds(fit.estimates, case, case["tolerance"])
    expected = case["variance_parameters"]["sigma2_v"]
    assert fit.variance_parameters.loc["sigma2_v", "estimate"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.smoke
def test_milk_matches_r_sae():
    table = jaxsae.datasets.milk()
    fit = jaxsae.FayHerriot(
        "direct_est ~ C(major_area)", table, area="small_area", se="std_error"
    ).fit()
    # R sae 1.3, mseFH
    assert_allclose(fit.estimates.loc[0, ["estimate", "mse"]], [1.0219705442, 0.01346025646], 1e-7)
    assert not jax.config.jax_enable_x64


@at_zero
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(8))
def test_matches_the_closed_forms_with_unsampled_areas(method, seed):
    table = areas(seed, sigma2=[0.0, 0.3, 1.0, 50.0][seed % 4])
    table.loc[[3, 17], ["y", "se"]] = np.nan
    fit, expected = fay_herriot(table).fit(method), dense.fay_herriot(*arrays(table), method)
    assert fit.converged
    assert_allclose(fit.variance_parameters["estimate"], expected.sigma2_v, rtol=1e-7)
    for column in ["estimate", "g1", "g2", "g3", "mse"]:
        assert_allclose(fit.estimates[column], getattr(expected, column), rtol=1e-7, atol=1e-14)
    assert_allclose(fit.coefficients["estimate"], expected.beta, rtol=1e-7)
    assert_allclose(fit.coefficients["se"], np.sqrt(np.diag(expected.Q)), rtol=1e-7)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-7)
    assert fit.aic == pytest.approx(-2 * expected.loglik + 8)
    assert fit.bic == pytest.approx(-2 * expected.loglik + 4 * np.log(28))


def test_reml_information_is_an_option():
    y, X, psi = arrays(table := areas())
    fit = fay_herriot(table).fit(information="reml")
    oracle = dense.Dense(lambda theta: theta[None], y[:, None], X[:, None], psi[:, None])
    expected = oracle.mse(fit.variance_parameters["estimate"].to_numpy(), "reml", "reml")
    assert_allclose(fit.estimates["mse"], expected["mse"][:, 0], rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("scale", "shift", "covariate_scale"),
    [(1e-8, 0, 1), (1e8, 0, 1), (1, 1e6, 1), (1, 0, 1e-12), (1e-8, 0, 1e12)],
)
def test_units_do_not_matter(method, scale, shift, covariate_scale):
    table = areas()
    expected = fay_herriot(table).fit(method).estimates
    y = scale * (table["y"] + shift * (1 + table["x2"]))
    changed = table.assign(y=y, se=scale * table["se"], x1=covariate_scale * table["x1"])
    found = fay_herriot(changed).fit(method).estimates
    estimate = found["estimate"] / scale - shift * (1 + table["x2"])
    assert_allclose(estimate, expected["estimate"], atol=1e-7, rtol=0)
    assert_allclose(found["mse"] / scale**2, expected["mse"], rtol=1e-7)


def test_a_covariate_with_a_huge_offset():
    table = areas().round(3)
    found = fay_herriot(table.assign(x1=table["x1"] + 1e8)).fit()
    assert_holds(found.estimates, fay_herriot(table).fit().estimates, 1e-6)


def test_rows_keep_their_order_and_index():
    table = areas()
    shuffled = table.sample(frac=1, random_state=1).set_axis([7] * len(table))
    found = fay_herriot(shuffled).fit().estimates
    assert list(found.index) == [7] * len(table)
    assert list(found["area"]) == list(shuffled["area"])
    pd.testing.assert_frame_equal(
        found.sort_values("area", ignore_index=True), fay_herriot(table).fit().estimates
    )


def test_polars_variances_and_margins_give_the_same_fit():
    table = areas().assign(psi=lambda t: t["se"] ** 2, moe=lambda t: t["se"] * 1.959963984540054)
    expected = fay_herriot(table).fit().estimates
    as_polars = pl.DataFrame(table.to_dict("list"))
    for source, errors in [
        (as_polars, {"variance": "psi"}),
        (table, {"moe": "moe", "moe_level": 0.95}),
    ]:
        found = jaxsae.FayHerriot("y ~ x1 + x2", source, area="area", **errors).fit()
        assert_holds(found.estimates, expected, 1e-9)


def test_many_tiny_variances_give_a_finite_likelihood():
    table = areas(size=500).assign(y=lambda t: t["y"] / 100, se=lambda t: t["se"] / 100)
    expected = dense.fay_herriot(*arrays(table)).loglik
    assert fay_herriot(table).fit().loglik == pytest.approx(expected, abs=1e-7)


def test_many_coefficients():
    table = areas(size=200).assign(group=np.arange(200) % 25)
    fit = fay_herriot(table, "y ~ C(group) * x1").fit()
    dummies = np.eye(25)[table["group"]]
    X = np.hstack([dummies, dummies * table[["x1"]].to_numpy()])
    assert_holds(fit.estimates, dense.fay_herriot(table["y"], X, table["se"] ** 2)._asdict(), 1e-7)


def test_a_variance_of_zero_is_exact_and_flagged():
    table = areas().assign(se=lambda t: 5 * t["se"])
    with pytest.warns(jaxsae.JaxsaeWarning, match='method="hb"'):
        fit = fay_herriot(table).fit()
    assert fit.converged
    assert fit.variance_parameters.loc["sigma2_v", "estimate"] == 0
    assert fit.variance_parameters.loc["sigma2_v", "on_boundary"]
    assert_allclose(fit.estimates["estimate"], arrays(table)[1] @ fit.coefficients["estimate"])
    assert (fit.estimates["mse"] > 0).all()


@at_zero
@pytest.mark.parametrize("method", METHODS)
def test_a_perfect_regression(method):
    table = areas().assign(y=lambda t: 3 + t["x1"])
    fit = fay_herriot(table).fit(method)
    assert fit.converged
    assert_allclose(fit.estimates["estimate"], table["y"], atol=1e-12)


def intercept_only(y, variances, method="reml"):
    table = pd.DataFrame({"area": range(len(y)), "y": y, "se": np.sqrt(variances)})
    return fay_herriot(table, "y ~ 1").fit(method)


@at_zero
@pytest.mark.parametrize(
    ("y", "variances", "expected"),
    [
        (
            [2, 0.9, -1.1, 0.2, -10.5, 0, 0, -17],
            [2.79, 1.64, 0.25, 0.67, 31.49, 0.63, 0.16, 13.3],
            23,
        ),
        (
            [12.5, -3.6, 0.1, 7.2, 2.4, 0.1, 7.3, 0.2],
            [13.06, 8.1, 0.08, 32.32, 5.32, 0.36, 21.5, 0.43],
            0,
        ),
    ],
)
def test_the_higher_of_two_modes(y, variances, expected):
    found = intercept_only(y, variances).variance_parameters.loc["sigma2_v", "estimate"]
    assert found == pytest.approx(expected, rel=0.03)


@at_zero
@pytest.mark.filterwarnings("ignore:The tiny sampling errors")
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_global_maximum_when_variances_differ_widely(method):
    rng = np.random.default_rng(1)
    for _ in range(60):
        variances = np.exp(rng.normal(0, 2.5, 8))
        y = rng.standard_t(2, 8) * np.sqrt(variances)
        expected = dense.fay_herriot(y, np.ones((8, 1)), variances, method).loglik
        assert intercept_only(y, variances, method).loglik == pytest.approx(expected, abs=1e-6)


@at_zero
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tiny", [0.0, 1e-14])
@pytest.mark.parametrize("sigma2", [0.0, 2.0])
def test_an_area_without_sampling_error_keeps_its_estimate(method, tiny, sigma2):
    table = areas(3, sigma2=sigma2)
    table.loc[4, "se"] = tiny
    with pytest.warns(jaxsae.JaxsaeWarning, match=r"a004.*unsampled"):
        model = fay_herriot(table)
    fit = model.fit(method)
    assert fit.converged
    assert fit.estimates.loc[4, "estimate"] == pytest.approx(table.loc[4, "y"], abs=1e-9)
    assert 0 <= fit.estimates.loc[4, "mse"] < 1e-20
    assert np.isfinite(fit.estimates["mse"]).all()
    if sigma2:
        y, X, psi = arrays(table)
        expected = dense.fay_herriot(y, X, np.maximum(psi, 1e-4), method).sigma2_v
        assert_allclose(fit.variance_parameters["estimate"], expected, rtol=1e-3)


def test_excluded_rows_stay_in_the_output():
    table = areas()
    table.loc[5, "x1"] = np.nan
    found = fay_herriot(table, missing_covariates="exclude").fit().estimates
    assert found.loc[5, ["estimate", "mse"]].isna().all()
    assert_holds(found.drop(5), dense.fay_herriot(*arrays(table.drop(5)))._asdict(), 1e-7)


def test_intervals_follow_the_level():
    estimates = fay_herriot(areas()).fit(level=0.9).estimates
    assert_allclose(estimates["upper"] - estimates["estimate"], 1.6448536 * estimates["se"])
    assert_allclose(estimates["cv"], estimates["se"] / estimates["estimate"].abs())


@pytest.mark.parametrize("options", [{"method": "REM"}, {"information": "observed"}, {"level": 95}])
def test_a_bad_option_is_named(options):
    with pytest.raises(jaxsae.InputError, match=next(iter(options))):
        fay_herriot(areas()).fit(**options)


def test_a_second_fit_does_not_compile(compilations):
    fay_herriot(areas(0)).fit()
    compilations.clear()
    fay_herriot(areas(2)).fit()
    assert not compilations


def test_the_summary_is_text_and_escaped_html():
    table = areas().rename(columns={"x2": "<b>"})
    summary = fay_herriot(table, "y ~ x1 + `<b>`").fit().summary()
    assert "sigma2_v" in summary
    assert repr(summary) == str(summary)
    assert "&lt;b&gt;" in summary._repr_html_()
    assert "<b>" not in summary._repr_html_()

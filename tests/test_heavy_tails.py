"""t effects and modelled variances, against brute force and the normal model."""

import brute
import numpy as np
import pandas as pd
import pytest
from brute import Brute, assert_within, slopes, theta_of
from numpy.testing import assert_allclose
from scipy import stats

import jaxsae

pytestmark = pytest.mark.filterwarnings("ignore::jaxsae.JaxsaeWarning")
COLUMNS = ["estimate", "se", "lower", "upper"]
WIDE = np.sinh(np.linspace(-9, 9, 6001))


def table(outlier=0.0):
    rng = np.random.default_rng(3)
    rows = brute.counts().assign(n=rng.integers(2, 9, 30), se=rng.uniform(0.3, 1, 30))
    effects = rng.standard_t(4, 30) + outlier * (rows.index == 7)
    return rows.assign(y=0 * rows["y"] + rng.normal(rows["x"] + effects, rows["se"]))


def model(rows, formula="y ~ x", **options):
    return jaxsae.FayHerriot(formula, rows, area="area", se="se", **options)


def modelled(rows, **options):
    return model(rows, variances="modelled", **{"sample_size": "n", **options})


def with_t_errors(rows):
    y, se, n = (rows[[it]].to_numpy() for it in ("y", "se", "n"))
    return Brute(lambda eta: stats.t.logpdf(y, n - 1, eta, se), rows)


def test_t_effects_maximise_the_integral_and_name_the_outlier():
    rows = table(8)
    y, se = (rows[[it]].to_numpy() for it in ("y", "se"))
    oracle = Brute(lambda eta: stats.norm.logpdf(y, eta, se), rows, steps=WIDE)
    with pytest.warns(jaxsae.JaxsaeWarning, match="treat 1 row .area='a07'. as outlying"):
        fit = model(rows, distribution="t").fit("ml")
    theta = theta_of(fit)
    assert not fit.variance_parameters["on_boundary"].any()
    assert fit.loglik == pytest.approx(oracle.loglik(theta), abs=1e-4)
    assert_allclose(slopes(oracle.loglik, theta), 0, atol=1e-4)
    mean, variance = oracle.moments(theta)
    variance[[3, 11]] = theta[0] * theta[1] / (theta[1] - 2)
    assert_allclose(fit.estimates[["estimate", "g1"]].T, [mean, variance], rtol=1e-5, atol=1e-6)
    covariance = np.linalg.inv(-slopes(lambda it: slopes(oracle.loglik, it), theta))
    errors = np.append(fit.variance_parameters["se"], fit.coefficients["se"])
    assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert list(fit.outliers["area"]) == ["a07"]
    assert model(rows).fit().outliers.empty


def test_a_gross_outlier_keeps_its_estimate_and_moves_no_other():
    near, far = (model(table(it), distribution="t").fit("ml").estimates for it in (1e3, 1e5))
    assert far["estimate"][7] == pytest.approx(far["direct"][7], abs=1e-3)
    assert_within(far.drop(7), near.drop(7)[COLUMNS], 0.03)


def test_the_normal_model_notes_an_outlier_and_points_to_t_effects():
    (note,) = model(table(40)).fit().notes
    assert "1 row (area='a07')" in note
    assert 'distribution="t"' in note
    assert not model(table()).fit().notes
    assert "area='a07'" in modelled(table(40), variance_df=10).fit().notes[0]
    assert not modelled(table()).fit().notes


@pytest.mark.slow
def test_a_study_compares_with_the_variance_of_t_errors():
    true = modelled(table(), variance_df=6)
    found = jaxsae.simulate(true, parameters={"sigma2_v": 100}, replicates=128).areas
    assert_allclose(found["efficiency"] * found["mse"], 0 * table()["y"] + 1.5 * table()["se"] ** 2)


def test_modelled_variances_maximise_the_integral():
    fit, oracle = modelled(table()).fit("ml"), with_t_errors(table())
    theta = theta_of(fit)
    assert fit.loglik == pytest.approx(oracle.loglik(theta), abs=1e-5)
    assert_allclose(slopes(oracle.loglik, theta), 0, atol=1e-4)
    assert_allclose(fit.estimates[["estimate", "g1"]].T, oracle.moments(theta), atol=1e-5)


@pytest.mark.slow
def test_the_posterior_with_modelled_variances_is_that_of_brute_force():
    points = np.linspace(-15, 15, 1001)
    grids = np.arange(0.05, 3.5, 0.1), np.linspace(-2, 2, 45), np.linspace(-1, 3, 45)
    probabilities, theta = with_t_errors(table()).posterior(np.log, *grids, points)
    fit = modelled(table()).fit("hb")
    assert_within(fit.estimates, brute.summary(points, probabilities), 0.03)
    assert_allclose(theta_of(fit), theta, atol=0.01)


@pytest.mark.parametrize("method", ["reml", "ml", "hb"])
@pytest.mark.slow
def test_endless_degrees_of_freedom_give_the_normal_model(method):
    fit, normal = modelled(table(), variance_df=1e12).fit(method), model(table()).fit(method)
    assert_allclose(theta_of(fit), theta_of(normal), atol=1e-4)
    if method != "hb":  # where these are at the coefficients' posterior mean
        assert fit.loglik == pytest.approx(normal.loglik, abs=1e-4)
        assert fit.caic == pytest.approx(normal.caic, abs=1e-3)
    # A likelihood fit's g3 is at the area's own residual, where the normal model's is its mean.
    columns = COLUMNS if method == "hb" else ["estimate", "g1", "g2"]
    assert_allclose(fit.estimates[columns], normal.estimates[columns], atol=2e-3)
    assert fit.estimates["mse"].mean() == pytest.approx(normal.estimates["mse"].mean(), rel=0.01)


@pytest.mark.parametrize("options", [{"distribution": "t"}, {"variances": "modelled"}], ids=str)
def test_units_exact_rows_and_transforms(options):
    rows, options = table(8), options | ({"variance_df": 4} if "variances" in options else {})
    fit = model(rows, **options).fit()
    moved = model(rows.eval("y = 1e-8 * (y + 1e6)\nse = 1e-8 * se"), **options).fit().estimates
    assert_allclose(1e8 * moved["estimate"] - 1e6, fit.estimates["estimate"], atol=1e-4)
    assert_allclose(1e8 * moved["se"], fit.estimates["se"], rtol=1e-3)
    exact = model(rows.assign(se=rows["se"] * (rows.index != 5)), **options).fit().estimates
    assert_allclose(exact.loc[5, COLUMNS], [rows["y"][5], 0, *[rows["y"][5]] * 2], atol=2e-3)
    logged = model(rows.eval("y = exp(y / 9)\nse = se * y / 9"), transform="log", **options).fit()
    ends = 9 * np.log(logged.estimates[["lower", "upper"]])
    assert_allclose(ends, fit.estimates[["lower", "upper"]], atol=1e-4)


def test_the_higher_of_two_modes_is_found():
    y, variances = (
        [2, 0.9, -1.1, 0.2, -10.5, 0, 0, -17],
        [2.79, 1.64, 0.25, 0.67, 31.49, 0.63, 0.16, 13.3],
    )
    rows = pd.DataFrame({"area": range(8), "y": y, "se": np.sqrt(variances)})
    fit = modelled(rows, formula="y ~ 1", sample_size=None, variance_df=1e6).fit()
    expected = model(rows, "y ~ 1").fit().variance_parameters["estimate"]
    assert_allclose(fit.variance_parameters["estimate"], expected, rtol=1e-3)


@pytest.mark.slow
def test_nuts_agrees_with_quadrature():
    sampled, exact = (modelled(table(5)).fit(it) for it in ("nuts", "hb"))
    assert_within(sampled.estimates, exact.estimates[COLUMNS], 0.1)
    assert_within(sampled.coefficients, exact.coefficients, 0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distribution": "cauchy"}, "distribution must be one of"),
        ({"distribution": "t", "df": 2}, "above 2"),
        ({"df": 4}, 'goes with distribution="t"'),
        ({"variance_df": 4}, 'goes with variances="modelled"'),
        ({"variances": "modelled"}, "needs sample_size= or variance_df="),
        ({"variances": "modelled", "variance_df": 0.5}, "less than one degree"),
        ({"variances": "modelled", "variance_df": 4, "distribution": "t"}, "nothing says whether"),
        ({"distribution": "t", "region": "region"}, "must be independent"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jaxsae.InputError, match=message):
        model(table(), **options)

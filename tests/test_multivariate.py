"""The multivariate Fay-Herriot model, against R's metafor and the dense model."""

import numpy as np
import pandas as pd
import panels
import pytest
from dense import Dense
from panels import parameters, quietly
from synthetic import assert_holds, reference

import jaxsae

MODES = ["mail", "phone", "web"]
G = np.array([[3.0, 1.2, -0.8], [1.2, 2.0, 0.5], [-0.8, 0.5, 2.5]])
SURVEYS = panels.Panel(G, np.eye(3), mode=MODES)
OPTIONS = {"area": "area", "outcome": "mode", "se": "se"}


def unstructured(theta):
    return theta[np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])]


def entries(fit):
    variances, correlations = np.split(parameters(fit), 2)
    return np.append(variances, correlations * np.sqrt(variances[[0, 0, 1]] * variances[[1, 2, 2]]))


def surveys(rows):
    return quietly(jaxsae.MultivariateFayHerriot("y ~ C(mode) * x", rows, **OPTIONS).fit, "ml")


@pytest.fixture(scope="module")
def fit():
    return surveys(SURVEYS.rows)


@pytest.mark.parametrize("covariance", ["full", "diagonal", "scalar"])
def test_reference_case(shared, covariance):
    case, model = reference(shared, f"bivariate_cps_{covariance}_reml")
    fit = quietly(model.fit, **case["fit"])
    assert fit.converged
    assert_holds(fit.estimates, case, case["tolerance"])
    peer = np.sort(np.atleast_1d(case["peer_parameters"]["tau2"]))
    np.testing.assert_allclose(np.sort(parameters(fit)[: len(peer)]), peer, rtol=case["tolerance"])


def test_the_real_parallel_run_has_a_regular_mse_at_correlation_one(shared):
    case, model = reference(shared, "bivariate_cps_full_reml")
    with pytest.warns(jaxsae.JaxsaeWarning, match=r"correlation\[redesign, traditional\] = 1"):
        fit = model.fit()
    rows = pd.read_csv(shared / "data" / case["data"]).sort_values(["state", "mode"])
    y, se, x = (
        rows[name].to_numpy().reshape(-1, 2)
        for name in ("poverty", "poverty_se", "laus_unemployment")
    )
    X = np.concatenate([np.eye(2) * column[..., None] for column in (x**0, x)], axis=-1)
    dense = Dense(lambda theta: theta[np.array([[0, 2], [2, 1]])], y, X, se**2)
    first, second, _ = parameters(fit)
    expected = dense.mse(np.array([first, second, np.sqrt(first * second)]), "reml", "reml")
    np.testing.assert_allclose(fit.estimates["mse"][rows.index], expected["mse"].ravel(), rtol=1e-6)


def test_three_outcomes_by_ml_match_the_dense_model(fit):
    dense = SURVEYS.dense(unstructured, separate=True)
    assert list(fit.variance_parameters.index[2:5]) == [
        "sigma2_v[web]",
        "correlation[mail, phone]",
        "correlation[mail, web]",
    ]
    panels.assert_matches_dense(fit, dense, entries(fit))
    np.testing.assert_allclose(dense.score(entries(fit), "ml"), 0, atol=1e-5)


def test_perfectly_correlated_outcomes():
    rows, rng = SURVEYS.rows, np.random.default_rng(1)
    common = rows["area"].map(dict(zip(panels.AREAS, rng.normal(size=30), strict=True)))
    loading = rows["mode"].map({"mail": 2.0, "phone": 1.0, "web": -1.5})
    rows = rows.assign(y=10 + common * loading + rows["se"] * rng.normal(size=len(rows)) / 10)
    fit = surveys(rows)
    np.testing.assert_allclose(parameters(fit)[3:], [1, -1, -1], atol=1e-8)
    assert list(fit.variance_parameters["on_boundary"]) == [False] * 3 + [True] * 3
    panels.assert_matches_dense(fit, SURVEYS.dense(unstructured, rows, separate=True), entries(fit))


def test_without_effects_the_correlations_are_unidentified():
    fit = surveys(SURVEYS.rows.assign(y=SURVEYS.rows["y"] / 100))
    assert fit.converged
    np.testing.assert_array_equal(parameters(fit), 0)
    assert list(fit.variance_parameters["identified"]) == [True] * 3 + [False] * 3
    assert np.isfinite(fit.estimates[["estimate", "mse"]]).all(axis=None)


@pytest.mark.parametrize("units", [[1e-8] * 3, [1e8] * 3, [1e-3, 1, 1e4], [1e5, 1, 1e-3]])
def test_each_outcome_may_have_its_own_unit(fit, units):
    rows = SURVEYS.rows
    unit = rows["mode"].map(dict(zip(MODES, units, strict=True)))
    rescaled = surveys(rows.assign(y=rows["y"] * unit, se=rows["se"] * unit))
    panels.assert_same_fit(rescaled, fit, unit)
    np.testing.assert_allclose(parameters(rescaled)[3:], parameters(fit)[3:], atol=1e-5)


@pytest.mark.parametrize(
    ("contrast", "weights"),
    [({"web": 1, "phone": -1}, [0, -1, 1]), (pd.Series(1.0, MODES), [1, 1, 1])],
)
def test_contrast_between_surveys(fit, contrast, weights):
    dense = SURVEYS.dense(unstructured, separate=True)
    panels.assert_contrast_matches_dense(fit, dense, entries(fit), contrast, weights)


def test_bad_options():
    with pytest.raises(jaxsae.InputError, match="diagonal"):
        jaxsae.MultivariateFayHerriot("y ~ x", SURVEYS.rows, covariance="banded", **OPTIONS)
    with pytest.raises(jaxsae.InputError, match="two or more outcomes"):
        jaxsae.MultivariateFayHerriot("y ~ x", SURVEYS.rows.query("mode == 'web'"), **OPTIONS)

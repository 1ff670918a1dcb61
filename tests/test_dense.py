"""The oracle itself is checked: against R's sae and sae2, and against numerical derivatives."""

import json

import numpy as np
import pandas as pd
import pytest
from dense import Dense, fay_herriot
from formulaic import model_matrix
from numpy.testing import assert_allclose
from scipy import linalg, stats

from jaxsae import datasets


def scalar(theta):
    return theta.reshape(1, 1)


def dynamic(times):
    """Fay and Diallo's dynamic covariance at integer `times`, of (sigma2_u, sigma2_v, rho)."""

    def covariance(theta):
        sigma2_u, sigma2_v, rho = theta
        lag = times[:, None] - np.arange(times.max() + 1)
        carried = np.where(lag >= 0, rho ** np.maximum(lag, 0), 0)
        return carried * np.array([sigma2_v] + [sigma2_u] * times.max()) @ carried.T

    return covariance


def milk_arrays():
    milk = datasets.milk()
    X = np.asarray(model_matrix("C(major_area)", milk), dtype=float)
    return milk["direct_est"].to_numpy(copy=True), X, milk["std_error"].to_numpy() ** 2


def read_case(shared, name):
    return json.loads((shared / "reference" / f"{name}.json").read_text())


def dynamic_model(shared, case):
    rows = pd.read_csv(shared / "data" / case["data"]).query(case["query"])
    years = np.unique(rows["year"])
    assert (rows["year"].to_numpy().reshape(-1, len(years)) == years).all()
    y, X = (np.asarray(side, dtype=float) for side in model_matrix(case["formula"], rows))
    se = rows["poverty_se"].to_numpy().reshape(-1, len(years))
    (lag_one,) = case["arguments"].get("sampling_correlation", [0.0])
    correlation = np.eye(len(years)) + lag_one * (np.abs(years[:, None] - years) == 1)
    R = se[:, :, None] * correlation * se[:, None, :]
    return Dense(dynamic(years - years[0]), y.reshape(se.shape), X.reshape(*se.shape, -1), R)


@pytest.fixture(scope="module")
def panel():
    """Synthetic, with correlated errors, a missing cell and an unsampled area."""
    rng = np.random.default_rng(0)
    X = np.dstack([np.ones((12, 3)), rng.normal(size=(12, 3))])
    y = 2 * rng.normal(size=(12, 1)) + rng.normal(size=(12, 3))
    y[0, 1] = y[1] = np.nan
    R = rng.uniform(0.3, 1.0, size=(12, 1, 1)) * linalg.toeplitz([1.0, 0.3, 0.0])
    return Dense(dynamic(np.arange(3)), y, X, R), np.array([0.5, 2.0, 0.8])


def gradient(function, theta, step=1e-5):
    steps = step * np.eye(len(theta))
    return np.array([(function(theta + h) - function(theta - h)) / (2 * step) for h in steps])


@pytest.mark.parametrize("method", ["reml", "ml", "moment"])
def test_closed_forms_match_sae(shared, method):
    case = read_case(shared, f"fh_milk_{method}")
    fit = fay_herriot(*milk_arrays(), method)
    assert_allclose(fit.sigma2_v, case["variance_parameters"]["sigma2_v"], rtol=1e-8)
    assert_allclose(fit.estimate, case["estimate"], rtol=1e-8)
    assert_allclose(fit.mse, case["mse"], rtol=1e-8)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_dense_matches_closed_forms_with_an_unsampled_area(method):
    y, X, psi = milk_arrays()
    y[3] = psi[3] = np.nan
    fit = fay_herriot(y, X, psi, method)
    model, theta = Dense(scalar, y[:, None], X[:, None], psi[:, None]), [fit.sigma2_v]
    found, loglik = model.maximise(method, [(0, None)], [[0.001], [1.0]])
    assert_allclose(found, theta, rtol=1e-6)
    assert_allclose(loglik, fit.loglik, rtol=1e-12)
    assert_allclose(model.predict(theta)[:, 0], fit.estimate, rtol=1e-12)
    for name, value in model.mse(theta, method, "ml").items():
        assert_allclose(value[:, 0], getattr(fit, name), rtol=1e-10)


def test_closed_forms_find_the_higher_of_two_modes():
    intercept = np.ones((8, 1))
    y = [2, 0.9, -1.1, 0.2, -10.5, 0, 0, -17]
    psi = [2.79, 1.64, 0.25, 0.67, 31.49, 0.63, 0.16, 13.3]
    assert fay_herriot(y, intercept, psi).sigma2_v == pytest.approx(23, abs=1)
    y = [12.5, -3.6, 0.1, 7.2, 2.4, 0.1, 7.3, 0.2]
    psi = [13.06, 8.1, 0.08, 32.32, 5.32, 0.36, 21.5, 0.43]
    assert fay_herriot(y, intercept, psi).sigma2_v == 0


@pytest.mark.parametrize("name", ["reml", "ml", "gap", "correlated"])
def test_dense_matches_sae2_at_its_estimates(shared, name):
    case = read_case(shared, f"dynamic_cps_{name}")
    model, method = dynamic_model(shared, case), case["fit"]["method"]
    theta = [case["variance_parameters"][key] for key in ("sigma2_u", "sigma2_v", "rho")]
    score = model.score(theta, method)
    standard_errors_from_maximum = np.sqrt(
        score @ np.linalg.solve(model.information(theta, method), score)
    )
    assert standard_errors_from_maximum < case["tolerance"]
    assert_allclose(model.predict(theta).ravel(), case["estimate"], rtol=1e-6)
    if method == "ml":
        assert_allclose(model.loglik(theta, method), case["loglik"], rtol=1e-9)
    else:
        assert_allclose(model.mse(theta, method, "reml")["mse"].ravel(), case["mse"], rtol=1e-6)


def test_loglik_is_the_normal_density(panel):
    model, theta = panel
    mean = model.X @ model.coefficients(theta)[0]
    density = stats.multivariate_normal(mean, model._V(theta)).logpdf(model.y)
    assert_allclose(model.loglik(theta, "ml"), density, rtol=1e-12)


def test_reml_is_the_density_of_error_contrasts(panel):
    model, theta = panel
    K = linalg.null_space(model.X.T)
    density = stats.multivariate_normal(cov=K.T @ model._V(theta) @ K).logpdf(K.T @ model.y)
    jacobian = np.linalg.slogdet(model.X.T @ model.X)[1] / 2
    assert_allclose(model.loglik(theta, "reml"), density - jacobian, rtol=1e-12)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_score_is_the_gradient_of_loglik(panel, method):
    model, theta = panel
    expected = gradient(lambda point: model.loglik(point, method), theta)
    assert_allclose(model.score(theta, method), expected, rtol=1e-6)


def test_ml_correction_of_a_contrast_is_bias_times_gradient_of_g1(panel):
    model, theta = panel
    weights = [[1.0, 0.0, -1.0], [0.2, 0.3, 0.5]]
    slope = gradient(lambda point: model.mse(point, "reml", "ml", weights)["g1"], theta)
    reml, ml = (model.mse(theta, method, "ml", weights)["mse"] for method in ("reml", "ml"))
    assert ml.shape == (12, 2)
    assert_allclose(reml - ml, np.tensordot(model.bias(theta), slope, 1), rtol=1e-6)


def test_maximise_stops_on_a_bound(panel):
    model, _ = panel
    bounds = [(0, None), (0, None), (0.0, 0.25)]
    theta, _ = model.maximise("reml", bounds, [[1.0, 1.0, 0.1], [0.1, 5.0, 0.2]])
    score = model.score(theta, "reml")
    assert theta[2] == 0.25
    assert score[2] > 0
    assert_allclose(score[:2], 0, atol=1e-6)

"""Ybarra-Lohr in replicates, against plain NumPy loops that measure the covariate anew."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import FORMULA, areas, arrays, fay_herriot

import jaxsae

NOISE = 0.4


def model(table):
    return jaxsae.YbarraLohr(FORMULA, table, area="area", se="se", covariate_se={"x1": "x1_se"})


def plain_fit(y, X, psi, used):
    """The paper's iteration, on the areas that are used."""
    C, weights = np.diag([0, NOISE**2, 0]), used / (psi + 1)
    for _ in range(25):
        b = np.linalg.solve(X.T * weights @ X - weights.sum() * C, X.T @ (weights * y))
        excess = used @ ((y - X @ b) ** 2 - psi - b @ C @ b)
        prior = max(excess / (used.sum() - 3), 0) + b @ C @ b
        weights = used / (prior + psi)
    gamma = prior / (prior + psi)
    return gamma * y + (1 - gamma) * (X @ b), gamma * psi


@pytest.fixture(scope="module")
def fit():
    return model(areas(sigma2=2).assign(x1_se=NOISE)).fit()


def test_the_bootstrap_redraws_the_covariates_errors(fit):
    _, X, psi = arrays(areas())
    mean, sigma2 = X @ fit.coefficients["estimate"], fit.variance_parameters["estimate"].item()
    rng, losses = np.random.default_rng(0), []
    for v, e, noise in rng.normal(size=(2500, 3, 30)):
        truth, noisy = mean + np.sqrt(sigma2) * v, X + np.outer(noise, [0, NOISE, 0])
        estimate, _ = plain_fit(truth + np.sqrt(psi) * e, noisy, psi, np.ones(30))
        losses.append(np.mean((estimate - truth) ** 2))
    expected = pytest.approx(np.mean(losses), abs=3.5 * np.std(losses) / 50)
    assert jaxsae.bootstrap(fit, replicates=2048).estimates["mse"].mean() == expected


def test_a_fay_herriot_model_in_a_study_gets_the_noisy_covariates(fit):
    """Its variance takes up what the noisy covariate cannot explain."""
    study = jaxsae.simulate(fit, fitted=fay_herriot(areas()), replicates=2048)
    spread, slope = areas()["x1"].var(), fit.coefficients["estimate"]["x1"]
    unexplained = slope**2 * spread * NOISE**2 / (spread + NOISE**2)
    row = study.parameters.iloc[0]
    assert row["bias"] == pytest.approx(unexplained, abs=4 * row["mc_se"])


def test_a_total_has_the_jackknifes_mse(fit):
    y, X, psi = arrays(areas(sigma2=2))
    weights = np.arange(1.0, 31)
    estimate, g1 = plain_fit(y, X, psi, np.ones(30))
    others, g1s = np.transpose([plain_fit(y, X, psi, used) for used in 1 - np.eye(30)], (1, 0, 2))
    mse = (
        g1 @ weights**2
        + 29 / 30 * (((others - estimate) @ weights) ** 2 - (g1s - g1) @ weights**2).sum()
    )
    found = jaxsae.aggregate(fit, weights=weights)
    assert_allclose(found[["estimate", "mse"]].iloc[0], [estimate @ weights, mse], rtol=1e-6)


def test_a_selection_scores_each_candidate_as_its_fit_does():
    table = areas(sigma2=2).assign(x1_se=NOISE)
    options = {
        "area": "area",
        "se": "se",
        "covariate_se": {"x1": "x1_se"},
        "model": jaxsae.YbarraLohr,
    }
    found = jaxsae.select("y ~ 1", table, candidates=["x2", "x1"], criterion="crv_fixed", **options)
    assert found.selected == ["x1", "x2"]
    assert found.path["value"].iloc[-1] == pytest.approx(model(table).fit().crv(exact=False))
    for refused, message in [({"criterion": "aic"}, "likelihood"), ({"components": 1}, "hide")]:
        with pytest.raises(jaxsae.InputError, match=message):
            jaxsae.select("y ~ 1", table, candidates=["x1"], **options, **refused)

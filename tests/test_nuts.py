"""NUTS and its priors, against mcmcsae, quadrature and independent densities."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from synthetic import areas, assert_holds, fay_herriot, reference

import jaxsae
from jaxsae._inference.priors import constrain, make_prior
from jaxsae.core import AreaData
from jaxsae.core._effects import structures
from jaxsae.core._engines.gaussian import prepare

few_divergences = pytest.mark.filterwarnings(r"ignore:\d\d? of .* transitions diverged")


@few_divergences
@pytest.mark.parametrize("covariance", ["full", "diagonal", "scalar"])
@pytest.mark.slow
def test_reference_case(shared, covariance):
    case, model = reference(shared, f"bivariate_cps_{covariance}_nuts")
    fit = model.fit(**case["fit"])
    weights = dict(zip(case["difference"]["of"], [1, -1], strict=True))
    assert fit.converged
    assert_holds(fit.estimates, case, case["tolerance"])
    assert_holds(fit.contrast(weights), case["difference"], case["tolerance"])
    assert fit.waic == pytest.approx(case["waic"], abs=1.5)
    differences = -np.diff(fit.draws["estimates"].reshape(-1, 51, 2))[..., 0]
    below = (differences < fit.contrast(weights)["lower"].to_numpy()).mean(0)
    assert_allclose(below, 0.025, atol=0.006)
    assert list(fit.predictive_checks().index) == ["redesign", "traditional"]
    # The two surveys' effects move together, so independent ones overstate the differences' spread.
    assert (fit.predictive_checks(weights).loc["contrast", "T5"] > 0.99) == (covariance != "full")


@pytest.mark.smoke
@few_divergences
def test_agrees_with_quadrature_and_compiles_once(compilations):
    table = areas()
    table.loc[0, "y"] = np.nan
    exact, sampled = (fay_herriot(table).fit(method) for method in ("hb", "nuts"))
    assert_holds(sampled.estimates, exact.estimates, 0.05)
    assert_allclose(sampled.coefficients, exact.coefficients, atol=0.03)
    compilations.clear()
    again = fay_herriot(table).fit("nuts")
    fay_herriot(areas(2)).fit("nuts", seed=1)
    assert not compilations
    pd.testing.assert_frame_equal(again.estimates, sampled.estimates)


def test_poor_chains_warn():
    with pytest.warns(jaxsae.JaxsaeWarning) as caught:
        fit = fay_herriot(areas()).fit("nuts", target_accept=0.02, draws=40)
    messages = " ".join(str(warning.message) for warning in caught)
    assert all(part in messages for part in ["R-hat", "effective sample size", "diverged"])
    assert not fit.converged


def exchangeable(parameters, times):
    share = parameters["share"]
    return parameters["sigma2"] * (share + (1 - share) * jnp.eye(len(times)))


@few_divergences
@pytest.mark.slow
def test_a_researchers_model_with_a_prior_matches_a_grid():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(20, 1)) + rng.normal(0, 1.2, (20, 3))
    table = pd.DataFrame({"area": np.repeat(range(20), 3), "t": [0, 1, 2] * 20, "y": y.ravel()})
    kinds = {"sigma2": jaxsae.Variance(), "share": jaxsae.Interval(0, 1)}
    effects = jaxsae.Effects(exchangeable, kinds)
    model = jaxsae.AreaModel(
        "y ~ 1", table.assign(se=0.7), area="area", time="t", se="se", effects=effects
    )
    fit = model.fit("nuts", prior_scale=1.0, priors={"share": dist.Normal(0.8, 0.2)})

    # The balanced one-way layout, whose restricted likelihood has two sums of squares.
    sd, share = np.meshgrid(np.linspace(0.01, 4, 400), np.linspace(0.001, 0.999, 400))
    within = sd**2 * (1 - share) + 0.49
    between = within + 3 * sd**2 * share
    deviance = 40 * np.log(within) + 60 * y.var(1).mean() / within
    deviance += 19 * np.log(between) + 60 * y.mean(1).var() / between
    density = np.exp(-deviance / 2) * stats.halfcauchy.pdf(sd) * stats.norm.pdf(share, 0.8, 0.2)
    expected = [np.average(values, weights=density) for values in (sd**2, share)]
    found = fit.variance_parameters
    assert (
        np.abs(found["estimate"] - expected) < 4 * found["se"] / np.sqrt(found["ess_bulk"])
    ).all()


def entry_densities(priors, scale, points):
    """Three-outcome covariance matrices, and their log prior density over their entries."""
    effects = structures.multivariate("full", 3)
    y = np.random.default_rng(0).normal(size=(8, 3))

    @jax.jit
    def evaluate(xs):
        problem = prepare(effects, AreaData(y, np.ones((8, 3, 1)), np.ones((8, 3))))
        at = partial(constrain, prior, problem)
        thetas, log_densities = jax.vmap(at)(xs)
        matrices = jax.vmap(effects.parameters["sigma2_v"].value)(thetas)
        return matrices, log_densities, jax.vmap(jax.jacfwd(lambda x: at(x)[0]))(xs)

    prior = make_prior(effects, scale, priors, flat=False)
    matrices, log_densities, jacobians = map(np.asarray, evaluate(points))
    return matrices, log_densities - np.linalg.slogdet(jacobians)[1]


def test_a_matrix_prior_has_the_right_jacobian(x64):
    points = np.random.default_rng(1).normal(size=(5, 6))
    matrices, found = entry_densities({"sigma2_v": dist.Wishart(5.0, np.eye(3))}, None, points)
    assert np.ptp(found - [stats.wishart(5, np.eye(3)).logpdf(G) for G in matrices]) < 1e-9


def test_the_default_matrix_prior_is_the_printed_one_with_xi_integrated_out(x64):
    matrices, found = entry_densities(None, 2.0, np.random.default_rng(1).normal(size=(5, 6)) / 2)
    log_xi = np.linspace(-12, 4, 60)
    xi = np.exp(np.stack(np.meshgrid(log_xi, log_xi, log_xi), -1).reshape(-1, 3))

    def density(G):
        """S = G / xi xi' is inverse Wishart on 4 degrees of freedom, and xi is N(0, 2^2)."""
        log_s = -4 * (np.linalg.slogdet(G)[1] - 2 * np.log(xi).sum(1))
        log_s -= xi**2 @ np.diag(np.linalg.inv(G)) / 2
        return np.exp(log_s - 3 * np.log(xi).sum(1) - (xi**2).sum(1) / 8).sum()

    assert np.ptp(found - np.log([density(G) for G in matrices])) < 1e-3

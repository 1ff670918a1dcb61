"""A researcher's own covariance function, and the optimiser's fallback."""

import jax
import jax.numpy as jnp
import numpy as np
import panels
import pytest
from panels import FORMULA, OPTIONS, RHO, SERIES, parameters, quietly

import jaxsae

VARIANCES = {"sigma2_u": jaxsae.Variance(), "sigma2_v": jaxsae.Variance()}
# Signs that alternate over time leave nothing for a constant area effect to explain.
ALTERNATING = SERIES.rows.assign(
    y=lambda rows: 10 + (rows["y"] - 10 - 2 * rows["x"]) * (-1) ** rows["year"]
)


def stationary(times):
    return RHO ** jnp.abs(times[:, None] - times[None]) / (1 - RHO**2)


def rao_yu_by_roots(parameters, times):
    return parameters["sigma2_u"] * stationary(times) + jnp.sqrt(parameters["sigma2_v"]) ** 2


def rao_yu_without_curvature(parameters, times):
    """The added term and its slope are zero everywhere, but its second derivative is not finite."""
    sigma2_u = parameters["sigma2_u"]
    kink = jnp.abs(sigma2_u - jax.lax.stop_gradient(sigma2_u)) ** 1.5
    return (sigma2_u + kink) * stationary(times) + parameters["sigma2_v"]


def area_model(covariance, rows=SERIES.rows):
    effects = jaxsae.Effects(covariance, VARIANCES)
    return jaxsae.AreaModel(FORMULA, rows, effects=effects, **OPTIONS)


def test_own_covariance_equals_the_named_model():
    fit, named = area_model(rao_yu_by_roots).fit(), panels.rao_yu_fit()
    panels.assert_same_fit(fit, named)
    assert fit.loglik == pytest.approx(named.loglik, abs=1e-7)
    np.testing.assert_allclose(parameters(fit), parameters(named)[:2], rtol=1e-5)


@pytest.mark.parametrize("covariance", [rao_yu_by_roots, rao_yu_without_curvature])
@pytest.mark.slow
def test_a_variance_at_zero_is_reached_and_flagged(covariance):
    fit = quietly(area_model(covariance, ALTERNATING).fit)
    named = quietly(jaxsae.RaoYu(FORMULA, ALTERNATING, rho=RHO, **OPTIONS).fit)
    assert parameters(named)[1] == 0
    panels.assert_same_fit(fit, named)
    assert list(fit.variance_parameters["on_boundary"]) == [False, True]


def test_lbfgs_takes_over_where_newton_fails():
    with pytest.warns(jaxsae.JaxsaeWarning, match="L-BFGS"):
        fit = area_model(rao_yu_without_curvature).fit()
    assert len(fit.notes) == 1
    panels.assert_same_fit(fit, panels.rao_yu_fit())


@pytest.mark.slow
def test_bootstrap_retries_failed_replicates():
    rescued = quietly(area_model(rao_yu_without_curvature).fit)
    boot = jaxsae.bootstrap(rescued, replicates=40, chunk_size=16)
    expected = jaxsae.bootstrap(panels.rao_yu_fit(), replicates=40)
    assert boot.failures == 0
    np.testing.assert_allclose(boot.estimates["mse"], expected.estimates["mse"], rtol=1e-4)
    np.testing.assert_allclose(boot.estimates["mc_se"], expected.estimates["mc_se"], rtol=1e-2)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (lambda p, t: p["sigma2_u"] * jnp.ones(len(t)), r"5 by 5 matrix.*\(5,\)"),
        (lambda p, t: p["sigma2_u"] * jnp.tri(len(t)), "sigma2_u = .*not symmetric"),
        (
            lambda p, t: p["sigma2_u"] * (1 - jnp.abs(t[:, None] - t[None])),
            "not positive semi-definite",
        ),
        (lambda p, t: p["sigma2_u"] / jnp.abs(t[:, None] - t[None]), "not finite"),
        (lambda p, t: np.exp(p["sigma2_u"]) * np.eye(len(t)), "must use jax.numpy"),
        (lambda p, t: p["length"] * jnp.eye(len(t)), "KeyError.*sigma2_u"),
    ],
)
def test_a_function_that_is_no_covariance_is_refused(covariance, message):
    with pytest.raises(jaxsae.InputError, match=message):
        area_model(covariance)


def test_bad_effects():
    with pytest.raises(jaxsae.InputError, match="effects must be"):
        jaxsae.AreaModel(FORMULA, SERIES.rows, effects=rao_yu_by_roots, **OPTIONS)
    with pytest.raises(jaxsae.InputError, match="the lower first"):
        jaxsae.Interval(1, 0)
    with pytest.raises(jaxsae.InputError, match="not fixed"):
        jaxsae.Effects(rao_yu_by_roots, {"length": jaxsae.Interval(1, 1)})

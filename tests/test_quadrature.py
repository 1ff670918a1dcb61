"""Hierarchical Bayes by quadrature, against adaptive quadrature and hbsae."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from posterior import Posterior
from scipy import interpolate, stats
from synthetic import areas, arrays, assert_holds, fay_herriot, reference

import jaxsae
from jaxsae._results.quadrature_fit import _spline


def stacked(fit, column):
    return np.append(fit.estimates[column], fit.coefficients[column])


def assert_is_posterior(fit, posterior):
    mean, variance = posterior.moments()
    assert fit.converged
    assert np.max(np.abs(stacked(fit, "estimate") - mean) / np.sqrt(variance)) < 1e-6
    assert_allclose(stacked(fit, "se") ** 2, variance, rtol=1e-6)
    assert_allclose(fit.variance_parameters["estimate"], posterior.expect(lambda s, *_: s), 1e-6)


@pytest.mark.parametrize("name", ["fh_milk_hb", "fh_saipe_hb"])
def test_reference_case(shared, name):
    case, model = reference(shared, name)
    fit = model.fit(**case["fit"])
    assert_holds(fit.estimates, case, case["tolerance"])
    assert_allclose(
        fit.variance_parameters["estimate"], case["variance_parameters"]["sigma2_v"], 1e-3
    )


@pytest.mark.parametrize(("size", "sigma2"), [(9, 0.0), (9, 100.0), (30, 0.0), (30, 1.0)])
def test_moments_and_intervals_match_adaptive_quadrature(size, sigma2):
    table = areas(1, size, sigma2)
    table.loc[0, "y"] = np.nan
    fit, posterior = fay_herriot(table).fit("hb", level=0.9), Posterior(*arrays(table))
    assert_is_posterior(fit, posterior)
    for end, probability in [("lower", 0.05), ("upper", 0.95)]:
        assert_allclose(posterior.cdf(stacked(fit, end)), probability, atol=1e-6)
        below = posterior.expect(lambda *_: 1.0, upper=fit.variance_parameters[end].item())
        assert below == pytest.approx(probability, abs=1e-5)


@pytest.mark.slow
def test_a_narrow_peak():
    table = areas(size=100_000)
    assert_is_posterior(fay_herriot(table).fit("hb"), Posterior(*arrays(table)))


@pytest.mark.parametrize(
    ("options", "log_prior", "upper"),
    [
        (
            {"prior_scale": 0.5},
            lambda s: stats.halfcauchy.logpdf(s**0.5, 0, 0.5) - np.log(s) / 2,
            70,
        ),
        ({"priors": {"sigma2_v": dist.InverseGamma(2.0, 1.0)}}, stats.invgamma(2).logpdf, 70),
        ({"priors": {"sigma2_v": dist.Uniform(0.0, 1.0)}}, lambda _: 0.0, 0),
    ],
)
def test_other_priors(options, log_prior, upper):
    posterior = Posterior(*arrays(areas()), log_prior, upper)
    assert_is_posterior(fay_herriot(areas()).fit("hb", **options), posterior)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_do_not_matter(scale):
    table = areas()
    found = fay_herriot(table.assign(y=scale * table["y"], se=scale * table["se"])).fit("hb")
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(
        found.estimates[columns] / scale, fay_herriot(table).fit("hb").estimates[columns]
    )


def test_an_exact_area_keeps_its_estimate():
    table = areas()
    table.loc[4, "se"] = 0
    with pytest.warns(jaxsae.JaxsaeWarning, match="a004"):
        fit = fay_herriot(table).fit("hb")
    assert_allclose(fit.estimates.loc[4, ["estimate", "lower", "upper"]], table.loc[4, "y"])
    assert fit.estimates.loc[4, "mse"] < 1e-20
    assert np.isfinite(fit.waic)


def with_sampled(count):
    table = areas(size=9)
    table.loc[count:, "y"] = np.nan
    return fay_herriot(table)


@pytest.mark.parametrize("method", ["hb", "nuts"])
def test_an_improper_posterior_is_refused(method):
    with pytest.raises(jaxsae.InputError, match=r"improper.*more than 5"):
        with_sampled(5).fit(method)


def test_moments_that_do_not_exist_are_infinite():
    with pytest.warns(jaxsae.JaxsaeWarning, match="no posterior mean"):
        fit = with_sampled(7).fit("hb")
    with pytest.raises(jaxsae.InputError, match="no posterior mean"):
        with_sampled(7).fit("nuts")
    assert list(np.isinf(fit.estimates["mse"])) == [False] * 7 + [True] * 2
    assert np.isinf(fit.variance_parameters["estimate"].item())
    assert np.isfinite(fit.estimates[["estimate", "lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize(
    "options",
    [{"prior_scale": 0}, {"priors": {"rho": dist.Normal()}}, {"priors": {"sigma2_v": 1.0}}],
)
def test_a_bad_prior_is_refused(options):
    with pytest.raises(jaxsae.InputError, match="prior"):
        fay_herriot(areas()).fit("hb", **options)


def test_the_bootstrap_repeats_the_quadrature():
    table = areas()
    fit = fay_herriot(table).fit("hb")
    sigma2, psi = fit.variance_parameters["estimate"].item(), table["se"] ** 2
    excess = []
    for index in range(20):
        with jax.enable_x64(True):
            normal = jax.random.normal(jax.random.fold_in(jax.random.key(0), index), (30,))
        y = np.asarray(normal) * np.sqrt(sigma2 + psi)
        refit = fay_herriot(table.assign(y=y)).fit("hb").estimates["estimate"]
        excess.append((refit - sigma2 / (sigma2 + psi) * y) ** 2)
    found = jaxsae.bootstrap(fit, replicates=20).estimates["mse"]
    assert_allclose(found, sigma2 * psi / (sigma2 + psi) + np.mean(excess, 0), rtol=1e-4)


def test_draws_follow_the_tables_in_row_order():
    fit = fay_herriot(areas().sample(frac=1, random_state=0)).fit("hb")
    for name, draws in fit.draws.items():
        table = getattr(fit, name)
        assert np.max(np.abs(draws.mean((0, 1)) - table["estimate"]) / table["se"]) < 0.06
        assert_allclose(draws.std((0, 1)), table["se"], rtol=0.06)


@pytest.mark.smoke
@pytest.mark.filterwarnings("ignore:PSIS-LOO is unreliable")
def test_criteria_match_their_definitions():
    table = areas(sigma2=0.1).sample(frac=1, random_state=0)
    fit = fay_herriot(table).fit("hb")
    y, X, psi = arrays(table)
    densities = stats.norm.logpdf(y, fit.draws["estimates"], np.sqrt(psi))
    assert_allclose(fit.to_arviz()["log_likelihood"]["direct"], densities, rtol=1e-8)
    densities = densities.reshape(-1, 30)
    shares = -2 * (np.log(np.exp(densities).mean(0)) - densities.var(0, ddof=1))
    assert_allclose(
        [fit.waic, fit.waic.se, fit.waic.effective_parameters],
        [shares.sum(), np.sqrt(30) * shares.std(ddof=1), densities.var(0, ddof=1).sum()],
    )
    at_mean = stats.norm.logpdf(y, fit.draws["estimates"].mean((0, 1)), np.sqrt(psi)).sum()
    assert fit.dic == pytest.approx(-4 * densities.sum(1).mean() + 2 * at_mean)
    for i in np.argsort(fit.loo.pointwise["pareto_k"].to_numpy())[:2]:
        exact = Posterior(np.where(np.arange(30) == i, np.nan, y), X, psi).expect(
            lambda _, m, v, i=i: stats.norm.pdf(y[i], m[i], np.sqrt(v[i] + psi[i]))
        )
        assert fit.loo.pointwise["deviance"].iloc[i] == pytest.approx(-2 * np.log(exact), abs=0.05)


def test_unreliable_importance_sampling_warns():
    with pytest.warns(jaxsae.JaxsaeWarning, match="Pareto k"):
        assert fay_herriot(areas(sigma2=100.0)).fit("hb").loo > 0


def test_predictive_checks_pass_a_true_model_and_catch_an_outlier():
    table = areas()
    checks = fay_herriot(table).fit("hb").predictive_checks()
    assert list(checks.columns) == [f"T{i}" for i in range(1, 7)]
    assert checks.loc["y"].between(0.05, 0.95).all()
    table.loc[7, "y"] += 30
    tight = {"sigma2_v": dist.Uniform(0.0, 1.0)}
    checks = fay_herriot(table).fit("hb", priors=tight).predictive_checks().loc["y"]
    assert (checks[["T1", "T2", "T6"]] < 0.01).all()


@pytest.mark.filterwarnings("ignore:PSIS-LOO is unreliable")
def test_loo_needs_enough_draws():
    model = fay_herriot(areas())
    with pytest.raises(jaxsae.InputError, match="at least 25 draws"):
        _ = model.fit("hb", chains=1, draws=24).loo
    assert np.isfinite(model.fit("hb", chains=1, draws=25).loo)


def test_the_spline_is_scipys():
    x = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 20))
    at = np.linspace(x[0], x[-1], 200)
    expected = interpolate.CubicSpline(x, np.sin(x))(at)
    np.testing.assert_allclose(_spline(x, np.sin(x), at), expected, atol=1e-12)

"""Studies against known truths, and their figures against the replicates that they keep."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import quietly
from posterior import Posterior
from scipy import optimize, stats
from synthetic import areas, arrays, fay_herriot

import jaxsae
from jaxsae._analyses.simulation.scenarios import SAMPLERS, sampler_for

TABLE = areas()
_, X, PSI = arrays(TABLE)
MODEL = fay_herriot(TABLE)
N, BETA = 2000, [1.0, 2.0, 3.0]
Z = stats.norm.ppf(0.975)
CHEAP = {"methods": "prasad_rao", "mse": "naive", "replicates": N, "keep": True}


def known_mse(sigma2):
    """g1 + g2, and g3 for REML."""
    w = 1 / (sigma2 + PSI)
    B, Q = PSI * w, np.linalg.inv(X.T * w @ X)
    return sigma2 * B + B**2 * (X @ Q * X).sum(1), B**2 * w * 2 / np.sum(w**2)


@pytest.fixture(scope="module")
def study():
    return jaxsae.simulate(
        MODEL,
        parameters={"sigma2_v": [0.0, 0.5, 4.0]},
        methods=["reml", "adjusted_reml"],
        mse=["naive", "analytic"],
        replicates=N,
        keep=True,
    )


def rows(table, sigma2=0.5, method="reml", **labels):
    wanted = pd.Series(labels | {"sigma2_v": sigma2, "method": method})
    return table[(table[wanted.index] == wanted).all(axis=1)]


def assert_figure(table, name, statistic, *values, error=None):
    """The figure is `statistic` of the means, and its error that of a jackknife over replicates."""
    assert_allclose(table[name], statistic(*(it.mean(0) for it in values)), rtol=1e-7, atol=1e-12)
    deleted = statistic(*((it.sum(0) - it) / (len(it) - 1) for it in values))
    jackknife = np.sqrt((len(deleted) - 1) * deleted.var(0))
    tolerance = 1e-7 if statistic is same else 0.02
    assert_allclose(table[error or f"{name}_mc_se"], jackknife, rtol=tolerance, err_msg=name)


def same(mean):
    return mean


def test_parameter_figures_follow_from_the_replicates(study):
    table, values = rows(study.parameters), study.kept[1]["reml"]["sigma2_v"]
    assert_figure(table, "mean", same, values, error="mc_se")
    assert_figure(table, "bias", same, values - 0.5, error="mc_se")
    assert_figure(table, "relative_bias", same, values / 0.5 - 1)
    assert_figure(table, "rmse", np.sqrt, (values - 0.5) ** 2)
    assert_figure(table, "on_boundary", same, 1.0 * (values == 0))


def test_area_figures_follow_from_the_replicates(study):
    table, kept = rows(study.areas), study.kept[1]["reml"]
    error = kept["estimate"] - kept["truth"]
    assert_figure(table, "bias", same, error)
    assert_figure(table, "mse", same, error**2)
    assert_figure(table, "efficiency", lambda loss: PSI / loss, error**2)


@pytest.mark.parametrize("name", ["naive", "analytic"])
def test_estimator_figures_follow_from_the_replicates(study, name):
    table, kept = rows(study.mse, estimator=name), study.kept[1]["reml"]
    guess, loss = kept[f"mse_{name}"], (kept["estimate"] - kept["truth"]) ** 2

    def relative_rmse(guess, square, loss):
        return np.sqrt(square - 2 * guess * loss + loss**2) / loss

    assert_figure(table, "mean", same, guess)
    assert_figure(table, "relative_bias", lambda guess, loss: guess / loss - 1, guess, loss)
    assert_figure(table, "relative_rmse", relative_rmse, guess, guess**2, loss)
    table = rows(study.intervals, interval=f"normal_{name}")
    assert_figure(table, "coverage", same, 1.0 * (loss <= Z**2 * guess))
    assert_figure(table, "length", same, 2 * Z * np.sqrt(guess))


def test_overall_figures_follow_from_the_replicates(study):
    kept, unit = study.kept[1]["reml"], known_mse(0.5)[0]
    guess, loss = kept["mse_analytic"] / unit, (kept["estimate"] - kept["truth"]) ** 2 / unit
    for estimator, figure, statistic, values in [
        ("", "relative_mse", same, [loss]),
        ("analytic", "relative_bias", lambda guess, loss: guess / loss - 1, [guess, loss]),
        ("normal_analytic", "coverage", same, [loss <= Z**2 * guess]),
        ("normal_analytic", "relative_length", same, [2 * Z * np.sqrt(guess)]),
    ]:
        table = rows(study.overall, estimator=estimator, figure=figure)
        assert_figure(table, "value", statistic, *(it.mean(1) for it in values), error="mc_se")


def test_known_truths_are_recovered(study):
    table = rows(study.areas, 4.0)
    assert (np.abs(table["mse"] - sum(known_mse(4.0))) < 4 * table["mse_mc_se"]).all()
    assert (np.abs(table["bias"]) < 4 * table["bias_mc_se"]).all()
    parameter = rows(study.parameters, 4.0).iloc[0]
    assert abs(parameter["bias"]) < 3 * parameter["mc_se"]
    overall = rows(study.overall, 4.0).set_index(["estimator", "figure"])["value"]
    assert overall["normal_analytic", "coverage"] == pytest.approx(0.95, abs=0.01)
    assert overall["analytic", "relative_bias"] == pytest.approx(0, abs=0.02)
    assert overall["naive", "relative_bias"] < -0.02


def test_adjusted_reml_is_never_zero_even_if_the_truth_is(study):
    assert study.failures == 0
    assert (study.kept[0]["reml"]["sigma2_v"] == 0).mean() > 0.4
    assert study.kept[0]["adjusted_reml"]["sigma2_v"].min() > 0.01
    assert rows(study.parameters, 0.0)["relative_bias"].isna().all()


def test_methods_see_the_same_replicates_in_every_scenario(study):
    assert list(study.parameters["truth"]) == [0, 0, 0.5, 0.5, 4, 4]
    assert len(study.mse) == 3 * 2 * 2 * 30
    for kept in study.kept:
        assert_array_equal(kept["reml"]["truth"], kept["adjusted_reml"]["truth"])
        assert (kept["adjusted_reml"]["sigma2_v"] > kept["reml"]["sigma2_v"]).all()


@pytest.mark.parametrize(
    ("name", "distribution"),
    [("t", stats.t(5, scale=np.sqrt(3 / 5))), ("skewed", stats.expon(-1))],
)
def test_samplers_have_their_distributions(name, distribution):
    draws = sampler_for(SAMPLERS[name], 50_000)(jax.random.key(0), (50_000, 1))[:, 0]
    assert stats.kstest(np.asarray(draws), distribution.cdf).pvalue > 0.001


def signs_or_nothing(key, shape):
    signs = jax.random.rademacher(key, shape)
    return jnp.where(signs[:4].sum() == 4, jnp.nan, signs)


@pytest.fixture(scope="module")
def non_normal():
    with pytest.warns(jaxsae.JaxsaeWarning, match="of 2,000 replicates of scenario 2 of 2 failed"):
        return jaxsae.simulate(
            MODEL,
            parameters={"sigma2_v": 4.0},
            coefficients=BETA,
            effects=["skewed", signs_or_nothing],
            **CHEAP,
        )


def test_effects_come_from_the_sampler(non_normal):
    skewed, own = ((it["prasad_rao"]["truth"] - X @ BETA) / 2 for it in non_normal.kept)
    assert list(non_normal.parameters["effects"]) == ["skewed", "signs_or_nothing"]
    assert stats.kstest(skewed.ravel(), stats.expon(-1).cdf).pvalue > 0.001
    assert_allclose(np.abs(own[~np.isnan(own)]), 1)


def test_failures_are_counted_and_in_no_average(non_normal):
    values = non_normal.kept[1]["prasad_rao"]["sigma2_v"]
    failed, table = np.isnan(values), non_normal.parameters.iloc[1:]
    assert non_normal.failures == failed.sum() == pytest.approx(N / 16, rel=0.3)
    assert_allclose(table["failed"], failed.mean())
    assert_allclose(table["failed_mc_se"], failed.std() / np.sqrt(N))
    assert_figure(table, "mean", same, values[~failed], error="mc_se")


def test_a_wrong_covariate_inflates_the_variance_as_theory_says():
    wrong = fay_herriot(TABLE.assign(x2=TABLE["x1"] ** 2))
    options = {"parameters": {"sigma2_v": 1.0}, "coefficients": BETA, "fitted": wrong}
    found = jaxsae.simulate(MODEL, **options, **CHEAP).parameters.iloc[0]
    missed = np.linalg.lstsq(np.column_stack([X[:, :2], X[:, 1] ** 2]), X @ BETA)[1][0]
    assert found["bias"] == pytest.approx(missed / 27, abs=3 * found["mc_se"])


def test_a_fit_gives_the_truth_and_the_method():
    fit = MODEL.fit("prasad_rao")
    given = {
        "parameters": fit.variance_parameters["estimate"],
        "coefficients": fit.coefficients["estimate"],
    }
    found = jaxsae.simulate(fit, **CHEAP | {"methods": None})
    pd.testing.assert_frame_equal(found.areas, jaxsae.simulate(MODEL, **given, **CHEAP).areas)
    truth = found.kept[0]["prasad_rao"]["truth"]
    errors = truth.mean(0) - X @ given["coefficients"]
    assert (np.abs(errors) < 4 * stats.sem(truth)).all()


def direct(sample, key):
    """Not an MSE: this is how a study comes to keep its data."""
    return sample.direct


def test_hierarchical_bayes_in_a_study_matches_adaptive_quadrature():
    options = {"methods": "hb", "mse": ["posterior", direct], "intervals": "credible", "level": 0.8}
    found = jaxsae.simulate(MODEL, parameters={"sigma2_v": 1.0}, replicates=3, keep=True, **options)
    kept, covered, lengths = found.kept[0]["hb"], [], []
    for index, y in enumerate(kept["mse_direct"]):
        posterior = Posterior(y, X, PSI)
        mean, variance = posterior.moments()
        assert np.max(np.abs(kept["estimate"][index] - mean[:30]) / np.sqrt(variance[:30])) < 1e-4
        assert_allclose(kept["mse_posterior"][index], variance[:30], rtol=1e-4)
        assert kept["sigma2_v"][index] == pytest.approx(posterior.expect(lambda s, *_: s), rel=1e-4)
        tails = np.array([[0.1], [0.9]])
        lower, upper = optimize.newton(
            lambda points, posterior=posterior, tails=tails: posterior.cdf(points) - tails,
            stats.norm.ppf(tails, mean, np.sqrt(variance)),
            tol=1e-6,
        )[:, :30]
        covered.append((lower < kept["truth"][index]) & (kept["truth"][index] < upper))
        lengths.append(upper - lower)
    assert not np.all(covered)
    assert_allclose(found.intervals["coverage"], np.mean(covered, 0))
    assert_allclose(found.intervals["length"], np.mean(lengths, 0), rtol=1e-4)


@pytest.mark.slow
def test_a_block_model_with_a_contrast_and_a_correlation():
    table = pd.concat([areas(seed).assign(mode=mode) for seed, mode in enumerate("ab")])
    model = jaxsae.MultivariateFayHerriot("y ~ 1", table, area="area", outcome="mode", se="se")
    truth = dict(zip(model._spec.parameter_labels, [4.0, 9.0, 0.5], strict=True))
    options = {"contrast": {"a": 1, "b": -1}, "mse": "naive", "replicates": 400, "keep": True}
    found = quietly(jaxsae.simulate, model, parameters=truth, **options)
    assert found.failures == 0
    assert list(found.areas["area"]) == list(TABLE["area"])
    assert found.kept[0]["reml"]["truth"].var() == pytest.approx(4 + 9 - 2 * 0.5 * 6, rel=0.05)
    assert list(found.parameters["truth"]) == [4, 9, 0.5]
    assert (found.parameters["bias"].abs() < 4 * found.parameters["mc_se"]).all()
    direct = (table["se"] ** 2).groupby(table["area"]).sum()
    assert_allclose(found.areas["efficiency"] * found.areas["mse"], direct)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": None}, "needs a true value for .*sigma2_v"),
        ({"parameters": {"rho": 0.5}}, "names 'rho'"),
        ({"parameters": {"sigma2_v": -1}}, "outside the model's range"),
        ({"parameters": {"sigma2_v": "one"}}, "must be a number"),
        ({"parameters": {"sigma2_v": []}}, "empty"),
        ({"coefficients": [1.0]}, "a number for each"),
        ({"effects": "cauchy"}, "cauchy"),
        ({"effects": lambda key, shape: jnp.zeros(3)}, "asked for shape"),
        ({"fitted": fay_herriot(TABLE[:20])}, "same areas"),
        ({"model": {"large": MODEL}, "fitted": {"small": MODEL}}, "fitted names .*small"),
        ({"methods": "ols"}, "ols"),
        ({"methods": "hb", "mse": "analytic"}, "needs a likelihood method"),
        ({"level": 95}, "level"),
        ({"replicates": 0}, "replicates"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jaxsae.InputError, match=message):
        jaxsae.simulate(**{"model": MODEL, "parameters": {"sigma2_v": 1.0}} | options)

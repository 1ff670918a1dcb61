"""The estimators of MSE and the intervals, against closed forms and plain NumPy loops."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import quietly
from scipy import optimize, stats
from synthetic import areas, arrays, fay_herriot

import jaxsae

TABLE = areas()
TABLE.loc[4, ["y", "se"]] = np.nan
Y, X, PSI = arrays(TABLE)
SEEN = ~np.isnan(Y)
OUTER, INNER, SEED = 59, 3, 7


def at(sigma2, y=Y, used=SEEN):
    """The predictor, g1, g2, shrinkage and coefficients; only `used` areas give the latter."""
    weighted = X[used].T / (sigma2 + PSI[used])
    Q = np.linalg.inv(weighted @ X[used])
    beta = Q @ weighted @ y[used]
    B = np.where(SEEN, PSI / (sigma2 + PSI), 1)
    estimate = X @ beta + (1 - B) * np.nan_to_num(y - X @ beta)
    return {
        "estimate": estimate,
        "g1": sigma2 * B,
        "g2": B**2 * (X @ Q * X).sum(1),
        "B": B,
        "beta": beta,
    }


def reml(y, used=SEEN):
    return dense.fay_herriot_variance(y[used], X[used], PSI[used], "reml", grid_points=30)


def assert_closed_form(fit, y, sigma2, variance, bias):
    found = at(sigma2, y)
    g3 = found["B"] ** 2 * variance * np.nan_to_num(1 / (sigma2 + PSI))
    plain = found["g1"] + found["g2"] + 2 * g3
    corrected = plain - found["B"] ** 2 * bias
    assert fit.converged
    assert_allclose(fit.variance_parameters["estimate"], sigma2, rtol=1e-6)
    assert_allclose(fit.estimates["estimate"], found["estimate"], rtol=1e-6)
    assert_allclose(fit.estimates["mse"], np.where(corrected > 0, corrected, plain), rtol=1e-5)


def response(spread):
    """With a small spread REML and Prasad-Rao are zero."""
    mean = X @ [10, 2, -1]
    return mean + spread * (Y - mean)


@pytest.mark.parametrize("spread", [1.0, 0.1])
def test_prasad_rao_has_its_closed_form(spread):
    y, m = response(spread), SEEN.sum()
    residual = np.eye(m) - X[SEEN] @ np.linalg.pinv(X[SEEN])
    sigma2 = max((y[SEEN] @ residual @ y[SEEN] - PSI[SEEN] @ np.diag(residual)) / (m - 3), 0)
    assert (sigma2 == 0) == (spread < 1)
    fit = quietly(fay_herriot(TABLE.assign(y=y)).fit, "prasad_rao")
    assert_closed_form(fit, y, sigma2, 2 * np.sum((sigma2 + PSI[SEEN]) ** 2) / m**2, 0)


@pytest.mark.parametrize("spread", [1.0, 0.1, 0.0])
def test_adjusted_reml_has_its_closed_form_and_is_never_zero(spread):
    y = response(spread)

    def score(sigma2):
        W, Z = np.diag(1 / (sigma2 + PSI[SEEN])), X[SEEN]
        P = W - W @ Z @ np.linalg.solve(Z.T @ W @ Z, Z.T @ W)
        return 1 / sigma2 + (np.sum((P @ y[SEEN]) ** 2) - np.trace(P)) / 2

    sigma2 = optimize.brentq(score, 1e-3, 100)
    squares = np.sum((sigma2 + PSI[SEEN]) ** -2.0)
    fit = quietly(fay_herriot(TABLE.assign(y=y)).fit, "adjusted_reml")
    assert_closed_form(fit, y, sigma2, 2 / squares, 2 / (sigma2 * squares))
    assert (fit.estimates["mse"] > 0).all()


def parts(sample, key):
    return sample.g1 + sample.g2 + 2 * sample.g3


def inputs(sample, key):
    return sample.direct + sample.sampling_variance * sample.parameters["sigma2_v"]


def on_log_scale(sample, key):
    """Unlike an error on the model's own scale, this one depends on the coefficients."""
    refit, truth = sample.resample(jax.random.key(SEED))
    return (jnp.log(refit.estimate) - jnp.log(truth)) ** 2


@pytest.fixture(scope="module")
def fit():
    return quietly(fay_herriot(TABLE).fit)


@pytest.fixture(scope="module")
def found(fit):
    names = ["naive", "analytic", "bootstrap", "corrected_bootstrap", "double_bootstrap", "sumca"]
    return quietly(
        jaxsae.uncertainty,
        fit,
        mse=[*names, "jackknife", parts, inputs, on_log_scale],
        intervals=["normal", "bootstrap"],
        bootstrap_replicates=OUTER,
        inner_replicates=INNER,
        seed=SEED,
    )


def replicate(sigma2, key, mean=0.0):
    """One bootstrap replicate, from the library's random numbers and nothing else of it."""
    with jax.enable_x64(True):
        z, extra = (
            np.asarray(jax.random.normal(it, Y.shape)) for it in (key, jax.random.fold_in(key, 2))
        )
    noise, known = np.sqrt(sigma2 + PSI) * z, at(sigma2)
    best, refitted = mean + (1 - known["B"]) * np.nan_to_num(noise), reml(mean + noise)
    truth = best + np.sqrt(known["g1"]) * extra
    return at(refitted, mean + noise) | {"sigma2": refitted, "best": best, "truth": truth}


def bootstrap_mse(sigma2, draws):
    return at(sigma2)["g1"] + np.mean([(it["estimate"] - it["best"]) ** 2 for it in draws], 0)


def keys(key, count):
    return [jax.random.fold_in(key, index) for index in range(count)]


@pytest.fixture(scope="module")
def draws():
    sigma2 = reml(Y)
    return [replicate(sigma2, key) for key in keys(jax.random.key(SEED), OUTER)]


def naive(terms):
    return terms["g1"] + terms["g2"]


def test_naive_and_analytic_have_their_closed_forms(found):
    expected, table = dense.fay_herriot(Y, X, PSI), found.estimates
    assert found.failures == 0
    assert_allclose(table["estimate"], expected.estimate, rtol=1e-6)
    assert_allclose(table["mse_naive"], expected.g1 + expected.g2, rtol=1e-6)
    assert_allclose(table["mse_analytic"], expected.mse, rtol=1e-6)
    ends = stats.norm.interval(0.95, expected.estimate, np.sqrt(expected.mse))
    assert_allclose(table[["lower_normal_analytic", "upper_normal_analytic"]].T, ends, rtol=1e-6)


def test_bootstrap_matches_a_loop(found, draws):
    assert_allclose(found.estimates["mse_bootstrap"], bootstrap_mse(reml(Y), draws), rtol=1e-5)


def test_butar_lahiri_matches_a_loop(found, draws):
    own = at(reml(Y))
    movement = np.mean([(at(it["sigma2"])["estimate"] - own["estimate"]) ** 2 for it in draws], 0)
    expected = 2 * naive(own) - np.mean([naive(it) for it in draws], 0) + movement
    assert_allclose(found.estimates["mse_corrected_bootstrap"], expected, rtol=1e-5)


def test_hall_maiti_matches_a_loop(found, draws):
    def inner(sigma2, key):
        nested = [replicate(sigma2, it) for it in keys(jax.random.fold_in(key, 3), INNER)]
        return bootstrap_mse(sigma2, nested)

    pairs = zip(draws, keys(jax.random.key(SEED), OUTER), strict=True)
    u, v = bootstrap_mse(reml(Y), draws), np.mean([inner(it["sigma2"], k) for it, k in pairs], 0)
    expected = np.where(u >= v, 2 * u - v, u * np.exp(-(v - u) / v))
    assert_allclose(found.estimates["mse_double_bootstrap"], expected, rtol=1e-5)


def test_sumca_matches_a_loop(found, draws):
    expected = (
        bootstrap_mse(reml(Y), draws) + at(reml(Y))["g1"] - np.mean([it["g1"] for it in draws], 0)
    )
    assert_allclose(found.estimates["mse_sumca"], expected, rtol=1e-5)


@pytest.mark.slow
def test_sumca_and_the_jackknife_match_r():
    """From saeMSPE 1.4 on the milk data. Its Sumca, here of 20,000 draws, leaves out the squared
    distance of a replicate's predictor from the best one, and so falls short by g2 + g3."""
    options = {"area": "small_area", "se": "std_error"}
    model = jaxsae.FayHerriot("direct_est ~ C(major_area)", jaxsae.datasets.milk(), **options)
    fit, names = quietly(model.fit, "prasad_rao"), ["sumca", "bootstrap", "jackknife"]
    found = jaxsae.uncertainty(fit, mse=names, bootstrap_replicates=5000).estimates[::14]
    assert_allclose(found["mse_jackknife"], [0.014502, 0.010702, 0.0085431, 0.0097864], 1e-4)
    short = found["mse_sumca"] - found["mse_bootstrap"] + fit.estimates["g1"][::14]
    assert_allclose(short, [0.0092305, 0.008733, 0.0065593, 0.0078557], 0.02)


def test_mcjack_matches_a_loop(fit):
    def log_mse(sigma2):
        draws = [replicate(sigma2, key) for key in keys(jax.random.key(SEED), 5)]
        return np.log(bootstrap_mse(sigma2, draws))

    own, m = log_mse(reml(Y)), SEEN.sum()
    deleted = [log_mse(reml(Y, SEEN & (np.arange(len(Y)) != it))) for it in np.flatnonzero(SEEN)]
    found = jaxsae.uncertainty(fit, mse="mcjack", bootstrap_replicates=5, seed=SEED).estimates
    assert_allclose(found["mse_mcjack"], np.exp(own - (m - 1) * (np.mean(deleted, 0) - own)), 1e-4)


@pytest.mark.parametrize("spread", [2.0, 1.0, 0.1])
def test_the_mse_for_a_boundary_has_its_closed_form(spread):
    fit = quietly(fay_herriot(TABLE.assign(y=response(spread))).fit)
    (sigma2, se), own = fit.variance_parameters.iloc[0, :2], fit.estimates
    share = np.minimum(own["g1"] / (2 * se * at(sigma2)["B"] ** 2), 1)
    expected = own["g2"] + own["g3"] / 2 + share * (own["g1"] + 1.5 * own["g3"])
    assert_allclose(jaxsae.uncertainty(fit, mse="boundary").estimates["mse_boundary"], expected)
    assert any('mse="boundary"' in it for it in fit.notes) == (sigma2 == 0) == (spread < 1)


def test_pivot_interval_matches_a_loop(found, draws):
    own = at(reml(Y))
    pivots = [(it["truth"] - it["estimate"]) / np.sqrt(naive(it)) for it in draws]
    quantiles = np.quantile(pivots, [0.025, 0.975], axis=0, method="weibull")
    expected = own["estimate"] + quantiles * np.sqrt(naive(own))
    assert_allclose(found.estimates[["lower_bootstrap", "upper_bootstrap"]].T, expected, rtol=1e-5)


def test_jackknife_matches_a_loop_over_the_sampled_areas(found):
    own, m = at(reml(Y)), SEEN.sum()
    subsets = [SEEN & (np.arange(len(Y)) != area) for area in np.flatnonzero(SEEN)]
    deleted = [at(reml(Y, used), used=used) for used in subsets]
    change = sum((it["estimate"] - own["estimate"]) ** 2 - it["g1"] + own["g1"] for it in deleted)
    assert_allclose(found.estimates["mse_jackknife"], own["g1"] + (m - 1) / m * change, rtol=1e-5)


def test_jackknife_refuses_an_area_that_alone_determines_a_coefficient():
    alone = quietly(fay_herriot(TABLE.assign(x2=1.0 * (TABLE.index == 9))).fit)
    with pytest.raises(jaxsae.InputError, match="one area alone determines a coefficient"):
        jaxsae.uncertainty(alone, mse="jackknife")


def test_own_estimators_see_the_fit(found):
    assert_allclose(found.estimates["mse_parts"], dense.fay_herriot(Y, X, PSI).mse, rtol=1e-6)
    assert_allclose(found.estimates["mse_inputs"], Y + PSI * reml(Y), rtol=1e-6)
    assert any("mse_inputs" in note and "not finite" in note for note in found.notes)


def test_resample_draws_from_the_fitted_coefficients(found):
    sigma2 = reml(Y)
    drawn = replicate(sigma2, jax.random.key(SEED), X @ at(sigma2)["beta"])
    expected = np.log(drawn["estimate"] / drawn["truth"]) ** 2
    assert_allclose(found.estimates["mse_on_log_scale"], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mse": lambda sample, key: sample.g1[:3]}, r"\(30,\); it returned \(3,\)"),
        ({"mse": "jacknife"}, "jacknife"),
        ({"mse": "posterior"}, "needs the method"),
        ({"mse": {"naive": parts}}, "keep their names"),
        ({"mse": {"plain": "naive"}}, "keep their names"),
        ({"mse": [parts, parts]}, "twice"),
        ({"intervals": "credible"}, "needs the method"),
        ({"intervals": "wald"}, "wald"),
        ({"bootstrap_replicates": 1}, "bootstrap_replicates"),
        ({"inner_replicates": 0}, "inner_replicates"),
    ],
)
def test_bad_options_are_named(fit, options, message):
    with pytest.raises(jaxsae.InputError, match=message):
        jaxsae.uncertainty(fit, **options)

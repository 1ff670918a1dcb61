"""Log, logit and arcsine models, against closed forms, quadrature and a known truth."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import FORMULA, OPTIONS, RHO, SERIES, rao_yu, rao_yu_fit
from scipy import special, stats
from synthetic import areas, arrays, fay_herriot

import jaxsae

# The way back from each scale, and its slope.
INVERSES = {
    "log": (np.exp, np.exp),
    "logit": (special.expit, lambda x: special.expit(x) * special.expit(-x)),
    "arcsine": (lambda x: np.sin(np.clip(x, 0, np.pi / 2)) ** 2, lambda x: np.sin(2 * x)),
}
UNITS = {"log": (0.0, 0.3), "logit": (-1.0, 0.4), "arcsine": (0.7, 0.05)}


def tables(transform, table=None):
    """A table on the transformed scale, and the same as a user would give it."""
    table = areas() if table is None else table
    (centre, unit), (inverse, slope) = UNITS[transform], INVERSES[transform]
    inner = table.assign(y=centre + unit * (table["y"] - 10), se=unit * table["se"])
    return inner, inner.assign(y=inverse(inner["y"]), se=inner["se"] * slope(inner["y"]))


@pytest.mark.parametrize("transform", INVERSES)
def test_results_are_moments_on_the_original_scale(transform):
    inner, given = tables(transform)
    inner.loc[2, "y"] = given.loc[2, "y"] = np.nan
    found = fay_herriot(given, transform=transform).fit().estimates
    plain, inverse = dense.fay_herriot(*arrays(inner)), INVERSES[transform][0]
    X, gamma = arrays(inner)[1], 1 - plain.g1 / plain.sigma2_v
    lost = plain.g1 - (1 - gamma**2) * (X @ plain.Q * X).sum(1)
    for row in (0, 2):
        estimate = stats.norm(plain.estimate[row], lost[row] ** 0.5).expect(
            inverse, lb=-9, ub=9, points=[0.5, 0.7, 0.9]
        )
        error = stats.norm(plain.estimate[row], plain.mse[row] ** 0.5)
        mse = error.expect(
            lambda x, e=estimate: (inverse(x) - e) ** 2, lb=-9, ub=9, points=[0.5, 0.7, 0.9]
        )
        expected = [estimate, mse, *inverse(np.array(error.interval(0.95)))]
        assert_allclose(found.loc[row, ["estimate", "mse", "lower", "upper"]], expected, rtol=1e-6)
    assert_allclose(found[["direct", "direct_se"]], given[["y", "se"]])
    assert_allclose(found["mse"], found["g1"] + found["g2"] + 2 * found["g3"])


@pytest.mark.filterwarnings("ignore:sigma2_v is estimated at zero")
@pytest.mark.parametrize("transform", ["log", "logit"])
@pytest.mark.slow
def test_bias_mse_and_coverage_under_a_known_truth(transform):
    design, rng = areas(), np.random.default_rng(0)
    results = []
    for _ in range(600):
        truth = design.assign(y=10 + design["x1"] + rng.normal(0, 1.5, 30))
        sample = truth.assign(y=rng.normal(truth["y"], design["se"]))
        found = fay_herriot(tables(transform, sample)[1], transform=transform).fit().estimates
        value = tables(transform, truth)[1]["y"]
        plug_in = INVERSES[transform][0](found["transformed"])
        covered = value.between(found["lower"], found["upper"])
        error = found["estimate"] - value
        results.append(np.mean([error, plug_in - value, error**2, found["mse"], covered], axis=1))
    (bias, plug_in_bias, loss, mse, coverage), errors = np.mean(results, 0), stats.sem(results)
    assert abs(bias) < 3 * errors[0] < abs(plug_in_bias)
    assert mse / loss == pytest.approx(1, abs=0.1)
    assert coverage == pytest.approx(0.95, abs=0.012)


def test_effective_sample_sizes_admit_rates_of_0_and_100_percent():
    table = tables("arcsine")[1].assign(y=lambda t: 100 * t["y"], n=np.arange(10, 40))
    table.loc[[0, 1], "y"] = 0, 100
    options = {"transform": "arcsine", "effective_sample_size": "n", "rate_base": 100}
    fit = jaxsae.FayHerriot("y ~ x1 + x2", table, area="area", **options).fit()
    plain = dense.fay_herriot(
        np.arcsin(np.sqrt(table["y"] / 100)), arrays(table)[1], 0.25 / table["n"]
    )
    assert_allclose(fit.estimates["transformed"], plain.estimate)
    assert fit.estimates["lower"].ge(0).all()
    assert fit.estimates["upper"].le(100).all()


@pytest.mark.parametrize(
    ("transform", "value", "message"),
    [
        ("log", 0, "a003.*arcsine"),
        ("logit", 1, "a003.*arcsine"),
        ("logit", 12, "a003.*rate_base=100"),
    ],
)
def test_a_value_out_of_range_is_named_with_its_remedy(transform, value, message):
    table = tables(transform)[1]
    table.loc[3, "y"] = value
    with pytest.raises(jaxsae.InputError, match=message):
        fay_herriot(table, transform=transform)


def test_a_zero_with_no_error_can_be_taken_as_unsampled():
    table = tables("log")[1]
    table.loc[3, ["y", "se"]] = 0
    found = fay_herriot(table, transform="log", zero_variance="unsampled").fit().estimates
    assert found.loc[3, "direct"] == 0 < found.loc[3, "lower"]


def test_bayes_resampling_and_totals_are_on_the_original_scale():
    inner, given = tables("log")
    model = fay_herriot(given, transform="log")
    posterior, fit = model.fit("hb", draws=10_000), model.fit()
    draws = posterior.draws["estimates"].reshape(-1, 30)
    assert_allclose(posterior.estimates[["estimate", "se"]].T, [draws.mean(0), draws.std(0)], 0.02)
    total = jaxsae.aggregate(posterior, weights=1).loc[0]
    assert_allclose(total[["estimate", "se"]], [draws.sum(1).mean(), draws.sum(1).std()], 0.04)
    assert total["direct"] == pytest.approx(given["y"].sum())
    assert jaxsae.benchmark(fit, target=40.0, weights=1).estimates[
        "estimate"
    ].sum() == pytest.approx(40)
    found, plain = (
        jaxsae.bootstrap(it, replicates=200).estimates for it in (fit, fay_herriot(inner).fit())
    )
    assert_allclose(
        found["mse"] / found["analytic_mse"], plain["mse"] / plain["analytic_mse"], 1e-6
    )
    analytic = jaxsae.uncertainty(fit, intervals="normal").estimates
    assert_allclose(
        analytic[["estimate", "mse_analytic", "upper_normal_analytic"]],
        fit.estimates[["estimate", "mse", "upper"]],
    )


@pytest.mark.filterwarnings("ignore:The contrast is left empty")
def test_a_contrast_is_of_the_original_values():
    rows = SERIES.rows.assign(y=lambda t: np.exp(t["y"] / 10), se=lambda t: t["y"] * t["se"] / 10)
    fit = jaxsae.RaoYu(FORMULA, rows, rho=RHO, transform="log", **OPTIONS).fit()
    found = fit.contrast({2014: 1, 2013: -1}).set_index("area").loc["a05"]
    oracle, theta = (
        SERIES.dense(rao_yu),
        rao_yu_fit().variance_parameters["estimate"].to_numpy()[:2],
    )
    errors = (oracle._g1(theta) + oracle._g2(theta) + 2 * oracle._g3(theta, "reml"))[27:29, 27:29]
    draws = np.random.default_rng(0).multivariate_normal(
        oracle.predict(theta)[5, 2:4], errors, 10**5
    )
    own = fit.estimates.query("area == 'a05'").set_index("year")
    assert_allclose(
        found[["direct", "estimate"]],
        (own.loc[2014][["direct", "estimate"]] - own.loc[2013][["direct", "estimate"]]).astype(
            float
        ),
    )
    assert found["mse"] == pytest.approx(np.diff(np.exp(draws / 10)).var(), rel=0.02)
    assert (found["lower"] + found["upper"]) / 2 == pytest.approx(found["estimate"])


def rare_rates(seed, rate=0.05, sizes=(20, 500)):
    rng = np.random.default_rng(seed)
    n, x = rng.integers(*sizes, 400), rng.normal(size=400)
    truth = special.expit(special.logit(rate) + 0.3 * x + 0.3 * rng.normal(size=400))
    y = rng.binomial(n, truth) / n
    columns = {"area": range(400), "y": y, "se": np.sqrt(y * (1 - y) / n), "n": n, "x": x}
    return pd.DataFrame(columns), truth.mean()


@pytest.mark.parametrize(("transform", "sign"), [("arcsine", -1), ("logit", 1)])
def test_a_total_warns_of_the_bias_of_its_back_transform(transform, sign):
    sizes = {"effective_sample_size": "n"} if transform == "arcsine" else {}
    errors = []
    for seed in range(10):
        table, truth = rare_rates(seed)
        usable = table if sizes else table.assign(y=table["y"].mask(table["y"] == 0))
        fit = fay_herriot(usable, "y ~ x", transform=transform, **sizes).fit()
        with pytest.warns(jaxsae.JaxsaeWarning, match="standard errors.*benchmark"):
            total = jaxsae.aggregate(fit, weights=1, mean=True)
        errors.append((total["estimate"].item() - truth) / total["se"].item())
    assert sign * np.mean(errors) > 0.65


def test_a_total_without_such_a_bias_does_not_warn():
    for seed in range(10):
        table, truth = rare_rates(seed, 0.5, (400, 2000))
        fit = fay_herriot(table, "y ~ x", transform="arcsine", effective_sample_size="n").fit()
        total = jaxsae.aggregate(fit, weights=1, mean=True).iloc[0]
        assert abs(total["estimate"] - truth) < 3 * total["se"]


@pytest.mark.parametrize(("transform", "method"), [("logit", "reml"), ("log", "hb"), (None, "hb")])
def test_benchmarking_keeps_the_shape_of_an_interval(transform, method):
    fit = fay_herriot(tables(transform or "log")[1], transform=transform).fit(method)
    before, columns = fit.estimates, ["estimate", "mse", "lower", "upper"]
    own = jaxsae.benchmark(fit, target=before["estimate"].sum(), weights=1).estimates
    assert_allclose(own[columns], before[columns], rtol=1e-12)
    moved = jaxsae.benchmark(fit, target=1.1 * before["estimate"].sum(), weights=1).estimates
    for end in ("lower", "upper"):
        arms = (it.eval(f"({end} - estimate) / se") for it in (moved, before))
        assert_allclose(*arms, rtol=1e-9)

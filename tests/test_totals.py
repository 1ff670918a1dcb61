"""Benchmarking, aggregation and diagnostics, against dense matrices and known truths."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import OPTIONS, RHO, SERIES, quietly, rao_yu, rao_yu_fit
from posterior import Posterior
from scipy import linalg
from synthetic import areas, arrays, fay_herriot

import jaxsae

ragged = pytest.mark.filterwarnings("ignore:Area .a01., .a02. has no row")


def regions():
    return areas().assign(people=np.arange(1.0, 31), region=list("nss") * 10)


def oracle_of(table):
    y, X, psi = arrays(table)
    return dense.Dense(lambda theta: theta[None], y[:, None], X[:, None], psi[:, None])


@pytest.mark.parametrize("method", ["lagrange", "ratio", "difference"])
def test_benchmarked_estimates_meet_their_targets(method):
    table, targets = regions(), {"n": 1500.0, "s": 3300.0}
    fit = fay_herriot(table).fit()
    found = jaxsae.benchmark(fit, target=targets, weights="people", by="region", method=method)
    before, mse = fit.estimates["estimate"].to_numpy(), np.diag(fit.estimates["mse"])
    member = np.array([table["region"] == name for name in targets])
    W = member * table["people"].to_numpy()
    spread = {"lagrange": mse @ W.T, "ratio": (member * before).T, "difference": member.T}[method]
    gain = spread @ np.linalg.inv(W @ spread)
    adjustment, remaining = gain @ ([1500, 3300] - W @ before), np.eye(30) - gain @ W
    assert_allclose(W @ found.estimates["estimate"], [1500, 3300])
    assert_allclose(found.estimates["adjustment"], adjustment)
    assert_allclose(found.estimates["mse"], np.diag(mse) + adjustment**2)
    assert_allclose(found.estimates["mse_reduced"], np.diag(remaining @ mse @ remaining.T))
    assert_allclose(found.totals["unadjusted"], W @ before)


@ragged
def test_each_period_has_its_own_target():
    fit = rao_yu_fit()
    targets = {year: year / 200 for year in fit.estimates["year"]}
    found = jaxsae.benchmark(fit, target=targets, weights=1, mean=True, mse="reduced").estimates
    assert found.groupby("year")["estimate"].mean().to_dict() == pytest.approx(targets)
    assert (found["mse"] < fit.estimates["mse"]).all()
    for target in [5.0, {2010: 1.0}, targets | {2011: np.nan}, "direct"]:
        with pytest.raises(jaxsae.InputError, match="no finite value for year"):
            jaxsae.benchmark(fit, target=target, weights=1)


def test_an_area_that_lacks_a_period_is_named():
    with pytest.warns(jaxsae.JaxsaeWarning, match="'a01', 'a02' has no row"):
        jaxsae.aggregate(rao_yu_fit(), weights=1)


def test_targets_from_a_column_or_the_direct_estimates():
    table = regions().assign(published=lambda t: np.where(t["region"] == "n", 9.0, 11.0))
    fit, options = fay_herriot(table).fit(), {"weights": "people", "mean": True}
    assert list(
        jaxsae.benchmark(fit, target="published", by="region", **options).totals["target"]
    ) == [9, 11]
    found = jaxsae.benchmark(fit, target="direct", **options).estimates
    assert table["people"] @ found["estimate"] == pytest.approx(table["people"] @ table["y"])
    with pytest.raises(jaxsae.InputError, match="constant within each total"):
        jaxsae.benchmark(fit, target="published", **options)
    with pytest.warns(jaxsae.JaxsaeWarning, match="mean=True"):
        jaxsae.benchmark(fit, target=10.0, weights="people")


@ragged
def test_an_aggregates_mse_includes_the_covariance_between_areas():
    fit, oracle = rao_yu_fit(), SERIES.dense(rao_yu)
    theta = fit.variance_parameters["estimate"].to_numpy()[:2]
    present = np.isfinite(SERIES.grid(SERIES.rows["x"]))
    W = (np.tile(np.eye(5), 30) * present.ravel()) / present.sum(0)[:, None]
    errors = oracle._g1(theta) + oracle._g2(theta) + 2 * oracle._g3(theta, "reml")
    found = jaxsae.aggregate(fit, weights=1, mean=True)
    assert_allclose(found["estimate"], W @ oracle.predict(theta).ravel(), rtol=1e-7)
    assert_allclose(found["mse"], np.diag(W @ errors @ W.T), rtol=1e-6)


def test_a_posteriors_aggregate_matches_adaptive_quadrature():
    table = regions()
    w, oracle = table["people"].to_numpy(), oracle_of(table)

    def moments(sigma2, means, _):
        total = w @ means[:30] - w @ table["y"]
        return np.array([total, total**2 + w @ (oracle._g1([sigma2]) + oracle._g2([sigma2])) @ w])

    posterior = Posterior(*arrays(table), upper=8)
    mean, square = posterior.expect(moments)
    found = jaxsae.aggregate(fay_herriot(table).fit("hb"), weights="people")
    assert_allclose(
        found.loc[0, ["estimate", "mse"]], [w @ table["y"] + mean, square - mean**2], 1e-6
    )


def test_diagnostics_match_dense_matrices():
    table = regions()
    table.loc[3, "y"] = np.nan
    fit, oracle, seen = fay_herriot(table).fit(), oracle_of(table), table.dropna()
    theta = fit.variance_parameters["estimate"].to_numpy()
    P, X, V, w = oracle._P(theta), oracle.X, oracle._V(theta), seen["people"].to_numpy()
    found = jaxsae.diagnose(fit, weights="people", replicates=99)
    rows = found.rows.drop(3)
    assert_allclose(rows["residual"], P @ oracle.y / np.sqrt(np.diag(P)))
    assert_allclose(rows["effect"], rows["residual"])
    assert_allclose(
        rows["leverage"], np.diag(X @ oracle.coefficients(theta)[1] @ linalg.solve(V, X).T)
    )
    assert_allclose(rows["shrinkage"], seen["se"] ** 2 / np.diag(V))
    assert_allclose(rows["cv_gain"], 1 - fit.estimates["cv"].drop(3) * seen["y"].abs() / seen["se"])
    loadings = P @ oracle.R @ w
    assert found.national["z"].item() == pytest.approx(
        -loadings @ oracle.y / np.sqrt(loadings @ V @ loadings)
    )
    assert np.isnan(found.rows.loc[3, "residual"])
    assert "goodness_of_fit" in found.summary()


def test_block_residuals_and_effects_match_dense_matrices():
    fit, oracle = rao_yu_fit(), SERIES.dense(rao_yu)
    theta = fit.variance_parameters["estimate"].to_numpy()[:2]
    P, G = oracle._P(theta), oracle._seen(oracle._G(theta))
    rows = jaxsae.diagnose(fit, replicates=19).rows.sort_values(["area", "year"]).dropna()
    assert_allclose(rows["residual"], P @ oracle.y / np.sqrt(np.diag(P)), atol=1e-7)
    assert_allclose(rows["effect"], G @ P @ oracle.y / np.sqrt(np.diag(G @ P @ G)), atol=1e-7)


@pytest.mark.filterwarnings("ignore:sigma2_v is estimated at zero")
@pytest.mark.slow
def test_under_a_true_model_residuals_are_standard_and_tests_have_their_size():
    found = [
        jaxsae.diagnose(fay_herriot(areas(seed)).fit(), replicates=99, seed=seed)
        for seed in range(300)
    ]
    assert np.std([it.rows["residual"] for it in found]) == pytest.approx(1, abs=0.02)
    p_values = np.array([[*it.tests["p_value"], it.national["p_value"].item()] for it in found])
    assert_allclose((p_values <= 0.05).mean(0), 0.05, atol=3 * np.sqrt(0.05 * 0.95 / 300))


@pytest.mark.parametrize(
    ("test", "distortion"),
    [
        ("normal_residuals", lambda t: 15.0 * (t.index == 4)),
        ("linearity", lambda t: (2 * t["x1"] - t["x2"]) ** 2),
    ],
)
def test_a_wrong_model_is_rejected(test, distortion):
    table = areas().assign(y=lambda t: t["y"] + distortion(t) / (1 + 2 * (test == "linearity")))
    p_values = jaxsae.diagnose(fay_herriot(table).fit("hb"), replicates=199).tests["p_value"]
    assert (p_values[["goodness_of_fit", test]] <= 0.05).all()


def test_the_direct_total_when_the_response_is_named_direct():
    table = regions().rename(columns={"y": "direct"})
    found = jaxsae.benchmark(
        fay_herriot(table, "direct ~ x1 + x2").fit(), target="direct", weights=1
    )
    assert found.totals["target"].item() == pytest.approx(table["direct"].sum())


@ragged
@pytest.mark.filterwarnings("ignore:The contrast is left empty")
def test_a_national_change_has_its_standard_error():
    """Each year has its own weights, and the sampling errors of the two are correlated."""
    fit, oracle = rao_yu_fit(), SERIES.dense(rao_yu)
    theta = fit.variance_parameters["estimate"].to_numpy()[:2]
    people = (1.0 + SERIES.rows.index % 11) * SERIES.rows["y"].notna()
    people[SERIES.rows["year"] == 2016] = 1
    shares = np.nan_to_num(SERIES.grid(people))
    w = (shares / shares.sum(0) * [0, 0, -1, 1, 0]).ravel()
    found = jaxsae.aggregate(fit, weights=people, mean=True, contrast={2014: 1, 2013: -1}).iloc[0]
    errors = oracle._g1(theta) + oracle._g2(theta) + 2 * oracle._g3(theta, "reml")
    seen = w[oracle.seen]
    expected = [seen @ oracle.y, (seen @ oracle.R @ seen) ** 0.5, w @ oracle.predict(theta).ravel()]
    assert_allclose(found[["direct", "direct_se", "estimate"]], expected, rtol=1e-7)
    assert found["mse"] == pytest.approx(w @ errors @ w, rel=1e-6)


@ragged
def test_a_contrast_of_regional_totals_needs_fixed_and_covered_regions():
    moving = SERIES.rows.assign(region=SERIES.rows["year"] > 2013, alone=SERIES.rows["area"])
    fit = jaxsae.RaoYu("y ~ x", moving, rho=RHO, **OPTIONS).fit()
    with pytest.raises(jaxsae.InputError, match="one 'region' for each area"):
        jaxsae.aggregate(fit, weights=1, by="region", contrast={2014: 1, 2013: -1})
    with pytest.raises(jaxsae.InputError, match="No area of 'a01', 'a02' has a row"):
        quietly(jaxsae.aggregate, fit, weights=1, by="alone", contrast={2014: 1, 2010: -1})


def test_benchmarking_gives_an_exact_estimate_an_interval():
    table = areas()
    table.loc[0, "se"] = 0
    fit = quietly(lambda: fay_herriot(table).fit("hb"))
    row = jaxsae.benchmark(fit, target=320, weights=1, method="ratio").estimates.iloc[0]
    assert row["upper"] - row["lower"] == pytest.approx(2 * 1.959964 * abs(row["adjustment"]))

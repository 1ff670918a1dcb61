"""An offset is the same as subtracting it from the response and adding it to every prediction."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import quietly, series
from synthetic import FORMULA, areas, fay_herriot

import jaxsae

KEYS = {"area": "area", "se": "se"}


def shifted(table):
    """The table with an offset z, added to y. The second row has no estimate."""
    z = np.random.default_rng(5).uniform(0, 30, len(table))
    table = table.assign(z=z, y=table["y"].mask(table.index == 1))
    return table, table.assign(y=table["y"] + z)


def assert_shifted(found, plain, z):
    for name in ("direct", "estimate", "lower", "upper"):
        assert_allclose(found[name], plain[name] + z, rtol=1e-7, err_msg=name)
    assert_allclose(found["mse"], plain["mse"], rtol=1e-6)


@pytest.mark.parametrize("method", ["reml", "hb"])
@pytest.mark.slow
def test_fits_and_their_analyses(method):
    plain, table = shifted(areas())
    fit = fay_herriot(table, f"{FORMULA} + offset(z)").fit(method)
    other, z = fay_herriot(plain).fit(method), table["z"]
    assert_shifted(fit.estimates, other.estimates, z)
    assert_allclose(fit.coefficients, other.coefficients, rtol=1e-6)
    assert_allclose([fit.loglik, fit.caic], [other.loglik, other.caic])
    assert_shifted(*(jaxsae.bootstrap(it, replicates=20).estimates for it in (fit, other)), z)
    assert_shifted(*(jaxsae.aggregate(it, weights=1) for it in (fit, other)), z.sum())
    if method == "hb":
        assert_allclose(fit.draws["estimates"], other.draws["estimates"] + z.to_numpy(), 1e-6)


@pytest.mark.slow
def test_a_study_can_leave_the_offset_out():
    plain, table = shifted(areas())
    fit = fay_herriot(table, f"{FORMULA} + offset(z)").fit()
    right, other, wrong = (
        jaxsae.simulate(source, fitted=fitted, replicates=20, keep=True).kept[0]["reml"]
        for source, fitted in [
            (fit, None),
            (fay_herriot(plain).fit(), None),
            (fit, fay_herriot(table)),
        ]
    )
    assert_allclose(right["estimate"], other["estimate"] + table["z"].to_numpy(), rtol=1e-5)
    assert_allclose(wrong["truth"], right["truth"])
    assert wrong["sigma2_v"].min() > 0.5 * table["z"].var()


@pytest.mark.slow
def test_a_series_and_its_changes():
    plain, table = shifted(series([2010, 2011, 2012], 0.5))
    fit, other = (
        quietly(jaxsae.RaoYu(formula, rows, time="year", rho=0.5, **KEYS).fit)
        for formula, rows in [("y ~ x + offset(z)", table), ("y ~ x", plain)]
    )
    change = np.diff(table["z"].to_numpy().reshape(-1, 3))[:, 0]
    assert_shifted(*(it.contrast({2011: 1, 2010: -1}) for it in (fit, other)), change)


def test_under_a_transform_it_is_on_the_models_scale():
    table = areas().assign(size=np.linspace(100, 900, 30))
    counts = table.assign(y=table["y"] * table["size"], se=table["se"] * table["size"])
    fit = fay_herriot(counts, f"{FORMULA} + offset(np.log(size))", transform="log").fit("hb")
    rates = fay_herriot(table, transform="log").fit("hb").estimates
    for name in ("estimate", "se", "lower"):
        assert_allclose(fit.estimates[name], rates[name] * table["size"], rtol=1e-6)


def test_selection_keeps_it():
    plain, table = shifted(areas())
    found, other = (
        jaxsae.select(formula, rows, candidates=["x1", "x2"], method="reml", **KEYS)
        for formula, rows in [("y ~ offset(z)", table), ("y ~ 1", plain)]
    )
    assert_allclose(found.path["value"], other.path["value"])
    assert_shifted(found.estimates, other.estimates, table["z"])


@pytest.mark.slow
def test_a_noisy_offset_adds_its_error():
    """With exact other covariates, the model's variance is then sigma2_v plus the offset's."""
    plain, table = shifted(areas().assign(none=0.0, z_se=0.5))
    errors = {"z": "z_se"}
    fit = jaxsae.YbarraLohr(f"{FORMULA} + offset(z)", table, **KEYS, covariate_se=errors).fit()
    other = jaxsae.YbarraLohr(FORMULA, plain, **KEYS, covariate_se={"x1": "none"}).fit()
    assert_allclose(fit.estimates["estimate"], other.estimates["estimate"] + table["z"], rtol=2e-3)
    variances = [it.variance_parameters["estimate"].item() for it in (fit, other)]
    assert variances[1] - variances[0] == pytest.approx(0.25 * 29 / 26, abs=2e-3)


def test_the_regular_survey_as_an_offset_models_the_discontinuity_itself():
    _, table = shifted(areas().assign(z_se=0.7))
    options = {"regular": "z", "regular_se": "z_se", "method": "reml", **KEYS}
    found = jaxsae.discontinuity(f"{FORMULA} + offset(z)", table, **options)
    sigma2, seen = found.fit.variance_parameters["estimate"].item(), table["y"].notna().to_numpy()
    X, w = (
        np.column_stack([np.ones(30), table["x1"], table["x2"]]),
        seen / (sigma2 + table["se"] ** 2),
    )
    hat = X @ np.linalg.solve(X.T * w.to_numpy() @ X, X.T * w.to_numpy())
    smoother = hat + (sigma2 * w).to_numpy()[:, None] * (np.eye(30) - hat)
    assert_allclose(found.estimates["estimate"], -smoother @ (table["y"] - table["z"]).fillna(0))
    assert_allclose(found.estimates["mse"], smoother**2 @ (table["se"] ** 2 + 0.49), rtol=1e-6)

    rng = np.random.default_rng(0)
    noise = rng.normal(size=(8, 30))
    copies = [
        table.assign(replicate=i, y=table["y"] + it, z=table["z"] + it)
        for i, it in enumerate(noise)
    ]
    options |= {"replicate_estimates": pd.concat(copies).drop(columns=["x1", "x2"])}
    moved = jaxsae.discontinuity(
        f"{FORMULA} + offset(z)", table, uncertainty="bootstrap", **options
    )
    assert_allclose(moved.estimates["mse"], 0, atol=1e-8)


def test_a_checkpoint_tells_offsets_apart(tmp_path):
    _, table = shifted(areas())
    fit, other = (
        fay_herriot(it, "y ~ x1 + x2 + offset(z)").fit()
        for it in (table, table.assign(z=table["z"] * 0.9))
    )
    jaxsae.bootstrap(fit, replicates=20, checkpoint=tmp_path)
    with pytest.raises(jaxsae.InputError, match="differs in model"):
        jaxsae.bootstrap(other, replicates=20, checkpoint=tmp_path)

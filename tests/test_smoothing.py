"""Generalised variance functions, on a table and in the models."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from panels import series
from scipy.special import expit
from typer.testing import CliRunner

import jaxsae
from jaxsae._cli import app

KEYS = {"estimate": "y", "se": "se", "sample_size": "n"}
SMOOTHED = {"area": "area", "se": "se", "variances": "smoothed", "sample_size": "n"}


def rates(size=30, copies=1, slope=0.0):
    """Each unit is in the sample `copies` times, which is the design effect."""
    rng = np.random.default_rng(0)
    x, units = rng.normal(size=size), rng.integers(3, 30, size)
    y = rng.binomial(units, expit(slope * x - 2)) / units
    columns = {"x": x, "y": y, "se": np.sqrt(y * (1 - y) / (units - 1)), "n": copies * units}
    return pd.DataFrame({"area": range(size), **columns})


def means(size=4000):
    """Variances are 8 exp(x / 2) / n, and are estimated on three degrees of freedom."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=size), "n": rng.integers(5, 200, size)})
    rows = rows.assign(area=range(size), truth=8 * np.exp(rows["x"] / 2) / rows["n"])
    return rows.assign(y=50 + rows["x"], se=np.sqrt(rows["truth"] * rng.chisquare(3, size) / 3))


@pytest.mark.parametrize("copies", [1, 3])
def test_rates_get_a_design_effect_and_the_overall_rate(copies):
    rows = rates(copies=copies)
    found, overall = jaxsae.smooth_variances(rows, **KEYS), np.average(rows["y"], weights=rows["n"])
    assert (rows["y"] == 0).sum() > 3
    assert_allclose(found["variance"], copies * overall * (1 - overall) / rows["n"])
    assert_allclose(found["effective_sample_size"], rows["n"] / copies)
    assert found["used"].equals(rows["y"] > 0)
    percent = jaxsae.smooth_variances(
        rows.eval("y = 100 * y\nse = 100 * se"), **KEYS, rate_base=100
    )
    assert_allclose(percent["se"], 100 * found["se"])


def test_covariates_predict_the_smoothed_rate():
    rows = rates(4000, slope=0.5)
    found = jaxsae.smooth_variances(rows, **KEYS, variance_covariates="x")
    chance = expit(0.5 * rows["x"] - 2)
    assert np.abs(found["variance"] * rows["n"] / (chance * (1 - chance)) - 1).mean() < 0.03


def test_a_finite_population_is_taken_out_and_put_back():
    rows = rates().assign(N=40)
    expected = jaxsae.smooth_variances(rows, **KEYS)["variance"] * (1 - rows["n"] / 40)
    rows["se"] *= np.sqrt(1 - rows["n"] / 40)
    assert_allclose(
        jaxsae.smooth_variances(rows, **KEYS, population_size="N")["variance"], expected
    )


def test_a_log_linear_function_is_unbiased_and_fills_what_is_zero_tiny_or_missing():
    rows = means()
    rows.loc[:299, "se"] = np.repeat([0, 1e-17, 1e-4, np.nan], 75)
    found = jaxsae.smooth_variances(rows, **KEYS, variance_covariates=["x"])
    assert not found["used"][:300].any()
    assert_allclose(found["variance"], rows["truth"], rtol=0.12)
    assert (found["variance"] / rows["truth"]).mean() == pytest.approx(1, abs=0.03)


def test_a_model_is_fitted_with_the_smoothed_variances(tmp_path):
    rows = rates()
    rows.loc[2, "y"], rows.loc[5, "se"] = np.nan, np.nan
    fit = jaxsae.FayHerriot("y ~ x", rows, **SMOOTHED).fit("hb")
    known = rows.assign(se=jaxsae.smooth_variances(rows, **KEYS)["se"])
    expected = jaxsae.FayHerriot("y ~ x", known, area="area", se="se").fit("hb")
    pd.testing.assert_frame_equal(fit.estimates, expected.estimates)
    assert "a design effect of 1 and" in fit.summary()
    fit.save(tmp_path / "fit")
    ax = jaxsae.plots.smoothing(jaxsae.load(tmp_path / "fit"), ax=Figure().add_subplot())
    filled = known[~(rows["se"] > 0)].dropna()
    assert_allclose(ax.lines[2].get_xydata(), filled[["n", "se"]])
    rows.to_csv(tmp_path / "in.csv", index=False)
    words = "--area area --se se --variances smoothed --sample-size n --method hb"
    words += f" --out {tmp_path}/o.csv"
    CliRunner().invoke(app, ["fit", str(tmp_path / "in.csv"), "--formula", "y ~ x", *words.split()])
    assert_allclose(pd.read_csv(tmp_path / "o.csv")["mse"], fit.estimates["mse"])


def variances_of(model):
    table = model._spec.table
    return table.rows(table.variances)


def test_a_transform_takes_its_slope_at_the_smoothed_rate():
    rows = rates(copies=2)
    arcsine = jaxsae.FayHerriot("y ~ x", rows, **SMOOTHED, transform="arcsine")
    assert_allclose(variances_of(arcsine), 2 / (4 * rows["n"]))
    rows = rows[rows["y"] > 0]
    rate = np.average(rows["y"], weights=rows["n"])
    logit = jaxsae.FayHerriot("y ~ x", rows, **SMOOTHED, transform="logit")
    assert_allclose(variances_of(logit), 2 / (rows["n"] * rate * (1 - rate)))
    rows = means(30).assign(se=lambda it: it["y"] / np.sqrt(it["n"]))
    log = jaxsae.FayHerriot("y ~ x", rows, **SMOOTHED, transform="log")
    assert_allclose(variances_of(log), 1 / rows["n"])


def test_periods_share_a_function_and_outcomes_have_their_own():
    rows = series(range(3), 0.3, seed=1).assign(n=lambda it: 5 + it.index % 11)
    temporal = jaxsae.RaoYu("y ~ x", rows, time="year", sampling_correlation=0.3, **SMOOTHED)
    assert_allclose(variances_of(temporal), jaxsae.smooth_variances(rows, **KEYS)["variance"])
    several = jaxsae.MultivariateFayHerriot("y ~ x", rows, outcome="year", **SMOOTHED)
    expected = jaxsae.smooth_variances(rows, **KEYS, by="year")["variance"]
    assert_allclose(variances_of(several), expected)


def test_estimates_outside_the_range_of_a_rate_are_named():
    rows = rates(slope=2)
    rows.loc[0, ["x", "y"]] = -3, np.nan
    with pytest.warns(jaxsae.JaxsaeWarning, match="area=0.*outside the range of a rate"):
        fit = jaxsae.FayHerriot("y ~ x", rows, **SMOOTHED).fit("hb")
    before = fit.estimates["estimate"]
    with pytest.warns(jaxsae.JaxsaeWarning, match="leaves.*outside the valid range"):
        after = jaxsae.benchmark(fit, target=0.85 * before.sum(), weights=1).estimates["estimate"]
    assert after.sum() == pytest.approx(0.85 * before.sum())
    assert (after >= np.minimum(before, 0) - 1e-15).all()


def test_a_census_stays_exact_with_no_warning():
    rows = rates().assign(N=lambda it: it["n"].where(it.index == 1, 500))
    model = jaxsae.FayHerriot(
        "y ~ x", rows, **SMOOTHED, population_size="N", zero_variance="unsampled"
    )
    assert (variances_of(model) == 0).sum() == 1
    assert model._spec.observations == 30


def test_zero_and_missing_variances_point_to_the_remedies():
    with pytest.warns(jaxsae.JaxsaeWarning, match='variances="smoothed".*Binomial'):
        jaxsae.FayHerriot("y ~ x", rates(), area="area", se="se")
    with pytest.raises(jaxsae.InputError, match='variances="smoothed"'):
        jaxsae.FayHerriot("y ~ x", rates().assign(se=np.nan), area="area", se="se")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (rates(), {"sample_size": None}, "needs sample_size="),
        (rates(), {"variances": "known"}, 'go with variances="smoothed"'),
        (rates().assign(n=0), {}, "missing or not positive in 30 rows"),
        (rates().assign(y=0.0), {}, "Every rate is 0"),
        (rates().assign(se=0.0), {}, "design effect"),
        (means(30), {"se": None}, "Only rates"),
        (means(30), {"variance_function": "rate"}, "rate_base=100"),
        (
            means(30).assign(se=lambda it: it["se"] * (it.index > 3), g=lambda it: it.index < 2),
            {"variance_covariates": ["g"]},
            "variance_covariates= of 2 rows",
        ),
        (means(30).assign(se=0.0), {}, "at least 3 positive variances"),
    ],
)
def test_bad_input_is_named(rows, options, message):
    with pytest.raises(jaxsae.InputError, match=message):
        jaxsae.FayHerriot("y ~ x", rows, **SMOOTHED | options)

"""Sampling errors given as confidence limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import assert_same_fit
from scipy.stats import norm
from synthetic import FORMULA, areas, fay_herriot

import jaxsae

LIMITS = {"area": "area", "limits": ("low", "high")}


def with_limits(table, level=0.95):
    margin = norm.ppf(0.5 + level / 2) * table["se"]
    return table.assign(low=table["y"] - margin, high=table["y"] + margin)


def multiplicative():
    table = areas().assign(y=lambda it: it["y"] / 10, se=lambda it: it["se"] / 10)
    return table, with_limits(table).apply(
        lambda it: np.exp(it) if it.name in ("y", "low", "high") else it
    )


@pytest.mark.parametrize("transform", [None, "log"])
def test_symmetric_limits_are_standard_errors(transform):
    table = with_limits(areas().assign(y=lambda it: it["y"] + 5), 0.9)
    table.loc[3, ["y", "low", "high"]] = np.nan
    model = jaxsae.FayHerriot(FORMULA, table, **LIMITS, limits_level=0.9, transform=transform)
    assert_same_fit(model.fit("hb"), fay_herriot(table, transform=transform).fit("hb"), 1, 1e-9)


def test_lopsided_limits_are_read_on_the_scale_of_the_model():
    logs, table = multiplicative()
    with pytest.warns(jaxsae.JaxsaeWarning, match=r'lopsided.*transform="log"'):
        jaxsae.FayHerriot(FORMULA, table, **LIMITS)
    found = jaxsae.FayHerriot(FORMULA, table, **LIMITS, transform="log").fit().estimates
    expected = fay_herriot(logs).fit().estimates
    assert_allclose(found[["transformed", "transformed_mse"]], expected[["estimate", "mse"]], 1e-7)


def test_a_limit_of_zero_leaves_the_other_arm():
    logs, table = multiplicative()
    table.loc[0, "low"] = 0.0
    with pytest.warns(jaxsae.JaxsaeWarning, match=r"lopsided in 1 row \(area='a000'\)"):
        fit = jaxsae.FayHerriot(FORMULA, table, **LIMITS, transform="log").fit()
    assert_allclose(fit.estimates["transformed"], fay_herriot(logs).fit().estimates["estimate"])


def test_rounding_is_not_lopsided():
    table = with_limits(areas().assign(se=lambda it: it["se"] / 10)).round(1)
    found = jaxsae.FayHerriot(FORMULA, table, **LIMITS).fit().estimates["direct_se"]
    assert_allclose(found, (table["high"] - table["low"]) / 2 / norm.ppf(0.975))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"limits": ("high", "low")}, "'low' .limits=. is below 'high'"),
        ({}, {"limits": "low"}, "two columns"),
        ({}, {"limits": ("low", "top")}, "no column 'top'"),
        ({}, {"se": "se"}, "se= and limits="),
        ({}, {"limits_level": 95}, "limits_level must be between"),
        ({"low": np.nan}, {}, "'low' or 'high' is missing.*a002"),
        ({"y": 50.0}, {}, "outside its limits.*a002"),
    ],
)
def test_bad_limits(change, options, message):
    table = with_limits(areas())
    table.loc[2, list(change)] = list(change.values())
    with pytest.raises(jaxsae.InputError, match=message):
        jaxsae.FayHerriot(FORMULA, table, **LIMITS | options)


def test_analyses_that_build_their_own_model_take_limits():
    table = with_limits(areas()).assign(old=10.0, old_se=0.1)
    for errors in ({"area": "area", "se": "se"}, LIMITS):
        chosen = jaxsae.select("y ~ 1", table, candidates=["x1", "x2"], method="reml", **errors)
        found = jaxsae.discontinuity(FORMULA, table, regular="old", regular_se="old_se", **errors)
        assert_same_fit(chosen.fit, fay_herriot(table).fit())
        assert_same_fit(found.fit, fay_herriot(table).fit("hb"))


def test_an_agencys_file(shared):
    table = jaxsae.read_table(shared / "data/raw/DiabetesAtlasCountyData.csv", missing="No Data")
    table = table.dropna(subset="CountyFIPS")
    options = {"area": "CountyFIPS", "limits": ("Lower Limit", "Upper Limit")}
    with pytest.warns(jaxsae.JaxsaeWarning, match=r"lopsided in \d,\d{3} rows"):
        jaxsae.FayHerriot("Percentage ~ 1", table, **options)
    with pytest.warns(jaxsae.JaxsaeWarning, match=r"lopsided in \d{3} rows"):
        jaxsae.FayHerriot("Percentage ~ 1", table, **options, transform="logit", rate_base=100)

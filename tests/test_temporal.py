"""The Rao-Yu, dynamic and superordinate models, against R's sae2 and the dense model."""

import numpy as np
import pandas as pd
import panels
import pytest
from panels import FORMULA, OPTIONS, SERIES, YEARS, parameters, quietly
from synthetic import assert_holds, reference

import jaxsae

CASES = [
    f"{model}_cps_{case}"
    for model in ("dynamic", "raoyu")
    for case in ("reml", "ml", "correlated", "gap")
]
VARIANCE = (0, None)
BETWEEN = np.array([[1, 0.3], [0.3, 1]])
CRIMES = panels.Panel(
    panels.two_dynamic(np.array([1.0, 0.6, 3.0, 2.0, 0.9, 0.5])),
    np.kron(BETWEEN, panels.OVER_TIME),
    crime=["assault", "robbery"],
    year=YEARS,
)


def superordinate(rows, options=OPTIONS):
    return quietly(lambda: jaxsae.Superordinate(FORMULA, rows, **options).fit("ml"))


def crimes(rows):
    model = jaxsae.Dynamic(FORMULA, rows, outcome="crime", outcome_correlation=0.3, **OPTIONS)
    return quietly(model.fit)


@pytest.fixture(scope="module")
def fit():
    return superordinate(SERIES.rows)


@pytest.fixture(scope="module")
def crime_fit():
    return crimes(CRIMES.rows)


@pytest.mark.parametrize("name", [*CASES, "dynamic_ucr_two_crimes"])
def test_reference_case(shared, name):
    case, model = reference(shared, name)
    fit = quietly(model.fit, **case["fit"])
    assert fit.converged
    assert_holds(fit.estimates, case, case["tolerance"])
    peer = list(case.get("variance_parameters", case["peer_parameters"]).values())
    np.testing.assert_allclose(parameters(fit), peer, rtol=case["tolerance"], atol=1e-8)
    if "loglik" in case:
        assert fit.loglik == pytest.approx(case["loglik"], abs=1e-5)


def test_superordinate_ml_matches_the_dense_model(fit):
    dense, theta = SERIES.dense(panels.superordinate), parameters(fit)
    assert list(fit.variance_parameters.index) == ["sigma2_u", "sigma2_v", "sigma2_v_star", "rho"]
    panels.assert_matches_dense(fit, dense, theta)
    panels.assert_is_maximum(fit, dense, theta, [VARIANCE] * 3 + [(-1.5, 1.5)])
    errors = np.sqrt(np.diag(np.linalg.inv(dense.information(theta, "ml"))))
    np.testing.assert_allclose(fit.variance_parameters["se"], errors, rtol=1e-6)


def test_ml_bias_raises_the_mse_of_an_unsampled_area(fit):
    rows = fit.estimates.query("area == 'a00'")
    assert (rows["mse"] > rows["g1"] + rows["g2"] + 2 * rows["g3"] + 1e-3).all()


def test_forecast_carries_the_last_effect_forward(crime_fit):
    intercept, slope = crime_fit.coefficients["estimate"]
    rows = crime_fit.estimates.assign(synthetic=intercept + slope * CRIMES.rows["x"])
    effects = rows.set_index(["year", "area", "crime"]).sort_index().eval("estimate - synthetic")
    rho = crime_fit.variance_parameters.loc["rho", "estimate"]
    np.testing.assert_allclose(effects[2016], rho**2 * effects[2014], atol=1e-9)


def test_sampling_covariance_is_read_by_label(fit):
    matrices = {
        area: pd.DataFrame(matrix, YEARS, YEARS).iloc[::-1, [2, 0, 1, 4, 3]]
        for area, matrix in zip(panels.AREAS, SERIES.sampling(SERIES.rows), strict=True)
    }
    given = superordinate(SERIES.rows, {**panels.KEYS, "sampling_covariance": matrices})
    panels.assert_same_fit(given, fit)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_do_not_matter(fit, crime_fit, unit):
    def rescaled(rows):
        return rows.assign(y=rows["y"] * unit, se=rows["se"] * unit)

    panels.assert_same_fit(superordinate(rescaled(SERIES.rows)), fit, unit)
    panels.assert_same_fit(crimes(rescaled(CRIMES.rows)), crime_fit, unit)


def test_a_cell_without_sampling_error_keeps_its_estimate():
    rows = SERIES.rows.copy()
    exact = rows["y"].first_valid_index()
    rows.loc[exact, "se"] = 0.0
    with pytest.warns(jaxsae.JaxsaeWarning, match=rows.loc[exact, "area"]):
        model = jaxsae.Superordinate(FORMULA, rows, **OPTIONS)
    fit = quietly(model.fit, "ml")
    assert fit.estimates.loc[exact, "estimate"] == pytest.approx(rows.loc[exact, "y"], abs=1e-5)
    assert 0 <= fit.estimates.loc[exact, "mse"] < 1e-6
    expected = SERIES.dense(panels.superordinate, rows).mse(parameters(fit), "ml", "ml")["mse"]
    np.testing.assert_allclose(fit.estimates["mse"], expected.ravel()[rows.index], atol=1e-5)


def test_rho_is_unidentified_without_effects():
    rows = SERIES.rows.assign(y=1 + SERIES.rows["x"] + SERIES.rows["y"] / 100)
    with pytest.warns(jaxsae.JaxsaeWarning) as caught:
        fit = jaxsae.Superordinate(FORMULA, rows, **OPTIONS).fit("ml")
    assert any("do not identify" in str(w.message) and "rho" in str(w.message) for w in caught)
    assert fit.converged
    assert not fit.variance_parameters.loc["rho", "identified"]
    np.testing.assert_array_equal(parameters(fit)[:3], 0)
    assert np.isfinite(fit.variance_parameters[["estimate", "se"]]).all(axis=None)
    assert np.isfinite(fit.estimates[["estimate", "mse"]]).all(axis=None)


def test_fixed_rho_is_not_estimated():
    fit, dense = panels.rao_yu_fit(), SERIES.dense(panels.rao_yu)
    assert list(fit.variance_parameters.loc["rho", ["estimate", "se"]]) == [panels.RHO, 0]
    panels.assert_matches_dense(fit, dense, parameters(fit)[:2])
    panels.assert_is_maximum(fit, dense, parameters(fit)[:2], [VARIANCE] * 2)


def test_several_outcomes_match_the_dense_model(crime_fit):
    dense, theta = CRIMES.dense(panels.two_dynamic), parameters(crime_fit)
    panels.assert_matches_dense(crime_fit, dense, theta)
    panels.assert_is_maximum(crime_fit, dense, theta, [(1e-6, None)] * 4 + [(-1.5, 1.5), (-1, 1)])


@pytest.mark.parametrize(
    ("contrast", "weights"),
    [
        ({2014: 1, 2011: -1}, [0, -1, 0, 1, 0]),
        ({"2016": 1, "2014": -1}, [0, 0, 0, -1, 1]),
        (dict.fromkeys(YEARS[:4], 0.25), [0.25, 0.25, 0.25, 0.25, 0]),
    ],
)
def test_contrast_of_years(fit, contrast, weights):
    dense = SERIES.dense(panels.superordinate)
    panels.assert_contrast_matches_dense(fit, dense, parameters(fit), contrast, weights)


@pytest.mark.parametrize(
    ("contrast", "weights", "kept"),
    [
        ({"assault": 1, "robbery": 1}, np.hstack([np.eye(5), np.eye(5)]), {"year": YEARS}),
        (
            {2014: 1, 2011: -1},
            np.eye(10)[[3, 8]] - np.eye(10)[[1, 6]],
            {"crime": ["assault", "robbery"]},
        ),
        ({("robbery", 2013): 2, ("assault", 2011): -1}, 2 * np.eye(10)[7] - np.eye(10)[1], {}),
        ({(2013, "robbery"): 2, (2011, "assault"): -1}, 2 * np.eye(10)[7] - np.eye(10)[1], {}),
    ],
)
def test_contrast_of_outcomes_and_years(crime_fit, contrast, weights, kept):
    dense, theta = CRIMES.dense(panels.two_dynamic), parameters(crime_fit)
    table = panels.assert_contrast_matches_dense(crime_fit, dense, theta, contrast, weights)
    assert list(table.columns[: len(kept) + 2]) == ["area", *kept, "direct"]
    for name, labels in kept.items():
        assert list(table[name]) == labels * len(panels.AREAS)


def test_contrast_names_the_areas_that_lack_a_row(fit):
    with pytest.warns(jaxsae.JaxsaeWarning, match="left empty.*a01"):
        fit.contrast({2010: -1, 2011: 1})


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        ({2012: 1}, "names 2012.*values of"),
        ({"assault": 1, 2011: -1}, r"\(outcome, time\) pairs"),
        ({("theft", 2011): 1}, "theft"),
        ({2011: 0}, "not all zero"),
        ({2011: np.nan}, "finite weights"),
        ({2011: "1"}, "finite weights"),
        ({2011: np.ones(2)}, "finite weights"),
        ({2011: pd.NA}, "finite weights"),
        ([1, -1], "maps outcomes or times"),
        (None, "maps outcomes or times"),
    ],
)
def test_bad_contrast(crime_fit, contrast, message):
    with pytest.raises(jaxsae.InputError, match=message):
        crime_fit.contrast(contrast)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 1}, "strictly between"),
        ({"rho": 0.5, "rho_bounds": (0, 0.9)}, "not both"),
        ({"rho_bounds": (0.9, 0)}, "the lower first"),
        ({"rho_bounds": 0.9}, "two of them"),
        ({"rho": np.nan}, "finite number"),
    ],
)
def test_bad_rho(options, message):
    with pytest.raises(jaxsae.InputError, match=message):
        jaxsae.RaoYu(FORMULA, SERIES.rows, **OPTIONS, **options)


def test_one_period_is_refused():
    with pytest.raises(jaxsae.InputError, match="two or more periods"):
        jaxsae.Dynamic(FORMULA, SERIES.rows.query("year == 2011"), se="se", **panels.KEYS)


@pytest.mark.parametrize("contrast", [None, {2014: 1, 2011: -1}])
def test_bootstrap_is_near_the_analytic_mse(contrast):
    fit = panels.rao_yu_fit()
    analytic = fit.estimates if contrast is None else fit.contrast(contrast)
    boot = jaxsae.bootstrap(fit, replicates=1000, contrast=contrast)
    assert boot.failures == 0
    np.testing.assert_allclose(boot.estimates["analytic_mse"], analytic["mse"])
    # The bootstrap estimates g1 + g2 + g3. Its g1 is exact, so the rest is the sharper check.
    np.testing.assert_allclose(boot.estimates["mse"], analytic.eval("g1 + g2 + g3"), rtol=0.03)
    excess = (boot.estimates["mse"] - analytic["g1"]).sum()
    assert excess == pytest.approx(analytic.eval("g2 + g3").sum(), rel=0.15)

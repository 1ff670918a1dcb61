"""No result depends on where the search left a parameter that the data do not identify."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense import Dense
from numpy.testing import assert_allclose
from panels import parameters, quietly, series

import jaxsae

KEYS = {"area": "area", "time": "year", "se": "se"}
YEARS = list(range(2010, 2015))


def fitted(model, rows, method="reml", **options):
    return quietly(model("y ~ x", rows, **KEYS, **options).fit, method)


def blanked(rows, chosen):
    return rows.assign(y=rows["y"].mask(chosen), se=rows["se"].mask(chosen))


def biennial(rho, seed=0):
    """Yearly rows, of which the even years have estimates that are correlated by `rho`."""
    surveys = series(YEARS[::2], rho, seed)
    between = surveys[surveys["year"] < 2014].assign(year=lambda it: it["year"] + 1)
    return pd.concat([surveys, blanked(between, between["x"] < np.inf)], ignore_index=True)


def own_rao_yu(parameters, times):
    lags = jnp.abs(times[:, None] - times[None]).astype(int)
    powers = jnp.cumprod(jnp.append(1, jnp.full(len(times), parameters["rho"])))
    return parameters["level"] + parameters["sigma2"] * powers[lags]


def own_model(lower, upper):
    kinds = {"level": jaxsae.Variance(), "sigma2": jaxsae.Variance()}
    effects = jaxsae.Effects(own_rao_yu, kinds | {"rho": jaxsae.Interval(lower, upper)})
    return lambda *given, **options: jaxsae.AreaModel(*given, effects=effects, **options)


def test_the_sign_is_positive_when_areas_take_turns():
    for seed in range(1, 5):
        rows = series(YEARS, 0.85, seed, level=0.1)
        rows = blanked(rows, (rows["year"] + rows["area"].str[1:].astype(int)) % 2 == 1)
        for model in (jaxsae.RaoYu, own_model(-0.99, 0.99)):
            fit = fitted(model, rows)
            assert parameters(fit)[-1] > 0.3
            assert any("sign of rho" in note for note in fit.notes)


@pytest.mark.slow
def test_replicates_take_the_positive_sign_too():
    model = jaxsae.RaoYu("y ~ x", biennial(0.5), **KEYS, time_step=1)
    truth = {"sigma2_u": 1.0, "sigma2_v": 1.0, "rho": -0.6}
    study = jaxsae.simulate(model, parameters=truth, replicates=40, keep=True)
    kept = study.kept[0]["reml"]
    assert (kept["rho"] >= 0).all()
    assert kept["mse_analytic"].max() < 30


@pytest.mark.slow
def test_a_posterior_takes_the_positive_sign_too():
    model = jaxsae.RaoYu("y ~ x", biennial(0.8), **KEYS, time_step=1)
    fit = quietly(model.fit, "nuts", chains=4, draws=60, warmup=100)
    assert (fit.draws["variance_parameters"][..., -1] >= 0).all()
    assert any("sign of rho" in note for note in fit.notes)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("options", [{}, {"time_step": 1}, {"rho_bounds": (0, 0.9)}])
@pytest.mark.slow
def test_the_mse_between_surveys_stays_near_the_variance_of_the_effects(options, method):
    for rho, seed in [(-0.4, 0), (0.0, 1), (0.0, 2), (0.0, 3)]:
        fit = fitted(jaxsae.RaoYu, biennial(rho, seed), method, **options)
        sigma2_u, sigma2_v, found = parameters(fit)
        assert fit.estimates["mse"].max() < 4 * (sigma2_v + sigma2_u / (1 - found**2))
        assert any("rho" in note and "identify" in note for note in fit.notes)


def test_the_mse_is_continuous_as_rho_leaves_zero():
    rows = biennial(0.0)
    fit = fitted(jaxsae.RaoYu, rows, time_step=1, rho_bounds=(1e-3, 2e-3))
    assert any("g3 is held" in note for note in fit.notes)
    for table in (fit.estimates, fit.contrast({2013: 1, 2012: -1})):
        assert table["mse"].max() < 10 * rows["y"].var()


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.slow
def test_the_mse_at_a_variance_of_zero_ignores_the_bounds_of_rho(own):
    rows = series(YEARS, 0.0, innovation=0).assign(se=lambda it: 1.5 * it["se"])
    y, x, se = (rows[name].to_numpy().reshape(-1, 5) for name in ("y", "x", "se"))
    dense = Dense(lambda it: it[0] * np.eye(5) + it[1], y, np.stack([x**0, x], -1), se**2)
    for bounds in [(-0.99, 0.99), (0.5, 0.6)]:
        options = {} if own else {"rho_bounds": bounds}
        fit = fitted(own_model(*bounds) if own else jaxsae.RaoYu, rows, **options)
        theta = parameters(fit)[[1, 0] if own else [0, 1]]
        assert theta[0] == 0
        assert parameters(fit)[-1] == max(bounds[0], 0)
        expected = dense.mse(theta, "reml", "reml", [[0, 0, 0, -1, 1]])["mse"][:, 0]
        assert_allclose(fit.contrast({2014: 1, 2013: -1})["mse"], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_forecast_from_two_periods_ignores_the_bounds_of_rho():
    rows = series(YEARS[:3], 0.5)
    rows = blanked(rows, rows["year"] == 2012)
    wide, narrow = (fitted(jaxsae.RaoYu, rows, rho_bounds=it) for it in [(-0.99, 0.99), (0, 0.3)])
    assert parameters(wide)[-1] == 0
    assert_allclose(
        wide.estimates[["estimate", "mse"]], narrow.estimates[["estimate", "mse"]], 1e-5
    )
    assert wide.loglik == pytest.approx(fitted(jaxsae.RaoYu, rows, rho=0.2).loglik, abs=1e-6)


def test_outcomes_that_never_meet_have_no_partial_correlation():
    rows = series(["a", "b", "c"], 0.7).rename(columns={"year": "survey"})
    first_half = rows["area"] < "a15"
    rows = blanked(rows, rows["survey"] == np.where(first_half, "a", "c"))
    keys = {"area": "area", "outcome": "survey", "se": "se"}
    fit = quietly(jaxsae.MultivariateFayHerriot("y ~ x", rows, **keys).fit)
    ab, ac, bc = parameters(fit)[3:]
    assert ac == pytest.approx(ab * bc, abs=1e-6)
    assert any("do not identify correlation[a, c]" in note for note in fit.notes)
    pair = quietly(jaxsae.MultivariateFayHerriot("y ~ x", rows.query("survey != 'b'"), **keys).fit)
    assert parameters(pair)[-1] == 0


def test_an_empty_first_period_gets_sensible_predictions():
    for seed in range(3):
        rows = series(YEARS, 0.0, seed, level=0)
        fit = fitted(jaxsae.Dynamic, blanked(rows, rows["year"] == 2010))
        assert fit.estimates["estimate"].between(rows["y"].min(), rows["y"].max()).all()
        assert fit.estimates["mse"].max() < rows["y"].var()
        assert any("backwards" in note for note in fit.notes)


def test_an_outcome_cannot_be_traced_back_through_a_rho_near_zero():
    early, late = series(YEARS[:3], 0.0, level=0), series(YEARS[:3], 0.0, 1, level=0)
    late = blanked(
        late.assign(y=late["y"].mask(late["year"] == 2011, 3 * late["y"] - 20)),
        late["year"] == 2010,
    )
    rows = pd.concat([early.assign(kind="early"), late.assign(kind="late")])
    with pytest.raises(jaxsae.InputError, match=r"year=2010, kind='late'.*trace it back"):
        fitted(jaxsae.Dynamic, rows, outcome="kind", rho=0.05)


@pytest.mark.slow
def test_a_correlation_that_rounds_beyond_one_can_be_simulated():
    rows = series(["old", "new"], 0.5).rename(columns={"year": "survey"})
    model = jaxsae.MultivariateFayHerriot("y ~ x", rows, area="area", outcome="survey", se="se")
    truth = {"sigma2_v": 1.0, "correlation": 1 + 2.3e-16}
    study = jaxsae.simulate(model, parameters=truth, replicates=200, keep=True)
    correlations = study.kept[0]["reml"]["correlation[new, old]"]
    assert correlations.max() == 1
    plan = jaxsae.plan_parallel_run(
        model, parameters=truth, alternative="new", unit_variance=9, budget=900, discontinuity=1
    )
    assert plan.allocations["sample_size"].eq(900).all()

"""Only periods with a direct estimate set the grid of a series."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense import Dense
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from panels import parameters, quietly, series

import jaxsae
from jaxsae._tables import build_table

KEYS = {"area": "area", "time": "year", "se": "se"}
SURVEYS = [2010, 2012, 2014]


def fitted(model, rows, method="reml", **options):
    return quietly(model("y ~ x", rows, **KEYS, **options).fit, method)


def with_blanks(rows, years):
    first = rows[rows["year"] == rows["year"].iloc[0]]
    blanks = [first.assign(year=year, y=np.nan, se=np.nan) for year in years]
    return pd.concat([rows, *blanks], ignore_index=True)


def positions(times, blank=(), **options):
    rows = pd.DataFrame({"year": times, "area": "a", "y": 1.0, "se": 1.0})
    rows.loc[list(blank), "y"] = np.nan
    return build_table("y ~ 1", rows, **KEYS, **options).grid


@pytest.mark.parametrize("model", [jaxsae.RaoYu, jaxsae.Dynamic])
@pytest.mark.parametrize("rho", [0.8, -0.6])
@pytest.mark.slow
def test_empty_periods_change_no_other_row(model, rho):
    rows = series(SURVEYS, rho)
    alone = fitted(model, rows, sampling_correlation=[0.35])
    fit = fitted(model, with_blanks(rows, [2007, 2011, 2015]), sampling_correlation=[0.35])
    assert_allclose(parameters(fit), parameters(alone), rtol=1e-6, atol=1e-9)
    columns = ["estimate", "mse"]
    assert_allclose(fit.estimates[columns][: len(rows)], alone.estimates[columns], rtol=1e-6)
    assert any("step of 2 years" in note and "2011" in note for note in fit.notes)
    assert fit.estimates["mse"].max() < 2 * rows["y"].var()


@pytest.mark.slow
def test_periods_between_steps_are_those_of_the_finer_model():
    rows = with_blanks(series(SURVEYS, 0.8), [2007, 2011, 2015])
    for model in (jaxsae.RaoYu, jaxsae.Dynamic):
        coarse, fine = fitted(model, rows), fitted(model, rows, time_step=1)
        assert parameters(fine)[-1] == pytest.approx(np.sqrt(parameters(coarse)[-1]), rel=1e-5)
        for name in ("estimate", "g1", "g2", "g3"):
            assert_allclose(coarse.estimates[name], fine.estimates[name], rtol=1e-4)
        assert any("sign of rho" in note for note in fine.notes)


@pytest.mark.slow
def test_a_backcast_runs_the_dynamic_model_backwards():
    rows = with_blanks(series(SURVEYS, 0.0, level=0), [2007, 2011, 2015])
    fit = fitted(jaxsae.Dynamic, rows, time_step=1, rho_bounds=(0.3, 1))
    assert any("backwards" in note and "2007" in note for note in fit.notes)

    def covariance(theta):
        """From 2010, each year on either side is rho times its neighbour plus an innovation."""
        years = np.arange(-3, 6)
        reaches = (years[:, None] * years >= 0) & (abs(years[:, None]) >= abs(years))
        loadings = reaches * theta[2] ** abs(years[:, None] - years)
        G = loadings * np.where(years == 0, theta[1], theta[0]) @ loadings.T
        return G[np.ix_(*[[0, 3, 4, 5, 7, 8]] * 2)]

    rows = rows.sort_values(["area", "year"])
    y, x, se = (rows[name].to_numpy().reshape(-1, 6) for name in ("y", "x", "se"))
    dense = Dense(covariance, y, np.stack([x**0, x], -1), np.nan_to_num(se) ** 2)
    found, theta = fit.estimates.loc[rows.index], parameters(fit)
    assert_allclose(found["estimate"], dense.predict(theta).ravel(), rtol=1e-7)
    assert_allclose(found["g1"], dense.mse(theta, "reml", "reml")["g1"].ravel(), rtol=1e-7)


@pytest.mark.slow
def test_a_biennial_survey_of_the_states(shared):
    rows = pd.read_csv(shared / "data" / "cps_state_panel.csv").query("2010 <= year <= 2018")
    rows.loc[rows["year"] % 2 == 1, ["poverty", "poverty_se"]] = np.nan
    for step, rho in [(None, 0.953**2), (1, 0.953)]:
        keys = {"area": "state", "time": "year", "se": "poverty_se", "time_step": step}
        fit = quietly(jaxsae.RaoYu("poverty ~ year", rows, **keys).fit)
        louisiana = fit.estimates.query("state == 'Louisiana' and year == 2015")["estimate"]
        assert louisiana.item() == pytest.approx(20.7, abs=0.05)
        assert parameters(fit)[-1] == pytest.approx(rho, abs=1e-3)
        assert any("sign of rho" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("times", "step", "expected"),
    [
        ([2010, 2012, 2014, 2015], None, [0, 1, 2, 2.5]),
        ([2010, 2012, 2014, 2015], "1 year", [0, 2, 4, 5]),
        ([2010, 2012, 2014, 2015], "6 months", [0, 4, 8, 10]),
        ([0.5, 1.0, 2.0, 2.13], None, [0, 1, 3, 3.26]),
        (["2019Q1", "2019Q3", "2020Q1", "2020Q2"], None, [0, 1, 2, 2.5]),
        (["2019Q1", "2019Q3", "2020Q1", "2020Q2"], "1", [0, 2, 4, 5]),
        (["2019-12-31", "2020-12-31", "2021-12-31", "2022-06-30"], None, [0, 1, 2, 2.5]),
        (["2019-01-01", "2019-02-01", "2019-03-01", "2019-03-16"], None, [0, 1, 2, 2 + 15 / 31]),
        (["2019-01-01", "2020-01-01", "2021-01-01", "2021-04-01"], "quarter", [0, 4, 8, 9]),
        (["2019-01-01", "2019-01-15", "2019-01-29", "2019-02-05"], "7 days", [0, 2, 4, 5]),
    ],
)
def test_the_step(times, step, expected):
    assert_allclose(positions(times, [3], time_step=step).positions, expected)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([2010, 2012, 2015], {"time_step": 2}, "2015 of 'year' is no whole number of steps"),
        ([2010, 2012], {"time_step": 0}, "positive number"),
        ([2010, 2012], {"time_step": "soon"}, "counted in years"),
        ([1, 2], {"time_step": "1 year"}, "give a number"),
        (["2019-01-01", "2020-01-01"], {"time_step": 1}, 'text such as "1 year"'),
        (SURVEYS, {"time_step": 1, "sampling_correlation": [0.35]}, "at lag 1, but no area"),
        ([2010, 2012, 2015], {"sampling_correlation": [0.35]}, "One step is 1 year"),
        (SURVEYS, {"sampling_correlation": [0.3, 0.2, 0.1]}, "lag 3.*2 years"),
    ],
)
def test_bad_steps_and_lags(times, options, message):
    with pytest.raises(jaxsae.InputError, match=message):
        positions(times, **options)


def test_lags_beyond_a_short_series_are_mentioned():
    with pytest.warns(jaxsae.JaxsaeWarning, match="lag 2"):
        positions([2010, 2011], sampling_correlation=[0.3, 0.2])


@pytest.mark.parametrize(
    ("times", "elapsed"),
    [
        (["2019Q1", "2019Q3", "2020Q1"], [0, 2, 4]),
        (pd.PeriodIndex(["2019Q1", "2019Q3", "2020Q1"], freq="Q"), [0, 2, 4]),
        (["2019-01", "2019-07", "2020-01"], [0, 6, 12]),
        (pd.to_datetime(["2019-01-01", "2019-07-01", "2020-01-01"]), [0, 2, 4]),
        (pd.to_datetime(["2010-07-01", "2012-07-01", "2014-07-01"]), [0, 2, 4]),
        (pd.to_datetime(["2020-01-06", "2020-01-13", "2020-01-27"]), [0, 1, 3]),
    ],
)
def test_a_covariance_function_gets_the_columns_own_unit(times, elapsed):
    def covariance(parameters, times):
        return parameters["sigma2"] * 0.9 ** jnp.abs(times[:, None] - times[None])

    effects = jaxsae.Effects(covariance, {"sigma2": jaxsae.Variance()})
    rows = series([0, 1, 2], 0.8)
    model = jaxsae.AreaModel("y ~ x", rows.assign(year=np.tile(times, 30)), effects=effects, **KEYS)
    assert_allclose(model._spec.times, elapsed)


def test_an_origin_that_only_an_empty_period_sets_is_mentioned():
    def walk(parameters, times):
        return parameters["sigma2"] * (1 + jnp.minimum(times[:, None], times[None]))

    effects = jaxsae.Effects(walk, {"sigma2": jaxsae.Variance()})
    with pytest.warns(jaxsae.JaxsaeWarning, match="where time starts, and 2009"):
        jaxsae.AreaModel(
            "y ~ x", with_blanks(series(SURVEYS, 0.8), [2009]), effects=effects, **KEYS
        )


def test_an_excluded_year_is_drawn_in_its_place():
    rows = with_blanks(series(SURVEYS, 0.8), [2011])
    rows.loc[rows["year"] == 2011, ["x", "y", "se"]] = np.nan, 99.0, 1.0
    fit = fitted(jaxsae.RaoYu, rows, missing_covariates="exclude", sampling_correlation=[0.35])
    ax = jaxsae.plots.series(fit, "a00", ax=Figure().add_subplot())
    years, direct = ax.containers[0].lines[0].get_data()
    assert list(years) == [2010, 2011, 2012, 2014]
    assert direct[1] == 99


def test_lags_that_plainly_count_in_the_finer_step_keep_it():
    with pytest.warns(jaxsae.JaxsaeWarning, match="read in steps of 1 year"):
        grid = positions(range(2010, 2015), [1, 3], sampling_correlation=[0, 0.35])
    assert_allclose(grid.positions, range(5))


def test_with_a_stated_step_an_unused_lag_is_only_mentioned():
    with pytest.warns(jaxsae.JaxsaeWarning, match="lag 2.*not used"):
        positions([2010, 2011, 2014], sampling_correlation=[0.4, 0.2], time_step=1)

"""Sample rates of zero come with a standard error of zero, and must not sink the other areas."""

import numpy as np
import pandas as pd
import pytest
from panels import quietly, series
from synthetic import areas, fay_herriot

import jaxsae

UNBOUNDED = r"a000.*one regression plane.*zero_variance=\"unsampled\".*arcsine"
pytestmark = pytest.mark.filterwarnings("ignore:The standard error is zero")


def rates(zeros, se=0.0):
    table = areas().assign(y=lambda it: it["y"].abs() / 200, se=lambda it: it["se"] / 40)
    table.loc[: zeros - 1, ["y", "se"]] = 0.0, se
    return table


@pytest.mark.parametrize("method", ["reml", "ml", "moment", "adjusted_reml", "hb", "nuts"])
def test_zero_rates_on_one_plane_are_refused(method):
    with pytest.raises(jaxsae.InputError, match=UNBOUNDED):
        fay_herriot(rates(4)).fit(method)


def test_any_plane_counts_in_any_unit():
    table = areas()
    table.loc[:4, "y"], table.loc[:4, "se"] = 3 + table["x1"], 0
    for unit in (1e-8, 1e8):
        with pytest.raises(jaxsae.InputError, match=UNBOUNDED):
            fay_herriot(table.assign(y=table["y"] * unit, se=table["se"] * unit)).fit()


def test_every_model_and_analysis_refuses_them():
    table, keys = rates(6).assign(old=0.05, noise=0.01), {"area": "area", "se": "se"}
    calls = [
        jaxsae.YbarraLohr("y ~ x1", table, **keys, covariate_se={"x1": "noise"}).fit,
        lambda: jaxsae.select("y ~ 1", table, candidates=["x1"], **keys),
        lambda: jaxsae.discontinuity("y ~ x1", table, **keys, regular="old", regular_se="noise"),
    ]
    for call in calls:
        with pytest.raises(jaxsae.InputError, match=UNBOUNDED):
            call()


def test_one_outcome_or_one_areas_series_is_enough():
    rows = series([2010, 2011, 2012], 0.5)
    constant, one_year = rows.copy(), rows.copy()
    constant.loc[:5, "y"], constant.loc[:5, "se"] = [0, 0, 0, 1, 1, 1], 0
    one_year.loc[[0, 3, 6, 9], "y"], one_year.loc[[0, 1, 3, 6, 9], "se"] = 0, 0
    models = [
        jaxsae.RaoYu("y ~ x", constant, area="area", time="year", se="se"),
        jaxsae.MultivariateFayHerriot("y ~ x", one_year, area="area", outcome="year", se="se"),
    ]
    for model in models:
        with pytest.raises(jaxsae.InputError, match="one regression plane"):
            model.fit()


def test_zero_rates_that_can_be_fitted_are_said_to_pull_the_rest_down():
    table = rates(5)
    table.loc[5, ["y", "se"]] = 1.0, 0.0
    with pytest.warns(jaxsae.JaxsaeWarning, match="pull the other estimates down.*up"):
        fit = fay_herriot(table).fit()
    assert "pull the other estimates down" in fit.notes[-1]
    assert (fit.estimates["se"][6:] > 0.01).all()


@pytest.mark.parametrize(("zeros", "se"), [(3, 0.0), (8, 1e-5)])
def test_a_fit_that_collapses_on_zero_rates_is_refused(zeros, se):
    table = rates(zeros, se)
    table.loc[zeros:, "se"] = 0.06
    with pytest.raises(jaxsae.InputError, match=r"a000.*fix the regression"):
        fay_herriot(table).fit("ml")


def test_a_collapse_on_other_precise_rows_is_noted():
    table = areas().assign(se=20.0)
    table.loc[:5, "y"], table.loc[:5, "se"] = 10 + table["x1"], 1e-3
    assert any("almost no error" in note for note in quietly(fay_herriot(table).fit).notes)


def test_the_remedies_work():
    table = rates(6).assign(n=40)
    options = {"zero_variance": "unsampled"}, {"transform": "arcsine", "effective_sample_size": "n"}
    for remedy in options:
        estimates = quietly(fay_herriot(table, **remedy).fit).estimates
        assert (estimates[["estimate", "se"]] > 1e-3).all(axis=None)


@pytest.mark.slow
def test_a_replicate_survey_that_collapses_is_counted_as_failed():
    table = areas().assign(old=10.0, old_se=0.1)
    rng = np.random.default_rng(0)
    copies = [table.assign(replicate=i, y=table["y"] + rng.normal(size=30)) for i in range(10)]
    copies[3].loc[:5, ["y", "se"]] = 0.0
    options = {"area": "area", "se": "se", "regular": "old", "regular_se": "old_se"}
    options["replicate_estimates"] = pd.concat(copies).drop(columns=["x1", "x2"])
    with pytest.warns(jaxsae.JaxsaeWarning, match="1 of 10 replicates failed"):
        jaxsae.discontinuity(
            "y ~ x1 + x2", table, method="reml", uncertainty="bootstrap", **options
        )


def test_no_sample_of_the_schools_collapses(shared):
    table = pd.read_csv(shared / "inputs" / "zero_rates.csv")
    with pytest.raises(jaxsae.InputError, match="'R06'"):
        jaxsae.FayHerriot("rate ~ rent", table, area="zone", se="se").fit()
    schools = pd.read_csv(shared / "data" / "api_all_schools.csv").eval("low = api00 < 500")
    counties = [it for _, it in schools.groupby("county") if len(it) >= 20]
    for seed in range(10):
        samples = [
            it.sample(np.clip(len(it) * 8 // 100, 5, 60), random_state=seed) for it in counties
        ]
        rows = [
            (i, it["low"].mean(), it["low"].sem(), it["meals"].mean())
            for i, it in enumerate(samples)
        ]
        table = pd.DataFrame(rows, columns=["area", "y", "se", "x"])
        with pytest.raises(jaxsae.InputError, match="one regression plane"):
            fay_herriot(table, "y ~ x").fit("hb")


def test_zero_rates_with_a_floor_on_their_errors_are_said_to_pull_too():
    with pytest.warns(jaxsae.JaxsaeWarning, match="a000.*pull the other estimates down"):
        fay_herriot(rates(6, se=0.008)).fit("hb")

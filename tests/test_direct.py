"""Direct and GREG estimates from microdata, against R's survey and closed forms."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsae

DESIGN = {"area": "area", "stratum_size": "size"}


def respondents():
    rng = np.random.default_rng(0)
    area = np.repeat(["a", "b", "c"], [5, 8, 12])
    table = pd.DataFrame({"area": area, "size": np.repeat([50, 40, 300], [5, 8, 12])})
    table["x"] = rng.normal(size=25)
    return table.assign(y=table["x"] + rng.normal(size=25)).sample(frac=1, random_state=0)


@pytest.mark.parametrize("survey", ["regular", "alternative"])
def test_matches_r_survey(shared, survey):
    rows = pd.read_csv(shared / "data" / "api_parallel_sample.csv").query("survey == @survey")
    expected = pd.read_csv(shared / "reference" / "greg_api.csv").query("survey == @survey")
    design = {"area": "county", "stratum_size": "stratum_size"}
    population = pd.read_csv(shared / "data" / "api_population.csv")
    plain = jaxsae.direct(rows, "score", **design).estimates
    greg = jaxsae.direct(
        rows, ["score", "ell"], calibrate="0 + county + meals", totals=population, **design
    ).estimates
    assert list(greg["county"]) == list(expected["county"])
    assert_allclose(plain[["score", "score_se"]], expected[["mean", "mean_se"]], rtol=1e-10)
    assert_allclose(
        greg[["score", "score_se", "score_cov_ell"]],
        expected[["greg", "greg_se", "greg_cov_with_ell"]],
        rtol=1e-8,
    )


def test_stratum_means_and_pooling_match_closed_forms():
    table = respondents()
    by_area = table.groupby("area")
    n, N, unit = by_area.size(), by_area["size"].first(), by_area["y"].var()
    plain = jaxsae.direct(pl.DataFrame(table.to_dict("list")), {"z": "y"}, **DESIGN).estimates
    assert_allclose(plain["z"], by_area["y"].mean())
    assert_allclose(plain["z_se"] ** 2, (1 / n - 1 / N) * unit)
    expected = np.sqrt((1 / n - 1 / N) * np.average(unit, weights=n - 1))
    assert_allclose(jaxsae.direct(table, "y", pooled=True, **DESIGN).estimates["y_se"], expected)
    sizes = {"sample_size": "sample_size", "population_size": "population_size"}
    assert_allclose(jaxsae.pool_variances(plain, se="z_se", **sizes), expected)


def test_greg_for_domains_across_strata_matches_the_textbook():
    table = respondents().assign(domain=np.arange(25) % 3)
    totals = {"Intercept": 390, "x": 20.0}
    options = {"area": "domain", "stratum": "area", "stratum_size": "size"}
    found = jaxsae.direct(table, "y", calibrate="x", totals=totals, **options).estimates
    n = table.groupby("area")["y"].transform("size").to_numpy()
    X, d = np.column_stack([np.ones(25), table["x"]]), table["size"].to_numpy() / n

    def means(d):
        w = d * (1 + X @ np.linalg.solve(X.T * d @ X, [390, 20] - d @ X))
        return np.bincount(table["domain"], w * table["y"]) / np.bincount(table["domain"], w)

    # The g-weighted residuals of the GREG mean, for one domain at a time.
    w = d * (1 + X @ np.linalg.solve(X.T * d @ X, [390, 20] - d @ X))
    inside = np.eye(3)[table["domain"]]
    z = inside * (table["y"].to_numpy()[:, None] - means(d)) / (w @ inside)
    terms = pd.DataFrame(w[:, None] * (z - X @ np.linalg.solve(X.T * d @ X, X.T * d @ z)))
    by_stratum = terms.groupby(table["area"].to_numpy())
    factors = np.array([5 * (1 - 5 / 50), 8 * (1 - 8 / 40), 12 * (1 - 12 / 300)])
    assert_allclose(found["y"], means(d))
    assert_allclose(found["y_se"] ** 2, factors @ by_stratum.var())


def test_item_nonresponse_is_refused_or_reweighted():
    table = respondents()
    table.loc[table.index[0], "y"] = np.nan
    with pytest.raises(jaxsae.InputError, match=r"'y' has no answer in 1 row.*nonresponse"):
        jaxsae.direct(table, "y", **DESIGN)
    with pytest.warns(jaxsae.JaxsaeWarning, match="1 respondent"):
        found = jaxsae.direct(table, "y", nonresponse="drop", **DESIGN).estimates
    assert_allclose(found["y"], table.groupby("area")["y"].mean())


def test_a_stratum_of_one_needs_pooling():
    table = respondents()
    table.loc[table.index[0], ["area", "size"]] = "lone", 10
    with pytest.raises(jaxsae.InputError, match=r"'lone'.*pooled=True"):
        jaxsae.direct(table, "y", **DESIGN)
    others = table.query("area != 'lone'").groupby("area")["y"]
    unit = np.average(others.var(), weights=others.size() - 1)
    found = jaxsae.direct(table, "y", pooled=True, **DESIGN).estimates
    assert found["y_se"].iloc[-1] ** 2 == pytest.approx(0.9 * unit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stratum_size": "x"}, "one population size for each stratum"),
        ({"calibrate": "x"}, "both calibrate= and totals="),
        ({"calibrate": "x", "totals": {"x": 1}}, "check 'Intercept'"),
        ({"calibrate": "0 + x + I(2 * x)", "totals": respondents()}, "collinear"),
    ],
)
def test_a_bad_design_is_named(options, message):
    with pytest.raises(jaxsae.InputError, match=message):
        jaxsae.direct(respondents(), "y", **DESIGN | options)


def test_sums_that_are_too_large_to_store_give_the_same(monkeypatch):
    options = {"calibrate": "x", "totals": {"Intercept": 390, "x": 20.0}, **DESIGN}
    monkeypatch.setattr("jaxsae._survey.unit_sums._MAX_STORED", 0)
    table = respondents().assign(domain=np.arange(25) % 3)
    found = jaxsae.direct(table, "y", **options | {"area": "domain", "stratum": "area"}).estimates
    monkeypatch.undo()
    expected = jaxsae.direct(
        table, "y", **options | {"area": "domain", "stratum": "area"}
    ).estimates
    pd.testing.assert_frame_equal(found, expected)

"""Populations: their samples against exact chances, and their studies against loops of fits."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import quietly
from related import CODES, GRAPH
from scipy import stats

import jaxsae


def synthetic_units():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(30), rng.integers(25, 60, 30))
    x = rng.normal(size=30)[area] + rng.normal(size=len(area))
    latent = 0.6 * x + 0.6 * rng.normal(size=30)[area] + rng.normal(size=len(area))
    columns = {"area": CODES[area], "x": x, "poor": latent > 0.9, "income": np.exp(latent / 4)}
    columns |= {"kind": rng.integers(3, size=len(area)), "block": np.arange(len(area)) // 7}
    return pd.DataFrame(columns | {"region": np.where(area < 12, "north", "south")})


UNITS = synthetic_units()
SIZES = {code: 0 if place == 4 else 5 + place % 6 for place, code in enumerate(CODES)}
BY_AREA = jaxsae.Population(UNITS, "poor", area="area", sample_size=SIZES)
ACROSS = {"area": "area", "stratum": "kind", "sample_size": 45}
SMOOTHED = {"variances": "smoothed", "sample_size": "sample_size"}


def fay_herriot(table, variable="poor", **options):
    options = {"area": "area", "se": f"{variable}_se"} | options
    return quietly(jaxsae.FayHerriot, f"{variable} ~ x", table, **options)


def test_every_sample_is_equally_likely():
    units = pd.DataFrame({"area": [*"aaaaabbb"], "y": 2.0 ** np.arange(8)})
    population = jaxsae.Population(units, "y", area="area", sample_size={"a": 3, "b": 2})
    drawn = Counter(tuple(population.sample(replicate=it).index) for it in range(900))
    subsets = itertools.product(*map(itertools.combinations, (range(5), range(5, 8)), (3, 2)))
    assert drawn.keys() == {first + second for first, second in subsets}
    assert stats.chisquare(list(drawn.values())).pvalue > 0.001


def test_a_large_sample_has_no_repeats_and_even_chances():
    units = pd.DataFrame({"area": 0, "y": np.arange(400.0)})
    population = jaxsae.Population(units, "y", area="area", sample_size=300)
    samples = [population.sample(replicate=it).index for it in range(200)]
    assert {len(it) for it in samples} == {300}
    z = (np.bincount(np.concatenate(samples)) - 150) / np.sqrt(200 * 0.75 * 0.25)
    assert np.abs(z).max() < 4.5
    assert z.std() == pytest.approx(1, abs=0.15)


def test_the_table_is_that_of_the_sampled_units():
    table, sample = BY_AREA.draw(seed=3).set_index("area"), BY_AREA.sample(seed=3)
    assert list(table)[:4] == ["poor", "poor_se", "sample_size", "population_size"]
    assert table["sample_size"].to_dict() == SIZES
    own, whole = sample.groupby("area")["poor"], UNITS.groupby("area")
    expected = np.sqrt(own.var() * (1 / own.size() - 1 / whole.size()))
    assert_allclose(table["poor"], own.mean().reindex(table.index))
    assert_allclose(table["poor_se"], expected)
    assert (table["poor_se"] == 0).any()
    assert_allclose(table["x"], whole["x"].mean())
    assert list(table["region"]) == list(whole["region"].first())
    assert_allclose(BY_AREA.truth["poor"], whole["poor"].mean())
    assert not BY_AREA.draw(seed=4)["poor"].equals(BY_AREA.draw(seed=3)["poor"])


def test_two_stage_variances_match_the_textbook_formula():
    design = ACROSS | {"cluster": "block", "sample_size": 25, "cluster_sample_size": 2}
    population = jaxsae.Population(UNITS, "income", **design)
    table, sample = population.draw().set_index("area"), population.sample()
    units_in = UNITS.groupby(["kind", "block"]).size()
    blocks_in, drawn = units_in.groupby("kind").size(), sample.groupby(["kind", "block"]).size()
    assert (drawn == units_in[drawn.index].clip(upper=2)).all()
    assert (drawn.groupby("kind").size() == 25).all()
    weights = (units_in / drawn * blocks_in / 25)[
        pd.MultiIndex.from_frame(sample[["kind", "block"]])
    ]
    assert_allclose(sample["design_weight"], weights)
    assert set(table.index[table["income"].isna()]) == set(CODES) - set(sample["area"])
    for area in sample["area"].unique():
        own = sample["design_weight"] * (sample["area"] == area)
        mean = np.average(sample["income"], weights=own)
        z = (own * (sample["income"] - mean) / own.sum()).groupby([sample["kind"], sample["block"]])
        between = (1 - 25 / blocks_in) * 25 * z.sum().groupby("kind").var()
        within = 25 / blocks_in * (1 - drawn / units_in) * drawn * z.var()
        expected = mean, np.sqrt(between.sum() + within.sum())
        assert_allclose(
            table.loc[area, ["income", "income_se"]].astype(float), expected, atol=1e-12
        )


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"sample_size": 26}, "exceeds the number of units in 'a"),
        ({"sample_size": SIZES | {"elsewhere": 1}}, "names 'elsewhere'"),
        ({"sample_size": {"a00": 3}}, "lacks 'a01'.*Give 0"),
        ({"sample_size": SIZES | {"a07": 2.5}}, "whole number.*'a07'"),
        ({"sample_size": "kind"}, "one number for each stratum"),
        ({"cluster_sample_size": 2}, "needs cluster="),
        ({"units": UNITS.assign(poor=UNITS["x"].where(UNITS.index > 0))}, r"missing in 1 row"),
    ],
)
def test_a_design_that_cannot_be_drawn_is_refused(change, match):
    options = {"units": UNITS, "variable": "poor", "area": "area", "sample_size": 3}
    with pytest.raises(jaxsae.InputError, match=match):
        jaxsae.Population(**options | change)


def test_a_model_that_is_not_of_the_population_is_refused():
    table = BY_AREA.draw()
    for options, match in [
        ({}, "needs fitted="),
        ({"fitted": fay_herriot(table), "parameters": {"sigma2_v": 1}}, "takes no parameters="),
        ({"fitted": fay_herriot(table[1:])}, "areas are not the population's"),
        ({"fitted": 3}, "must be a model"),
        (
            {"fitted": fay_herriot(table.assign(y=table["poor"] * 2), "y", se="poor_se")},
            "column 'poor'",
        ),
    ]:
        with pytest.raises(jaxsae.InputError, match=match):
            jaxsae.simulate(BY_AREA, **options)


def assert_is_a_loop(population, build, method, contrast=None, count=4):
    """Each replicate has the estimates, MSE and interval of a real fit to its table."""
    interval = "credible" if method == "hb" else "reported"
    options = {"methods": method, "intervals": interval, "contrast": contrast, "replicates": count}
    model = build(population.draw(seed=9))
    study = quietly(jaxsae.simulate, population, fitted=model, seed=2, keep=True, **options)
    fits = [
        quietly(build(population.draw(seed=2, replicate=it)).fit, method) for it in range(count)
    ]
    tables = [it.contrast(contrast) if contrast else it.estimates for it in fits]
    expected = {name: np.array([it[name] for it in tables]) for name in tables[0].columns[-9:]}
    expected |= {name: np.array([it[name] for it in tables]) for name in ("estimate", "mse", "se")}
    kept = study.kept[0][method]
    assert study.failures == 0
    assert np.abs((kept["estimate"] - expected["estimate"]) / expected["se"]).max() < 5e-3
    assert_allclose(
        kept["mse_posterior" if method == "hb" else "mse_analytic"], expected["mse"], 5e-3
    )
    assert_allclose(
        study.intervals["length"], (expected["upper"] - expected["lower"]).mean(0), 5e-3
    )


def test_a_replicate_is_the_fit_of_its_table():
    assert_is_a_loop(BY_AREA, lambda table: fay_herriot(table, **SMOOTHED), "reml")


def binomial(table):
    options = {"trials": "sample_size", "population_size": "population_size"}
    return jaxsae.Binomial("I(poor * sample_size) ~ x", table, area="area", **options)


def effective(table):
    options = {"se": None, "transform": "arcsine", "effective_sample_size": "n"}
    return fay_herriot(table.assign(n=table["sample_size"] / 1.3), **options)


WIDER = SMOOTHED | {"variance_covariates": "x", "population_size": "population_size"}
MODELLED = {"variances": "modelled", "sample_size": "sample_size"}
VARIANTS = {
    "zeros unsampled": ("poor", 45, lambda it: fay_herriot(it, zero_variance="unsampled"), "reml"),
    "arcsine": ("poor", 45, lambda it: fay_herriot(it, transform="arcsine", **WIDER), "hb"),
    "effective sizes": ("poor", 45, effective, "reml"),
    "log-linear": (
        "income",
        45,
        lambda it: fay_herriot(it, "income", transform="log", **WIDER),
        "reml",
    ),
    "modelled": ("income", 150, lambda it: fay_herriot(it, "income", **MODELLED), "reml"),
    "spatial": ("income", 150, lambda it: fay_herriot(it, "income", neighbours=GRAPH), "reml"),
    "binomial": ("poor", 45, binomial, "ml"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_so_is_it_for_every_model_when_sample_sizes_are_random(name):
    variable, size, build, method = VARIANTS[name]
    population = jaxsae.Population(UNITS, variable, **ACROSS | {"sample_size": size})
    assert_is_a_loop(population, build, method)


@pytest.mark.slow
def test_so_is_a_contrast_over_time_under_a_transform():
    rng = np.random.default_rng(1)
    shifts = [np.exp(0.1 * rng.normal(size=30))[UNITS["area"].factorize()[0]] for _ in range(3)]
    years = [UNITS.assign(year=it, income=UNITS["income"] * shifts[it]) for it in range(3)]
    population = jaxsae.Population(
        pd.concat(years), "income", area="area", time="year", sample_size=SIZES
    )

    def build(table):
        options = {"area": "area", "time": "year", "se": "income_se", "transform": "log"}
        return jaxsae.RaoYu("income ~ x", table, rho=0.3, **options)

    assert_is_a_loop(population, build, "reml", {2: 1, 0: -1})


@pytest.mark.slow
def test_the_tables_follow_from_the_samples():
    population, count = jaxsae.Population(UNITS, "poor", **ACROSS | {"sample_size": 30}), 150
    table = population.draw()
    fitted = {"smoothed": fay_herriot(table, **SMOOTHED), "plain": fay_herriot(table)}
    with pytest.warns(jaxsae.JaxsaeWarning, match="standard error of zero as exact"):
        study = jaxsae.simulate(population, fitted=fitted, replicates=count, keep=True)
    truth = UNITS.groupby("area")["poor"].mean().to_numpy()
    direct = np.array([population.draw(replicate=it)["poor"] for it in range(count)])
    loss = [(it["reml"]["estimate"] - truth) ** 2 for it in study.kept]
    areas, sampled = study.areas.query("model == 'smoothed'"), ~np.isnan(direct)
    direct_mse = np.nanmean((direct - truth) ** 2, 0)
    assert not sampled.all()
    assert_allclose(areas["truth"], truth)
    assert_allclose(areas["sampled"], sampled.mean(0))
    assert_allclose(areas["mse"], loss[0].mean(0))
    assert_allclose(areas["efficiency"], ratio := direct_mse / loss[0].mean(0))
    influence = (
        np.nan_to_num((direct - truth) ** 2 - direct_mse) / sampled.mean(0) - ratio * loss[0]
    )
    error = influence.std(0, ddof=1) / np.sqrt(count) / loss[0].mean(0)
    assert_allclose(areas["efficiency_mc_se"], error, 1e-6, 1e-9)
    gap, row = (loss[0] - loss[1]).mean(1), study.differences.iloc[0]
    assert list(row[["model", "other_model", "figure"]]) == ["smoothed", "plain", "relative_mse"]
    assert row["value"] / row["mc_se"] == pytest.approx(stats.ttest_1samp(gap, 0).statistic)


@pytest.mark.slow
def test_errors_that_were_not_drawn_are_held_and_said_to_be():
    table = BY_AREA.draw().assign(known=0.15)
    with pytest.warns(jaxsae.JaxsaeWarning, match="not the drawn ones"):
        study = jaxsae.simulate(
            BY_AREA, fitted=fay_herriot(table, se="known"), replicates=2, keep=True
        )
    fit = quietly(fay_herriot(BY_AREA.draw(replicate=1).assign(known=0.15), se="known").fit)
    assert_allclose(study.kept[0]["reml"]["estimate"][1], fit.estimates["estimate"], atol=1e-5)


def test_an_edited_estimate_is_refused():
    table = BY_AREA.draw()
    table["poor"] /= 2
    with pytest.raises(jaxsae.InputError, match="unchanged"):
        jaxsae.simulate(BY_AREA, fitted=fay_herriot(table))


@pytest.mark.slow
def test_each_population_gives_the_model_its_own_sample_sizes():
    both = {n: jaxsae.Population(UNITS, "poor", area="area", sample_size=n) for n in (5, 20)}
    study = jaxsae.simulate(both, fitted=effective(both[5].draw()), replicates=2, keep=True)
    expected = quietly(effective(both[20].draw()).fit).estimates["estimate"]
    assert_allclose(study.kept[1]["reml"]["estimate"][0], expected, 1e-4)


@pytest.mark.slow
def test_a_sample_that_misses_a_level_fails():
    units = UNITS.assign(level=UNITS["area"] == "a00")
    population = jaxsae.Population(units, "income", **ACROSS | {"sample_size": 20})
    tables = [population.draw(replicate=it) for it in range(60)]
    usable = next(it for it in tables if it["sample_size"][0])
    model = jaxsae.FayHerriot("income ~ x + level", usable, area="area", se="income_se", **SMOOTHED)
    study = quietly(jaxsae.simulate, population, fitted=model, replicates=60)
    assert study.failures == sum(it["sample_size"][0] == 0 for it in tables) > 0
    assert "would be refused" in study.notes[0]

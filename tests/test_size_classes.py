"""Everyday changes reuse a size class's programs, and its padding changes no result."""

import numpy as np
import pandas as pd
import pytest
from panels import KEYS, quietly, series
from synthetic import areas, fay_herriot

import jaxsae
from jaxsae._results.specification import Specification
from jaxsae.core._padding import area_class, column_class


def test_a_class_holds_its_sizes_and_wastes_a_bounded_share():
    sizes = np.arange(1, 20_000)
    classes = np.array([area_class(int(it)) for it in sizes])
    assert (classes >= sizes).all()
    assert all(area_class(int(it)) == it for it in set(classes))
    assert np.max((classes / sizes)[sizes > 512]) < 1.25
    assert all(it <= column_class(it, 100) <= max(8, 1.5 * it) for it in range(1, 300))


def everyday(table, formula, method, level, by):
    fit = fay_herriot(table, formula).fit(method, level=level)
    fit.model.fit("hb", level=level).summary()
    jaxsae.diagnose(fit)
    jaxsae.bootstrap(fit)
    jaxsae.aggregate(fit, weights=1, by=by)
    jaxsae.simulate(fit, replicates=100, level=level)
    jaxsae.select(formula, table, candidates=["x2", "x3"], area="area", se="se", method=method)


def test_covariates_areas_method_and_level_need_no_compilation(compilations):
    table = areas().assign(x3=np.cos(np.arange(30)), x4=np.sin(np.arange(30)), g=np.arange(30) % 3)
    quietly(everyday, table, "y ~ x1", "reml", 0.95, None)
    compilations.clear()
    table.loc[7, ["y", "se"]] = np.nan
    quietly(everyday, table.iloc[4:], "y ~ x1 + x4", "reml", 0.9, "g")
    fit = fay_herriot(table.iloc[2:]).fit("ml")
    jaxsae.bootstrap(fit), jaxsae.diagnose(fit), jaxsae.simulate(fit, replicates=100)
    assert not compilations


def test_nor_do_they_or_another_contrast_over_time(compilations):
    table = series(range(5), 0.5)
    jaxsae.RaoYu("y ~ 1", table, se="se", **KEYS).fit().contrast({4: 1, 3: -1})
    compilations.clear()
    fit = jaxsae.RaoYu("y ~ x + C(year)", table.iloc[15:], se="se", **KEYS).fit("ml", level=0.8)
    fit.contrast({0: 0.5, 1: 0.5, 4: -1})
    assert not compilations


@pytest.mark.parametrize("replicates", [100, 6000])
def test_a_study_over_three_sizes_compiles_what_one_size_does(compilations, replicates):
    options = {"parameters": {"sigma2_v": 1.0}, "replicates": replicates}
    jaxsae.simulate({size: fay_herriot(areas(size=size)) for size in (15, 16)}, **options)
    compilations.clear()
    jaxsae.simulate({size: fay_herriot(areas(size=size)) for size in (15, 20, 30)}, **options)
    assert not compilations


def seeded_results(table):
    fit = fay_herriot(table, transform="log").fit("ml")
    posterior = fit.model.fit("hb")
    study = jaxsae.simulate(fit, effects=["t", "skewed"], replicates=64, seed=2)
    return [
        fit.estimates,
        posterior.estimates,
        pd.DataFrame(posterior.draws["estimates"].reshape(-1, len(table))),
        jaxsae.bootstrap(fit, replicates=64, seed=1).estimates,
        jaxsae.diagnose(fit, replicates=99).tests,
        jaxsae.uncertainty(fit, mse=["jackknife"]).estimates,
        jaxsae.aggregate(fit, weights=2),
        study.mse,
    ]


@pytest.mark.slow
def test_padding_changes_no_result_even_a_seeded_one(monkeypatch):
    table = areas(size=19, sigma2=4).eval("y = y + 10")
    table.loc[5, ["y", "se"]] = np.nan
    padded = quietly(seeded_results, table)
    monkeypatch.setattr(Specification, "is_padded", False)
    for found, expected in zip(padded, quietly(seeded_results, table), strict=True):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-9)

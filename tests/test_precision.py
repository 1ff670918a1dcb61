"""Fewer replicates for the same precision: unbiased figures, honest errors, runs that can grow."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import quietly
from related import GRAPH, adjacency, leroux, sample
from scipy import stats
from studies import REPLICATES, assert_same, bootstrap, midway, study
from synthetic import areas, fay_herriot

import jaxsae

TABLE = areas()
TABLE.loc[4, ["y", "se"]] = np.nan
FIGURES = {
    "areas": ["bias", "mse"],
    "mse": ["relative_bias", "relative_rmse"],
    "intervals": ["coverage", "length"],
    "parameters": ["rmse"],
}


def figures(result):
    """Each figure's values and Monte Carlo errors."""
    found = {
        name: getattr(result, table)[[name, f"{name}_mc_se"]].to_numpy(float).T
        for table, names in FIGURES.items()
        for name in names
    }
    return found | {
        it: getattr(result, it)[["value", "mc_se"]].to_numpy(float).T
        for it in ("overall", "differences")
    }


def test_reduced_figures_are_unbiased_and_their_errors_honest():
    options = {"table": TABLE, "mse": ["analytic", "naive"], "chunk_size": None, "replicates": 400}
    runs = [figures(study(reduce_variance=True, **options | {"seed": it})) for it in range(60)]
    plain = figures(study(**options | {"replicates": 4000, "seed": 99}))
    for name, (expected, own_error) in plain.items():
        values, errors = np.array([it[name] for it in runs]).swapaxes(0, 1)
        z = (values.mean(0) - expected) / np.sqrt(own_error**2 + values.var(0) / len(runs))
        assert np.abs(z).max() < 4, name
        honesty = values.std(0, ddof=1) / np.sqrt((errors**2).mean(0))
        assert 0.75 < np.median(honesty) < 1.3, name
    errors = np.array([it["relative_bias"][1] for it in runs])
    assert np.median(10 * plain["relative_bias"][1] ** 2 / (errors**2).mean(0)) > 50


def assert_agrees(model, note=None, least_gain=2, replicates=3000, **options):
    plain = figures(quietly(jaxsae.simulate, model, replicates=replicates, seed=1, **options))
    reduced = quietly(
        jaxsae.simulate, model, replicates=replicates, reduce_variance=True, **options
    )
    said = [it for it in reduced.notes if "reduce_variance" in it]
    assert [note in it for it in said] == [True] * bool(note)
    for name, (values, errors) in figures(reduced).items():
        expected, own = plain[name]
        if name == "coverage":  # a count without misses does not show its error
            own = np.sqrt(values * (1 - values) / replicates)
        z = (values - expected) / (np.hypot(errors, own) + 1e-9)
        assert np.nanmax(np.abs(z), initial=0) < 4.5, name
    gains = plain["mse"][1] / reduced.areas["mse_mc_se"]
    assert np.nanmedian(gains**2) > least_gain


ONE = {"parameters": {"sigma2_v": 1.0}}
SLOPES = {"coefficients": [10, 0.5, -0.5]}


def in_levels(sample, key):
    """Unlike a built-in estimator, this one moves with the coefficients' error."""
    return sample.g1 * (1 + 3 * (sample.estimate - sample.estimate.mean()) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"parameters": {"sigma2_v": 0.0}, "methods": ["ml", "hb"]}, None),
        (ONE | {"effects": "skewed"}, "not normal"),
        (ONE | SLOPES | {"fitted": fay_herriot(TABLE, "y ~ x1")}, "other covariates"),
        (ONE | SLOPES | {"mse": in_levels}, None),
        (
            ONE
            | {"fitted": {"same": fay_herriot(TABLE), "wider": fay_herriot(TABLE, "y ~ x1 * x2")}},
            None,
        ),
    ],
    ids=["boundary", "skewed", "misspecified", "own estimator", "candidates"],
)
def test_only_what_is_valid_is_used(options, note):
    assert_agrees(fay_herriot(TABLE), note, **options)


@pytest.mark.slow
def test_it_holds_for_a_contrast_over_time():
    model = jaxsae.Dynamic("y ~ x", sample(np.eye(90), 3), area="area", time="year", se="se")
    parameters = {"sigma2_v": 1.0, "sigma2_u": 0.5, "rho": 0.8}
    assert_agrees(model, None, 10, 600, parameters=parameters, contrast={2: 1, 1: -1})


@pytest.mark.slow
def test_it_holds_for_related_areas():
    model = quietly(fay_herriot, sample(leroux(0.5, adjacency())), "y ~ x", neighbours=GRAPH)
    assert_agrees(model, None, 10, 600, parameters={"sigma2_v": 1.0, "spatial_rho": 0.5})


@pytest.mark.slow
def test_counts_use_their_posterior():
    table = TABLE.assign(n=20, y=(TABLE["y"] - 2).round().clip(1, 19), N=60)
    model = jaxsae.Binomial("y ~ x1", table, area="area", trials="n", population_size="N")
    assert_agrees(model, "posterior at the true", 5, 1500, parameters={"sigma2_v": 0.4})


def test_paired_differences_have_the_error_of_a_paired_test():
    result = study(methods=["reml", "ml"], keep=True, contrast=None)
    kept, row = result.kept[0], result.differences.set_index("figure").loc["coverage"]
    covered = [
        ((it["estimate"] - it["truth"]) ** 2 < stats.chi2.ppf(0.95, 1) * it["mse_analytic"]).mean(1)
        for it in (kept["reml"], kept["ml"])
    ]
    assert list(row[["method", "other_method"]]) == ["reml", "ml"]
    gap = covered[0] - covered[1]
    assert_allclose(row[["value", "mc_se"]].astype(float), [gap.mean(), stats.sem(gap)])
    bias = result.overall.query("figure == 'relative_bias'")
    paired = result.differences.set_index("figure").loc["relative_bias"]
    assert paired["value"] == pytest.approx(bias["value"].iloc[0] - bias["value"].iloc[1])
    assert paired["mc_se"] < bias["mc_se"].min() / 4


def test_a_study_stops_once_it_is_precise_enough():
    result = study(precision=0.05, replicates=None)
    assert result.replicates == result.overall["replicates"].iloc[0] > 256
    assert result.mse["relative_bias_mc_se"].max() <= 0.05
    fewer, same = (study(replicates=it) for it in (result.replicates * 2 // 3, result.replicates))
    assert fewer.mse["relative_bias_mc_se"].max() > 0.05
    pd.testing.assert_frame_equal(result.mse, same.mse)
    assert study(precision={"overall": 0.05}, replicates=None).replicates == 256


def test_a_precision_that_was_not_reached_is_warned_of():
    with pytest.warns(jaxsae.JaxsaeWarning, match="After 640 replicates.*It needs about"):
        study(precision=0.001)


@pytest.mark.parametrize("precision", [0, 5, "fine", {}, {"rows": 0.1}])
def test_a_senseless_precision_is_refused(precision):
    with pytest.raises(jaxsae.InputError, match="precision"):
        study(precision=precision)


@pytest.mark.parametrize(("analysis", "first"), [(study, 100), (study, 5), (bootstrap, 100)])
def test_a_checkpoint_grows_but_does_not_shrink(analysis, first, tmp_path):
    analysis(checkpoint=tmp_path, replicates=first)
    with midway() as counts:
        assert_same(analysis(checkpoint=tmp_path), analysis())
    assert counts[0] == first
    with pytest.raises(jaxsae.InputError, match=f"holds {REPLICATES} replicates"):
        analysis(checkpoint=tmp_path, replicates=first)


@pytest.mark.slow
def test_controls_are_withheld_when_replicates_fail():
    def inside_only(sample, key):
        return sample.g1 * sample.g1 / sample.g1

    options = {"parameters": {"sigma2_v": 0.2}, "mse": inside_only}
    assert_agrees(fay_herriot(TABLE), "no control variates", **options)

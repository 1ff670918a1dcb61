"""The bootstrap and the replicate runner under it."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from synthetic import areas, arrays, fay_herriot

import jaxsae
from jaxsae._batch import Execution, Job, Replicate, run
from jaxsae._results.run_options import report_failures


@pytest.fixture(scope="module")
def table():
    table = areas()
    table.loc[2, ["y", "se"]] = np.nan
    return table


def plain_bootstrap(table, sigma2, replicates):
    """The textbook bootstrap, which draws the true values too: every squared error."""
    y, X, psi = arrays(table)
    rng = np.random.default_rng(0)
    losses = []
    for _ in range(replicates):
        truth = rng.normal(0, np.sqrt(sigma2), len(y))
        direct = truth + rng.normal(size=len(y)) * np.sqrt(psi)
        losses.append((dense.fay_herriot(direct, X, psi, grid_points=8).estimate - truth) ** 2)
    return np.array(losses)


def test_matches_a_plain_loop_of_refits(table):
    fit = fay_herriot(table).fit()
    result = jaxsae.bootstrap(fit, replicates=20_000)
    losses = plain_bootstrap(table, fit.variance_parameters["estimate"].item(), 2000)
    errors = losses - result.estimates["mse"].to_numpy()
    errors = np.column_stack([errors, errors.mean(1)])
    assert result.failures == 0
    assert np.abs(errors.mean(0) / errors.std(0) * np.sqrt(len(errors))).max() < 3.5
    pd.testing.assert_series_equal(result.estimates["estimate"], fit.estimates["estimate"])


@pytest.mark.parametrize("method", ["reml", "ml", "moment"])
def test_each_replicate_is_an_exact_refit(table, method):
    fit = fay_herriot(table).fit(method)
    y, X, psi = arrays(table)
    sigma2 = fit.variance_parameters["estimate"].item()
    excess = []
    for index in range(40):
        with jax.enable_x64(True):
            normal = jax.random.normal(jax.random.fold_in(jax.random.key(5), index), y.shape)
        direct = np.asarray(normal) * np.sqrt(sigma2 + psi)
        best = np.nan_to_num(sigma2 / (sigma2 + psi) * direct)
        excess.append((dense.fay_herriot(direct, X, psi, method).estimate - best) ** 2)
    result = jaxsae.bootstrap(fit, replicates=40, seed=5).estimates
    assert_allclose(result["mse"], fit.estimates["g1"] + np.mean(excess, 0), rtol=1e-5)
    assert_allclose(result["mc_se"], np.std(excess, 0, ddof=1) / np.sqrt(40), rtol=1e-4)


@pytest.mark.smoke
def test_results_depend_on_the_seed_and_not_on_the_chunks(table):
    fit = fay_herriot(table).fit()
    mse = [
        jaxsae.bootstrap(fit, replicates=300, **options).estimates["mse"]
        for options in ({}, {"chunk_size": 7}, {"seed": 1})
    ]
    assert_allclose(mse[0], mse[1], rtol=1e-10)
    assert not np.allclose(mse[0], mse[2], rtol=1e-4)


def test_another_count_or_seed_does_not_compile(table, compilations):
    fit = fay_herriot(table).fit()
    jaxsae.bootstrap(fit, replicates=10)
    compilations.clear()
    jaxsae.bootstrap(fit, replicates=1000, seed=2**40)
    assert not compilations


def flaky(shared, index, key):
    """Multiples of 5 report failure, and multiples of 7 give NaN."""
    value = jnp.where(index % 7 == 0, jnp.nan, index * shared)
    return Replicate(index % 5 != 0, {"value": value}, {"value": value})


def test_failures_are_counted_and_in_no_average():
    tally = run(Job(flaky, 2.0, 1, 0), 100, "Test", Execution(chunk_size=16))
    index = np.arange(100)
    good = (index % 5 != 0) & (index % 7 != 0)
    assert tally.failures == (~good).sum()
    assert tally.mean("value") == pytest.approx(2 * index[good].mean())
    assert tally.deviation("value") == pytest.approx(2 * index[good].std(ddof=1))
    assert_allclose(tally.kept["value"], np.where(good, 2.0 * index, np.nan))
    with pytest.warns(jaxsae.JaxsaeWarning, match="32 of 100 replicates failed"):
        report_failures(tally)


def test_progress_goes_to_standard_error(table, capsys):
    jaxsae.bootstrap(fay_herriot(table).fit(), replicates=600, progress=True)
    captured = capsys.readouterr()
    assert "600/600" in captured.err
    assert not captured.out


@pytest.mark.parametrize(
    "options", [{"replicates": 0}, {"replicates": 2.5}, {"seed": -1}, {"chunk_size": 0}]
)
def test_a_bad_option_is_named(table, options):
    with pytest.raises(jaxsae.InputError, match=next(iter(options))):
        jaxsae.bootstrap(fay_herriot(table).fit(), **options)

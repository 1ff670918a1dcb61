"""A saved fit comes back whole, holds only what it needs, and is refused if it is not sound."""

import datetime
import json
import zipfile
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from panels import FORMULA, OPTIONS, SERIES, quietly, rao_yu_fit
from synthetic import areas, fay_herriot

import jaxsae

FORMAT_1 = Path(__file__).parent / "data" / "fit-format-1"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.jaxsae"


def reloaded(fit, path, **options):
    fit.save(path)
    loaded = jaxsae.load(path, **options)
    assert (type(loaded), type(loaded.model)) == (type(fit), type(fit.model))
    for name in ("estimates", "coefficients", "variance_parameters"):
        assert_frame_equal(getattr(loaded, name), getattr(fit, name), check_exact=True)
    assert (loaded.notes, loaded.loglik, loaded.summary()) == (fit.notes, fit.loglik, fit.summary())
    return loaded


@pytest.mark.smoke
def test_loading_compiles_nothing_and_runs_no_formula(path, compilations):
    table = areas().assign(y=lambda it: it["y"].mask(it.index == 2))
    table.loc[5, "x2"] = np.nan
    options = {"transform": "log", "missing_covariates": "exclude"}
    fit = quietly(fay_herriot(table, "y ~ I(x1 + 1) + x2", **options).fit)
    compilations.clear()
    with mock.patch("jaxsae._tables.design._evaluate", side_effect=AssertionError):
        reloaded(fit, path)
    assert not compilations


def test_only_the_columns_that_were_used_or_named_are_kept(path):
    table = areas().assign(people=5.0, secret="a respondent's name", other=1.0)
    fit = fay_herriot(table).fit()
    jaxsae.aggregate(fit, weights="other")
    fit.save(path, columns=["people"])
    with zipfile.ZipFile(path) as archive:
        stored = b"".join(archive.read(name) for name in archive.namelist())
    assert not any(word in stored for word in (b"secret", b"respondent", b"other"))
    jaxsae.load(path).save(path)
    loaded = jaxsae.load(path)
    assert_frame_equal(*(jaxsae.aggregate(it, weights="people") for it in (loaded, fit)))
    with pytest.raises(jaxsae.InputError, match=r"no column 'other'.*columns="):
        jaxsae.aggregate(loaded, weights="other")
    with pytest.raises(jaxsae.InputError, match="no column 'peple'"):
        fit.save(path, columns="peple")


@pytest.mark.parametrize(
    "labels",
    [
        [f"{i:05}" for i in range(30)],
        pd.Categorical(range(30, 0, -1), range(40), ordered=True),
        pd.array(range(30), "Int64"),
        pd.Series([*range(29), "other"], dtype=object),
        pd.period_range("2019Q1", periods=30, freq="Q"),
        pd.date_range("2020-01-01", periods=30, tz="CET"),
        [datetime.date(2020, 1, day) for day in range(1, 31)],
    ],
)
def test_labels_and_the_index_keep_their_types(labels, path):
    table = areas().assign(area=labels)
    reloaded(
        fay_herriot(table.set_index([table["area"].rename("key"), table.index // 2])).fit(), path
    )


def test_a_series_keeps_its_correlations_and_contrasts(path):
    loaded = reloaded(rao_yu_fit(), path)
    assert_frame_equal(*(it.contrast({2014: 1, 2013: -1}) for it in (loaded, rao_yu_fit())))


@pytest.mark.parametrize("method", ["hb", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_posterior_keeps_its_draws_and_its_prior(method, path):
    options = {"priors": {"sigma2_v": dist.InverseGamma(2.0, 1.5)}, "chains": 1, "draws": 100}
    fit = quietly(fay_herriot(areas()).fit, method, seed=7, **options)
    loaded = reloaded(fit, path)
    for name, draws in fit.draws.items():
        assert_array_equal(loaded.draws[name], draws)
    assert loaded.waic == fit.waic
    if method == "hb":
        assert loaded.crv() == fit.crv()


def test_a_prior_that_no_file_can_hold_is_passed_again(path):
    priors = {"sigma2_v": dist.TruncatedNormal(1.0, 2.0, low=0.0)}
    reloaded(fay_herriot(areas()).fit("hb", priors=priors), path, priors=priors)
    with pytest.raises(jaxsae.InputError, match=r"priors= must give.*sigma2_v"):
        jaxsae.load(path)


def test_a_researchers_covariance_is_passed_again_and_recognised(path):
    def effects(shared):
        def covariance(parameters, times):
            return parameters["sigma2"] * (shared + jnp.eye(len(times)))

        return jaxsae.Effects(covariance, {"sigma2": jaxsae.Variance()})

    own = effects(1)
    reloaded(
        jaxsae.AreaModel(FORMULA, SERIES.rows, effects=own, **OPTIONS).fit(), path, effects=own
    )
    for given, message in [(None, "Pass it again.*sigma2"), (effects(2), "not the covariance")]:
        with pytest.raises(jaxsae.InputError, match=message):
            jaxsae.load(path, effects=given)


def test_damaged_and_newer_files(path):
    with pytest.raises(jaxsae.InputError, match="Cannot read"):
        jaxsae.load(path)
    fay_herriot(areas()).fit().save(path)
    whole = path.read_bytes()
    flipped = bytes(byte ^ (100 <= place < 110) for place, byte in enumerate(whole))
    for content in (b"", b"area,y\n", whole[: len(whole) // 2], flipped):
        path.write_bytes(content)
        with pytest.raises(jaxsae.InputError, match="damaged, or is no saved fit"):
            jaxsae.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("jaxsae.json", json.dumps({"format": 2}))
    with pytest.raises(jaxsae.InputError, match=r"format 2.*Upgrade"):
        jaxsae.load(path)


def test_a_failed_save_leaves_the_older_file(path):
    fit = fay_herriot(areas().assign(odd=[object()] * 30)).fit()
    fit.save(path)
    before = path.read_bytes()
    with pytest.raises(jaxsae.InputError, match="Cannot save 'odd'"):
        fit.save(path, columns="odd")
    with mock.patch("numpy.save", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert [it.read_bytes() for it in path.parent.iterdir()] == [before]


@pytest.mark.smoke
@pytest.mark.parametrize("name", ["posterior", "series", "noisy", "bivariate"])
def test_format_1_loads(name):
    """Fits of synthetic data, with the sums of their estimates and MSEs when they were saved."""
    loaded = jaxsae.load(FORMAT_1 / f"{name}.jaxsae")
    expected = json.loads((FORMAT_1 / "totals.json").read_text())[name]
    assert_allclose(loaded.estimates[["estimate", "mse"]].sum(), expected[:2], rtol=1e-12)
    if name == "posterior":
        total = quietly(jaxsae.aggregate, loaded, weights=1)
        assert_allclose(total[["estimate", "mse"]].sum(), expected[2:], rtol=1e-7)

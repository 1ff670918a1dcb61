"""What must hold for every model, on generated data. Shapes are fixed, so little is compiled."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from panels import quietly, series

import jaxsae

YEARS = [2010, 2012, 2014, 2016, 2018]
NAMES = ["C", "I", "np", "log", "T", "se", "estimate", "hh.size", "Median income (%)", "class"]


def exponential(parameters, times):
    return parameters["sigma2"] * jnp.exp(
        -jnp.abs(times[:, None] - times[None]) / parameters["length"]
    )


OWN = jaxsae.Effects(exponential, {"sigma2": jaxsae.Variance(), "length": jaxsae.Interval(0.5, 50)})
# Each model's periods, its options that name a column, its other options, and its method.
MODELS = {
    "FayHerriot": (1, {}, {}, "reml"),
    "FayHerriot hb": (1, {}, {}, "hb"),
    "YbarraLohr": (1, {"covariate_se": {"x": "x_se"}}, {}, "moment"),
    "MultivariateFayHerriot": (2, {"outcome": "year"}, {}, "reml"),
    "RaoYu": (5, {"time": "year"}, {"sampling_correlation": [0.3]}, "reml"),
    "Dynamic": (5, {"time": "year"}, {}, "ml"),
    "Superordinate": (5, {"time": "year"}, {}, "reml"),
    "AreaModel": (5, {"time": "year"}, {"effects": OWN}, "reml"),
}
every_model = pytest.mark.parametrize("model", MODELS)
quick = settings(max_examples=8, derandomize=True, deadline=None, database=None)


@st.composite
def tables(draw, model):
    """Variances of zero, any sign of rho and missing estimates are all common here."""
    variances = {name: draw(st.sampled_from([0, 0.1, 2])) for name in ("level", "innovation")}
    rho, seed = draw(st.sampled_from([-0.6, 0, 0.5, 0.9])), draw(st.integers(0, 10**6))
    rows = series(YEARS[: MODELS[model][0]], rho, seed, **variances).assign(x_se=0.1)
    rows.loc[draw(st.lists(st.integers(0, len(rows) - 1), max_size=6)), ["y", "se"]] = np.nan
    return rows


def fitted(model, rows, names=None):
    def renamed(value):
        if isinstance(value, dict):
            return {renamed(key): renamed(it) for key, it in value.items()}
        return (names or {}).get(value, value)

    _, columns, options, method = MODELS[model]
    columns = {
        option: renamed(it) for option, it in {"area": "area", "se": "se", **columns}.items()
    }
    build = functools.partial(getattr(jaxsae, model.split()[0]), **columns, **options)
    formula = f"`{renamed('y')}` ~ `{renamed('x')}`"
    return quietly(lambda: build(formula, rows.rename(columns=renamed)).fit(method))


def assert_same(found, expected, unit=1.0):
    """To a thousandth of an error: where the likelihood is flat, searches end that far apart."""
    found = found.estimates.loc[expected.estimates.index]
    moved = found["estimate"] / unit - expected.estimates["estimate"]
    assert (moved.abs() < 1e-3 * expected.estimates["se"]).all()
    assert_allclose(found["mse"] / unit**2, expected.estimates["mse"], rtol=1e-3)


@every_model
@quick
@given(data=st.data())
def test_rows_without_an_estimate_move_no_other(model, data):
    rows = data.draw(tables(model))
    blanks = [rows[rows["area"] == "a03"].assign(area="a035", x=data.draw(st.floats(-9, 9)))]
    if "time" in MODELS[model][1]:
        blanks += [rows[:1].assign(year=year) for year in (2007, 2013, 2022)]
    longer = pd.concat(
        [rows, *(it.assign(y=np.nan, se=np.nan) for it in blanks)], ignore_index=True
    )
    assert_same(fitted(model, longer), fitted(model, rows))


@every_model
@quick
@given(data=st.data())
def test_names_and_order_move_nothing(model, data):
    rows = data.draw(tables(model))
    names = dict(zip(rows.columns, data.draw(st.permutations(NAMES)), strict=False))
    shuffled = rows.sample(frac=1, random_state=data.draw(st.integers(0, 999)))
    assert_same(fitted(model, shuffled, names), fitted(model, rows))


@every_model
@quick
@given(data=st.data(), powers=st.tuples(st.integers(-8, 8), st.integers(-8, 8)))
def test_units_move_nothing(model, data, powers):
    rows, (unit, of_x) = data.draw(tables(model)), 10.0 ** np.array(powers)
    factors = {"y": unit, "se": unit, "x": of_x, "x_se": of_x}
    rescaled = rows.assign(**{name: rows[name] * factor for name, factor in factors.items()})
    assert_same(fitted(model, rescaled), fitted(model, rows), unit)


@every_model
@quick
@given(data=st.data(), far=st.sampled_from([0.0, 5.0, 1e3]))
def test_every_mse_is_within_ten_times_the_datas_variance_or_explained(model, data, far):
    rows = data.draw(tables(model))
    rows.loc[0, ["x", "y", "se"]] = far, np.nan, np.nan
    fit = fitted(model, rows)
    assert np.isfinite(fit.estimates[["estimate", "mse"]]).all(axis=None)
    groups = rows.groupby("year" if "outcome" in MODELS[model][1] else lambda _: 0)
    spread = groups["y"].transform("var", ddof=0) + groups["se"].transform(
        lambda it: it.pow(2).mean()
    )
    wide = (fit.estimates["mse"] > 10 * spread).any()
    assert wide == any("over 10 times the variance" in note for note in fit.notes)
    assert wide == (far == 1e3)

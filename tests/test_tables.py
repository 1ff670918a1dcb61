"""One row an area: formulas, missing values, sampling errors and the output table."""

import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsae._errors import InputError, JaxsaeWarning
from jaxsae._tables import build_table, name_labels, require_choice, require_count

NAN = np.nan


@pytest.fixture
def rows():
    """Eight synthetic areas, already in sorted order."""
    return pd.DataFrame(
        {
            "id": ["01001", "1E5", "NA", "a", "b", "c", "d", "e"],
            "y": [1.0, 2.5, 2.0, 4.0, 3.5, 6.0, 5.0, 9.0],
            "s": [0.5, 0.25, 1.0, 2.0, 0.5, 0.75, 1.5, 1.0],
            "x": [0.3, 1.1, 2.0, 0.7, 5.0, 3.0, 4.5, 6.0],
            "g": list("uvuvuvuv"),
            "k": [1, 1, 2, 2, 3, 3, 1, 2],
        }
    )


def build(formula, table, **options):
    return build_table(formula, table, **({"area": "id", "se": "s"} | options))


def changed(rows, column, value, at=3):
    values = rows[column].tolist()
    values[at] = value
    return rows.assign(**{column: values})


def test_arrays_match_a_design_written_by_hand(rows):
    table = build("y ~ np.log(x) * g", rows)
    v, log = (rows.g == "v").to_numpy(), np.log(rows.x)
    assert table.terms == ["Intercept", "np.log(x)", "g[T.v]", "np.log(x):g[T.v]"]
    assert_array_equal(table.covariates[:, 0], np.c_[np.ones(8), log, v, log * v])
    assert_array_equal(table.direct, rows[["y"]])
    assert_array_equal(table.sampling, rows[["s"]] ** 2)
    assert table.present.all()
    assert (table.response, table.times, table.outcomes) == ("y", None, None)


def test_row_order_and_a_repeated_index_change_nothing(rows):
    shuffled = rows.sample(frac=1, random_state=1).set_axis([7, 7, 3, 3, 0, 0, 1, 1])
    first, second = (build("y ~ scale(x) + g", table) for table in (rows, shuffled))
    for name in ("areas", "direct", "covariates", "sampling"):
        assert_array_equal(getattr(first, name), getattr(second, name))
    result = second.frame({"twice": 2 * second.direct})
    expected = shuffled[["id"]].assign(direct=shuffled.y, direct_se=shuffled.s)
    pd.testing.assert_frame_equal(result, expected.assign(twice=2 * shuffled.y))


def test_the_table_is_independent_of_its_input_and_output(rows):
    original = rows.copy(deep=True)
    table = build("y ~ x", rows)
    pd.testing.assert_frame_equal(rows, original)
    before = table.frame({}).copy(deep=True)
    for frame in (rows, table.frame({})):
        frame.iloc[0, 0], frame.iloc[0, 1], frame.iloc[0, 2] = "z", 99.0, 99.0
        frame.index.name = "renamed"
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(table)).frame({}), before)
    assert table.direct[0, 0] == 1.0


@pytest.mark.parametrize("dtype", ["category", "string", object])
def test_keys_keep_their_dtype(rows, dtype):
    rows = rows.astype({"id": dtype})
    pd.testing.assert_series_equal(build("y ~ x", rows).frame({}).id, rows.id)


@pytest.mark.parametrize("name", ["Median income (%)", "estimate", "se", "x.1", "scale", "C"])
def test_awkward_column_names_are_usable(rows, name):
    table = build(f"y ~ `{name}` + np.log(`{name}`)", rows.rename(columns={"x": name}))
    assert_array_equal(table.covariates[:, 0, 1:], np.c_[rows.x, np.log(rows.x)])


def test_similar_backticked_names_stay_apart(rows):
    table = build("y ~ I(2 * `a b` + `a-b`)", rows.rename(columns={"x": "a b", "k": "a-b"}))
    assert_array_equal(table.covariates[:, 0, 1], 2 * rows.x + rows.k)


def test_a_key_is_never_overwritten(rows):
    table = build("y ~ x", rows.rename(columns={"id": "estimate"}), area="estimate")
    result = table.frame({"estimate": table.direct})
    assert list(result) == ["estimate_key", "direct", "direct_se", "estimate"]
    assert list(result.estimate_key) == list(rows.id)


def test_variance_and_margin_of_error(rows):
    rows = rows.assign(v=rows.s**2, m90=rows.s * 1.6448536269514722, m95=rows.s * 1.959963984540054)
    for options in ({"variance": "v"}, {"moe": "m90"}, {"moe": "m95", "moe_level": 0.95}):
        table = build("y ~ 1", rows, se=None, **options)
        assert_allclose(table.sampling[:, 0], rows.v, rtol=1e-14)
        assert_allclose(table.frame({}).direct_se, rows.s, rtol=1e-14)


@pytest.mark.parametrize("formula", ["y ~ x", "np.log(y) ~ x"])
def test_a_standard_error_without_an_estimate_is_unsampled(rows, formula):
    table = build(formula, changed(rows, "y", NAN))
    assert_array_equal(np.isnan(table.direct[:, 0]), np.arange(8) == 3)
    assert (table.sampling[3, 0], table.covariates[3, 0, 1], table.present[3, 0]) == (0, 0.7, True)


@pytest.mark.parametrize("tiny", [0.0, 1e-14])
def test_zero_standard_errors(rows, tiny):
    rows = changed(rows, "s", tiny)
    with pytest.warns(JaxsaeWarning, match="id='a'.*zero_variance=\"unsampled\""):
        exact = build("y ~ x", rows)
    assert (exact.direct[3, 0], exact.sampling[3, 0]) == (4.0, tiny**2)
    unsampled = build("y ~ x", rows, zero_variance="unsampled")
    assert np.isnan(unsampled.direct[3, 0])
    assert unsampled.frame({}).direct[3] == 4.0


def test_tiny_units_are_not_zero_standard_errors(rows):
    assert (build("y ~ x", rows.assign(s=rows.s * 1e-14)).sampling > 0).all()


@pytest.mark.parametrize(
    ("term", "column", "dtype"),
    [
        ("x", "x", float),
        ("x", "x", "Float64"),
        ("I(x > 2)", "x", float),
        ("scale(x)", "x", object),
        ("poly(x, 2)", "x", float),
        ("Q('x')", "x", float),
        ("C(k)", "k", "Int64"),
        ("k", "k", "Int64"),
        ("g", "g", "string"),
        ("C(g)", "g", "category"),
        ("g:x", "g", object),
    ],
)
def test_a_missing_covariate_is_an_error_or_as_if_deleted(rows, term, column, dtype):
    holed = changed(rows, column, None).astype({column: dtype})
    with pytest.raises(InputError, match=f"'{column}'.*id='a'.*missing_covariates=\"exclude\""):
        build(f"y ~ {term}", holed)
    table = build(f"y ~ {term}", holed, missing_covariates="exclude")
    deleted = build(f"y ~ {term}", rows.drop(3))
    assert table.terms == deleted.terms
    assert_array_equal(np.delete(table.covariates, 3, axis=0), deleted.covariates)
    assert not table.present[3, 0]
    assert not table.covariates[3].any()
    assert np.isnan(table.direct[3, 0])
    result = table.frame({"one": np.ones((8, 1), int)})
    assert_array_equal(result.iloc[3, 1:].to_numpy(float), [4.0, 2.0, NAN])


def test_unused_levels_are_dropped_and_their_order_kept(rows):
    rows["g"] = pd.Categorical(rows.g, ["w", "v", "u"])
    assert build("y ~ g", rows).terms == ["Intercept", "g[T.u]"]


def test_numbers_in_other_dtypes(rows):
    expected = build("y ~ x + I(k**9)", rows)
    odd = rows.assign(y=rows.y.astype(str), x=[Decimal(str(x)) for x in rows.x])
    table = build("y ~ x + I(k**9)", odd.astype({"k": "int8", "s": "Float32"}))
    for name in ("direct", "covariates", "sampling"):
        assert_array_equal(getattr(table, name), getattr(expected, name))


def test_codes_as_text_work_when_used_as_labels(rows):
    rows["k"] = "0" + rows.k.astype(str)
    assert build("y ~ C(k)", rows).terms[1:] == ["C(k)[T.02]", "C(k)[T.03]"]
    assert_array_equal(build("y ~ I(k == '02')", rows).covariates[:, 0, 1], rows.k == "02")


@pytest.mark.parametrize(
    ("formula", "column", "value", "message"),
    [
        ("y ~ x", "s", NAN, "'s' is missing.*id='a'"),
        ("y ~ x", "s", -1.0, "'s'.*negative.*id='a'"),
        ("y ~ x", "s", np.inf, "'s' is infinite.*id='a'"),
        ("y ~ x", "s", 1e200, "'s' is too large.*id='a'"),
        ("y ~ x", "y", -np.inf, "'y' is infinite.*id='a'"),
        ("y ~ x", "x", np.inf, "'x' is infinite.*id='a'"),
        ("y ~ x", "y", "(X)", r"'y' must hold numbers.*\(X\).*id='a'"),
        ("y ~ x", "x", "1,200", "'x' looks like numbers.*1,200.*id='a'"),
        ("y ~ x", "x", "12", r"'x' looks like numbers.*C\(\)"),
        ("y ~ g", "g", " ", "'g' is missing.*id='a'"),
        ("np.log(y) ~ x", "y", 0.0, "np.log.*id='a'.*original scale"),
        ("np.log(y) ~ x", "y", -1.0, "np.log.*id='a'"),
        ("y ~ np.sqrt(x)", "x", -1.0, "np.sqrt.*id='a'"),
        ("y ~ C(g.map({'u': 1, 'v': 2}))", "g", "w", "undefined.*id='a'"),
        ("y ~ C(g, levels=['u', 'v'])", "g", "w", "omits 'w'"),
        ("y ~ x", "id", "b", "id='b'.*repeated"),
        ("y ~ x", "id", None, "'id' is missing in 1 row .number 4"),
        ("y ~ x", "id", "", "'id' is missing"),
    ],
)
def test_a_bad_value_is_named(rows, formula, column, value, message):
    with pytest.raises(InputError, match=message):
        build(formula, changed(rows, column, value))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ X", {}, "no column 'X'.*Did you mean 'x'"),
        ("y ~ scale(xx)", {}, "no column 'xx'.*Did you mean 'x'"),
        ("y ~ x", {"area": "idd"}, "area=.*Did you mean 'id'"),
        ("y ~ x", {"se": np.ones(8)}, "name of a column"),
        ("y ~ x", {"se": None}, "got none"),
        ("y ~ x", {"moe": "s"}, "got se= and moe="),
        ("y ~ x", {"se": None, "moe": "s", "moe_level": 90}, "moe_level"),
        ("y ~ x", {"time": "id"}, "different columns"),
        ("y ~ x", {"zero_variance": "drop"}, "'exact', 'unsampled'"),
        ("y ~ x", {"sampling_correlation": [0.3]}, "needs time="),
        ("y ~ x", {"outcome_correlation": 0.3}, "needs outcome="),
        ("x", {}, "must look like"),
        ("y ~ x | k", {}, "must look like"),
        ("cbind(y, k) ~ x", {}, "outcome="),
        ("1 ~ x", {}, "one response"),
        ("C(k) ~ x", {}, "one number a row"),
        ("g ~ x", {}, "'g' must hold numbers"),
        ("y ~ x + y", {}, "response among the covariates"),
        ("y ~ 0", {}, "no term"),
        ("y ~ (x", {}, "Cannot read"),
        ("y ~ median income", {}, "backticks"),
        ("y ~ logg(x)", {}, "logg"),
        ("y ~ x + I(2 * x + 1) + k", {}, r"'Intercept', 'x', 'I\(2 \* x \+ 1\)' of the model"),
        ("y ~ I(0 * x)", {}, "zero in every row"),
        ("y ~ C(id)", {}, "8 coefficients.*8 direct estimates"),
    ],
)
def test_a_bad_call_is_explained(rows, formula, options, message):
    with pytest.raises(InputError, match=message):
        build(formula, rows, **options)


def test_bad_tables(rows):
    for table, message in [
        (rows.iloc[:0], "no rows"),
        ("file.csv", "pandas or polars"),
        (pl.LazyFrame({"y": [1]}), "collect"),
        (rows.set_index("id"), "reset_index"),
        (pd.concat([rows, rows.x], axis=1), "several columns named 'x'"),
        (rows.assign(y=NAN), "No row has a direct estimate"),
        (rows.assign(x=NAN), "No row has every covariate"),
        (rows.assign(x=pd.date_range("2020", periods=8)), "holds dates"),
    ]:
        with pytest.raises(InputError, match=message):
            build("y ~ x", table)


@pytest.mark.parametrize("level", ["a first level", "z"])
def test_a_level_found_only_in_unsampled_areas(rows, level):
    with pytest.raises(InputError, match=f"Level '{level}' of 'g'"):
        build("y ~ g", changed(changed(rows, "g", level), "y", NAN))


@pytest.mark.parametrize(("unit", "offset"), [(1e-100, 0), (1e100, 0), (1, 1e9), (1, 2010)])
def test_the_rank_check_ignores_units_and_offsets(rows, unit, offset):
    rows = rows.assign(z=rows.x * unit + offset, year=rows.k + 2010)
    assert len(build("y ~ z + year + I(year**2)", rows).terms) == 4
    with pytest.raises(InputError, match="collinear"):
        build("y ~ z + x", rows)


def test_rank_and_level_checks_on_a_large_table():
    generator = np.random.default_rng(0)
    rows = pd.DataFrame({"y": generator.normal(size=50_000), "s": 1.0}).reset_index(names="id")
    rows["k"] = generator.integers(2010, 2015, len(rows))
    with pytest.raises(InputError, match="collinear"):
        build("y ~ C(k) + k", rows)
    with pytest.raises(InputError, match="50,000 levels"):
        build("y ~ C(id)", rows)


def test_polars_matches_pandas(rows):
    rows = changed(changed(rows, "y", None), "k", None, at=0).astype({"k": "Int64"})
    data = {name: [None if pd.isna(v) else v for v in rows[name].tolist()] for name in rows}
    foreign = pl.DataFrame(data).with_columns(pl.col("g").cast(pl.Categorical))
    first, second = (
        build("y ~ x + g + C(k)", table, missing_covariates="exclude") for table in (rows, foreign)
    )
    assert first.terms == second.terms
    assert_array_equal(first.covariates, second.covariates)
    pd.testing.assert_frame_equal(first.frame({}), second.frame({}))


def test_polars_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import polars as pl
from jaxsae._tables import build_table
rows = pl.DataFrame({"id": ["b", "a", "c"], "y": [1, 2, None], "s": [1.0, 1.0, None]})
print(build_table("y ~ 1", rows, area="id", se="s").direct.ravel().tolist())
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert result.stdout.strip() == "[2.0, 1.0, nan]", result.stderr


def test_message_helpers():
    assert name_labels(np.arange(8)) == "0, 1, 2, 3, 4 and 3 more"
    assert require_count("replicates", 1e4, 1) == 10_000
    for bad in (0, 2.5, True, "3", NAN, np.inf, None):
        with pytest.raises(InputError, match="replicates must be a whole number of at least 1"):
            require_count("replicates", bad, 1)
    with pytest.raises(InputError, match="method must be one of 'reml', 'ml', not 'REML'"):
        require_choice("method", "REML", ("reml", "ml"))


@pytest.mark.parametrize("column", ["y", "x", "s"])
def test_a_code_for_missing_in_a_used_column_is_warned_of(column):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(1, 9, (30, 4)), columns=["y", "x", "s", "unused"])
    rows.loc[4, [column, "unused"]] = 9999
    with pytest.warns(JaxsaeWarning, match=f"9999 in '{column}'. They.*missing="):
        build_table("y ~ x", rows.assign(id=range(30)), area="id", se="s")

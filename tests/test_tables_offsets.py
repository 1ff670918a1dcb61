"""offset() terms: known parts of the mean, which have no coefficient."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsae._errors import InputError
from jaxsae._tables import build_table
from jaxsae._tables.candidates import term_columns
from jaxsae._tables.formula import parse_formula
from jaxsae._tables.microdata import read_calibration


@pytest.fixture
def rows():
    """Twelve synthetic areas, in sorted order."""
    numbers = np.random.default_rng(0).uniform(1, 5, (12, 3))
    return pd.DataFrame(numbers, columns=["y", "x", "z"]).assign(
        id=range(12), s=1.0, g=list("uvw") * 4
    )


def design(right, rows, **options):
    return build_table(f"y ~ {right}", rows, area="id", se="s", **options).design


def test_offsets_are_summed_and_give_no_column(rows):
    found = design("offset(z) + x + offset(2 * np.log(x))", rows.iloc[::-1])
    assert found.terms == ["Intercept", "x"]
    assert_array_equal(found.offset, rows.z + 2 * np.log(rows.x))
    assert design("offset(z)", rows).terms == ["Intercept"]
    assert design("x", rows).offset is None


def test_a_missing_offset_is_a_missing_covariate(rows):
    rows.loc[3, "z"] = np.nan
    with pytest.raises(InputError, match=r"'z' is missing.*id=3"):
        design("x + offset(z)", rows)
    found = design("x + offset(z)", rows, missing_covariates="exclude")
    assert_array_equal(found.offset, rows.z.dropna())


def test_offsets_follow_changed_columns(rows):
    other = np.random.default_rng(1).uniform(1, 5, (2, 12))
    found = design("x + offset(scale(z)) + offset(x)", rows)
    expected = (other - rows.z.mean()) / rows.z.std() + rows.x.to_numpy()
    assert_allclose(found.offset_with_columns({"z": other}), expected, rtol=1e-12)
    assert_array_equal(found.with_columns({"z": other}), [found.matrix] * 2)
    assert design("x", rows).offset_with_columns({"x": other}) is None


def test_offsets_are_spelled_last():
    side = parse_formula("y ~ offset(np.log(z)) + x").right
    assert [text for text, _ in side.spelled()] == ["x", "offset(np.log(z))"]
    assert "z" in side.spelled()[1][1]
    assert side.spelled_offsets() == ["offset(np.log(z))"]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x * offset(z)", "can only be added"),
        ("g:offset(z)", "can only be added"),
        ("x - offset(z)", "can only be added"),
        ("0 + offset(z)", "an offset but no coefficient"),
        ("offset(g)", "one number a row"),
        ("offset(np.log(z - z))", "undefined or infinite"),
    ],
)
def test_a_misplaced_offset_is_refused(rows, right, message):
    with pytest.raises(InputError, match=message):
        design(right, rows)


def test_candidates_and_calibration_take_no_offset(rows):
    with pytest.raises(InputError, match="an offset has no coefficient"):
        term_columns("offset(z)", rows, rows[["id"]])
    with pytest.raises(InputError, match="an offset has no coefficient"):
        read_calibration("x + offset(z)", rows, np.arange(12), rows)

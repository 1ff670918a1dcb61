"""Periods written as text reach their grid, and a model's size is checked before it is built."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxsae import InputError, JaxsaeWarning
from jaxsae._tables import build_table, rank
from jaxsae._tables.columns import Columns
from jaxsae._tables.design import read_covariates
from jaxsae._tables.formula import parse_formula
from jaxsae._tables.layout import lay_out


def over_time(times):
    rows = pd.DataFrame({"t": times[::-1]}).assign(id="a", y=1.0, s=1.0)
    return build_table("y ~ 1", rows, area="id", time="t", se="s")


@pytest.mark.parametrize(
    "times",
    [
        ["2019Q4", "2020-Q1", "Q3 2020"],
        ["2019-12", "2020-01", "2020-03"],
        ["Dec 2019", "2020M01", "2020 maart"],
        ["2019-12-31", "2020-03-31", "2020-09-30"],
        ["2019JJ00", "2020JJ00", "2022JJ00"],
        ["2019KW04", "2020 1e kwartaal", "2020KW03"],
        ["2019", "2020", "2022*"],
        ["2010-11", "2011-12", "2013-14"],
        ["2015-2019", "2016-2020", "2018-2022"],
    ],
)
def test_written_periods(times):
    table = over_time(times)
    assert_array_equal(table.grid.positions, [0, 1, 3])
    assert list(table.times) == times


def test_a_spreadsheets_day_numbers():
    with pytest.warns(JaxsaeWarning, match="43466 is 2019-01-01"):
        assert_array_equal(over_time([43466, 43497, 43556]).grid.positions, [0, 1, 3])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2019JJ00", "2019KW01"], "one kind of period"),
        (["2019Q1", "2019-Q1"], "several ways"),
        (["2019Q4", "2019Q5"], "spacing are unknown"),
        (["2019-02-28", "2019-02-30"], "has '2019-02-30'"),
    ],
)
def test_periods_that_would_be_misread(times, message):
    with pytest.raises(InputError, match=message):
        over_time(times)


def test_too_many_coefficients_are_counted_without_the_matrix():
    rows = pd.DataFrame({"id": range(100), "a": range(100), "b": map(str, range(100))})
    side = parse_formula("y ~ C(a):b").right
    layout = lay_out(rows[["id"]], None, None, np.ones(100, bool))
    with pytest.raises(InputError, match="at least 9,802 coefficients"):
        rank.require_small_design(side, read_covariates(side, Columns(rows)), layout)

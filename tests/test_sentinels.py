"""Codes for a missing value are noticed, and ordinary numbers are not taken for them."""

import numpy as np
import pytest

from jaxsae import JaxsaeWarning
from jaxsae._sentinels import each_column_once, suspect_codes, warn_of_codes

RATES = np.linspace(4, 31, 30)


@pytest.mark.parametrize(
    "code", [-9, -99, -999, -9999, -99.9, -888, 99, 999, 999.9, 9998, 9999, -666666666, -222222222]
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_code_far_from_the_rest(code, dtype):
    if abs(code) > 2**24:
        dtype = np.float64
    assert suspect_codes(np.array([*RATES, code, np.nan, code], dtype)) == [code]


def test_several_codes_do_not_hide_each_other():
    assert suspect_codes([*RATES, -999, -99, 9999]) == [-999, -99, 9999]


def test_a_negative_code_among_large_amounts():
    assert suspect_codes([120, 45_000, 9_000_000, -99]) == [-99]


@pytest.mark.parametrize(
    "values",
    [np.arange(1, 10_000), [12, 999, 9999, 250_000], [-120, -99, 4], [95, 96, 99], [999], []],
)
def test_a_number_among_its_like_is_no_code(values):
    assert suspect_codes(values) == []


def test_one_warning_lists_the_columns_and_is_not_repeated():
    columns = [(f"x_{number}", [*RATES, -999]) for number in range(10)]
    with each_column_once():
        with pytest.warns(JaxsaeWarning, match="-999 in 'x_0'.* 2 more.*missing=") as caught:
            warn_of_codes(columns, "a.csv")
        with pytest.warns(JaxsaeWarning, match=r"column: -999 in 'x_9'\."):
            warn_of_codes([("X 0", columns[0][1]), columns[9]])
    assert len(caught) == 1

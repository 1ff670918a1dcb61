"""The short cuts for sums of columns give what formulaic gives."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_array_equal

from jaxsae._errors import InputError
from jaxsae._tables import build_table, design


@pytest.fixture
def rows():
    """Thirty synthetic areas, in sorted order, with a column of each kind."""
    generator = np.random.default_rng(0)

    def drawn(*levels):
        return generator.choice(levels, 30)

    return pd.DataFrame(
        {
            "id": range(30),
            "y": generator.normal(size=30),
            "s": 1.0,
            "x": generator.normal(size=30),
            "x (%)": generator.normal(size=30),
            "k": drawn(10, -1, 2),
            "share": drawn(0.5, 1e-7, 2.0),
            "flag": drawn(True, False),
            "text": drawn("b", "B", "é", "a {0}"),
            "ordered": pd.Categorical(drawn("low", "mid", "high"), ["mid", "low", "high"], True),
            "coded": pd.Categorical(drawn(3, 1, 2), [3, 1, 2]),
            "band": pd.cut(generator.normal(size=30), [-9, 0, 9]),
            "same": "one",
        }
    )


def build(right, rows):
    return build_table(f"y ~ {right}", rows, area="id", se="s")


@pytest.mark.parametrize(
    "right",
    [
        *["1", "x + k + flag", "`x (%)` + x - 1", "x + x", "C(k) + x", "C(share)", "C(flag)"],
        *["text + x + C(k)", "C(text)", "ordered + coded", "C(ordered) + C(coded)", "band"],
        *["0 + x + text + C(k)", "0 + C(k) + text", "x + same", "x + C(same)", "0 + same + text"],
    ],
)
def test_a_sum_of_columns_matches_formulaic(rows, monkeypatch, right):
    monkeypatch.delattr(design, "by_formulaic")
    table, expected = build(right, rows), model_matrix(right, rows)
    assert table.terms == list(expected.columns)
    assert_array_equal(table.covariates[:, 0], expected.to_numpy(dtype=float), strict=True)


def test_other_values_go_through_the_same_design(rows):
    other = np.random.default_rng(1).normal(size=(2, 30))
    found = build("text + x + C(k)", rows).design_with({"x": other})[..., :-1]
    for matrix, x in zip(found, other, strict=True):
        assert_array_equal(matrix, model_matrix("text + x + C(k)", rows.assign(x=x)))


@pytest.mark.parametrize("spelling", ["({})", "{}-", "\u2212{}"])
def test_negative_numbers_in_text_do_not_become_a_factor(rows, spelling):
    with pytest.raises(InputError, match="looks like numbers"):
        build("z", rows.assign(z=rows.share.map(spelling.format)))


def test_a_sum_of_columns_imports_neither_formulaic_nor_scipy():
    script = """
import sys
import pandas as pd
from jaxsae._tables import build_table
rows = pd.DataFrame({"id": range(4), "y": 1.0, "s": 1.0, "x": [1, 2, 4, 9], "g": [1, 1, 2, 2]})
build_table("y ~ x + C(g)", rows, area="id", se="s")
print({"formulaic", "scipy", "narwhals"} & set(sys.modules))
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert result.stdout.strip() == "set()", result.stderr

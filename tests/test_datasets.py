import numpy as np
import pandas as pd
import pytest

from jaxsae import datasets


@pytest.mark.smoke
def test_milk_is_complete_and_consistent():
    milk = datasets.milk()
    assert milk["small_area"].tolist() == list(range(1, 44))
    assert milk.groupby("major_area").size().tolist() == [7, 7, 11, 18]
    assert milk.notna().all(axis=None)
    # All three columns are printed to three decimals.
    cv = milk["std_error"] / milk["direct_est"]
    np.testing.assert_allclose(cv, milk["coef_var"], atol=2e-3)


def test_milk_is_the_table_behind_the_reference_values(shared):
    pd.testing.assert_frame_equal(datasets.milk(), pd.read_csv(shared / "data" / "milk.csv"))

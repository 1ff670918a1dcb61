"""A program written against version 0.1 keeps its results, the seeded ones too."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from release_program import STEPS, run

RECORD = json.loads((Path(__file__).parent / "data" / "release-0.1.json").read_text())


def assert_kept(found, recorded, place):
    """A later version may add entries, but not move or drop one."""
    if isinstance(recorded, dict):
        assert [name for name in found if name in recorded] == list(recorded), place
        for name, value in recorded.items():
            assert_kept(found[name], value, f"{place}/{name}")
    elif any(isinstance(value, str) for value in recorded):
        assert found == recorded, place
    else:
        found, recorded = np.array(found, float), np.array(recorded, float)
        size = np.abs(np.nan_to_num(recorded)).max(initial=0)
        assert_allclose(found, recorded, rtol=1e-6, atol=1e-7 * size + 1e-12, err_msg=place)


@pytest.mark.parametrize("name", STEPS)
def test_results_are_those_of_the_release(name):
    assert_kept(run(name), RECORD[name], name)

"""The one small synthetic study that the runner's tests share, as each new one must compile."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax
import pandas as pd
from synthetic import areas, fay_herriot

import jaxsae
from jaxsae._analyses.simulation.study import TABLES
from jaxsae._progress import ProgressBar

REPLICATES, CHUNK = 640, 16
OPTIONS = {"replicates": REPLICATES, "seed": 3, "chunk_size": CHUNK}


def study(table=None, **options):
    model = fay_herriot(areas() if table is None else table)
    return jaxsae.simulate(model, **{"parameters": {"sigma2_v": 1.0}} | OPTIONS | options)


def bootstrap(table=None, **options):
    fit = fay_herriot(areas() if table is None else table).fit()
    return jaxsae.bootstrap(fit, **OPTIONS | options)


def uniform_within(limit):
    def uniform(key, shape):
        return jax.random.uniform(key, shape, minval=-limit, maxval=limit)

    return uniform


OWN = {"effects": uniform_within(3**0.5), "keep": True}


def assert_same(found, expected, rtol=1e-9):
    assert found.failures == expected.failures
    for name in TABLES if hasattr(expected, "areas") else ("estimates", "variance_parameters"):
        tables = getattr(found, name), getattr(expected, name)
        pd.testing.assert_frame_equal(*tables, rtol=rtol, atol=rtol / 100)


@contextmanager
def midway(action=lambda: None, after=REPLICATES // 2):
    """Call `action` once, when `after` replicates are in. Yields the counts as they come."""
    counts = []

    def advance(_bar, count):
        counts.append(count)
        if sum(counts) - count < after <= sum(counts):
            action()

    with mock.patch.object(ProgressBar, "advance", advance):
        yield counts


def python(code, *arguments, **environment):
    """Run code in a new process that can import this module."""
    paths = [Path(__file__).parent, Path(jaxsae.__file__).parents[1]]
    environment = os.environ | environment | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=300, check=False
    )

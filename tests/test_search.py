"""What makes the search of replicates cheap must not change where it ends."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

from jaxsae import core
from jaxsae.core._engines.gaussian import prepare
from jaxsae.core._search.dips import offset
from jaxsae.core._search.estimators import Estimator
from jaxsae.core._search.lanes import queued_while
from jaxsae.core._search.newton import minimise_anew
from jaxsae.core._search.starts import estimate, hint_for
from jaxsae.core._search.trail import empty_trail


def count_down(stride, state):
    left, passes = state
    return left - stride, passes + 1


def run_down(stride, start):
    return queued_while(lambda state: state[0] > 0, count_down, stride, (start, jnp.int32(0)))


@pytest.mark.smoke
def test_queued_lanes_each_take_their_own_steps():
    starts, strides = np.array([0, 40, 1, 7, 0, 3, 22, 5, 9]), np.array([1, 2, 3])
    nested = jax.vmap(jax.vmap(run_down, (None, 0)), (0, None))
    left, passes = jax.jit(nested)(strides, starts)
    expected = -(-starts // strides[:, None])
    assert (passes == expected).all()
    assert (left == starts - expected * strides[:, None]).all()
    assert (jax.vmap(run_down)(starts + 1, starts)[1] == (starts > 0)).all()


def two_wells(tilt, point):
    return (point[0] ** 2 - 1) ** 2 + tilt * point[0] + (point[1] - point[0] ** 2) ** 2


def test_a_descent_is_abandoned_only_on_the_way_to_a_known_minimum(x64):
    bounds = np.full(2, -np.inf), np.full(2, np.inf)

    @jax.jit
    def descend(start, trail, wanted):
        return minimise_anew(Partial(two_wells, 0.3), start, bounds, 1e-10, trail, wanted)

    first, trail = descend(np.array([3.0, 2.0]), empty_trail(32, 2), True)
    alone, _ = descend(np.array([2.8, 2.3]), empty_trail(32, 2), True)
    repeat, _ = descend(np.array([2.8, 2.3]), trail, True)
    other, _ = descend(np.array([-3.0, 2.0]), trail, True)
    skipped, _ = descend(np.array([-3.0, 2.0]), trail, False)
    lowest, _, highest = np.sort(np.roots([4, 0, -4, 0.3]))
    assert_allclose([first.point[0], alone.point[0], other.point[0]], [highest, highest, lowest])
    assert other.status == core.Status.CONVERGED != repeat.status
    assert 0 == skipped.steps < repeat.steps < alone.steps


@pytest.mark.parametrize("minimum", [0.2, 7.4, 18.7])
def test_a_precise_offset_finds_a_smooth_minimum_anywhere_on_the_grid(x64, minimum):
    distances = 0.15 * (np.arange(20) - minimum)
    values = np.exp(-distances) + distances
    index = values.argmin()
    assert index + offset(values, index, precise=True) == pytest.approx(minimum, abs=1e-4)


def test_replicates_of_many_areas_end_at_the_closed_form(x64):
    rng = np.random.default_rng(0)
    X, psi = np.column_stack([np.ones(120), rng.normal(size=120)]), rng.uniform(0.5, 4, 120)
    ys = rng.normal(size=(8, 120)) * np.sqrt(psi + np.array([0, 0, 0, 0.1, 1, 1, 5, 80])[:, None])

    @jax.jit
    def refit(ys):
        problem = prepare(core.fay_herriot(), core.AreaData(ys[4], X, psi))
        hint = hint_for(problem, jnp.ones(1))
        problems = jax.vmap(problem.with_response)(ys[..., None])
        return jax.vmap(lambda it: estimate(Estimator(restricted=True), it, hint))(problems)

    found, expected = refit(ys), np.array([dense.fay_herriot(y, X, psi).sigma2_v for y in ys])
    errors = np.sqrt(2 / ((expected[:, None] + psi) ** -2.0).sum(1))
    assert found.converged.all()
    assert (expected == 0).any()
    assert_allclose((found.theta[:, 0] - expected) / errors, 0, atol=1e-5)

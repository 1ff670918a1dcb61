"""Each fast solver's likelihood and derivatives, against the dense model."""

from functools import partial

import jax
import numpy as np
import pytest
from dense import Dense
from numpy.testing import assert_allclose

from jaxsae import core
from jaxsae.core._effects import structures
from jaxsae.core._engines.gaussian import prepare
from jaxsae.core._likelihood import derivatives, log_likelihood, terms_at
from jaxsae.core._solvers.blocks import BlockSolver
from jaxsae.core._solvers.shortcuts import KalmanSolver, PairSolver, ScalarSolver

AREAS = 7


def autoregression(steps, first, innovation, rho):
    ages = steps[:, None] - np.arange(steps.max() + 1)
    carried = np.where(ages >= 0, rho ** np.maximum(ages, 0), 0)
    return carried * np.array([first] + [innovation] * steps.max()) @ carried.T


def rao_yu(steps, theta):
    return theta[0] * theta[2] ** np.abs(steps[:, None] - steps) / (1 - theta[2] ** 2) + theta[1]


def dynamic(steps, theta):
    return autoregression(steps, theta[1], theta[0], theta[2])


def superordinate(steps, theta):
    return autoregression(steps, theta[2], theta[0], theta[3]) + theta[1]


MODELS = {
    "rao_yu": (structures.RAO_YU, rao_yu, [0.7, 2.0, 0.8]),
    "dynamic": (structures.DYNAMIC, dynamic, [0.7, 2.0, -1.05]),
    "superordinate": (structures.SUPERORDINATE, superordinate, [0.7, 2.0, 3.0, 0.6]),
}


def panel(name, periods, *, correlated=False):
    """Synthetic, with gaps in time, missing cells, an unsampled area and an unsampled period."""
    rng = np.random.default_rng(0)
    steps = np.delete(np.arange(periods + 7), [2, 5, 6])[:periods]
    X = np.dstack([np.ones((AREAS, periods)), rng.normal(size=(AREAS, periods, 2))])
    y = 5 + 2 * rng.normal(size=(AREAS, 1)) + rng.normal(size=(AREAS, periods))
    y[rng.random(y.shape) < 0.15] = y[1] = y[:, : periods > 2] = np.nan
    R = rng.uniform(0.3, 2.0, y.shape)
    if correlated:
        R = np.sqrt(R[:, :, None] * R[:, None]) * 0.4 ** np.abs(steps[:, None] - steps)
    components, covariance, theta = MODELS[name]
    effects = structures.temporal(components, tuple(steps.tolist()), core.Interval(-1.2, 1.2))
    return effects, core.AreaData(y, X, R), partial(covariance, steps), np.array(theta)


def reml(problem, theta):
    return log_likelihood(problem, terms_at(problem, theta), restricted=True)


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in moves])


@pytest.mark.parametrize(
    ("name", "periods", "correlated", "solver"),
    [
        pytest.param("rao_yu", 20, False, KalmanSolver, marks=pytest.mark.smoke),
        ("dynamic", 20, False, KalmanSolver),
        ("superordinate", 20, False, KalmanSolver),
        # Blocks of these sizes arrange their products in other ways than short ones.
        pytest.param("rao_yu", 10, False, BlockSolver, marks=pytest.mark.smoke),
        ("dynamic", 24, True, BlockSolver),
        pytest.param("rao_yu", 2, True, PairSolver, marks=pytest.mark.smoke),
        pytest.param("rao_yu", 1, False, ScalarSolver, marks=pytest.mark.smoke),
    ],
)
def test_the_likelihood_and_two_derivatives_match(x64, name, periods, correlated, solver):
    effects, data, covariance, theta = panel(name, periods, correlated=correlated)

    @jax.jit
    def evaluate(data):
        problem = prepare(effects, data)
        assert type(problem.solver) is solver
        return derivatives(partial(reml, problem), theta)

    value, gradient, hessian = evaluate(data)
    oracle = Dense(covariance, *data[:3])
    assert value == pytest.approx(oracle.loglik(theta, "reml"), rel=1e-9)
    assert_allclose(gradient, oracle.score(theta, "reml"), rtol=1e-7)
    assert_allclose(hessian, differences(partial(oracle.score, method="reml"), theta), rtol=1e-5)


@pytest.mark.slow
def test_the_slope_of_a_block_mse_in_the_data_matches(x64):
    """It takes a third derivative of the likelihood, through the information."""
    effects, data, covariance, theta = panel("rao_yu", 10)
    names = list(effects.parameters)

    def total(point):
        parameters = dict(zip(names, point[:3], strict=True))
        return core.mse(effects, parameters, data._replace(sampling=point[3] * data.sampling))

    def dense_total(point):
        oracle = Dense(covariance, *data[:2], point[3] * data.sampling)
        return oracle.mse(point[:3], "reml", "reml")["mse"].sum()

    point = np.append(theta, 1.0)
    gradient = jax.jit(jax.grad(lambda at: total(at).total.sum()))(point)
    assert_allclose(gradient, differences(dense_total, point), rtol=1e-6)

"""The engine on general blocks, against the dense oracle and under JAX's transformations."""

from functools import partial

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import areas, arrays

import jaxsae
from jaxsae import core
from jaxsae.core import _linalg

TIMES = np.array([0.0, 1.0, 2.5, 4.0])
DISTANCES = np.abs(TIMES[:, None] - TIMES)


def decay(parameters, times):
    correlation = jnp.exp(-jnp.abs(times[:, None] - times[None]) / parameters["length"])
    return parameters["shared"] + parameters["sigma2"] * correlation


DECAY = core.Effects(
    decay, {"shared": core.Variance(), "sigma2": core.Variance(), "length": core.Interval(0.2, 3)}
)


def dense_decay(theta):
    return theta[0] + theta[1] * np.exp(-DISTANCES / theta[2])


def blocks(seed=0):
    """Correlated sampling errors, scattered missing cells and one area without any."""
    rng = np.random.default_rng(seed)
    X = np.concatenate([np.ones((25, 4, 1)), rng.normal(size=(25, 4, 2))], axis=2)
    roots = rng.normal(size=(25, 4, 6)) / 4
    R = roots @ roots.mT
    noise = np.linalg.cholesky(dense_decay([2.0, 1.5, 1.0]) + R) @ rng.normal(size=(25, 4, 1))
    y = X @ [5.0, 1.0, -1.0] + noise[..., 0]
    y[rng.random(y.shape) < 0.1] = y[3] = np.nan
    return core.AreaData(y, X, R, TIMES)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_blocks_match_the_dense_model(x64, method):
    weights = np.array([[1.0, -1.0, 0.0, 0.0], [0.25, 0.25, 0.25, 0.25]])

    @jax.jit
    def analyse(data):
        solution = core.fit(DECAY, data, method=method)
        at = DECAY, solution.parameters, data
        mse = core.mse(*at, method=method, weights=np.vstack([np.eye(4), weights]))
        return solution, core.predict(*at), mse, core.loglik(*at, method=method)

    data = blocks()
    solution, estimates, mse, loglik = analyse(data)
    oracle = dense.Dense(dense_decay, *data[:3])
    theta = np.array([solution.parameters[name] for name in DECAY.parameters])
    best, highest = oracle.maximise(method, [(0, None), (0, None), (0.2, 3)], [[1, 1, 1]])
    assert solution.status == core.Status.CONVERGED
    assert_allclose(theta, best, rtol=1e-5)
    assert_allclose([solution.loglik, loglik], highest, atol=1e-8, rtol=0)
    assert_allclose(solution.coefficients, oracle.coefficients(theta)[0], rtol=1e-8)
    assert_allclose(solution.coefficient_covariance, oracle.coefficients(theta)[1], rtol=1e-7)
    assert_allclose(estimates, oracle.predict(theta), rtol=1e-8)
    expected = oracle.mse(theta, method, method, np.vstack([np.eye(4), weights]))
    for found, name in zip(mse, ["mse", "g1", "g2", "g3"], strict=True):
        assert_allclose(found, expected[name], rtol=1e-7, atol=1e-13)


@pytest.mark.smoke
def test_vmap_carries_each_lanes_status(x64):
    _, X, psi = arrays(areas())
    ys = np.stack([arrays(areas(seed))[0] for seed in range(4)])
    ys[2, 0] = np.inf
    solutions = jax.jit(jax.vmap(lambda y: core.fit(core.fay_herriot(), core.AreaData(y, X, psi))))(
        ys
    )
    assert list(solutions.status) == [0, 0, core.Status.NOT_FINITE, 0]
    expected = [dense.fay_herriot(y, X, psi).sigma2_v for y in ys[[0, 1, 3]]]
    assert_allclose(np.delete(solutions.parameters["sigma2_v"], 2), expected, rtol=1e-7)
    assert np.isnan(solutions.parameters["sigma2_v"][2])


def central_difference(function, point, direction, step=1e-5):
    ahead, behind = (
        function(jax.tree.map(lambda x, d, s=sign: x + s * step * d, point, direction))
        for sign in (1, -1)
    )
    return (ahead - behind) / (2 * step)


def test_the_gradient_of_a_fit_and_its_mse_matches_the_closed_forms(x64):
    def summary(data):
        effects = core.fay_herriot()
        parameters = core.fit(effects, data).parameters
        mse = core.mse(effects, parameters, data).total
        return parameters["sigma2_v"] + core.predict(effects, parameters, data)[1] + mse.sum()

    def closed_form(data):
        fit = dense.fay_herriot(*data[:3])
        return fit.sigma2_v + fit.estimate[1] + fit.mse.sum()

    data = core.AreaData(*arrays(areas()))
    data = data._replace(direct=np.where(np.arange(30) == 7, np.nan, data.direct))
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda array: rng.normal(size=array.shape), data)
    gradient = jax.jit(jax.grad(summary))(data)
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
    assert slope == pytest.approx(central_difference(closed_form, data, direction), rel=1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_block_fit_matches_finite_differences(x64):
    data = blocks()

    @jax.jit
    @jax.value_and_grad
    def total(inputs):
        y, scale = inputs
        solution = core.fit(DECAY, data._replace(direct=y, sampling=scale * data.sampling))
        return sum(solution.parameters.values()) + solution.coefficients.sum()

    point = data.direct, np.float64(1)
    direction = np.random.default_rng(0).normal(size=(25, 4)), np.float64(1)
    slope = sum(map(np.vdot, total(point)[1], direction))
    expected = central_difference(lambda at: float(total(at)[0]), point, direction, step=1e-3)
    assert slope == pytest.approx(expected, rel=1e-4)


def test_float32_is_refused():
    with pytest.raises(jaxsae.InputError, match="enable_x64"):
        core.fit(core.fay_herriot(), core.AreaData(*arrays(areas())))


def test_mismatched_shapes_are_refused(x64):
    y, X, psi = arrays(areas())
    with pytest.raises(jaxsae.InputError, match=r"\(29,\)"):
        core.fit(core.fay_herriot(), core.AreaData(y, X, psi[1:]))


def test_no_lapack_call_is_compiled(x64):
    program = jax.jit(partial(core.fit, DECAY)).lower(blocks()).as_text()
    assert "lapack" not in program


@pytest.mark.parametrize("size", [1, 2, 5, 8])
def test_small_linear_algebra_matches_numpy(x64, size):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size + 2))
    matrix, singular = root @ root.T, root[:, : size // 2] @ root[:, : size // 2].T

    @jax.jit
    def compute(matrix, singular):
        eigen = _linalg.eigh(matrix - singular - 1)
        parts = _linalg.square_root(singular), _linalg.pseudo_inverse(singular)
        return _linalg.invert(matrix), eigen, parts

    (inverse, logdet), (values, vectors), (lower, pseudo) = compute(matrix, singular)
    assert_allclose(inverse, np.linalg.inv(matrix), rtol=1e-9)
    assert logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix - singular - 1), atol=1e-12)
    assert_allclose(vectors * values[None] @ vectors.T, matrix - singular - 1, atol=1e-12)
    assert_allclose(lower @ lower.T, singular, atol=1e-10)
    assert_allclose(singular @ pseudo @ singular, singular, atol=1e-10)

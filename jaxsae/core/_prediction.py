"""The best linear unbiased predictor and its second-order mean squared error."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae.core._estimators import Uncertainty
from jaxsae.core._likelihood import regress
from jaxsae.core._linalg import outer
from jaxsae.core._problem import Problem
from jaxsae.core._solvers import MAX_SHARED_PRODUCT_COLUMNS


class MSE(NamedTuple):
    """An estimated mean squared error: total = g1 + g2 + 2 g3 - bias' grad g1.

    Attributes:
        total: The estimate. The bias term is left out wherever it would make this negative.
        g1: The error that remains when all parameters are known.
        g2: The part due to estimating the coefficients.
        g3: The part due to estimating the variance parameters.
    """

    total: Array
    g1: Array
    g2: Array
    g3: Array


def best_predictor(problem: Problem, G: Array, coefficients: Array) -> Array:
    """E(X b + u | y) less the baseline, for known G and working coefficients b."""
    synthetic = problem.covariates @ coefficients
    solved = problem.solver.solve(G, problem.y - synthetic)
    return synthetic + solved @ G + problem.solver.nugget * solved


def blup(problem: Problem, theta: Array) -> Array:
    """The predictor with estimated coefficients, less the baseline."""
    G = problem.covariance(theta)
    return best_predictor(problem, G, regress(problem, G).coefficients)


def combine(cells: Any, weights: Any) -> Any:
    """(m, T) `cells` under (c, T) `weights`, or each area's own (m, c, T); None changes nothing."""
    if weights is None:
        return cells
    return cells @ weights.T if weights.ndim == 2 else (weights * cells[:, None]).sum(-1)


def _combine_rows(weights: Array | None, rows: Array) -> Array:
    return rows if weights is None else weights @ rows


def synthetic_weights(problem: Problem, G: Array, weights: Array | None = None) -> Array:
    """I - G V^-1 for each area, or the given combinations of its rows.

    In an observed row this equals R V^-1, which stays exact when R is tiny beside G.
    """
    solver = problem.solver
    inverse = solver.inverse(G)
    unobserved = jnp.eye(len(G)) - jnp.einsum("st,itu->isu", G, inverse)
    rows = jnp.where(solver.observed[..., None] > 0, solver.sampling @ inverse, unobserved)
    return _combine_rows(weights, rows)


def _sandwich(rows: Array, middle: Array) -> Array:
    """The diagonal of rows @ middle @ rows'."""
    return (rows @ middle * rows).sum(-1)


def known_parameter_error(problem: Problem, G: Array, weights: Array | None = None) -> Array:
    """g1, as the variance of (I - B) u - B e: a sum of two terms that cannot be negative."""
    synthetic = synthetic_weights(problem, G, weights)
    direct = _combine_rows(weights, jnp.eye(len(G))) - synthetic
    return _sandwich(synthetic, G) + _sandwich(direct, problem.solver.sampling)


def coefficient_error(problem: Problem, G: Array, weights: Array | None = None) -> Array:
    """g2."""
    X, Q = problem.covariates, regress(problem, G).covariance
    synthetic = synthetic_weights(problem, G, weights)
    if len(G) == 1 and len(Q) <= MAX_SHARED_PRODUCT_COLUMNS:
        # x'Qx of all replicates as one matrix product.
        return synthetic[..., 0] ** 2 * (outer(X).reshape(len(X), -1) @ Q.ravel())[:, None]
    return _sandwich(synthetic @ X, Q)


def _parameter_error(
    problem: Problem, theta: Array, covariance: Array, weights: Array | None
) -> Array:
    """g3."""

    def slope(direction: Array) -> Array:
        def rows(at: Array) -> Array:
            return synthetic_weights(problem, problem.covariance(at), weights)

        return jax.jvp(rows, (theta,), (direction,))[1]

    slopes = jax.vmap(slope)(jnp.eye(len(theta)))
    spread = slopes @ problem.solver.total(problem.covariance(theta))
    return (spread * jnp.tensordot(covariance, slopes, 1)).sum((0, -1))


def second_order_mse(
    problem: Problem, theta: Array, uncertainty: Uncertainty, weights: Array | None = None
) -> MSE:
    """The MSE of each cell, (m, T), or of the combinations in `weights` (c, T), (m, c)."""

    def g1_at(at: Array) -> Array:
        return known_parameter_error(problem, problem.covariance(at), weights)

    g1 = g1_at(theta)
    g2 = coefficient_error(problem, problem.covariance(theta), weights)
    g3 = _parameter_error(problem, theta, uncertainty.covariance, weights)
    total = g1 + g2 + 2 * g3
    if uncertainty.bias is not None:
        unbiased = total - jax.jvp(g1_at, (theta,), (uncertainty.bias,))[1]
        total = jnp.where(unbiased > 0, unbiased, total)
    # Only rounding can take these below zero, and unlike `maximum` this keeps slopes at zero.
    return MSE(*(jnp.where(part < 0, 0, part) for part in (total, g1, g2, g3)))


def corrected(arrays: ModuleType, value: Any, bias: Any) -> Any:
    """value - bias; where that is not positive, the same correction as a ratio."""
    plain = (value > bias) | (bias <= 0)
    return arrays.where(plain, value - bias, value**2 / arrays.where(plain, 1, value + bias))


def lost_variance(problem: Problem, theta: Array) -> Array:
    """Var(theta) - Var(BLUP): g1, less what estimating the coefficients adds to the predictor."""
    G, X = problem.covariance(theta), problem.covariates
    Q, own = regress(problem, G).covariance, X - synthetic_weights(problem, G) @ X
    return known_parameter_error(problem, G) - _sandwich(X, Q) + _sandwich(own, Q)

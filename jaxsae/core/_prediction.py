"""The best linear unbiased predictor and its second-order mean squared error."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae.core._estimators import Uncertainty
from jaxsae.core._identification import for_errors
from jaxsae.core._likelihood import regress
from jaxsae.core._linalg import diagonal, outer, row_sums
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


def _synthetic_rows(problem: Problem, G: Array, inverse: Array, weights: Array | None) -> Array:
    solver = problem.solver
    unobserved = jnp.eye(len(G)) - jnp.einsum("st,itu->isu", G, inverse)
    rows = jnp.where(solver.observed[..., None] > 0, solver.sampling @ inverse, unobserved)
    return _combine_rows(weights, rows)


def synthetic_weights(problem: Problem, G: Array, weights: Array | None = None) -> Array:
    """S = I - G V^-1 for each area, or the given combinations of its rows.

    In an observed row this equals R V^-1, which stays exact when R is tiny beside G.
    """
    return _synthetic_rows(problem, G, problem.solver.inverse(G), weights)


def _sandwich(rows: Array, middle: Array) -> Array:
    """The diagonal of rows @ middle @ rows'."""
    return row_sums(rows @ middle * rows)


def _g1(problem: Problem, G: Array, synthetic: Array, weights: Array | None) -> Array:
    """The variance of S u - (I - S) e: a sum of two terms that cannot be negative."""
    direct = _combine_rows(weights, jnp.eye(len(G))) - synthetic
    return _sandwich(synthetic, G) + _sandwich(direct, problem.solver.sampling)


def _g2(problem: Problem, G: Array, synthetic: Array) -> Array:
    X, Q = problem.covariates, regress(problem, G).covariance
    if len(G) == 1 and len(Q) <= MAX_SHARED_PRODUCT_COLUMNS:
        # x'Qx of all replicates as one matrix product.
        return synthetic[..., 0] ** 2 * (outer(X).reshape(len(X), -1) @ Q.ravel())[:, None]
    return _sandwich(synthetic @ X, Q)


def _g3(synthetic: Array, inverse: Array, slopes: Array, covariance: Array) -> Array:
    """The predictor's weights G V^-1 change by S dG V^-1, for (T, T, k) slopes dG."""
    areas, rows, cells = synthetic.shape

    def moved(directions: Array) -> Array:
        return synthetic @ directions.swapaxes(1, 2).reshape(cells, -1)

    left = moved(slopes).reshape(areas, -1, cells) @ inverse
    terms = left.reshape(areas, rows, -1) * moved(slopes @ covariance)
    return row_sums(terms)


def parameter_error_limit(problem: Problem, theta: Array, weights: Array | None = None) -> Array:
    """The most that estimating theta can add to an error; infinite for observed cells.

    g3 is linear in the error of theta. For a cell without an estimate, the predictor can be steep
    where the likelihood is flat, and g3 then exceeds all that the effect itself can vary by.
    """
    G, observed = problem.covariance(theta), problem.solver.observed
    totals = diagonal(problem.solver.total(G)) * observed
    by_cell = jnp.where(
        observed.any(0),
        totals.sum(0) / jnp.maximum(observed.sum(0), 1),
        totals.sum() / observed.sum(),
    )
    # Room for an ordinary g3, which is positive even where the effects have no variance.
    deviations = jnp.sqrt(diagonal(G) / 2 + by_cell * 2 * len(theta) / observed.any(1).sum())
    sizes = None if weights is None else jnp.abs(weights)
    limit = combine(jnp.broadcast_to(deviations, observed.shape), sizes) ** 2
    return jnp.where(combine(1 - observed, sizes) > 0, limit, jnp.inf)


def known_parameter_error(problem: Problem, G: Array, weights: Array | None = None) -> Array:
    """g1."""
    return _g1(problem, G, synthetic_weights(problem, G, weights), weights)


def coefficient_error(problem: Problem, G: Array, weights: Array | None = None) -> Array:
    """g2."""
    return _g2(problem, G, synthetic_weights(problem, G, weights))


def second_order_mse(
    problem: Problem, theta: Array, uncertainty: Uncertainty, weights: Array | None = None
) -> MSE:
    """The MSE of each cell, (m, T), or of the combinations in `weights` (c, T), (m, c)."""
    theta = for_errors(problem, theta)
    G, slopes = problem.covariance(theta), jax.jacfwd(problem.covariance)(theta)
    inverse = problem.solver.inverse(G)
    synthetic = _synthetic_rows(problem, G, inverse, weights)
    g1, g2 = _g1(problem, G, synthetic, weights), _g2(problem, G, synthetic)
    g3 = _g3(synthetic, inverse, slopes, uncertainty.covariance)
    limit = jnp.inf if len(G) == 1 else parameter_error_limit(problem, theta, weights)
    g3 = jnp.minimum(g3, limit)
    total = g1 + g2 + 2 * g3
    if uncertainty.bias is not None:
        # The weights minimise g1, so it changes by S dG S' alone.
        unbiased = total - jnp.clip(_sandwich(synthetic, slopes @ uncertainty.bias), -limit, limit)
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

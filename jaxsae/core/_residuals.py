"""Residuals and their covariance: P y, and each area's block of P = V^-1 - V^-1 X Q X' V^-1."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae.core._likelihood import Terms, regress
from jaxsae.core._linalg import diagonal
from jaxsae.core._problem import Problem

# A cell whose P is this small a share of its V^-1 is fitted exactly by the coefficients.
_FULL_LEVERAGE = 1e-9


class Residuals(NamedTuple):
    scores: Array  # (m, T): P y
    covariance: Array  # (m, T, T): that of an area's scores
    leverage: Array  # (m, T): the weight of a direct estimate in its own regression value
    free: Array  # (m, T): observed, and not fitted exactly


def residuals(problem: Problem, G: Array) -> Residuals:
    coefficients, Q, _ = regress(problem, G)
    inverse, X = problem.solver.inverse(G), problem.solver.design
    solved = inverse @ X
    spread = solved @ Q
    covariance = inverse - (spread[:, :, None] * solved[:, None]).sum(-1)
    scores = problem.solver.solve(G, problem.y - X @ coefficients)
    free = diagonal(covariance) > _FULL_LEVERAGE * diagonal(inverse)
    return Residuals(scores, covariance, (spread * X).sum(-1), free)


def discrepancy_variance(problem: Problem, G: Array, weights: Array) -> Array:
    """Of the sum, under (m, T) weights, of predicted minus direct estimates, which is -R P y."""
    loadings = (problem.solver.sampling * weights[:, None]).sum(-1)
    return regress(problem.with_response(loadings), G).terms.quadratic


def conditional_fit(problem: Problem, G: Array) -> tuple[Array, Array]:
    """e'R^-1 e for the errors e of the predictor, and the trace of its hat matrix, n - tr(R P).

    Both are derivatives of the likelihood's terms in a common factor of the sampling covariances.
    """

    def terms(factor: Array) -> Terms:
        solver = replace(problem.solver, sampling=factor * problem.solver.sampling)
        return regress(replace(problem, solver=solver), G).terms

    slopes = jax.jvp(terms, (jnp.ones(()),), (jnp.ones(()),))[1]
    return -slopes.quadratic, problem.observations - slopes.logdets(restricted=True)

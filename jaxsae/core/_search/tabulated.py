"""The likelihood of scalar areas on a fixed grid, at two matrix products for many responses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae.core._likelihood import Terms, regress
from jaxsae.core._linalg import square_root
from jaxsae.core._problem import Problem
from jaxsae.core._solvers.shortcuts import ScalarSolver

_MAX_ENTRIES = 20_000_000


class Tabulated(NamedTuple):
    """What the likelihood at K values of theta owes to the design alone."""

    logdet: Array  # (K,)
    design_logdet: Array  # (K,)
    weights: Array  # (m, K)
    projections: Array  # (m, p, K): V^-1 X times a square root of (X'V^-1 X)^-1

    def terms(self, y: Array) -> Terms:
        explained = jnp.tensordot(y[:, 0], self.projections, 1)
        # A product with ones, as in `row_sums`.
        quadratic = y[:, 0] ** 2 @ self.weights - jnp.ones(len(explained)) @ explained**2
        return Terms(self.logdet, self.design_logdet, quadratic)


def tabulate(problem: Problem, thetas: Array) -> Tabulated | None:
    """The profile at `thetas`, or None where it does not apply or would not fit in memory."""
    if (
        not isinstance(problem.solver, ScalarSolver)
        or problem.covariates.size * len(thetas) > _MAX_ENTRIES
    ):
        return None

    def at(theta: Array) -> Tabulated:
        V = problem.solver.at(theta)
        _, covariance, terms = regress(problem, V)
        weights = V.solve(problem.observed)
        projections = weights * problem.solver.design[:, 0] @ square_root(covariance)
        return Tabulated(terms.logdet, terms.design_logdet, weights[:, 0], projections)

    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), lax.map(at, thetas))

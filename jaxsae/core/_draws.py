"""Random draws from the model."""

import jax
from jax import Array

from jaxsae.core._compile import stored
from jaxsae.core._linalg import square_root
from jaxsae.core._problem import Problem


def response_root(problem: Problem, theta: Array) -> Array:
    """A square root of each area's V_i."""
    return square_root(problem.solver.total(problem.covariance(theta)))


def draw_normal(key: Array, roots: Array) -> Array:
    """One (m, T) draw from N(0, L_i L_i') for (m, T, T) roots L_i."""
    areas, cells, _ = roots.shape
    standard = stored(jax.random.normal(key, (areas * cells,)))
    return (roots * standard.reshape(areas, 1, cells)).sum(-1)

"""Draws of the coefficients and of every cell, which given theta are exactly normal."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae._bayes.mixture import each
from jaxsae.core._compile import compiled
from jaxsae.core._draws import draw_normal
from jaxsae.core._likelihood import regress
from jaxsae.core._linalg import square_root
from jaxsae.core._prediction import best_predictor
from jaxsae.core._problem import Problem

# Chains take the streams 0, 1, ... of a seed.
_STREAM = 2**32 - 1


@compiled(static=0)
def draw_exactly(problem: Problem, thetas: Array, seed: Array) -> tuple[Array, Array]:
    """(S, p) coefficients and (S, m, T) cells, one draw for each theta."""
    stream = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), _STREAM)
    error_roots = square_root(problem.solver.sampling)

    def draw(index: Array) -> tuple[Array, Array]:
        keys = jax.random.split(jax.random.fold_in(stream, index), 3)
        G = problem.covariance(thetas[index])
        mean, covariance, _ = regress(problem, G)
        coefficients = mean + square_root(covariance) @ jax.random.normal(keys[0], mean.shape)
        # Matheron's rule: a prior draw, moved by the prediction from what it fails to explain.
        effects = jax.random.normal(keys[1], problem.y.shape) @ square_root(G).T
        rest = problem.with_response(problem.y - effects - draw_normal(keys[2], error_roots))
        cells = problem.baseline + effects + best_predictor(rest, G, coefficients)
        return problem.basis @ (problem.rough + coefficients), cells

    return each(draw, jnp.arange(len(thetas)), problem)

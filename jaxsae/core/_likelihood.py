"""The likelihood with the coefficients profiled out, and the expected information."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae.core._linalg import diagonal_matrix, invert, outer
from jaxsae.core._problem import Problem
from jaxsae.core._solvers.solver import Moments

# Known when a program is compiled, or else an array that is 1 or 0.
Flag = bool | Array


class Terms(NamedTuple):
    """The parts of a deviance: log |V|, log |X'V^-1 X| and y'Py."""

    logdet: Array
    design_logdet: Array
    quadratic: Array

    def logdets(self, *, restricted: Flag) -> Array:
        return self.logdet if restricted is False else self.logdet + restricted * self.design_logdet

    def deviance(self, *, restricted: Flag) -> Array:
        """Minus twice the log-likelihood, up to a constant."""
        return self.logdets(restricted=restricted) + self.quadratic


class Regression(NamedTuple):
    """Generalised least squares at a given V, in the working basis."""

    coefficients: Array
    covariance: Array
    terms: Terms


class _Summing(Protocol):
    def moments(self, y: Array) -> Moments: ...


def regress(problem: Problem, V: _Summing) -> Regression:
    return _regression(problem, V.moments(problem.y))


def _regression(problem: Problem, moments: Moments) -> Regression:
    covariance, design_logdet = invert(xx := moments.xx + diagonal_matrix(problem.unused))
    coefficients = (covariance * moments.xy[None]).sum(1)
    quadratic = moments.yy - _explained(xx, moments.xy, coefficients)
    return Regression(coefficients, covariance, Terms(moments.logdet, design_logdet, quadratic))


@jax.custom_jvp
def _explained(xx: Array, xy: Array, coefficients: Array) -> Array:
    """The coefficients maximise this, so its slope needs none of theirs."""
    return (coefficients * xy).sum()


_explained.defjvps(
    lambda change, _, xx, xy, coefficients: -(change * outer(coefficients)).sum(),
    lambda change, _, xx, xy, coefficients: 2 * (change * coefficients).sum(),
    None,
)


def terms_at(problem: Problem, theta: Array) -> Terms:
    return _regression(problem, problem.solver.moments(theta, problem.y)).terms


def log_likelihood(problem: Problem, terms: Terms, *, restricted: Flag) -> Array:
    """With its constant, and for the user's design matrix rather than the working one."""
    constant = problem.observations * math.log(2 * math.pi)
    constant -= restricted * (problem.rank * math.log(2 * math.pi) + 2 * problem.basis_logdet)
    return -(constant + terms.deviance(restricted=restricted)) / 2


def derivatives(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian of a scalar function."""
    if len(point) == 1:
        # Both passes take the same direction, so the compiler keeps one copy of the first slope.
        def slope_of(inner: Callable[[Array], Any]) -> Callable[[Array], Any]:
            return lambda at: jax.jvp(inner, (at,), (np.ones(1),))

        (value, slope), (_, curvature) = slope_of(slope_of(function))(point)
        return value, slope[None], curvature[None, None]

    def gradient_and_rest(at: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(function)(at)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_and_rest, has_aux=True)(point)
    return value, gradient, (hessian + hessian.T) / 2


def expected_information(problem: Problem, theta: Array, *, restricted: Flag) -> Array:
    """tr(P V_j P V_k) / 2, with V^-1 for P unless restricted.

    That is minus half the Hessian of the log determinants along the tangent plane of G.
    """
    moved = problem.solver.along(theta)

    def logdets(step: Array) -> Array:
        return regress(problem, moved(step)).terms.logdets(restricted=restricted)

    return -derivatives(logdets, jnp.zeros_like(theta))[2] / 2

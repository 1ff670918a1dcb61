"""Rao and Yu's moment estimator of (sigma2_u, sigma2_v) at a known rho.

Whitened by the correlation Gamma of its series, an area's data split into a level and the
departures from it, which are free of the area effect. Each part is regressed on the same part of
the covariates, and its residual sum of squares is equated to its expectation. Gamma is taken over
the periods that an area has, so gaps and ragged panels leave the estimator unbiased.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae.core._compile import compiled
from jaxsae.core._linalg import eigh, invert, outer, square_root
from jaxsae.core._problem import Problem
from jaxsae.core._search.estimators import Estimator
from jaxsae.core._solvers.solver import ParameterError

# A combination of covariates with less than this share of its variation in a part is not in it.
_ABSENT = 1e-10


class _SumOfSquares(NamedTuple):
    """y'My, where M = blockdiag(weights) - fitted fitted' is never formed."""

    weights: Array  # (m, T, T)
    fitted: Array  # (m, T, p)

    def of(self, y: Array) -> Array:
        explained = jnp.einsum("itp,it->p", self.fitted, y)
        return jnp.einsum("is,ist,it->", y, self.weights, y) - explained @ explained

    def expected(self, V: Array) -> Array:
        """tr(M V), for (m, T, T) blocks of V."""
        return (self.weights * V).sum() - (self.fitted * (V @ self.fitted)).sum()

    def covariance(self, other: "_SumOfSquares", V: Array) -> Array:
        """2 tr(M V M' V), which is exact for normal data."""
        own, others = V @ self.fitted, V @ other.fitted
        blocks = ((self.weights @ V) * (V @ other.weights)).sum()
        mixed = (own * (other.weights @ own)).sum() + (others * (self.weights @ others)).sum()
        return 2 * (blocks - mixed + (jnp.einsum("itp,itq->pq", own, other.fitted) ** 2).sum())


class _Equations(NamedTuple):
    """The sums within and between areas; their means are `slopes @ theta` plus those under R."""

    sums: tuple[_SumOfSquares, _SumOfSquares]
    slopes: Array

    @property
    def solvable(self) -> Array:
        """The slopes in sigma2_u are the degrees of freedom, which are whole numbers."""
        return self.slopes[:, 0] > 0.5

    @property
    def inverse(self) -> Array:
        (within, _), (between, of_level) = self.slopes
        inverse = jnp.array([[1 / within, 0], [-between / (within * of_level), 1 / of_level]])
        return jnp.where(self.solvable.all(), inverse, jnp.nan)


def _effects(problem: Problem, theta: Array) -> Array:
    """The blocks of G, zero where unobserved."""
    return problem.solver.fingerprint(theta)[None] * outer(problem.observed)


def _sampling(problem: Problem) -> Array:
    """The blocks of R."""
    areas, cells = problem.y.shape
    units = jnp.broadcast_to(jnp.eye(cells)[:, None], (cells, areas, cells))
    return jax.vmap(problem.solver.sampling_times, out_axes=2)(units)


def _equations(problem: Problem) -> _Equations:
    observed, X = problem.observed, problem.solver.design
    series, constant = (_effects(problem, unit) for unit in jnp.eye(2))
    padding = (1 - observed)[..., None] * jnp.eye(observed.shape[1])[None]
    whole = invert(series + padding)[0] * outer(observed)
    level = whole.sum(2)
    between = outer(level) / jnp.where(observed.any(1), level.sum(1), 1)[:, None, None]

    # An intercept has no part within areas, and rounding must not give it one. So ranks are
    # judged in a basis where each column's shares of the two parts add up to 1.
    gram = jnp.einsum("itp,itq->pq", X, whole @ X) + jnp.diag(problem.unused)
    X = jnp.tensordot(X, invert(gram)[0] @ square_root(gram), 1)
    X = jnp.tensordot(X, eigh(jnp.einsum("itp,itq->pq", X, between @ X))[1], 1)

    def residual(weights: Array) -> _SumOfSquares:
        shares = (X * (weighted := weights @ X)).sum((0, 1))
        scales = jnp.where(shares > _ABSENT, shares, jnp.inf) ** -0.5
        return _SumOfSquares(weights, weighted * scales[None, None])

    sums = residual(whole - between), residual(between)
    return _Equations(
        sums, jnp.array([[it.expected(series), it.expected(constant)] for it in sums])
    )


@compiled(static=0, once=True)
def spare_estimates(problem: Problem) -> Array:
    """Whether the coefficients leave a degree of freedom within areas, and one between them."""
    return _equations(problem).solvable


@jax.tree_util.register_static
@dataclass(frozen=True)
class RaoYuMoments(Estimator):
    """For one outcome of independent areas, with theta = (sigma2_u, sigma2_v)."""

    maximises_likelihood = False

    def closed_form(self, problem: Problem) -> Array:
        equations, R = _equations(problem), _sampling(problem)
        excess = jnp.stack([it.of(problem.y) - it.expected(R) for it in equations.sums])
        # Truncation comes last: a sigma2_u cut off at zero would bias sigma2_v.
        return jnp.maximum(equations.inverse @ excess, 0)

    def uncertainty(self, problem: Problem, theta: Array) -> ParameterError:
        """Of the estimator before truncation, which has no bias."""
        equations, V = _equations(problem), _effects(problem, theta) + _sampling(problem)
        of_sums = jnp.array([[a.covariance(b, V) for b in equations.sums] for a in equations.sums])
        covariance = equations.inverse @ of_sums @ equations.inverse.T
        return ParameterError(covariance, None, jnp.zeros(2, bool))

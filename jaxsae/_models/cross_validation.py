"""Leave-one-out cross-validation of the Fay-Herriot model (Buelens and van den Brakel, 2014)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae._bayes.mixture import Support, each
from jaxsae._bayes.priors import Prior, constrain, log_posterior
from jaxsae._bayes.quadrature import wide_nodes
from jaxsae._models.procedures import HierarchicalBayes, Procedure, Refit
from jaxsae.core._problem import Problem
from jaxsae.core._residuals import residuals
from jaxsae.core._search import Hint

_NODES = 192
# A posterior with more than this on one node is narrower than the nodes are apart.
_MAX_NODE_WEIGHT = 0.3


def _errors_given(problem: Problem, theta: Array) -> tuple[Array, Array]:
    """Each estimate's error from the other areas' prediction, and its precision."""
    found = residuals(problem, problem.covariance(theta))
    precision = jnp.where(found.free, found.covariance[:, 0], 1)[:, 0]
    return found.scores[:, 0] / precision, precision


def _reweighted(prior: Prior, problem: Problem, support: Support) -> tuple[Array, Array]:
    """The errors of all refits from one grid, and the areas for which it is too coarse.

    The posterior without an area is the full one divided by that area's predictive density.
    """
    x, lengths = wide_nodes(support, problem, _NODES)

    def at(node: Array) -> tuple[Array, Array]:
        errors, precision = _errors_given(problem, constrain(prior, problem, node)[0])
        predictive = (jnp.log(precision) - precision * errors**2) / 2
        return errors, log_posterior(prior, problem, node) - predictive

    errors, log_densities = each(at, x[:, None], problem)
    weights = jax.nn.softmax(log_densities + jnp.log(lengths)[:, None], axis=0)
    return (weights * errors).sum(0), ~(weights.max(0) < _MAX_NODE_WEIGHT)


def _refitted(procedure: Procedure, problem: Problem, fit: Refit, key: Array) -> Array:
    errors, pending = jnp.zeros(len(problem.y)), problem.solver.observed[:, 0] > 0
    if isinstance(procedure, HierarchicalBayes) and not procedure.prior.overrides:
        assert fit.support is not None
        errors, coarse = _reweighted(procedure.prior, problem, fit.support)
        pending &= coarse

    def refit(state: tuple[Array, Array]) -> tuple[Array, Array]:
        errors, pending = state
        area = pending.argmax()
        found = procedure.refit(problem.without_area(area), Hint(fit.theta, None), key)
        error = jnp.where(found.ok, problem.y[area, 0] - found.estimate[area, 0], jnp.nan)
        return errors.at[area].set(error), pending.at[area].set(False)

    return lax.while_loop(lambda state: state[1].any(), refit, (errors, pending))[0]


def cross_validation(
    exact: bool, procedure: Procedure, problem: Problem, fit: Refit, key: Array
) -> Array:
    """The weighted mean squared error; NaN if one area alone determines a coefficient."""
    G = problem.covariance(fit.theta)
    errors = (
        _refitted(procedure, problem, fit, key) if exact else _errors_given(problem, fit.theta)[0]
    )
    weights, observed = problem.solver.inverse(G)[:, 0, 0], problem.solver.observed[:, 0] > 0
    value = weights @ jnp.where(observed, errors, 0) ** 2 / weights.sum()
    return jnp.where((residuals(problem, G).free[:, 0] == observed).all(), value, jnp.nan)

"""Criteria that compiled code can compute, for a fit or for each candidate of a selection."""

from typing import Any, cast

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxsae._inference.mixture import Support, draw_exactly, each, posterior_of
from jaxsae._inference.procedures import Procedure, Refit
from jaxsae.core._engines.engine import Engine, SkewedEngine
from jaxsae.core._search.starts import Hint

_DRAWS = 1000


def aic_and_bic(xp: Any, loglik: Any, parameters: Any, observations: Any) -> dict[str, Any]:
    """`xp` is the module whose `log` suits the arguments."""
    prices = {"aic": 2, "bic": xp.log(observations)}
    return {name: price * parameters - 2 * loglik for name, price in prices.items()}


def conditional_aic(engine: Engine, theta: Array) -> tuple[Array, Array]:
    """cAIC without its constant, and the effective degrees of freedom in it."""
    misfit, freedom = engine.conditional_fit(theta)
    return misfit + 2 * freedom, freedom


def total_and_error(shares: Any, counted: Any) -> tuple[Any, Any]:
    """Of the counted estimates' shares of a criterion, in NumPy or JAX arrays."""
    return shares.sum(where=counted), (counted.sum() * shares.var(where=counted, ddof=1)) ** 0.5


def _drawn_waic(engine: SkewedEngine, support: Support, counted: Array) -> tuple[Array, Array]:
    """Every design gets the same random numbers."""
    places = jnp.searchsorted(support.weights.cumsum(), (jnp.arange(_DRAWS) + 0.5) / _DRAWS)
    thetas = support.thetas[jnp.minimum(places, len(support.thetas) - 1)]
    means = draw_exactly(True, engine, thetas, jnp.uint64(0))[1] - engine.baseline[None]
    logs = each(engine.pointwise, means, engine)
    shares = 2 * (logs.var(0, ddof=1) - logsumexp(logs, 0, 1 / _DRAWS))
    return total_and_error(jnp.where(counted, shares, 0), counted)


def mixture_waic(engine: Engine, support: Support, counted: Array) -> tuple[Array, Array]:
    """The limit of WAIC and its standard error over many draws, for independent errors."""
    if not engine.is_normal:
        return _drawn_waic(cast(SkewedEngine, engine), support, counted)
    mixture = posterior_of(engine, support)
    psi = jnp.where(counted, engine.sampling_variances, 1)[None]
    misses, spread = (engine.y[None] - mixture.means) ** 2 / psi, mixture.variances / psi
    densities = jnp.exp(-misses / (1 + spread) / 2) / jnp.sqrt(2 * jnp.pi * psi * (1 + spread))
    expected = misses + spread
    between = (expected - mixture.average(expected)[None]) ** 2
    variance = mixture.average(2 * spread**2 + 4 * misses * spread + between)
    shares = jnp.where(counted, variance / 2 - 2 * jnp.log(mixture.average(densities)), 0)
    return total_and_error(shares, counted)


def _refitted_errors(procedure: Procedure, engine: Engine, fit: Refit, key: Array) -> Array:
    def refit(state: tuple[Array, Array]) -> tuple[Array, Array]:
        errors, pending = state
        area = pending.argmax()
        found = procedure.refit(engine.without(area), Hint(fit.theta, None), key)
        error = jnp.where(found.ok, engine.y[area, 0] - found.estimate[area, 0], jnp.nan)
        return errors.at[area].set(error), pending.at[area].set(False)

    errors, pending = procedure.left_out(engine, fit)
    first = errors, pending & (engine.observed[:, 0] > 0)
    return lax.while_loop(lambda state: state[1].any(), refit, first)[0]


def cross_validation(
    exact: bool, procedure: Procedure, engine: Engine, fit: Refit, key: Array
) -> Array:
    """The weighted mean squared error of leaving each area out (Buelens and van den Brakel, 2014).

    It is NaN if one area alone determines a coefficient.
    """
    theta, observed = fit.theta, engine.observed[:, 0] > 0
    errors = (
        _refitted_errors(procedure, engine, fit, key) if exact else engine.left_out_errors(theta)
    )
    found = engine.residuals(theta)
    weights = found.precision[:, 0]
    value = weights @ jnp.where(observed, errors, 0) ** 2 / weights.sum()
    return jnp.where((found.free[:, 0] == observed).all(), value, jnp.nan)

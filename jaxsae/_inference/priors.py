"""Priors on theta, as densities of unconstrained coordinates x.

The coefficients always have a flat prior, so the restricted likelihood is the marginal one.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._errors import InputError
from jaxsae.core._effects.effects import Effects, kinds_of, layout
from jaxsae.core._effects.kinds import Bounded, Freedom, Kind, NonNegative, Residual
from jaxsae.core._effects.outcome_kinds import CorrelationMatrix, CovarianceMatrix
from jaxsae.core._engines.engine import Engine
from jaxsae.core._engines.unit_level import UnitLevel
from jaxsae.core._linalg import diagonal, invert, outer


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Override:
    """A user's distribution, cut down to where both it and the parameter live."""

    distribution: Any
    lower: float
    upper: float | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prior:
    """`scale` is that of the standard deviations, or None to take it from the data.

    With `flat`, variances without an override have a flat prior and not a half-Cauchy.
    """

    scale: float | None
    overrides: dict[str, Override]
    flat: bool = field(metadata={"static": True})


def make_prior(
    effects: Effects, scale: float | None, distributions: Mapping[str, Any] | None, *, flat: bool
) -> Prior:
    """`flat` says whether the default, without a scale, is flat."""
    distributions = {} if distributions is None else distributions
    estimated = {name: kind for name, kind in kinds_of(effects).items() if kind.size}
    if not isinstance(distributions, Mapping) or not distributions.keys() <= estimated.keys():
        raise InputError(
            f"priors must map some of {list(estimated)} to NumPyro distributions; got "
            f"{distributions!r}."
        )
    overrides = {name: _override(name, estimated[name], it) for name, it in distributions.items()}
    return Prior(scale, overrides, flat and scale is None)


def _override(name: str, kind: Kind, distribution: Any) -> Override:
    from numpyro.distributions import Distribution, constraints

    if not isinstance(distribution, Distribution) or distribution.support.is_discrete:
        raise InputError(
            f"The prior of {name} must be a continuous NumPyro distribution, not {distribution!r}."
        )
    shape, support = distribution.shape(), distribution.support
    if isinstance(kind, CovarianceMatrix | CorrelationMatrix):
        wanted = (
            constraints.corr_matrix
            if isinstance(kind, CorrelationMatrix)
            else constraints.positive_definite
        )
        if shape != (kind.outcomes,) * 2 or not isinstance(support, type(wanted)):
            raise InputError(
                f"{name} is a {kind.outcomes} by {kind.outcomes} matrix. Its prior must be over "
                "such matrices, as Wishart is for a covariance and LKJ for a correlation."
            )
        return Override(distribution, -math.inf, None)
    if shape not in ((), (kind.size,)):
        raise InputError(f"The prior of {name} must be over single numbers; its shape is {shape}.")
    lower, upper = (kind.lower, kind.upper) if isinstance(kind, Bounded) else (0.0, math.inf)
    with jax.enable_x64(True):
        lower = max(lower, float(np.max(getattr(support, "lower_bound", -np.inf))))
        upper = min(upper, float(np.min(getattr(support, "upper_bound", np.inf))))
    if lower >= upper:
        raise InputError(f"The prior of {name} gives no weight to the values that {name} can take.")
    return Override(distribution, lower, None if math.isinf(upper) else upper)


def _bounded(x: Array, lower: float, upper: float) -> tuple[Array, Array]:
    """A value in an interval, and the log Jacobian up to a constant."""
    log_jacobian = jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
    return lower + (upper - lower) * jax.nn.sigmoid(x), log_jacobian.sum()


def _correlation(x: Array, outcomes: int) -> tuple[Array, Array]:
    """A correlation matrix from partial correlations tanh(x), and the log Jacobian."""
    rows, columns = np.tril_indices(outcomes, -1)
    partial = jnp.eye(outcomes).at[rows, columns].set(jnp.tanh(x))
    log_sech = math.log(2) - jnp.logaddexp(x, -x)
    log_remaining = jnp.zeros((outcomes, outcomes)).at[rows, columns].set(log_sech)
    factor = partial * jnp.exp(log_remaining @ np.tri(outcomes, k=-1).T)
    return factor @ factor.T, log_sech @ (outcomes - columns)


def _uniform_correlation(x: Array, outcomes: int) -> tuple[Array, Array, Array]:
    """The correlations of an inverse Wishart with one more degree of freedom than outcomes.

    Each of them is uniform. Returns the matrix, its log density and the diagonal of its inverse.
    """
    matrix, log_jacobian = _correlation(x, outcomes)
    if outcomes == 2:
        return matrix, log_jacobian, jnp.cosh(x) ** 2 * jnp.ones(2)
    inverse, logdet = invert(matrix)
    log_density = -(outcomes + 1) * (logdet + jnp.log(diagonal(inverse)).sum() / 2)
    return matrix, log_density + log_jacobian, diagonal(inverse)


def _half_t(log_variance: Array, log_scale: Array, freedom: int) -> Array:
    """The log density of a log variance whose root is |Z| exp(log_scale / 2) / chi_freedom."""
    ratio = log_variance - log_scale
    return (ratio / 2 - (freedom + 1) / 2 * jax.nn.softplus(ratio)).sum()


def _default(kind: Kind, x: Array, unit: Array, prior: Prior) -> tuple[Array, Array]:
    """The priors of van den Brakel and Boonstra (2018), with their redundant xi integrated out."""
    if isinstance(kind, Freedom):  # uniform in its log, as large values all look alike
        log_df, log_density = _bounded(x, math.log(kind.lower), math.log(kind.upper))
        return jnp.exp(log_df), log_density
    if isinstance(kind, Bounded):
        return _bounded(x, kind.lower, kind.upper)
    if isinstance(kind, CorrelationMatrix):
        matrix, log_density, _ = _uniform_correlation(x, kind.outcomes)
        return kind.entries_of(matrix), log_density
    log_scale = jnp.zeros_like(x) if prior.scale is None else jnp.log(prior.scale**2 / unit)
    if isinstance(kind, Residual) and prior.flat:  # so that it is the ratio that is flat
        return unit * jnp.exp(x), -x.sum()
    if isinstance(kind, NonNegative):
        return unit * jnp.exp(x), x.sum() if prior.flat else _half_t(x, log_scale, 1)
    assert isinstance(kind, CovarianceMatrix)
    k = kind.outcomes
    matrix, log_density, precisions = _uniform_correlation(x[k:], k)
    log_density += _half_t(x[:k], log_scale[:k] + jnp.log(precisions), k + 1)
    return kind.entries_of(outer(jnp.sqrt(unit[:k]) * jnp.exp(x[:k] / 2)) * matrix), log_density


def _overridden(kind: Kind, x: Array, unit: Array, override: Override) -> tuple[Array, Array]:
    if isinstance(kind, CorrelationMatrix):
        value, log_jacobian = _correlation(x, kind.outcomes)
    elif isinstance(kind, CovarianceMatrix):
        k = kind.outcomes
        matrix, log_jacobian = _correlation(x[k:], k)
        value = outer(jnp.sqrt(unit[:k]) * jnp.exp(x[:k] / 2)) * matrix
        log_jacobian += (k + 1) / 2 * x[:k].sum()
    elif override.upper is None:
        value, log_jacobian = override.lower + unit * jnp.exp(x), x.sum()
    else:
        value, log_jacobian = _bounded(x, override.lower, override.upper)
    return kind.entries_of(value), override.distribution.log_prob(value).sum() + log_jacobian


def prior_units(engine: Engine) -> Array:
    """For each entry of theta, about the variance of the residuals."""
    return engine.space.scales.large / 2


def constrain(prior: Prior, engine: Engine, x: Array) -> tuple[Array, Array]:
    """Theta at x, and the log prior density of x up to a constant."""
    units = prior_units(engine)
    if len(x) < len(units):  # the log of a ratio of two variances, whose scale is integrated out
        return cast(UnitLevel, engine).at_ratio(jnp.exp(x) * units[0] / units[1]), x.sum()
    parts = [
        _overridden(kind, x[place], units[place], prior.overrides[name])
        if name in prior.overrides
        else _default(kind, x[place], units[place], prior)
        for name, kind, place in layout(engine.effects)
        if kind.size
    ]
    theta, log_prior = jnp.concatenate([it for it, _ in parts]), sum(it for _, it in parts)
    if len(x) > len(theta):
        theta, more = engine.sampled_coefficients(theta, x[len(theta) :])
        log_prior += more
    return theta, log_prior  # type: ignore[return-value]


def drawn_theta(prior: Prior, engine: Engine, x: Array) -> Array:
    """Theta at x. Where only a default prior would decide a sign, it is the positive one."""
    theta = constrain(prior, engine, x)[0]
    by_default = np.ones(len(theta), bool)
    for name, _, place in layout(engine.effects):
        by_default[place] = name not in prior.overrides
    return jnp.where(by_default & engine.mirror_images(theta), jnp.abs(theta), theta)


def log_posterior(prior: Prior, engine: Engine, x: Array) -> Array:
    """Up to a constant, with the coefficients and the effects integrated out."""
    theta, log_prior = constrain(prior, engine, x)
    return log_prior + engine.log_density(theta)

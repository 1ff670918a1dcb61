"""t effects, and the t errors that estimated sampling variances amount to.

A t variable is a normal one whose variance is divided by a gamma weight. Given the weight all is
normal, and the trapezoid rule in its log converges fast even where an outlier makes two modes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, log_ndtr, logsumexp, ndtr, ndtri

from jaxsae.core._latent.local import AreaMoments, Cavity, ProbitTable, Seen, heavy_tailed

_NODES = 48
_DEPTH = 20.0  # how far below its peak a log density is neglected


def _reach(depth: Array) -> tuple[Array, Array]:
    """Just beyond the two roots of exp(x) - 1 - x = depth."""
    root = jnp.sqrt(2 * depth)
    return -depth - jnp.minimum(root, 1), jnp.log1p(depth + root)


def _log_weights(seen: Seen, residuals: Array, df: Array, own: Array, other: Array) -> Array:
    """Even nodes, where `own` is the variance that the weight divides and `other` the rest."""
    squares = seen.observed * residuals**2
    lower = _reach((2 * _DEPTH + squares / (own + other)) / df)[0]
    upper = jnp.broadcast_to(_reach(2 * _DEPTH / df)[1], lower.shape)
    # Below the weight that would explain the residual the integrand falls faster than the prior.
    explains = -jnp.log1p((squares + other) / (df * own))
    falls = explains + _reach(2 * _DEPTH / (df + 1))[0]
    lower = jnp.where(seen.observed > 0, jnp.maximum(lower, falls), lower)
    # Too large a weight leaves a residual that costs more than that one does.
    needed = squares / (2 * _DEPTH + (df + 1) * (1 - explains)) - other
    upper = jnp.where(needed > 0, jnp.minimum(upper, jnp.log(own / needed)), upper)
    return jnp.linspace(lower, jnp.maximum(upper, lower + 1e-9), _NODES)


class Mixed(NamedTuple):
    """See `Local`."""

    seen: Seen
    error_df: Array | None  # if the weight divides the sampling variance, and not the effect's
    logs: Array
    cavity: Cavity

    @property
    def _log_prior(self) -> Array:
        df = self.cavity.df if self.error_df is None else self.error_df
        half, step = jnp.atleast_1d(jnp.asarray(df))[None] / 2, self.logs[1:2] - self.logs[:1]
        constant = half * jnp.log(half) - half - gammaln(half) + jnp.log(step)
        return half * (self.logs - jnp.expm1(self.logs)) + constant

    @property
    def _variances(self) -> tuple[Array, Array]:
        """Of the true value and of the sampling error, at each node."""
        cavity, sampling, stretch = self.cavity, self.seen.variances[None], jnp.exp(-self.logs)
        if self.error_df is None:
            return cavity.spread[None] + cavity.scale * stretch, sampling
        return cavity.spread[None] + cavity.scale, sampling * stretch

    @property
    def _residuals(self) -> Array:
        return (self.seen.observed * (self.seen.y - self.cavity.mean))[None]

    @property
    def _log_joint(self) -> Array:
        total = jnp.add(*self._variances)
        misfit = jnp.log(2 * math.pi * total) + self._residuals**2 / total
        return self._log_prior - self.seen.observed[None] * misfit / 2

    def _components(self) -> tuple[Array, Array, Array]:
        """The normal posteriors at the nodes: their shares, means and variances."""
        true, sampling = self._variances
        gain = self.seen.observed[None] * true / (true + sampling)
        variances = jnp.where(self.seen.observed[None] > 0, gain * sampling, true)
        means = self.cavity.mean[None] + gain * self._residuals
        return jax.nn.softmax(self._log_joint, 0), means, variances

    def log_evidence(self) -> Array:
        return self.seen.observed * logsumexp(self._log_joint, 0)

    def moments(self, ceiling: Array | None = None) -> AreaMoments:
        shares, means, variances = self._components()
        mean = (shares * means).sum(0)
        variance = (shares * (variances + (means - mean[None]) ** 2)).sum(0)
        if (df := self.cavity.df) is not None:  # too much of it lies beyond any nodes
            unseen = self.cavity.spread + self.cavity.scale * df / (df - 2)
            variance = jnp.where(self.seen.observed > 0, variance, unseen)
        return AreaMoments(mean, variance, mean, variance, jnp.ones_like(mean))

    def weights(self) -> Array:
        """The posterior mean of each area's weight."""
        return (self._components()[0] * jnp.exp(self.logs)).sum(0)

    def below(self, points: Array) -> Array:
        shares, means, variances = self._components()
        errors = jnp.sqrt(variances)
        return lax.map(lambda at: (shares * ndtr((at[None] - means) / errors)).sum(0), points)

    def draw(self, scores: Array, key: Array) -> Array:
        shares, means, variances = self._components()
        chosen = (shares.cumsum(0)[:-1] < jax.random.uniform(key, scores.shape)[None]).sum(0)
        draws = means + jnp.sqrt(variances) * scores[None]
        return jnp.take_along_axis(draws, chosen[None], 0)[0]

    def linearised(self, score: Array) -> tuple[Array, Array]:
        """The normal value that is as extreme as the direct estimate is."""
        beyond = log_ndtr(-jnp.abs(self._residuals) * lax.rsqrt(jnp.add(*self._variances)))
        tail = jnp.clip(jnp.exp(logsumexp(self._log_prior + beyond, 0)), 1e-300, 0.5)
        error = jnp.sqrt(self.cavity.spread + self.cavity.scale + self.seen.variances)
        normal = -jnp.sign(self._residuals[0]) * ndtri(tail)
        return self.cavity.mean + error * normal, self.seen.variances


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Student:
    """See `Observations`. With `error_df` the errors are t, and else the effects are."""

    error_df: Any
    is_additive, limits, nodes = True, (-math.inf, math.inf), _NODES

    def pilot(self, direct: Array, sampling: Array) -> tuple[Array, Array]:
        return direct, sampling

    def _df(self, seen: Seen) -> Array | None:
        return None if self.error_df is None else jnp.where(seen.observed > 0, self.error_df, 10)

    def near(self, seen: Seen, cavity: Cavity, *, quick: bool = False) -> Callable[[Cavity], Mixed]:
        (mean, spread, scale, df), error_df = lax.stop_gradient(cavity), self._df(seen)
        parts: Any = (df, scale, spread + seen.variances)
        if error_df is not None:
            parts = error_df, seen.variances, spread + scale
        return partial(Mixed, seen, error_df, _log_weights(seen, seen.y - mean, *parts))

    def constants(self, seen: Seen) -> Array:
        return jnp.zeros_like(seen.y)

    def inverse_link(self, predictors: Array) -> Array:
        return predictors

    def log_density(self, seen: Seen, means: Array) -> Array:
        errors, df = jnp.sqrt(seen.variances), self._df(seen)
        if df is None:
            return jax.scipy.stats.norm.logpdf(seen.y, means, errors)
        return jax.scipy.stats.t.logpdf(seen.y, df, means, errors)

    def sampling_variances(self, seen: Seen, means: Array | None = None) -> Array:
        return seen.variances

    def error_factor(self, seen: Seen) -> Any:
        return 1.0 if (df := self._df(seen)) is None else df / jnp.maximum(df - 2, 0)

    def draw_direct(self, seen: Seen, means: Array, key: Array) -> Array:
        df = self._df(seen)
        sampler = jax.random.normal if df is None else heavy_tailed(jax.random.normal, df)
        return means + jnp.sqrt(seen.variances) * sampler(key, means.shape)

    def draw_truth(self, seen: Seen, means: Array, key: Array) -> Array:
        return means

    def quantile(self, seen: Seen, table: ProbitTable, probability: Array) -> Array:
        return table.at(ndtri(probability)[None, None])[0]

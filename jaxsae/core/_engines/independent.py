"""Independent areas that are not normal: each area's effect is integrated out by quadrature.

Given the variance parameters alone, the coefficients are integrated out by expectation propagation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae.core._compile import traced_once
from jaxsae.core._effects.effects import freedom_of
from jaxsae.core._engines.engine import Belief
from jaxsae.core._engines.gaussian import Gaussian
from jaxsae.core._engines.latent import Field, Latent
from jaxsae.core._engines.sensitivity import sensitivity
from jaxsae.core._latent.local import Cavity, Local, slopes_of
from jaxsae.core._latent.student import Mixed
from jaxsae.core._likelihood import derivatives, terms_at
from jaxsae.core._linalg import diagonal, diagonal_matrix, invert, square_root
from jaxsae.core._solvers.blocks import sandwich
from jaxsae.core._solvers.solver import ParameterError
from jaxsae.core._targets import Target, of_columns, squared

_TOLERANCE, _MAX_SWEEPS = 1e-4, 80  # a squared distance in standard errors
_BOLD_SWEEPS, _FASTEST_GROWTH = 3, 4.0
_LEAST_KEPT = 1e-4  # of a prediction's precision, without the area that alone determines it
_RUNAWAY = 300.0  # times the variance of an effect, plus 1
_LEAST_SITE = 1e-3  # of the normal model's weight, where a likelihood is not concave
# Beyond this multiple of the data's variance, the density is taken as its limit, a power.
_WIDEST_ADDITIVE, _WIDEST_LINKED = 1e6, 100.0


class _Propagated(NamedTuple):
    """A normal posterior of the coefficients, from a parabola for each area."""

    coefficients: Array
    covariance: Array
    slopes: Array  # of the parabolas, at the coefficients
    curvatures: Array
    log_density: Array
    change: Array
    sweeps: Array


def _slopes(
    engine: "Independent", local: Callable[[Cavity], Local], cavity: Cavity
) -> tuple[Array, Array, Array]:
    """Under a wide cavity a count of zero is a step, whose moments a few nodes give far better
    than its derivatives."""
    if engine.observations.is_additive:
        return slopes_of(local, cavity)
    found, prior = local(cavity), cavity.spread + cavity.scale
    moments, weights = found.moments(), engine.seen.observed / prior
    score = weights * (moments.link_mean - cavity.mean)
    return found.log_evidence(), score, weights * (1 - moments.link_variance / prior)


def _propagate(engine: "Independent", variances: Array) -> _Propagated:
    X, seen, scale = engine.design, engine.seen, variances[0]
    normal = seen.observed / (scale + seen.variances)
    reach = jnp.sqrt(
        scale + (engine.space.scales.large[0] / 8 if engine.observations.is_additive else 1)
    )

    def sweep(last: _Propagated) -> _Propagated:
        cavity, _ = engine.cavity_of(variances, last)
        local = engine.observations.near(seen, cavity)
        evidence, score, curvature = _slopes(engine, local, cavity)
        spread, before = cavity.spread, engine.linear(last.coefficients)
        sites = curvature / jnp.maximum(1 - curvature * spread, _LEAST_KEPT / 10)
        sites = jnp.maximum(sites, _LEAST_SITE * jnp.minimum(normal, 1 / (spread + 1e-300)))
        # Many zeros that all move at once overshoot, so later sweeps go half the way.
        pace = jnp.where(last.sweeps < _BOLD_SWEEPS, 1, 0.5)
        sites = jnp.minimum(sites, _FASTEST_GROWTH * jnp.maximum(last.curvatures, normal / 100))
        sites = last.curvatures + pace * (sites - last.curvatures)
        slopes = score + sites * (cavity.mean + spread * score - before)
        covariance, logdet = engine.inverse_gram(sites)
        step = covariance @ (slopes @ X)
        gain = step @ (slopes @ X)
        longest = jnp.abs(seen.observed * (X @ step)).max()
        step *= jnp.minimum(reach / longest, jnp.where(last.sweeps < _MAX_SWEEPS // 2, 1, 0.5))
        offset = cavity.mean - before
        own = (2 * slopes * offset - sites * offset**2 + spread * slopes**2) / (1 + sites * spread)
        density = (evidence + (jnp.log1p(sites * spread) - own) / 2).sum() + (gain - logdet) / 2
        leverages = seen.observed * engine.leverages(covariance)
        moved = (((sites - last.curvatures) * leverages) ** 2).sum()
        if not engine.observations.is_additive:  # a coefficient that runs away has no posterior
            density = jnp.where(leverages.max() < _RUNAWAY * (1 + scale), density, jnp.nan)
        slopes -= sites * (X @ step)
        state = last.coefficients + step, covariance, slopes, sites, density
        return _Propagated(*state, gain + moved + 0 * density, last.sweeps + 1)

    start, blank = jnp.zeros(engine.width), jnp.float64(jnp.inf)
    first = _Propagated(
        start, engine.inverse_gram(normal)[0], 0 * normal, normal, blank, blank, jnp.int32(0)
    )
    return lax.while_loop(
        lambda it: (it.change > _TOLERANCE) & (it.sweeps < _MAX_SWEEPS), sweep, first
    )


_propagated = traced_once(_propagate)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Independent(Latent):
    """See `Engine`. For a posterior, theta may lack the coefficients."""

    def _cavity(self, variances: Array, mean: Array, spread: Array | None = None) -> Cavity:
        df = freedom_of(self.effects, variances)
        spread = jnp.zeros_like(mean) if spread is None else spread
        return Cavity(mean, spread, variances[0] + self.floor, df)

    def field(self, variances: Array, coefficients: Array) -> Field:
        return Field(lambda at, working: self._cavity(at, self.linear(working)), lambda _: 0.0)

    def _expansion(
        self, variances: Array, mean: Array, *, quick: bool = False
    ) -> tuple[Array, Array, Array]:
        """Each area's log evidence and two derivatives, in its mean and the variance parameters."""
        local = self.observations.near(self.seen, self._cavity(variances, mean), quick=quick)

        def sloped(step: Array) -> tuple[Array, tuple[Array, Array]]:
            def value(at: Array) -> tuple[Array, Array]:
                cavity = self._cavity(variances + at[1:], mean + at[0])
                return (found := local(cavity).log_evidence()), found

            slopes, found = jax.jacfwd(value, has_aux=True)(step)
            return slopes, (found, slopes)

        second, (value, first) = jax.jacfwd(sloped, has_aux=True)(jnp.zeros(1 + len(variances)))
        return value, first, second

    def log_kernel(self, variances: Array, coefficients: Array, *, quick: bool = False) -> Array:
        """As a parabola, so that the nodes are not differentiated once for each coefficient."""
        mean = self.linear(coefficients)
        fixed, centre = lax.stop_gradient((variances, mean))
        value, first, second = self._expansion(fixed, centre, quick=quick)
        shift, step = mean - centre, variances - fixed
        by_mean = first[:, 0] + second[:, 0, 1:] @ step + second[:, 0, 0] * shift / 2
        by_variances = first[:, 1:].sum(0) + second[:, 1:, 1:].sum(0) @ step / 2
        return value.sum() + by_mean @ shift + by_variances @ step

    def inverse_gram(self, weights: Array) -> tuple[Array, Array]:
        X = self.design
        return invert((X.T * weights[None]) @ X + diagonal_matrix(self.pilot.unused))

    def leverages(self, covariance: Array) -> Array:
        return sandwich(self.design[:, None], covariance)[:, 0]

    def coefficient_covariance(
        self, variances: Array, curvature: Array, working: Gaussian
    ) -> Array:
        """By the observed information, unless a heavy tail leaves that indefinite."""
        observed, expected = self.inverse_gram(curvature), working.regression(variances).covariance
        return jnp.where(jnp.isfinite(observed[1]), observed[0], expected)

    def variance_error(self, theta: Array) -> ParameterError:
        """Of sigma2_v alone, by the information that the normal model with these curvatures has.
        With df too, by the observed information, where that is regular."""
        found, (variances, coefficients) = sensitivity(self, theta), self.space.split(theta)
        size = len(variances)
        covariance = jnp.zeros((size, size)).at[0, 0].set(2 / (found.curvature**2).sum())
        unidentified = jnp.zeros(size, bool)
        if size > 1:

            def profile(step: Array) -> Array:
                return self.log_kernel(variances + step, coefficients + found.following @ step)

            observed, logdet = invert(-derivatives(profile, jnp.zeros(size))[2])
            regular = jnp.isfinite(logdet) & (variances[0] > 0)
            covariance = jnp.where(regular, observed, covariance)
            unidentified = (jnp.arange(size) > 0) & ~regular
        slope = jax.grad(lambda at: terms_at(found.working, at).design_logdet)(variances)
        return ParameterError(covariance, covariance @ slope / 2, unidentified)

    def effect_weights(self, theta: Array) -> Array:
        """Of t effects: the posterior mean of what divides each one's variance."""
        variances, coefficients = self.space.split(theta)
        return cast(Mixed, self.local(self._cavity(variances, self.linear(coefficients)))).weights()

    # With the coefficients integrated out
    def _within_reach(self, variances: Array) -> Array:
        if self.observations.is_additive:
            return variances.at[0].min(_WIDEST_ADDITIVE * self.space.scales.large[0])
        return variances.at[0].min(_WIDEST_LINKED)

    def cavity_of(self, variances: Array, found: _Propagated) -> tuple[Cavity, Array]:
        """Also the share of a prediction's precision that the other areas give."""
        variance = self.leverages(found.covariance)
        kept = jnp.maximum(1 - found.curvatures * variance, _LEAST_KEPT)
        mean = self.linear(found.coefficients) - variance / kept * found.slopes
        return self._cavity(variances, mean, variance / kept), kept

    def fitted_coefficients(self, variances: Array) -> Array:
        return _propagated(self, self._within_reach(variances)).coefficients

    def log_density(self, theta: Array) -> Array:
        if self._is_whole(theta):
            variances, coefficients = self.space.split(theta)
            return (
                self.local(self._cavity(variances, self.linear(coefficients))).log_evidence().sum()
            )
        variances, (low, high), y = self._within_reach(theta), self.limits, self.seen.y
        spare = self.seen.observed @ ((y > low) & (y < high)) - self.rank
        beyond = jnp.log(theta[0] / variances[0])
        return _propagated(self, variances).log_density - spare * beyond / 2

    def belief(self, theta: Array, target: Target) -> Belief:
        if self._is_whole(theta):
            return super().belief(theta, target)
        found = _propagated(self, variances := self._within_reach(theta))
        cavity, kept = self.cavity_of(variances, found)
        local = self.observations.near(self.seen, cavity)
        ceiling = self.ceiling
        moments, moved = jax.jvp(
            lambda it: local(cavity.moved(it)).moments(ceiling), (0.0,), (1.0,)
        )
        variance, Q = squared(target).of(moments.variance[:, None]), found.covariance
        if target.groups is not None:  # areas share the error of the coefficients
            slopes = (moved.mean / kept)[:, None] * self.design
            variance += sandwich(of_columns(target, slopes), Q)
            variance -= squared(target).of(sandwich(slopes[:, None], Q))
        return Belief(
            target.of(moments.mean[:, None]),
            jnp.maximum(variance, 0),
            self.space.joined(variances, found.coefficients)[len(variances) :],
            diagonal(self.space.basis @ Q @ self.space.basis.T),
            (cavity, moments.link_mean, jnp.sqrt(moments.link_variance)),
        )

    def draw_predictors(self, theta: Array, key: Array) -> tuple[Array, Array]:
        keys = jax.random.split(key, 3)
        if self._is_whole(theta):
            variances, coefficients = self.space.split(theta)
        else:
            found = _propagated(self, variances := self._within_reach(theta))
            standard = jax.random.normal(keys[0], (self.width,))
            coefficients = found.coefficients + square_root(found.covariance) @ standard
        local = self.local(self._cavity(variances, self.linear(coefficients)))
        predictors = local.draw(jax.random.normal(keys[1], (len(self.y),)), keys[2])
        return self.space.joined(variances, coefficients)[len(variances) :], predictors

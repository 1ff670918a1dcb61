"""Related areas behind a link: all effects are integrated out by Laplace's approximation.

Newton's method for their mode is a sequence of normal models, so any solver serves.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae.core._compile import traced_once
from jaxsae.core._engines.gaussian import Gaussian
from jaxsae.core._engines.latent import Field, Latent
from jaxsae.core._engines.sensitivity import sensitivity
from jaxsae.core._latent.linked import Linked, Parabola, Sampled
from jaxsae.core._latent.local import Cavity
from jaxsae.core._search.estimators import Estimator
from jaxsae.core._search.identification import settle
from jaxsae.core._search.starts import Estimate, Hint
from jaxsae.core._solvers.solver import Factored, ParameterError
from jaxsae.core._targets import CELLS, Target, squared

# On the scale of the link. The Newton step that is this short squares the error.
_TOLERANCE, _LONGEST_STEP, _MAX_STEPS = 1e-4, 1.0, 100
_LEAST_CURVATURE = 1e-8


def _mode(engine: "Laplace", variances: Array, mean: Array) -> Array:
    """Of the linear predictors; NaN if it was not found."""

    def advance(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        site = engine.site(state[0])
        step = engine.moved(engine.factor(variances, site), mean, site)[0] - site.point
        step *= engine.seen.observed
        longest = jnp.abs(step).max()
        return site.point + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP), longest, state[2] + 1

    first = engine.data.blended(mean, variances.max()), jnp.float64(jnp.inf), 0
    mode, longest, _ = lax.while_loop(
        lambda it: (it[1] > _TOLERANCE) & (it[2] < _MAX_STEPS), advance, first
    )
    return jnp.where(longest <= _TOLERANCE, mode, jnp.nan)


_found_mode = traced_once(_mode)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Laplace(Latent):
    """See `Engine`."""

    observations: Linked

    @property
    def footprint(self) -> int:
        return 4 * self.pilot.footprint + super().footprint

    @property
    def data(self) -> Sampled:
        return self.observations.data(self.seen)

    def site(self, point: Array) -> Parabola:
        found = self.data.parabola(point)
        return found._replace(curvature=jnp.maximum(found.curvature, _LEAST_CURVATURE))

    def _site_at_mode(self, variances: Array, coefficients: Array) -> Parabola:
        fixed = lax.stop_gradient((variances, self.linear(coefficients)))
        return self.site(_found_mode(self, *fixed))

    def factor(self, variances: Array, site: Parabola) -> Factored:
        return self.pilot.solver.with_variances(1 / site.curvature[:, None]).at(variances)

    def moved(self, V: Factored, mean: Array, site: Parabola) -> tuple[Array, Array]:
        """The mode if the log-likelihoods were these parabolas, and their slopes there."""
        residuals = (site.point + site.slope / site.curvature - mean)[:, None] * self.observed
        return mean + V.effects_given(residuals)[:, 0], V.solve(residuals)[:, 0]

    def log_kernel(self, variances: Array, coefficients: Array, *, quick: bool = False) -> Array:
        """Each step from the mode changes nothing, but makes one more of its derivatives right."""
        mean, site = self.linear(coefficients), self._site_at_mode(variances, coefficients)
        V = self.factor(variances, site)
        point = self.moved(V, mean, site)[0]
        point, slopes = self.moved(V, mean, self.site(point)._replace(curvature=site.curvature))
        site = self.site(point)
        logdet = self.factor(variances, site).moments(0 * self.y).logdet
        logdet += self.seen.observed @ jnp.log(site.curvature)
        return site.value.sum() - (slopes @ (point - mean) + logdet) / 2

    def estimate(self, estimator: Estimator, hint: Hint | None, *, fallback: bool) -> Estimate:
        found = super().estimate(estimator, hint, fallback=fallback)
        variances = settle(self.pilot, self.space.split(found.theta)[0])
        return found._replace(theta=found.theta.at[: len(variances)].set(variances))

    def field(self, variances: Array, coefficients: Array) -> Field:
        """The other areas' skewness shifts an area's mean from its mode, and a total's by much."""
        site = self._site_at_mode(variances, coefficients)
        here = self.factor(variances, site)
        marginal = here.known_error(CELLS)
        skew = lax.stop_gradient(marginal[:, 0]) * self.data.third(site.point) / 2
        skewed, observed = site._replace(slope=site.slope + skew), self.seen.observed

        def cavity(at: Array, working: Array) -> Cavity:
            V = self.factor(at, site)
            mean, slopes = self.moved(V, self.linear(working), skewed)
            variance = V.known_error(CELLS)[:, 0]
            spread = variance / jnp.maximum(1 - observed * site.curvature * variance, 1e-9)
            return Cavity(mean - spread * slopes, spread, self.floor, None)

        def between(target: Target) -> Any:
            return here.known_error(target) - squared(target).of(marginal)

        return Field(cavity, between)

    def coefficient_covariance(
        self, variances: Array, curvature: Array, working: Gaussian
    ) -> Array:
        return working.regression(variances).covariance

    def variance_error(self, theta: Array) -> ParameterError:
        working, variances = self.linearised(theta)
        return working.parameter_error(Estimator(restricted=False), variances)

    def curvature_bias(self, theta: Array, error: ParameterError, target: Target) -> Array:
        working, variances = self.linearised(theta)
        slopes = sensitivity(self, theta).moments.slope[:, None]
        return slopes**2 * working.curvature_bias(variances, error, target)

    def fitted_coefficients(self, variances: Array) -> Array:
        return self.pilot.regression(variances).coefficients

    def draw_predictors(self, theta: Array, key: Array) -> tuple[Array, Array]:
        """Each area has its own posterior, and the normal approximation ties them together."""
        (variances, coefficients), keys = self.space.split(theta), jax.random.split(key, 3)
        site = self._site_at_mode(variances, coefficients)
        V, errors = self.factor(variances, site), lax.rsqrt(site.curvature)[:, None]
        effects = self.pilot.solver.draw_effects(V.roots()[1], jax.random.normal, keys[0])
        noisy = (effects + errors * jax.random.normal(keys[1], errors.shape)) * self.observed
        scores = (effects - V.effects_given(noisy)) * lax.rsqrt(V.known_error(CELLS) + 1e-300)
        cavity = self.field(variances, coefficients).cavity(variances, coefficients)
        return theta[len(variances) :], self.local(cavity).draw(scores[:, 0], keys[2])

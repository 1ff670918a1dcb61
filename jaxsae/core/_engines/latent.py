"""What the engines that are not normal share. Each area has one cell.

Theta is the variance parameters and then the user's coefficients. A subclass says what the other
areas and theta imply for an area, its cavity. The area's own data are then taken in exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsae.core._draws import Sampler, checked_sampler
from jaxsae.core._effects.effects import Effects, count_entries, freedom_of
from jaxsae.core._engines.engine import Belief
from jaxsae.core._engines.gaussian import Gaussian
from jaxsae.core._engines.sensitivity import sensitivity
from jaxsae.core._latent.intervals import equal_tails, mixed_table
from jaxsae.core._latent.local import (
    Cavity,
    Local,
    Observations,
    Seen,
    heavy_tailed,
)
from jaxsae.core._likelihood import Flag, Regression, Terms, terms_at
from jaxsae.core._search import starts
from jaxsae.core._search.estimators import Estimator
from jaxsae.core._search.joint import JointSpace
from jaxsae.core._search.starts import Estimate, Hint
from jaxsae.core._solvers.blocks import sandwich
from jaxsae.core._solvers.solver import MSE, ParameterError, Residuals
from jaxsae.core._targets import CELLS, Target, of_columns, squared

_VARIANCE_FLOOR = 1e-8  # of one too small to matter; its root has no slope at zero


class Field(NamedTuple):
    """The cavities near one theta, as a function of its two parts."""

    cavity: Callable[[Array, Array], Cavity]
    between: Callable[[Target], Any]  # what a total of linear predictors gains from covariances


def _deviance(restricted: Flag, engine: "Latent", quick: Any, coordinates: Array) -> Array:
    variances, coefficients = engine.space.parts(coordinates)
    padding = engine.pilot.unused @ coordinates[len(variances) :] ** 2
    value = engine.log_kernel(variances, coefficients, quick=quick is not None)
    return padding - 2 * value + engine.restriction(variances, restricted)


@dataclass(frozen=True)
class Latent:
    """See `Engine`. `pilot` is a normal model of the linear predictors, with design and solver."""

    pilot: Gaussian
    observations: Observations
    space: JointSpace
    y: Array
    is_normal = False

    # What a subclass gives
    def log_kernel(self, variances: Array, coefficients: Array, *, quick: bool = False) -> Array:
        """The log-likelihood without its constant. Two derivatives of it are right."""
        raise NotImplementedError

    def field(self, variances: Array, coefficients: Array) -> Field:
        raise NotImplementedError

    def coefficient_covariance(
        self, variances: Array, curvature: Array, working: Gaussian
    ) -> Array:
        raise NotImplementedError

    def variance_error(self, theta: Array) -> ParameterError:
        """Of the estimates by maximum likelihood."""
        raise NotImplementedError

    def fitted_coefficients(self, variances: Array) -> Array:
        raise NotImplementedError

    def draw_predictors(self, theta: Array, key: Array) -> tuple[Array, Array]:
        """The user's coefficients and the linear predictors, given theta and the data."""
        raise NotImplementedError

    # The data
    @property
    def effects(self) -> Effects:
        return self.pilot.effects

    @property
    def limits(self) -> tuple[float, float]:
        return self.observations.limits

    @property
    def baseline(self) -> Array:
        return self.pilot.baseline * self.observations.is_additive

    @property
    def observed(self) -> Array:
        return self.pilot.observed

    @property
    def seen(self) -> Seen:
        errors = self.pilot.sampling_variances + self.pilot.nugget
        typical = jnp.where(self.observed > 0, errors, self.space.scales.large[0])
        return Seen(self.y[:, 0], self.observed[:, 0], typical[:, 0])

    @property
    def sampling_variances(self) -> Array:
        return self.observations.sampling_variances(self.seen)[:, None] * self.observed

    @property
    def nugget(self) -> Array:
        return jnp.zeros_like(self.y)

    @property
    def rank(self) -> Array:
        return self.pilot.rank

    @property
    def footprint(self) -> int:
        return len(self.y) * self.observations.nodes // 2

    @property
    def width(self) -> int:
        return self.pilot.width

    @property
    def area_count(self) -> Any:
        return self.pilot.area_count

    @property
    def design(self) -> Array:
        return self.pilot.covariates[:, 0]

    def linear(self, coefficients: Array) -> Array:
        """The regression's linear predictors, less the baseline."""
        return (self.pilot.baseline - self.baseline)[:, 0] + self.design @ coefficients

    @property
    def floor(self) -> Array:
        return _VARIANCE_FLOOR * self.space.scales.small.min()

    def working(self, estimates: Array, variances: Array) -> Gaussian:
        solver = self.pilot.solver.with_variances(variances[:, None])
        departures = estimates - self.linear(jnp.zeros(self.width))
        return replace(self.pilot, solver=solver).with_response(departures[:, None])

    def with_response(self, y: Array) -> Self:
        return replace(self, y=y * self.observed)

    def with_design_error(self, error: Array) -> Self:
        moved = replace(self, pilot=self.pilot.with_design_error(error))
        return moved.with_response(self.y + self.baseline - moved.baseline)

    def without(self, area: Array) -> Self:
        return replace(self, pilot=self.pilot.without(area)).with_response(self.y)

    # Fitting
    def truth(self, variances: Array, coefficients: Array | None) -> Array:
        variances = variances[: count_entries(self.effects)]
        if coefficients is None:
            return self.space.joined(variances, self.fitted_coefficients(variances))
        return jnp.concatenate([variances, coefficients])

    def _is_whole(self, theta: Array) -> bool:
        return len(theta) > count_entries(self.effects)

    def hint(self, theta: Array) -> Hint:
        return Hint(theta if self._is_whole(theta) else self.truth(theta, None), None)

    def restriction(self, variances: Array, restricted: Flag) -> Any:
        """What REML adds to the deviance of the normal model with the same variances."""
        if restricted is False or not self.observations.is_additive:
            return 0.0
        return restricted * terms_at(self.pilot, variances).design_logdet

    def estimate(self, estimator: Estimator, hint: Hint | None, *, fallback: bool) -> Estimate:
        quick = None if hint is None or fallback else ()
        objective = Partial(_deviance, estimator.restricted, lax.stop_gradient(self), quick)
        best, tried = starts.search_jointly(objective, self.pilot, self.space, hint, fallback)
        theta = jnp.where(jnp.isfinite(best.value), self.space.theta(best.point), jnp.nan)
        return Estimate(theta, best.status, tried)

    def log_likelihood(self, theta: Array, *, restricted: Flag) -> Array:
        variances, coefficients = self.space.split(theta)
        value = (
            self.log_kernel(variances, coefficients) - self.restriction(variances, restricted) / 2
        )
        constant = self.rank * np.log(2 * np.pi) / 2 + self.pilot.basis_logdet
        value += restricted * self.observations.is_additive * constant
        return value + self.observations.constants(self.seen).sum()

    def log_density(self, theta: Array) -> Array:
        return self.log_kernel(*self.space.split(theta))

    def sampled_coefficients(self, variances: Array, x: Array) -> tuple[Array, Array]:
        steps = self.space.unit * x / jnp.sqrt(self.pilot.observations)
        return self.space.joined(variances, steps), -(self.pilot.unused @ x**2) / 2

    def regression(self, theta: Array) -> Regression:
        covariance, zero = sensitivity(self, theta).covariance, jnp.zeros(())
        return Regression(self.space.split(theta)[1], covariance, Terms(zero, zero, zero))

    def coefficients(self, theta: Array) -> tuple[Array, Array]:
        found, basis = sensitivity(self, theta), self.space.basis
        following = found.following @ self.variance_error(theta).covariance @ found.following.T
        return theta[-self.width :], basis @ (found.covariance + following) @ basis.T

    def parameter_error(self, estimator: Estimator, theta: Array) -> ParameterError:
        error = self.variance_error(theta)
        return error._replace(bias=jnp.where(estimator.restricted, 0, jnp.asarray(error.bias)))

    def mirror_images(self, theta: Array) -> Array:
        return jnp.zeros(len(theta), bool)

    def along_ridge(self, theta: Array) -> Array:
        return theta

    def is_valid(self, theta: Array) -> Array:
        return self.pilot.is_valid(theta[: count_entries(self.effects)])

    # Predicting
    def local(self, cavity: Cavity) -> Local:
        return self.observations.near(self.seen, cavity)(cavity)

    @property
    def ceiling(self) -> Array | None:
        """Under a log link, where a posterior's tail would give an unsampled area an infinite mean:
        each area's linear predictor if it had the largest residual of all."""
        if self.limits != (0, np.inf):
            return None
        return self.linear(jnp.zeros(self.width)) + self.pilot.y.max()

    def _given(
        self, variances: Array, coefficients: Array, target: Target, ceiling: Array | None = None
    ) -> tuple[Any, ...]:
        """The cavity, the moments of the cells, and the variance of the target."""
        field = self.field(variances, coefficients)
        moments = self.local(cavity := field.cavity(variances, coefficients)).moments(ceiling)
        variance = squared(target).of(moments.variance[:, None])
        if target.groups is not None:
            weights = target.weights * moments.slope[:, None, None]
            variance += field.between(target._replace(weights=weights))
        return cavity, moments, jnp.maximum(variance, 0)

    def belief(self, theta: Array, target: Target) -> Belief:
        cavity, moments, variance = self._given(*self.space.split(theta), target, self.ceiling)
        coefficients = theta[-self.width :]
        mean, spread = target.of(moments.mean[:, None]), jnp.sqrt(moments.link_variance)
        return Belief(
            mean, variance, coefficients, 0 * coefficients, (cavity, moments.link_mean, spread)
        )

    def predict(self, theta: Array, coefficients: Array | None = None) -> Array:
        variances, own = self.space.split(theta)
        given = self._given(variances, own if coefficients is None else coefficients, CELLS)
        return given[1].mean[:, None]

    def synthetic(self, theta: Array) -> Array:
        return self.observations.inverse_link(self.linear(self.space.split(theta)[1]))[:, None]

    def variances(self, theta: Array) -> Array:
        variances, coefficients = self.space.split(theta)
        predictors = self.linear(coefficients)
        means, slopes = jax.jvp(
            self.observations.inverse_link, (predictors,), (jnp.ones_like(predictors),)
        )
        sampling = self.observations.sampling_variances(self.seen, means) * self.seen.observed
        return (slopes**2 * self._effect_variances(variances) + sampling)[:, None]

    def direct_variances(self, theta: Array) -> Array:
        variances, coefficients = self.space.split(theta)
        standard, weights = np.polynomial.hermite_e.hermegauss(16)
        errors = jnp.sqrt(self._effect_variances(variances))
        points = self.linear(coefficients)[None] + errors[None] * standard[:, None]
        means = self.observations.inverse_link(points)
        found = jax.vmap(partial(self.observations.sampling_variances, self.seen))(means)
        return (weights @ found / weights.sum() * self.observations.error_factor(self.seen))[
            :, None
        ]

    def _effect_variances(self, variances: Array) -> Array:
        return jnp.maximum(self.pilot.variances(variances) - self.pilot.sampling_variances, 0)[:, 0]

    def known_error(self, theta: Array, target: Target) -> Array:
        return self._given(*self.space.split(theta), target)[2]

    def coefficient_error(self, theta: Array, target: Target) -> Array:
        found = sensitivity(self, theta)
        return sandwich(of_columns(target, found.slopes), found.covariance)

    def lost_variance(self, theta: Array) -> Array:
        return self.known_error(theta, CELLS)

    def second_order(self, theta: Array, error: ParameterError, target: Target) -> MSE:
        """The normal model's formula, with each term taken at the area's own data."""
        along = sensitivity(self, theta).along
        g1, g2 = self.known_error(theta, target), self.coefficient_error(theta, target)
        g3 = sandwich(of_columns(target, along.mean), error.covariance)
        total = g1 + g2 + 2 * g3
        if error.bias is not None:
            unbiased = total - squared(target).of((along.variance @ error.bias)[:, None])
            total = jnp.where(unbiased > 0, unbiased, total)
        return MSE(total, g1, g2, g3)

    def curvature_bias(self, theta: Array, error: ParameterError, target: Target) -> Array:
        return jnp.zeros_like(target.of(self.y))

    def g3_limit(self, theta: Array) -> Array:
        return jnp.array(jnp.inf)

    def interval(self, theta: Array, mse: Array, level: Array) -> tuple[Array, Array]:
        """The posterior's at theta, widened on the scale of the link until it has this MSE."""
        cavity, moments, known = self._given(*self.space.split(theta), CELLS)
        added = jnp.maximum(mse - known, 0)[:, 0] / jnp.maximum(moments.slope**2, 1e-300)
        added = added if self.observations.is_additive else jnp.log1p(added)  # as in a log-normal
        shape = cavity, moments.link_mean, jnp.sqrt(moments.link_variance)
        table = mixed_table(
            self.observations, self.seen, jnp.ones(1), jax.tree.map(lambda it: it[None], shape)
        )
        return equal_tails(self.observations, self.seen, table.widened(added), moments.mean, level)

    def mixed_interval(self, weights: Array, beliefs: Belief, level: Array) -> tuple[Array, Array]:
        mean = jnp.tensordot(weights, beliefs.mean, 1)[:, 0]
        return equal_tails(
            self.observations,
            self.seen,
            mixed_table(self.observations, self.seen, weights, beliefs.shape),
            mean,
            level,
        )

    # Drawing
    def generator(self, theta: Array, target: Target) -> tuple[Any, Array]:
        variances, coefficients = self.space.split(theta)
        df, roots = freedom_of(self.effects, theta), self.pilot.factor(variances).roots()[1]
        return (roots, df, self.linear(coefficients)), self.known_error(theta, target)

    def _drawn(self, shared: Any, predictors: Array, sampler: Sampler, key: Array) -> Any:
        (roots, df, _), keys = shared, jax.random.split(key, 3)
        sampler = checked_sampler(sampler if df is None else heavy_tailed(sampler, df))
        effects = self.pilot.solver.draw_effects(roots, sampler, keys[0])[:, 0]
        means, seen = self.observations.inverse_link(predictors + effects), self.seen
        direct = self.observations.draw_direct(seen, means, keys[1])
        truth = self.observations.draw_truth(seen._replace(y=direct), means, keys[2])
        return truth[:, None], direct[:, None]

    def redraw(self, theta: Array, shared: Any, key: Array, *, centred: bool) -> tuple[Self, Array]:
        drawn = self.with_response(self._drawn(shared, shared[2], jax.random.normal, key)[1])
        return drawn, drawn.predict(theta)

    def draw(self, shared: Any, mean: Array, sampler: Sampler, key: Array) -> tuple[Array, Array]:
        if self.observations.is_additive:
            return self._drawn(shared, mean[:, 0], sampler, key)
        truth, direct = self._drawn(shared, shared[2], sampler, key)
        return mean + truth, mean + direct

    def sample(self, theta: Array, key: Array) -> tuple[Array, Array]:
        coefficients, means = self.sample_means(theta, key)
        truth = self.observations.draw_truth(self.seen, means[:, 0], jax.random.fold_in(key, 8))
        return coefficients, truth[:, None]

    def sample_means(self, theta: Array, key: Array) -> tuple[Array, Array]:
        """As `sample`, with the means of the direct estimates in place of the true values."""
        coefficients, predictors = self.draw_predictors(theta, key)
        return coefficients, self.observations.inverse_link(predictors)[:, None]

    def pointwise(self, means: Array) -> Array:
        return self.observations.log_density(self.seen, means[:, 0])[:, None]

    def replicate(self, means: Array, key: Array) -> tuple[Array, Array]:
        """New direct estimates with these means, and their variances."""
        direct = self.observations.draw_direct(self.seen, means[:, 0], key)
        return direct[:, None], self.observations.sampling_variances(self.seen, means[:, 0])[
            :, None
        ]

    # Checking
    def linearised(self, theta: Array) -> tuple[Gaussian, Array]:
        return sensitivity(self, theta).working, theta[: count_entries(self.effects)]

    def residuals(self, theta: Array) -> Residuals:
        found, (working, variances) = sensitivity(self, theta), self.linearised(theta)
        normal = working.residuals(variances)
        # Weights that the area's own estimate does not move, so that models can be compared.
        level = jnp.where(self.seen.observed > 0, self.y.sum() / self.observed.sum(), jnp.nan)
        sampling = self.observations.pilot(level, self.seen.variances)[1]
        precision = self.seen.observed / (sampling + found.cavity.spread + found.cavity.scale)
        return normal._replace(shrinkage=found.shrinkage[:, None], precision=precision[:, None])

    def left_out_errors(self, theta: Array) -> Array:
        """The coefficients take one Newton step away from the area."""
        found = sensitivity(self, theta)
        variance = sandwich(found.design[:, None], found.covariance)[:, 0]
        cavity = found.cavity.moved(-variance * found.score / (1 - variance * found.curvature))
        blind = self.seen._replace(observed=0 * self.seen.observed)
        return self.y[:, 0] - self.observations.near(blind, cavity)(cavity).moments().mean

    def conditional_fit(self, theta: Array) -> tuple[Array, Array]:
        """The whole deviance at the predictions."""
        found = sensitivity(self, theta)
        counted = self.seen.observed * (self.pilot.nugget[:, 0] == 0)
        means = self.observations.inverse_link(found.moments.link_mean)
        deviance = -2 * jnp.where(counted > 0, self.pointwise(means[:, None])[:, 0], 0).sum()
        leverage = found.curvature * sandwich(found.design[:, None], found.covariance)[:, 0]
        return deviance, self.seen.observed @ (1 - found.shrinkage * (1 - leverage))

    def discrepancy_variance(self, theta: Array, weights: Array) -> Array:
        working, variances = self.linearised(theta)
        slopes = sensitivity(self, theta).moments.slope[:, None]
        return working.discrepancy_variance(variances, weights * slopes)

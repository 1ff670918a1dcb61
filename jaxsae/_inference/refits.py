"""One data set with its fit, inside compiled code: what every estimator of error starts from."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae._errors import InputError
from jaxsae._inference.mixture import Posterior, posterior_at
from jaxsae._inference.procedures import Eblup, Procedure, Refit
from jaxsae.core._effects.effects import unpack
from jaxsae.core._engines.engine import Engine
from jaxsae.core._search.starts import Hint
from jaxsae.core._solvers.solver import MSE, ParameterError
from jaxsae.core._targets import Target

# A chunk reads all the rotations, so it must be long enough to share that.
_ROTATED_FOOTPRINT = 2**11


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """Values are those of the target, less its baseline."""

    engine: Engine
    procedure: Procedure
    hint: Hint
    target: Target
    fit: Refit
    fallback: bool = field(default=False, metadata={"static": True})

    def refitted(self, engine: Engine, key: Array, hint: Hint | None = None) -> "Sample":
        """The same method on other data, starting from this fit."""
        hint = self.hint._replace(theta=self.theta) if hint is None else hint
        fit = self.procedure.refit(engine, hint, key, fallback=self.fallback)
        return replace(self, engine=engine, hint=hint, fit=fit)

    def with_fallback(self, fallback: bool) -> "Sample":
        return replace(self, fallback=self.fallback or fallback)

    @property
    def footprint(self) -> int:
        if self.hint.rotations is not None and isinstance(self.procedure, Eblup):
            return min(self.engine.footprint, _ROTATED_FOOTPRINT)
        return self.engine.footprint * self.procedure.cost

    @property
    def theta(self) -> Array:
        return self.fit.theta

    @property
    def baseline(self) -> Array:
        return self.target.of(self.engine.baseline)

    @property
    def estimate(self) -> Array:
        return self.target.of(self.fit.estimate)

    @property
    def g1(self) -> Array:
        return self.engine.known_error(self.theta, self.target)

    @property
    def naive_mse(self) -> Array:
        return self.g1 + self.engine.coefficient_error(self.theta, self.target)

    @property
    def _parameter_error(self) -> ParameterError:
        assert isinstance(self.procedure, Eblup)
        return self.engine.parameter_error(self.procedure.estimator, self.theta)

    @property
    def analytic_mse(self) -> MSE:
        return self.engine.second_order(self.theta, self._parameter_error, self.target)

    @property
    def g1_deviation(self) -> Array:
        """Its standard error, by the delta method."""
        slopes = jax.jacfwd(lambda theta: self.engine.known_error(theta, self.target))(self.theta)
        variance = jnp.einsum("icj,jk,ick->ic", slopes, self._parameter_error.covariance, slopes)
        return jnp.sqrt(jnp.maximum(variance, 0))

    @property
    def model_mse(self) -> Array:
        """The best that needs no resampling."""
        if self.fit.support is not None:
            return self.posterior.mixture.variance
        return self.analytic_mse.total if self.procedure.own_mse == "analytic" else self.naive_mse

    @property
    def curvature_bias(self) -> Array:
        return self.engine.curvature_bias(self.theta, self._parameter_error, self.target)

    @property
    def posterior(self) -> Posterior:
        assert self.fit.support is not None
        return posterior_at(self.engine, self.fit.support, self.target)


class World(NamedTuple):
    """A fitted sample as the truth of a parametric bootstrap, with what its replicates share."""

    sample: Sample
    shared: Any
    unseen: Array  # the variance of a replicate's truth around its best guess
    common_key: Any = None  # as data, for bootstraps that must share their random numbers

    def with_fallback(self, fallback: bool) -> "World":
        return self._replace(sample=self.sample.with_fallback(fallback))

    def redraw(self, key: Array, *, centred: bool = True) -> tuple[Sample, Array]:
        """A refitted replicate, and the best guess of its truth at the generating parameters."""
        sample = self.sample
        centred &= sample.procedure.is_equivariant
        engine, best = sample.engine.redraw(sample.theta, self.shared, key, centred=centred)
        return sample.refitted(engine, jax.random.fold_in(key, 1)), sample.target.of(best)

    def draw_truth(self, replicate: Sample, best: Array, key: Array) -> Array:
        key = jax.random.fold_in(key, 2)
        if not replicate.engine.is_normal:
            return replicate.engine.sample(self.sample.theta, key)[1]
        return best + jnp.sqrt(self.unseen) * jax.random.normal(key, best.shape)


def world_of(sample: Sample) -> World:
    return World(sample, *sample.engine.generator(sample.theta, sample.target))


def as_shown(values: Array) -> Array:
    """To a researcher's function: without an axis of one cell."""
    return values[:, 0] if values.shape[1] == 1 else values


class FittedSample:
    """What a researcher's own MSE estimator receives. See docs/mse.md.

    Arrays have a row for each area, in sorted order, and a column for each cell or contrast; with
    only one such column they are vectors.

    Examples:
        >>> import jaxsae
        >>> def first_order(sample: jaxsae.FittedSample, key):
        ...     return sample.g1 + sample.g2 + sample.g3
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> list(jaxsae.uncertainty(fit, mse=first_order).estimates)[-1]
        'mse_first_order'
    """

    def __init__(self, sample: Sample) -> None:
        self._sample = sample

    @property
    def parameters(self) -> dict[str, Array]:
        """The estimated variance parameters."""
        return unpack(self._sample.engine.effects, self._sample.theta)

    @property
    def estimate(self) -> Array:
        """The model's estimates."""
        return as_shown(self._sample.baseline + self._sample.estimate)

    @property
    def direct(self) -> Array:
        """The direct estimates of the cells, NaN where there are none."""
        engine = self._sample.engine
        return as_shown(jnp.where(engine.observed, engine.baseline + engine.y, jnp.nan))

    @property
    def sampling_variance(self) -> Array:
        """Their variances, NaN where there are none; for counts, at the overall rate."""
        engine = self._sample.engine
        return as_shown(jnp.where(engine.observed, engine.sampling_variances, jnp.nan))

    @property
    def g1(self) -> Array:
        """The MSE if all parameters were known."""
        return as_shown(self._sample.g1)

    @property
    def g2(self) -> Array:
        """The part due to estimating the coefficients."""
        return as_shown(self._sample.naive_mse) - self.g1

    @property
    def g3(self) -> Array:
        """The part due to estimating the variance parameters; for a posterior, what is left."""
        sample = self._sample
        if sample.fit.support is not None:
            return as_shown(sample.posterior.mixture.variance - sample.naive_mse)
        if sample.procedure.own_mse != "analytic":
            raise InputError(
                "sample.g3 has no formula for this model or method. Use sample.resample."
            )
        return as_shown(sample.analytic_mse.g3)

    def resample(self, key: Array) -> tuple["FittedSample", Array]:
        """Draw data from this fit and refit them. Returns that fit and its true values.

        If the refit fails, the true values are NaN, and so the failure is counted.

        Args:
            key: A JAX random key.
        """
        world = world_of(self._sample)
        replicate, best = world.redraw(key, centred=False)
        truth = jnp.where(replicate.fit.ok, world.draw_truth(replicate, best, key), jnp.nan)
        return FittedSample(replicate), as_shown(replicate.baseline + truth)

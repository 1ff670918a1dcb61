"""Deleting one area at a time: the jackknife of Jiang, Lahiri and Wan (2002), and McJack."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae._batch import Replicate, average
from jaxsae._inference.bootstrap_draw import BootstrapDraw
from jaxsae._inference.refits import Sample, World, world_of
from jaxsae.core._search.starts import Hint

# Deleting an area that inflates the coefficients' variance this much has made the design singular.
_SINGULAR_INFLATION = 1e8
_NEGLIGIBLE = 1e-12  # of the largest MSE: keeps the rounding of an exact cell out of a log


@dataclass(frozen=True)
class AreaDeleted:
    """The fit without the area of this index, applied to all areas."""

    fallback: bool = False

    def __call__(self, world: World, index: Array, key: Array) -> Replicate:
        original = world.sample.with_fallback(self.fallback)
        engine, target = original.engine, original.target
        reduced, ok = _without(original, index, key)
        coefficients = reduced.engine.regression(reduced.theta).coefficients
        moved = engine.predict(reduced.theta, coefficients) - engine.predict(original.theta)
        changes = {
            "movement": target.of(moved) ** 2,
            "g1_change": engine.known_error(reduced.theta, target) - original.g1,
            "theta": (reduced.theta - original.theta) ** 2,
        }
        summed = {name: it * engine.observed[index].any() for name, it in changes.items()}
        return Replicate(ok, summed)


def _without(sample: Sample, area: Array, key: Array) -> tuple[Sample, Array]:
    reduced = sample.refitted(sample.engine.without(area), key, Hint(sample.theta, None))
    less, more = (
        jnp.trace(it.engine.regression(reduced.theta).covariance) for it in (reduced, sample)
    )
    return reduced, reduced.fit.ok & (less / more < _SINGULAR_INFLATION)


@dataclass(frozen=True)
class DeletedBootstrap:
    """The terms of McJack (Jiang, Lahiri and Nguyen), whose mean is the log of its estimate.

    Each is a weight times the log of a bootstrap MSE: first at the fit, then at the parameters
    fitted without each area. All take the same random numbers, or the weights would blow up noise.
    """

    replicates: int
    fallback: bool = False

    def __call__(self, world: World, index: Array, key: Array) -> Replicate:
        original = world.sample.with_fallback(self.fallback)
        reduced, ok = _without(original, index - 1, key)
        theta = jnp.where(index == 0, original.theta, reduced.theta)
        moved = world_of(replace(original, fit=original.fit._replace(theta=theta)))
        common = jax.random.wrap_key_data(world.common_key, impl="threefry2x32")
        found = average(BootstrapDraw(), moved, common, self.replicates, original.footprint)
        mse, sampled = moved.unseen + found.means["excess"], original.engine.observed.any(1)
        logs = jnp.log(mse + _NEGLIGIBLE * mse.max(0, keepdims=True))
        weight = jnp.where(index == 0, sampled.sum(), sampled[index - 1] * (1 / sampled.sum() - 1))
        return Replicate(ok & (found.failures == 0), {"log": (len(sampled) + 1) * weight * logs})


def corrected(xp: Any, value: Any, bias: Any) -> Any:
    """value - bias; where that is not positive, the same correction as a ratio."""
    plain = (value > bias) | (bias <= 0)
    return xp.where(plain, value - bias, value**2 / xp.where(plain, 1, value + bias))


def jackknife_errors(xp: Any, g1: Any, observed: Any, means: Mapping[str, Any]) -> tuple[Any, Any]:
    """The target's MSE and theta's variance, from the means over all areas."""
    factor = len(observed) * (1 - 1 / observed.any(1).sum())
    mse = corrected(xp, g1, factor * means["g1_change"]) + factor * means["movement"]
    return mse, factor * means["theta"]

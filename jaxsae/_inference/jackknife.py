"""The jackknife of Jiang, Lahiri and Wan (2002), which deletes one area at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsae._batch import Replicate
from jaxsae._inference.refits import World
from jaxsae.core._search.starts import Hint

# Deleting an area that inflates the coefficients' variance this much has made the design singular.
_SINGULAR_INFLATION = 1e8


@dataclass(frozen=True)
class AreaDeleted:
    """The fit without the area of this index, applied to all areas."""

    fallback: bool = False

    def __call__(self, world: World, index: Array, key: Array) -> Replicate:
        original = world.sample.with_fallback(self.fallback)
        engine, target = original.engine, original.target
        reduced = original.refitted(engine.without(index), key, Hint(original.theta, None))
        coefficients, covariance, _ = reduced.engine.regression(reduced.theta)
        moved = engine.predict(reduced.theta, coefficients) - engine.predict(original.theta)
        changes = {
            "movement": target.of(moved) ** 2,
            "g1_change": engine.known_error(reduced.theta, target) - original.g1,
            "theta": (reduced.theta - original.theta) ** 2,
        }
        inflation = jnp.trace(covariance) / jnp.trace(engine.regression(reduced.theta).covariance)
        summed = {name: it * engine.observed[index].any() for name, it in changes.items()}
        return Replicate(reduced.fit.ok & (inflation < _SINGULAR_INFLATION), summed)


def corrected(xp: Any, value: Any, bias: Any) -> Any:
    """value - bias; where that is not positive, the same correction as a ratio."""
    plain = (value > bias) | (bias <= 0)
    return xp.where(plain, value - bias, value**2 / xp.where(plain, 1, value + bias))


def jackknife_errors(xp: Any, g1: Any, observed: Any, means: Mapping[str, Any]) -> tuple[Any, Any]:
    """The target's MSE and theta's variance, from the means over all areas."""
    factor = len(observed) * (1 - 1 / observed.any(1).sum())
    mse = corrected(xp, g1, factor * means["g1_change"]) + factor * means["movement"]
    return mse, factor * means["theta"]

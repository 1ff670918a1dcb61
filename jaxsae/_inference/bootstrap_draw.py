"""The replicate that every bootstrap estimator of MSE averages."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae._batch import Replicate, average
from jaxsae._inference.refits import Sample, World, world_of
from jaxsae.core._effects.effects import reported


def posterior_risk(sample: Sample) -> Array:
    """The squared error to expect given the data, if the fitted parameters are the true ones."""
    best = sample.target.of(sample.engine.predict(sample.theta))
    return sample.g1 + (sample.estimate - best) ** 2


@dataclass(frozen=True)
class BootstrapDraw:
    """One parametric bootstrap replicate, with the extra `terms` that its users asked for."""

    terms: frozenset[str] = frozenset()
    inner_replicates: int = 0
    fallback: bool = False

    def __call__(self, world: World, index: Array, key: Array) -> Replicate:
        original, engine = world.sample, world.sample.engine
        replicate, best = world.with_fallback(self.fallback).redraw(key)
        summed = {"excess": (replicate.estimate - best) ** 2}
        kept, events = {}, {}
        if "parameters" in self.terms:
            effects, theta = engine.effects, replicate.theta
            summed["shift"] = reported(effects, theta) - reported(effects, original.theta)
            summed["on_boundary"] = engine.space.on_boundary(theta)
        if "coefficients" in self.terms:
            true = engine.coefficients(original.theta)[0]
            summed["coefficients"] = replicate.fit.coefficients - true
        if "risk" in self.terms:
            known = replicate.engine.known_error(original.theta, original.target)
            summed["risk"] = posterior_risk(replicate) - known
        if "bias" in self.terms:
            moved, own = (engine.belief(it.theta, original.target) for it in (replicate, original))
            summed["movement"], summed["naive"] = (moved.mean - own.mean) ** 2, moved.variance
        if "pivot" in self.terms:
            error, scale = (
                world.draw_truth(replicate, best, key) - replicate.estimate,
                replicate.naive_mse,
            )
            kept["pivot"] = jnp.where(scale > 0, error / jnp.sqrt(scale), 0)
        if "inner" in self.terms:
            inner, inner_key = world_of(replicate), jax.random.fold_in(key, 3)
            found = average(
                BootstrapDraw(), inner, inner_key, self.inner_replicates, replicate.footprint
            )
            known = (
                inner.unseen
                if engine.is_normal
                else engine.known_error(replicate.theta, original.target)
            )
            summed["inner"], events["inner_failures"] = (
                known + found.means["excess"],
                found.failures,
            )
        return Replicate(replicate.fit.ok, summed, kept, events)

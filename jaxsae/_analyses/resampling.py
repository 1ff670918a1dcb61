"""The replicates that the resampling estimators average: bootstrap draws and deleted areas."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae._analyses.sample import World, world_of
from jaxsae._batch import Replicate, average
from jaxsae.core._effects import report
from jaxsae.core._likelihood import regress
from jaxsae.core._prediction import best_predictor, blup, combine
from jaxsae.core._search import Hint

# Deleting an area that inflates the coefficients' variance this much has made the design singular.
_SINGULAR_INFLATION = 1e8


@dataclass(frozen=True)
class BootstrapDraw:
    """One parametric bootstrap replicate, with the extra `terms` that its users asked for."""

    terms: frozenset[str] = frozenset()
    inner_replicates: int = 0
    fallback: bool = False

    def __call__(self, world: World, index: Array, key: Array) -> Replicate:
        original = world.sample.with_fallback(self.fallback)
        replicate, best = world._replace(sample=original).redraw(key)
        summed = {"excess": (replicate.estimate - best) ** 2}
        kept, events = {}, {}
        if "parameters" in self.terms:
            effects, theta = original.problem.effects, replicate.fit.theta
            summed["shift"] = report(effects, theta) - report(effects, original.fit.theta)
            summed["on_boundary"] = original.problem.space.on_boundary(theta)
        if "bias" in self.terms:
            moved, own = (blup(original.problem, it.fit.theta) for it in (replicate, original))
            summed["movement"] = combine(moved - own, original.weights) ** 2
            summed["naive"] = replicate.naive_mse
        if "pivot" in self.terms:
            error, scale = world.draw_truth(best, key) - replicate.estimate, replicate.naive_mse
            kept["pivot"] = jnp.where(scale > 0, error / jnp.sqrt(scale), 0)
        if "inner" in self.terms:
            inner, inner_key = world_of(replicate), jax.random.fold_in(key, 3)
            found = average(
                BootstrapDraw(), inner, inner_key, self.inner_replicates, replicate.footprint
            )
            summed["inner"], events["inner_failures"] = (
                inner.g1 + found.means["excess"],
                found.failures,
            )
        return Replicate(replicate.fit.ok, summed, kept, events)


@dataclass(frozen=True)
class AreaDeleted:
    """The fit without the area of this index, applied to all areas."""

    fallback: bool = False

    def __call__(self, world: World, index: Array, key: Array) -> Replicate:
        original = world.sample.with_fallback(self.fallback)
        problem = original.problem
        reduced = original.refitted(
            problem.without_area(index), key, Hint(original.fit.theta, None)
        )
        regression = regress(reduced.problem, reduced.G)
        moved = best_predictor(problem, reduced.G, regression.coefficients)
        movement = combine(moved - blup(problem, original.fit.theta), original.weights) ** 2
        g1_change = replace(reduced, problem=problem).g1 - world.g1
        inflation = jnp.trace(regression.covariance) / jnp.trace(
            regress(problem, reduced.G).covariance
        )
        sampled = problem.solver.observed[index].any()
        summed = {"movement": movement * sampled, "g1_change": g1_change * sampled}
        return Replicate(reduced.fit.ok & (inflation < _SINGULAR_INFLATION), summed)

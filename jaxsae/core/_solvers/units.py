"""The solver of units within areas: that of the area means, and what varies around them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae.core._solvers.solver import Factored, Moments, Solver


class UnitFactor(NamedTuple):
    means: Factored
    within: Moments

    def moments(self, y: Array) -> Moments:
        return jax.tree.map(jnp.add, self.means.moments(y), self.within)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UnitSolver:
    """The part of `Solver` that a search needs. Theta ends with sigma2_e.

    Unlike the others it holds data too: the sums within areas, as in `UnitStatistics`.
    """

    means: Solver  # whose sampling variances are `unit` over the counts
    unit: Array
    counts: Array
    gram: Array
    cross: Array
    squares: Array

    is_costly = False

    @property
    def observed(self) -> Array:
        return self.means.observed

    @property
    def design(self) -> Array:
        return self.means.design

    @property
    def sampling_variances(self) -> Array:
        return self.means.sampling_variances

    @property
    def nugget(self) -> Array:
        return self.means.nugget

    @property
    def footprint(self) -> int:
        return self.means.footprint + self.cross.size

    @property
    def freedom(self) -> Array:
        """Within each area."""
        return jnp.maximum(self.counts - 1, 0)

    def at(self, theta: Array, added: None = None) -> UnitFactor:
        terms, variance = slice(self.design.shape[-1]), theta[-1]
        logdet = self.freedom.sum() * jnp.log(variance) + jnp.log(self.freedom + 1).sum()
        sums = self.gram.sum(0)[terms, terms], self.cross.sum(0)[terms], self.squares.sum()
        within = Moments(logdet, *(it / variance for it in sums))
        return UnitFactor(self.means.scaled(variance / self.unit).at(theta), within)

    def along(self, theta: Array) -> Callable[[Array], UnitFactor]:
        return lambda step: self.at(theta + step)

    def moments(self, theta: Array, y: Array) -> Moments:
        return self.at(theta).moments(y)

    def without(self, area: Array) -> Self:
        stays = jnp.arange(len(self.counts)) != area
        sums = {name: getattr(self, name) for name in ("counts", "gram", "cross", "squares")}
        masked = {name: it * jnp.expand_dims(stays, range(1, it.ndim)) for name, it in sums.items()}
        return replace(self, means=self.means.without(area), **masked)

    def shifted(self, coefficients: Array) -> Self:
        """With the design times these added to every unit's value."""
        moved = self.gram[..., : len(coefficients)] @ coefficients
        squares = self.squares + (2 * self.cross + moved)[:, : len(coefficients)] @ coefficients
        return replace(self, cross=self.cross + moved, squares=squares)

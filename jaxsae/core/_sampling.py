"""Drawing a sample from a finite population, and its direct estimates, as compiled code does it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsae.core._compile import stored

# Up to so many draws from one group, comparing all pairs is faster than sorting.
_FEW_DRAWS = 256
_ROUNDING = 1e-24  # of a square


class Stage(NamedTuple):
    """Groups, from each of which some members are drawn. A part is a group's members in a cell."""

    first: Any  # by group: its members are numbered from here
    sizes: Any
    counts: Any  # how many are drawn
    factors: Any  # of the sum of squares within the group, in a variance
    part: Any  # of each element: a unit, or a part of the stage below
    part_group: Any
    part_cell: Any


class Surveyed(NamedTuple):
    """One sample. A cell without a unit has the estimate NaN and the variance 0."""

    units: Array  # by slot
    weights: Array  # zero in a slot that a small cluster leaves empty
    direct: Array  # (m, T)
    variances: Array
    sizes: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SamplingDesign:
    """Simple random samples in strata: of units, or of clusters and then of their units."""

    strata: Stage
    clusters: Stage | None
    slot_stratum: Any  # for each draw from a stratum
    slot_place: Any  # 0, 1, ... within it
    values: Any  # by unit
    cells: Any
    shape: tuple[int, int] = field(metadata={"static": True})
    most: tuple[int, int] = field(metadata={"static": True})  # draws from a stratum and a cluster
    is_nested: bool = field(metadata={"static": True})  # one stage, each stratum within one cell

    @property
    def footprint(self) -> int:
        return len(self.slot_place) * self.most[1] + len((self.clusters or self.strata).part_cell)

    def draw(self, key: Array) -> Surveyed:
        keys, groups = jax.random.split(key), self.slot_stratum
        units = _without_replacement(keys[0], self.strata, groups, self.slot_place, self.most[0])
        weights = (self.strata.sizes / self.strata.counts)[groups]
        if (clusters := self.clusters) is not None:
            most = self.most[1]
            groups, places = jnp.repeat(units, most), jnp.tile(jnp.arange(most), len(units))
            units = _without_replacement(keys[1], clusters, groups, places, most)
            weights = jnp.repeat(weights, most) * (clusters.sizes / clusters.counts)[groups]
            weights *= places < clusters.counts[groups]
        # Places that all replicates share make the sums much faster.
        standing_in = self.strata.first[groups] if self.is_nested else units
        return Surveyed(units, weights, *self._estimates(self.values[units], weights, standing_in))

    def _estimates(self, values: Array, weights: Array, units: Array) -> tuple[Array, Array, Array]:
        """Weighted means, and their variances by linearisation over both stages."""
        cells, count = self.cells[units], self.shape[0] * self.shape[1]
        columns = jnp.stack([weights > 0, weights, weights * values], 1)
        sizes, totals, sums = jax.ops.segment_sum(columns, cells, count).T
        means = sums / (totals := jnp.where(sizes > 0, totals, 1))
        elements, variances, places = weights * (values - means[cells]), 0 * means, units
        rounding = _ROUNDING * (means**2 + (elements**2).sum() / totals**2)
        for stage in filter(None, (self.clusters, self.strata)):
            powers = jnp.stack([elements, elements**2], 1)
            elements, squares = jax.ops.segment_sum(
                powers, stage.part[places], len(stage.part_cell)
            ).T
            within = squares - elements**2 / jnp.maximum(stage.counts, 1)[stage.part_group]
            within *= stage.factors[stage.part_group]
            variances += jax.ops.segment_sum(within, stage.part_cell, count) / totals**2
            places = jnp.arange(len(elements))
        found = jnp.where(sizes > 0, means, jnp.nan), variances * (variances > rounding), sizes
        return jax.tree.map(lambda it: it.reshape(self.shape), found)


def _without_replacement(
    key: Array, stage: Stage, groups: Array, places: Array, most: int
) -> Array:
    """Floyd's algorithm with all its steps at once.

    Step j of n draws one of the first N - n + j + 1 members, and takes the last of them if that one
    is taken: because an earlier step drew it, or fell back on it.
    """
    first, counts = stage.first[groups], stage.counts[groups]
    always, slots = stage.sizes[groups] - counts, jnp.arange(len(groups))
    last = always + jnp.minimum(places, counts - 1)
    drawn = stored(jnp.floor(jax.random.uniform(key, slots.shape) * (last + 1)).astype(jnp.int32))
    repeated = _repeats(first + drawn, most)
    step = drawn - always
    could_be_taken = (step >= 0) & (step < places)
    earlier = jnp.where(could_be_taken, slots - places + step, slots)

    def follow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = state[0] | state[0][earlier]
        return taken, (taken != state[0]).any()

    taken = lax.while_loop(lambda state: state[1], follow, (repeated, jnp.array(True)))[0]
    return first + jnp.where(taken, last, drawn)


def _repeats(numbers: Array, reach: int) -> Array:
    """Which numbers equal an earlier one. Equal ones are less than `reach` places apart."""
    count = len(numbers)
    if reach > _FEW_DRAWS:
        order = jnp.argsort(numbers, stable=True)
        return jnp.zeros(count, bool).at[order[1:]].set(jnp.diff(numbers[order]) == 0)
    numbers = numbers.astype(jnp.int32)
    before = jnp.pad(numbers, (reach, 0), constant_values=-1)

    def compare(start: Array, found: Array) -> Array:
        return found | (lax.dynamic_slice_in_dim(before, start, count) == numbers)

    return lax.fori_loop(1, reach, compare, jnp.zeros(count, bool))

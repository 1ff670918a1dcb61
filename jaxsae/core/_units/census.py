"""A census as arrays: each area is a row in one of a few blocks, so that sums need no scatter."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BLOCKS = 4
_SPARE_SLOTS = 2**11  # a block must save so many to be worth compiling
_LONG_ROW = 2**10


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Census:
    """Arrays are by slot. A slot without a unit has a weight of zero."""

    design: Any
    weights: Any
    area_of_row: Any
    row_of_area: Any  # beyond the rows for an area without units
    shapes: tuple[tuple[int, int], ...] = field(metadata={"static": True})

    def blocks(self, by_slot: Any) -> Iterator[Any]:
        ends = itertools.accumulate(rows * length for rows, length in self.shapes)
        for end, (rows, length) in zip(ends, self.shapes, strict=True):
            yield by_slot[end - rows * length : end].reshape(rows, length, *by_slot.shape[1:])

    def spread(self, by_area: Array) -> Array:
        """Each slot's value."""
        parts = jnp.split(by_area[self.area_of_row], np.cumsum([it for it, _ in self.shapes])[:-1])
        return jnp.concatenate(
            [jnp.repeat(it, n) for it, (_, n) in zip(parts, self.shapes, strict=True)]
        )

    def totals(self, by_slot: Array) -> Array:
        return self._by_area([it.sum(1) for it in self.blocks(by_slot)])

    def numpy_totals(self, by_slot: Any, weights: Any = None) -> np.ndarray:
        """The same outside compiled code, with no array as large as the census."""
        blocks = self.blocks(by_slot)
        if weights is None:
            return np.concatenate([it.sum(1) for it in blocks])[self.row_of_area]
        pairs = zip(self.blocks(weights), blocks, strict=True)
        sums = [(own[:, None] @ it.reshape(*own.shape, -1))[:, 0] for own, it in pairs]
        return np.concatenate(sums).reshape(-1, *by_slot.shape[1:])[self.row_of_area]

    def areas_of(self, slots: np.ndarray) -> np.ndarray:
        ends = np.cumsum(np.repeat([it for _, it in self.shapes], [it for it, _ in self.shapes]))
        return self.area_of_row[np.searchsorted(ends, slots, "right")]

    def each(self, function: Callable[..., Array], *by_slot: Array) -> Array:
        """Of each area's row of these arrays. Long rows take turns, to bound the memory."""
        rows = zip(*map(self.blocks, by_slot), strict=True)
        return self._by_area(
            [
                lax.map(lambda row: function(*row), it)
                if length >= _LONG_ROW
                else jax.vmap(function)(*it)
                for it, (_, length) in zip(rows, self.shapes, strict=True)
            ]
        )

    def _by_area(self, by_block: list[Array]) -> Array:
        return jnp.concatenate(by_block).at[self.row_of_area].get(mode="fill", fill_value=jnp.nan)


def lay_out_rows(counts: np.ndarray) -> tuple[Census, np.ndarray]:
    """A census without its arrays, and each area's first slot. Seeded draws depend on this."""
    order = np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]
    sizes, ends = counts[order], [len(order)]
    for _ in range(_BLOCKS - 1):  # cut where it spares the most slots
        places = np.arange(len(order))
        block = np.searchsorted(ends, places, "right")
        spared = (sizes[np.array(ends)[block] - 1] - sizes) * (
            places + 1 - np.append(0, ends)[block]
        )
        if spared.max() > _SPARE_SLOTS:
            ends = sorted([*ends, int(spared.argmax()) + 1])
    shapes = tuple(
        (end - start, int(sizes[end - 1])) for start, end in itertools.pairwise([0, *ends])
    )
    lengths = np.repeat([it for _, it in shapes], [it for it, _ in shapes])
    rows, firsts = np.full(len(counts), len(order)), np.zeros(len(counts), np.int64)
    rows[order], firsts[order] = np.arange(len(order)), np.cumsum(lengths) - lengths
    return Census(None, None, order, rows, shapes), firsts


def slots_of(areas: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The next free slots of these units' areas, in their order. It moves `free` on."""
    order, counts = (
        np.argsort(areas.astype(np.min_scalar_type(len(free))), kind="stable"),
        np.bincount(areas, minlength=len(free)),
    )
    slots = np.empty(len(areas), np.int64)
    slots[order] = np.arange(len(areas)) + np.repeat(free - (np.cumsum(counts) - counts), counts)
    free += counts
    return slots


def slot_count(census: Census) -> int:
    return sum(rows * length for rows, length in census.shapes)

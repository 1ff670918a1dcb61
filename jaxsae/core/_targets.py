"""What is predicted: cells, contrasts within an area, or totals of those over areas."""

from typing import Any, NamedTuple

import jax
import numpy as np


def combine(cells: Any, weights: Any) -> Any:
    """(m, T) `cells` under (c, T) `weights`, or each area's own (m, c, T); None changes nothing."""
    if weights is None:
        return cells
    return cells @ weights.T if weights.ndim == 2 else (weights * cells[:, None]).sum(-1)


class Target(NamedTuple):
    """A linear function of the (m, T) cells, in JAX or NumPy arrays.

    Its values are (m, c), the `weights` applied within each area; or (g, 1), those added up over
    `groups`. The default is the cells themselves.
    """

    weights: Any = None
    groups: Any = None  # (m, c): which total each combination belongs to
    totals: Any = None  # 0, ..., g - 1

    def of(self, cells: Any) -> Any:
        return self.added_up(combine(cells, self.weights))

    def added_up(self, by_area: Any) -> Any:
        """(m, c, ...) values as the target's."""
        if self.groups is None:
            return by_area
        flat, places = by_area.reshape(self.groups.size, *by_area.shape[2:]), self.groups.ravel()
        if isinstance(flat, jax.Array):
            return jax.ops.segment_sum(flat, places, len(self.totals))[:, None]
        return np.bincount(places, flat, len(self.totals))[:, None]

    def touches(self, cells: Any) -> Any:
        """Which values rest on any of the cells in a mask."""
        sizes = None if self.weights is None else abs(self.weights)
        return self._replace(weights=sizes).of(cells * 1.0) > 0


CELLS = Target()


def squared(target: Target) -> Target:
    """Of the variances of independent cells."""
    return target if target.weights is None else target._replace(weights=target.weights**2)


def of_columns(target: Target, columns: Any) -> Any:
    """(m, n) as (values of the target, 1, n)."""
    return jax.vmap(target.of, -1, -1)(columns[:, None])

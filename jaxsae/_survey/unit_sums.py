"""Weighted sums over respondents, as one matrix product for all replicates where memory allows.

Dummies make most products of columns zero, so only the others are stored.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MAX_STORED = 20_000_000


class _Products(NamedTuple):
    products: Any  # (n, c)
    places: Any  # (a, b): each sum's column of `products`, or c for one that is always zero

    def __call__(self, weights: Array) -> Array:
        return jnp.append(weights @ self.products, 0.0)[self.places]


class _Gram(NamedTuple):
    design: Any

    def __call__(self, weights: Array) -> Array:
        return (self.design.T * weights[None]) @ self.design


class _ByGroup(NamedTuple):
    groups: Any
    design: Any
    labels: Any

    def __call__(self, weights: Array) -> Array:
        return jax.ops.segment_sum(weights[:, None] * self.design, self.groups, len(self.labels))


# One of the three above. They are tuples so that compiled code can take them as arguments.
UnitSums = Any


def gram(design: np.ndarray) -> UnitSums:
    """The function from weights to X' diag(weights) X."""
    nonzero = (design != 0).astype(np.float32)
    rows, columns = np.nonzero(np.tril(nonzero.T @ nonzero))
    if len(design) * len(rows) > _MAX_STORED:
        return _Gram(design)
    places = np.full((design.shape[1],) * 2, len(rows))
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return _Products(design[:, rows] * design[:, columns], places)


def by_group(groups: np.ndarray, design: np.ndarray) -> UnitSums:
    """The function from weights to the weighted sums of X's columns in each group."""
    nonzero = np.zeros((groups.max() + 1, design.shape[1]), bool)
    units, columns = np.nonzero(design)
    nonzero[groups[units], columns] = True
    rows, columns = np.nonzero(nonzero)
    if len(design) * len(rows) > _MAX_STORED:
        return _ByGroup(groups, design, np.arange(len(nonzero)))
    places = np.full(nonzero.shape, len(rows))
    places[rows, columns] = np.arange(len(rows))
    return _Products((groups[:, None] == rows) * design[:, columns], places)

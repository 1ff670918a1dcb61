"""The likelihood of many responses on one small graph, without a factorisation for each.

At a fixed spatial_rho, one rotation makes the areas independent. Between a grid of such values
the sums that make up the likelihood are interpolated. Only the search of a replicate uses this.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae.core._linalg import reciprocal, sum_of_logs
from jaxsae.core._solvers.blocks import split
from jaxsae.core._solvers.solver import Moments, along_each

MAX_AREAS = 400
_NODES, _STENCIL = 56, 8


class Rotations(NamedTuple):
    """The grid is even in log((rho - pole) / (1 - rho)), where all is smooth far around."""

    pole: Any  # the precision is singular there or below, and at 1
    first: Any
    spacing: Any
    matrices: Any  # (K, m, m): each makes V the identity plus sigma2_v times the eigenvalues
    eigenvalues: Any  # (K, m)

    def applied(self, design: Array, y: Array) -> "Rotated":
        flat = self.matrices.reshape(-1, len(y))
        design, y = ((flat @ it).reshape(*self.eigenvalues.shape, -1) for it in (design[:, 0], y))
        return Rotated(self._replace(matrices=None), design, y)


class Rotated(NamedTuple):
    """Stands in for a solver in the search. Theta is sigma2_v and spatial_rho."""

    grid: Rotations
    design: Array
    y: Array

    def moments(self, theta: Array, _: Array) -> Moments:
        """Up to a constant in log |V|, and exact to the second order that Newton's method uses."""
        (variance, rho), grid = theta, self.grid
        place = (jnp.log((rho - grid.pole) / (1 - rho)) - grid.first) / grid.spacing
        start = jnp.clip(jnp.floor(place).astype(int) - (_STENCIL // 2 - 1), 0, _NODES - _STENCIL)
        eigenvalues, design, y = (
            lax.dynamic_slice_in_dim(it, start, _STENCIL)
            for it in (grid.eigenvalues, self.design, self.y)
        )
        columns, here = jnp.concatenate([design, y], -1).mT, lax.stop_gradient(variance)
        count = columns.shape[1]

        def sums(step: Array) -> Array:
            variances = 1 + (here + step[0]) * eigenvalues
            products = (columns * reciprocal(variances)[:, None]) @ columns.mT
            logdets = jnp.vectorize(sum_of_logs, signature="(m)->()")(variances)
            return jnp.column_stack([logdets, products.reshape(_STENCIL, -1)])

        value, (slope,), curvature = along_each(sums, jnp.ones((1, 1)))
        by_node = value + (variance - here) * (slope + (variance - here) * curvature / 2)
        total = _lagrange(place - start) @ by_node
        return split(total[0], total[1:].reshape(count, count))


def _lagrange(place: Array) -> Array:
    """The weights of the values at 0, 1, ... in the polynomial through them."""
    middle = (_STENCIL - 1) / 2
    powers = jnp.stack([lax.integer_pow(place - middle, it) for it in range(_STENCIL)])
    return powers @ np.linalg.inv(np.vander(np.arange(_STENCIL) - middle, increasing=True))


def rotations(
    precision: Callable[[float], np.ndarray],
    bounds: tuple[float, float],
    pole: float,
    weights: np.ndarray,
) -> Rotations:
    """In NumPy, for one over each sampling deviation; zero without an estimate, or for padding."""
    low, high = (np.log((it - pole) / (1 - it)) for it in bounds)
    spacing = (high - low) / (_NODES - _STENCIL + 1)
    first = low - spacing * (_STENCIL // 2 - 1)
    odds = np.exp(first + spacing * np.arange(_NODES))
    matrices, eigenvalues = (
        np.zeros((_NODES, *[len(weights)] * 2)),
        np.zeros((_NODES, len(weights))),
    )
    for node, rho in enumerate((odds + pole) / (odds + 1)):
        covariance = np.linalg.inv(precision(rho))
        real = slice(len(covariance))
        eigenvalues[node, real], vectors = np.linalg.eigh(
            covariance * np.outer(weights[real], weights[real])
        )
        matrices[node, real, real] = vectors.T * weights[real]
    return Rotations(np.float64(pole), first, spacing, matrices, eigenvalues.clip(0))

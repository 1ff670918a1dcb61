"""Where the optimiser looks: unit-free coordinates, their bounds and the starting points."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsae.core._effects.effects import Effects, count_entries, covariance_at, kinds_of, layout
from jaxsae.core._effects.kinds import Kind, Scales
from jaxsae.core._linalg import diagonal

_GRID_POINTS = 20
_STARTS = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """The map between search coordinates and theta."""

    effects: Effects = field(metadata={"static": True})
    scales: Scales

    def _each(self, method: Callable[[Kind, Array, Scales], Array], vector: Array) -> Array:
        small, large = self.scales
        parts = [
            method(kind, vector[place], Scales(small[place], large[place]))
            for _, kind, place in layout(self.effects)
        ]
        return jnp.concatenate(parts)

    def theta(self, coordinates: Array) -> Array:
        return self._each(lambda kind, *rest: kind.entries_at(*rest), coordinates)

    def coordinates(self, theta: Array) -> Array:
        coordinates = self._each(lambda kind, *rest: kind.coordinates_of(*rest), theta)
        return jnp.clip(coordinates, *self.bounds)

    def on_boundary(self, theta: Array) -> Array:
        return self._each(lambda kind, *rest: kind.on_boundary(*rest), theta)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        kinds = kinds_of(self.effects).values()
        limits = np.array([kind.limits for kind in kinds for _ in range(kind.size)])
        return limits[:, 0], limits[:, 1]

    def start(self, quantiles: Array) -> Array:
        return self._each(lambda kind, *rest: kind.start(*rest), quantiles)

    @property
    def starts(self) -> Array:
        """An even grid for one parameter; points that fill the space for more."""
        size = count_entries(self.effects)
        quantiles = np.linspace(0, 1, _GRID_POINTS)[:, None] if size == 1 else _filling(size)
        return jax.vmap(self.start)(jnp.asarray(quantiles))


def _filling(size: int) -> np.ndarray:
    """A Latin hypercube that is dense near the bounds, where further modes tend to lie.

    Its first point lies where estimates usually do.
    """
    levels = np.sin(np.linspace(0, np.pi / 2, _STARTS - 1)) ** 2
    generator = np.random.RandomState(0)  # This generator's stream is frozen across versions.
    columns = [generator.permutation(levels) for _ in range(size)]
    return np.vstack([np.full(size, 0.7), np.column_stack(columns)])


def search_space(
    effects: Effects, times: Array, small: Array, large: Array, surveyed: ArrayLike = True
) -> Space:
    """Give each entry of theta the scales of the `surveyed` cells whose variance it moves."""
    size = count_entries(effects)
    unit_space = Space(effects, Scales(jnp.ones(size), jnp.ones(size)))
    probe = unit_space.theta(unit_space.start(jnp.full(size, 0.7)))
    slopes = jax.jacfwd(lambda theta: diagonal(covariance_at(effects, theta, times, len(small))))
    counted = jnp.broadcast_to(surveyed, len(small))[:, None]
    moves = (slopes(probe) != 0) & counted
    moves = moves | (counted & ~moves.any(0, keepdims=True))
    shares = moves / moves.sum(0, keepdims=True)
    return Space(effects, Scales(*(jnp.exp(jnp.log(scale) @ shares) for scale in (small, large))))

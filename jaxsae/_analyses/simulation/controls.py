"""Means over replicates, less what control variates explain of them.

The replicates fall into folds by their index. Each fold is corrected by a regression on the others,
so a mean stays exactly unbiased and its error comes from residuals that the regression never saw.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._batch import Tally

CONTROLS = "controls"
CONTROLLED = tuple(
    f".{it}"
    for it in (
        "error",
        "loss",
        "mse",
        "mse2",
        "covered",
        "length",
        "shift",
        "shift2",
        "on_boundary",
    )
)
_FOLDS = 4
_REPLICATES_A_CONTROL = 8  # with fewer, the later controls are left out
# Controls have mean zero over all replicates, not over those that succeed. Up to this many failures
# for each root of the count, that bias is below the Monte Carlo error.
_TOLERATED = 0.05


def crossed_name(name: str) -> str:
    return f"{CONTROLS} by {name}"


def by_fold(controls: Array, index: Array) -> Array:
    """A one and the controls, in the row of the replicate's fold; zeros in the others."""
    return jnp.outer(jnp.arange(_FOLDS) == index % _FOLDS, jnp.append(1, controls))


class Tracked(NamedTuple):
    """A value that each replicate has. The two arrays are (folds, controls, ...)."""

    mean: np.ndarray
    slopes: np.ndarray
    crossed: np.ndarray  # its sums with each control

    def at(self, *index: Any) -> "Tracked":
        return Tracked(self.mean[index], *(it[:, :, *index] for it in self[1:]))


class Controlled:
    """The moments of a tally. Without controls they are its plain ones."""

    def __init__(self, tally: Tally) -> None:
        self.tally, name = tally, crossed_name(CONTROLS)
        self._gram = tally.sums.get(name, np.zeros((1, 1, 1)))
        self.is_withheld = name in tally.sums and tally.failures > _TOLERATED * tally.count**0.5
        used = 1 if self.is_withheld else 1 + tally.successes // _REPLICATES_A_CONTROL
        self._gram = self._gram[:, :used, :used]
        others = self._gram.sum(0) - self._gram
        self._inverses = np.linalg.pinv(others, rcond=1e-10, hermitian=True)

    def tracked(self, name: str, plain: np.ndarray | None = None) -> Tracked:
        plain = self.tally.mean(name) if plain is None else plain
        blank = np.zeros(self._gram.shape[:2] + plain.shape)
        crossed = self.tally.sums.get(crossed_name(name), blank)[:, : self._gram.shape[1]]
        slopes = np.einsum("fjk,fk...->fj...", self._inverses[:, 1:], crossed.sum(0) - crossed)
        explained = np.einsum("fj,fj...->...", self._gram[:, 0, 1:], slopes)
        return Tracked(plain - explained / self.tally.successes, slopes, crossed[:, 1:])

    def covariance(self, first: Tracked, second: Tracked, product: np.ndarray) -> np.ndarray:
        """Over the replicates, of two corrected values whose plain product has this mean."""
        fitted = np.einsum("fjk,fk...->fj...", self._gram[:, 1:, 1:], second.slopes)
        removed = first.slopes * (second.crossed - fitted) + second.slopes * first.crossed
        return product - removed.sum((0, 1)) / self.tally.successes - first.mean * second.mean

    def variance(self, name: str) -> np.ndarray:
        own = self.tracked(name)
        return self.covariance(own, own, self.tally.mean_square(name))

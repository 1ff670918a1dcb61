"""Running totals over replicates."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
# From a value's name, with "kept." before a kept one, to the real part of its last axes.
Trim = Callable[[str], tuple[Any, ...]]


def _added(first: Arrays, second: Arrays) -> Arrays:
    return {name: first.get(name, 0.0) + values for name, values in second.items()}


@dataclass(frozen=True)
class Tally:
    """`sums` and `squares` cover the replicates that succeeded, `events` all `count` of them.

    `pieces` holds the kept rows of consecutive ranges. Only it grows with `count`.
    """

    count: int = 0
    failures: int = 0
    sums: Arrays = field(default_factory=dict)
    squares: Arrays = field(default_factory=dict)
    events: Arrays = field(default_factory=dict)
    pieces: tuple[Arrays, ...] = ()

    def __add__(self, later: "Tally") -> "Tally":
        return Tally(
            self.count + later.count,
            self.failures + later.failures,
            _added(self.sums, later.sums),
            _added(self.squares, later.squares),
            _added(self.events, later.events),
            self.pieces + later.pieces,
        )

    @property
    def kept(self) -> Arrays:
        """A row for every replicate, NaN for one that failed."""
        names = self.pieces[0] if self.pieces else ()
        return {name: np.concatenate([piece[name] for piece in self.pieces]) for name in names}

    @property
    def successes(self) -> int:
        return self.count - self.failures

    def mean(self, name: str) -> np.ndarray:
        return self.sums[name] / self.successes

    @property
    def means(self) -> Arrays:
        return {name: self.mean(name) for name in self.sums}

    def mean_square(self, name: str) -> np.ndarray:
        return self.squares[name] / self.successes

    def deviation(self, name: str) -> np.ndarray:
        """The standard deviation over replicates; NaN with fewer than two."""
        return self.error(name) * np.sqrt(self.successes)

    def error(self, name: str) -> np.ndarray:
        """The Monte Carlo standard error of the mean."""
        return self.error_from(self.mean_square(name) - self.mean(name) ** 2)

    def error_from(self, variance: np.ndarray) -> np.ndarray:
        """The same, for a quantity with this variance over the replicates."""
        return np.sqrt(np.maximum(variance, 0) / (self.successes - 1 or np.nan))

    def trimmed(self, trim: Trim) -> "Tally":
        def real(arrays: Arrays, prefix: str = "") -> Arrays:
            return {name: values[..., *trim(prefix + name)] for name, values in arrays.items()}

        pieces = tuple(real(it, "kept.") for it in self.pieces)
        return replace(self, sums=real(self.sums), squares=real(self.squares), pieces=pieces)

    def amended(self, failed: np.ndarray, retried: "Tally") -> "Tally":
        """With the outcome of a second run of the replicates that failed."""
        kept = self.kept
        for name, rows in retried.kept.items():
            kept[name][failed] = rows
        pieces = (kept,) if kept else ()
        return replace(self + retried, count=self.count, failures=retried.failures, pieces=pieces)

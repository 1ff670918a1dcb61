"""Running totals over replicates."""

from dataclasses import dataclass

import numpy as np

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Tally:
    """Sums over the replicates that succeeded, out of `count` that ran.

    `kept` holds a row for every replicate, NaN for one that failed. Only it grows with `count`.
    """

    count: int
    failures: int
    sums: Arrays
    squares: Arrays
    kept: Arrays

    @property
    def successes(self) -> int:
        return self.count - self.failures

    def mean(self, name: str) -> np.ndarray:
        return self.sums[name] / self.successes

    def deviation(self, name: str) -> np.ndarray:
        """The standard deviation over replicates; NaN with fewer than two."""
        if self.successes < 2:
            return np.full_like(self.sums[name], np.nan)
        centred = self.squares[name] - self.sums[name] * self.mean(name)
        return np.sqrt(np.maximum(centred, 0) / (self.successes - 1))

    def error(self, name: str) -> np.ndarray:
        """The Monte Carlo standard error of the mean."""
        return self.deviation(name) / np.sqrt(self.successes)

    def amended(self, failed: np.ndarray, retried: "Tally") -> "Tally":
        """With the outcome of a second run of the replicates that failed."""
        kept = {name: rows.copy() for name, rows in self.kept.items()}
        for name, rows in kept.items():
            rows[failed] = retried.kept[name]
        sums = {name: total + retried.sums[name] for name, total in self.sums.items()}
        squares = {name: total + retried.squares[name] for name, total in self.squares.items()}
        return Tally(self.count, retried.failures, sums, squares, kept)


class Accumulator:
    """Adds up tallies in the order given, so that rounding does not depend on timing."""

    def __init__(self) -> None:
        self.count = 0
        self._failures = 0
        self._sums: Arrays = {}
        self._squares: Arrays = {}
        self._kept: dict[str, list[np.ndarray]] = {}

    def add(self, tally: Tally) -> None:
        self.count += tally.count
        self._failures += tally.failures
        for totals, parts in ((self._sums, tally.sums), (self._squares, tally.squares)):
            for name, part in parts.items():
                totals[name] = totals.get(name, 0.0) + part
        for name, rows in tally.kept.items():
            self._kept.setdefault(name, []).append(rows)

    def total(self) -> Tally:
        kept = {name: np.concatenate(parts) for name, parts in self._kept.items()}
        return Tally(self.count, self._failures, dict(self._sums), dict(self._squares), kept)

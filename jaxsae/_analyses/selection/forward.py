"""The step-forward search, on arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsae._analyses.selection.scoring import Candidate, Scorer
from jaxsae._errors import InputError
from jaxsae.core import AreaData

START = "(start)"
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class Dataset:
    """The rows on which designs are compared. Each block of columns is (m, T, any number)."""

    trial: Candidate  # with the starting design
    log_determinants: np.ndarray  # (m,): each area's share of `trial.constant`
    candidates: Mapping[str, np.ndarray]

    def resampled(self, areas: np.ndarray) -> "Dataset":
        data, determinants = self.trial.data, self.log_determinants[areas]
        direct, X, sampling = (np.asarray(array)[areas] for array in data[:3])
        counted = self.trial.counted[areas]
        noise = self.trial.noise and [it[areas] for it in self.trial.noise]
        law = jax.tree.map(lambda it: it[areas], self.trial.law)
        data = AreaData(direct, X, sampling, data.times)
        trial = Candidate(data, counted, determinants.sum(), noise, law=law)
        return Dataset(
            trial, determinants, {name: it[areas] for name, it in self.candidates.items()}
        )

    def extended(self, design: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """`design` and what is new in `columns`, all orthonormal over the observed cells."""
        seen = ~np.isnan(self.trial.data.direct)
        observed = np.pad(seen, [(0, 0), (0, design.shape[1] - seen.shape[1])]).ravel()
        basis = design.reshape(len(observed), design.shape[-1])
        for column in columns.reshape(len(observed), -1).T:
            rest = column - basis @ ((column * observed) @ basis)
            rest -= basis @ ((rest * observed) @ basis)
            if (length := np.linalg.norm(rest * observed)) > _COLLINEAR * np.linalg.norm(
                column * observed
            ):
                basis = np.column_stack([basis, rest / length])
        return basis.reshape(*design.shape[:2], -1)

    def with_design(self, design: np.ndarray) -> Candidate:
        return self.trial._replace(data=self.trial.data._replace(covariates=design))


class Row(NamedTuple):
    step: int
    term: str
    value: float = np.nan
    se: float = np.nan
    selected: bool = False
    note: str = ""


@dataclass(frozen=True)
class Search:
    """`spare` is how many more estimates than coefficients the method needs.

    `objection` says why a list of terms gives no valid model, or else returns "".
    """

    scorer: Scorer
    spare: int
    max_terms: int | None
    objection: Callable[[list[str]], str]

    def unchecked(self) -> "Search":
        return replace(self, objection=lambda _: "")

    def padded_to(self, columns: int) -> "Search":
        return replace(self, scorer=replace(self.scorer, columns=columns))

    def run(self, datasets: Sequence[Dataset]) -> pd.DataFrame:
        """Every trial of a search by the criterion's mean over the data sets."""
        starts = [np.asarray(it.trial.data.covariates) for it in datasets]
        designs = [
            it.extended(start[..., :0], start) for it, start in zip(datasets, starts, strict=True)
        ]
        (best,) = self._step(0, datasets, {START: designs}, None)
        if best.note:
            raise InputError(
                f"The criterion cannot be computed for the formula itself: {best.note}."
            )
        rows, remaining = [best._replace(selected=True)], list(datasets[0].candidates)
        selected: list[str] = []
        while remaining and len(selected) != self.max_terms:
            options = {
                name: [
                    it.extended(X, it.candidates[name])
                    for it, X in zip(datasets, designs, strict=True)
                ]
                for name in remaining
            }
            tried = self._choose(
                self._step(len(selected) + 1, datasets, options, designs), best, selected
            )
            rows += tried
            if not (winners := [row for row in tried if row.selected]):
                break
            best, designs = winners[0], options[winners[0].term]
            selected.append(best.term)
            remaining = [row.term for row in tried if not row.selected and not row.note]
        return pd.DataFrame(rows)

    def _step(
        self,
        step: int,
        datasets: Sequence[Dataset],
        options: dict[str, list[np.ndarray]],
        before: Any,
    ) -> list[Row]:
        notes = {
            name: self._obstacle(datasets, designs, before) for name, designs in options.items()
        }
        names = [name for name, note in notes.items() if not note]
        trials = [
            it.with_design(X)
            for name in names
            for it, X in zip(datasets, options[name], strict=True)
        ]
        scores = (
            self.scorer(trials).reshape(len(names), len(datasets), 2)
            if names
            else np.zeros((0, 1, 2))
        )
        values, errors = (
            scores[..., 0].mean(1),
            np.linalg.norm(scores[..., 1], axis=1) / len(datasets),
        )
        rows = {name: Row(step, name, note=note) for name, note in notes.items()}
        for name, value, error in zip(names, values, errors, strict=True):
            failed = "the fit failed, or one area alone determines a coefficient"
            rows[name] = Row(
                step, name, value, error or np.nan, note=failed if np.isnan(value) else ""
            )
        return list(rows.values())

    def _obstacle(self, datasets: Sequence[Dataset], designs: list[np.ndarray], before: Any) -> str:
        for place, (dataset, design) in enumerate(zip(datasets, designs, strict=True)):
            if before is not None and design.shape[-1] == before[place].shape[-1]:
                return "it is collinear with the terms already in the model"
            if (
                np.count_nonzero(~np.isnan(dataset.trial.data.direct))
                < design.shape[-1] + self.spare
            ):
                return "too few direct estimates would remain for the variance"
        return ""

    def _choose(self, rows: list[Row], best: Row, selected: list[str]) -> list[Row]:
        """Mark the lowest row that improves enough and gives a valid model."""
        for place in np.argsort([row.value for row in rows], kind="stable"):
            row = rows[place]
            margin = row.se if self.scorer.criterion == "waic_se" else 0.0
            if not row.value < best.value - margin:
                break
            rows[place] = row._replace(
                note=(note := self.objection([*selected, row.term])), selected=not note
            )
            if not note:
                break
        return rows


def selected_terms(trials: pd.DataFrame) -> list[str]:
    return list(trials.loc[trials["selected"] & (trials["step"] > 0), "term"])

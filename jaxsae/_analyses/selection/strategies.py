"""The searches that make up a selection: over structures, or over editions by four strategies."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._analyses.selection.forward import Dataset, Search, selected_terms
from jaxsae._analyses.selection.task import Structure, Task
from jaxsae._models.model import kind_of
from jaxsae._models.multivariate import COEFFICIENTS, COVARIANCES
from jaxsae._results.fits import Fit

STRATEGIES = ("reference", "annual", "pooled", "average")


class Track(NamedTuple):
    """One forward search. `labels` tell it from the others of its selection."""

    labels: dict[str, Any]
    search: Search
    datasets: list[Dataset]
    trials: pd.DataFrame
    structure: Structure | None = None

    @property
    def selected(self) -> list[str]:
        return selected_terms(self.trials)

    @property
    def value(self) -> float:
        return float(self.trials.loc[self.trials["selected"], "value"].iloc[-1])


def _track(
    labels: dict[str, Any], search: Search, datasets: list[Dataset], structure: Any = None
) -> Track:
    return Track(labels, search, datasets, search.run(datasets), structure)


def _over_structures(task: Task, groups: list[np.ndarray]) -> list[Track]:
    given = task.options.get("covariance")
    pairs = itertools.product(COEFFICIENTS, [given] if given else COVARIANCES)
    prepared = {it: task.prepare(groups, it) for it in itertools.starmap(Structure, pairs)}
    # At one width, equal and separate coefficients share a compiled program.
    columns = max(search.scorer.columns for search, _ in prepared.values())
    return [
        _track(structure._asdict(), search.padded_to(columns), datasets, structure)
        for structure, (search, datasets) in prepared.items()
    ]


def run_tracks(task: Task, strategy: str, reference: Any = None) -> list[Track]:
    groups = list(task.editions.values())
    if kind_of(task.model_class).has_structures:
        return _over_structures(task, groups)
    if task.edition is not None and strategy == "pooled":
        return [_track({}, *task.prepare([task.complete], pooled=True))]
    search, datasets = task.prepare(groups)
    if task.edition is None or strategy == "average":
        return [_track({}, search, datasets)]
    by_edition = dict(zip(task.editions, datasets, strict=True))
    if strategy == "reference":
        return [_track({}, search, [by_edition[reference]])]
    return [_track({"edition": label}, search, [it]) for label, it in by_edition.items()]


def fit_editions(task: Task, strategy: str, tracks: list[Track]) -> dict[Any, Fit]:
    if task.edition is not None and strategy == "pooled":
        pooled = task.fit(task.model(tracks[0].selected, task.table, pooled=True))
        return dict.fromkeys(task.editions, pooled)
    if task.edition is None or strategy != "annual":
        tracks = [min(tracks, key=lambda track: track.value)] * len(task.editions)
    pairs = zip(task.editions.items(), tracks, strict=True)
    return {
        label: task.fit(task.model(it.selected, rows, it.structure)) for (label, rows), it in pairs
    }

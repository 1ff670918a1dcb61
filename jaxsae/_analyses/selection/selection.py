"""A selection: the chosen terms, how they came about, and how stable they are."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._analyses.selection.forward import selected_terms
from jaxsae._analyses.selection.strategies import STRATEGIES, Track, fit_editions, run_tracks
from jaxsae._analyses.selection.task import Task
from jaxsae._batch import effort_of
from jaxsae._errors import InputError, warn
from jaxsae._inference.capabilities import Capability
from jaxsae._inference.procedures import ShortChain
from jaxsae._models.fay_herriot import Pooled
from jaxsae._models.heavy_tails import HEAVY_TAILED
from jaxsae._models.model import spec_of
from jaxsae._models.relating import RELATING
from jaxsae._progress import ProgressBar
from jaxsae._results.figures import labelled
from jaxsae._results.fits import Fit
from jaxsae._results.summary import Summary, summarise
from jaxsae._tables import require_count, require_seed
from jaxsae._tables.area_table import beside_keys
from jaxsae._tables.candidates import Components
from jaxsae._tables.columns import Columns
from jaxsae._tables.formula import parse_formula
from jaxsae._waiting import announced


class Selection:
    """The result of `select`.

    Attributes:
        selected: The chosen candidates in the order of their entry; for the "annual" strategy a
            dict of these by edition.
        formula: The chosen formula, or a dict likewise.
        path: The accepted steps: `step`, `term`, the criterion's `value` and, for WAIC, its `se`.
            It starts with `edition`, or `coefficients` and `covariance`, if there were several
            searches.
        trials: The same for every candidate of every step, with `selected` and a `note` on why one
            was skipped.
        structure: For a multivariate model, the chosen `coefficients` and `covariance`.
        loadings: With `components=`, the weights of the standardised candidates in each component.
        criterion: The criterion.
        strategy: The strategy, or None without editions.
        notes: The warnings that were issued.
    """

    def __init__(
        self,
        task: Task,
        strategy: str,
        reference: Any,
        components: Components | None,
        notes: list[str],
    ) -> None:
        self._task, self._strategy, self._reference = task, strategy, reference
        self._components, self._tracks = components, run_tracks(task, strategy, reference)
        self._best = min(self._tracks, key=lambda track: track.value)
        self.criterion, self.strategy = task.criterion, None if task.edition is None else strategy
        self.structure = None if self._best.structure is None else self._best.structure._asdict()
        self.loadings = None if components is None else components.loadings
        self.selected: Any = self._per_track(lambda track: track.selected)
        self.formula: Any = self._per_track(
            lambda it: task.formula_with(
                it.selected, it.structure, pooled=self.strategy == "pooled"
            )
        )
        self.trials = pd.concat(
            [labelled(it.trials, it.labels) for it in self._tracks], ignore_index=True
        )
        if not self.criterion.startswith("waic"):
            self.trials = self.trials.drop(columns="se")
        accepted = self.trials[self.trials["selected"]]
        self.path = accepted.drop(columns=["selected", "note"]).reset_index(drop=True)
        skipped = self.trials.loc[self.trials["note"] != "", ["term", "note"]].drop_duplicates()
        self.notes = (
            *notes,
            *(f"{term!r} was skipped: {why}." for term, why in skipped.to_numpy()),
        )
        for note in self.notes:
            warn(note)

    def _per_track(self, describe: Any) -> Any:
        if self.strategy == "annual":
            return {track.labels["edition"]: describe(track) for track in self._tracks}
        return describe(self._best)

    def __repr__(self) -> str:
        return f"<selection by {self.criterion}: {self.formula}>"

    @cached_property
    def fits(self) -> dict[Any, Fit]:
        """The chosen model's fit for each edition. Under "pooled" all share one."""
        return fit_editions(self._task, self._strategy, self._tracks)

    @property
    def fit(self) -> Fit:
        """The chosen model's fit; with editions, that of the last."""
        return list(self.fits.values())[-1]

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The estimates of all editions, in the input's order."""
        return self._joined(self.fits)

    def _joined(self, fits: dict[Any, Fit]) -> pd.DataFrame:
        task, first = self._task, next(iter(fits.values()))
        if task.edition is None or len(first.estimates) == len(task.table):
            return first.estimates
        rows = np.concatenate([np.flatnonzero(it) for it in task.editions.values()])
        table = pd.concat([fit.estimates for fit in fits.values()]).iloc[np.argsort(rows), 1:]
        keys = task.table[[task.options["area"], task.edition]].reset_index(drop=True)
        return beside_keys(keys, {str(k): v.to_numpy() for k, v in table.items()}).set_axis(
            table.index
        )

    def summary(self) -> Summary:
        """The choice and its path, as text or, in a notebook, HTML."""
        formulas = self.formula if isinstance(self.formula, dict) else {"Formula": self.formula}
        facts = {"Criterion": self.criterion, "Method": self._task.method}
        facts |= {} if self.strategy is None else {"Strategy": self.strategy}
        facts |= {name.capitalize(): value for name, value in (self.structure or {}).items()}
        facts |= (
            {"Seed": str(self._task.seed)}
            if isinstance(self._best.search.scorer.procedure, ShortChain)
            else {}
        )
        facts |= {str(name): formula for name, formula in formulas.items()}
        return summarise("Step-forward selection", facts, {"Path": self.path}, self.notes)

    def apply(self, table: Any) -> Fit:
        """Fit the chosen terms to a new edition alone, so that no published figure is revised.

        Args:
            table: The new edition, with the columns of the first.

        Returns:
            The fit to it.
        """
        if self.strategy == "annual":
            raise InputError('The "annual" strategy chooses anew: call select on the new edition.')
        if self._components is not None:
            area = Columns(table).get(self._task.options["area"], "area=")
            table = self._components.added_to(table, area.to_frame())
        return self._task.fit(self._task.model(self._best.selected, table, self._best.structure))

    def _require_editions(self, what: str) -> None:
        if self.strategy is None:
            raise InputError(f"{what} needs a selection with edition=.")

    def compare(self, *, weights: Any = None) -> pd.DataFrame:
        """The four strategies by edition, after Buelens and van den Brakel (2014).

        The columns are `terms`, `sigma2_v`, `mean_se`, and in percent: `mrd`, the mean absolute
        relative difference from the annual strategy; `mrcv`, the mean reduction of the CV relative
        to the model's CV; and `national_bias`, of the weighted estimates against the direct ones.
        Related areas have no pooled strategy.

        Args:
            weights: The column of population sizes for the national figure; equal by default.
        """
        self._require_editions("Comparing strategies")
        task, found = self._task, {}
        trial, apart = self._tracks[0].datasets[0].trial, {*RELATING, *HEAVY_TAILED}
        apart |= (
            {"variances", "sample_size"} if task.options.get("variances") == "modelled" else set()
        )
        independent = {name: it for name, it in task.options.items() if name not in apart}
        can_pool = trial.related is None and trial.law is None
        for name in (it for it in STRATEGIES if can_pool or it != "pooled"):
            own = name == self.strategy
            tracks = self._tracks if own else run_tracks(task, name, self._reference)
            fits = self.fits if own else fit_editions(task, name, tracks)
            found[name] = tracks, fits, self._joined(fits)
        every = spec_of(
            Pooled(
                f"{parse_formula(task.formula).left.text} ~ 1",
                task.table,
                edition=str(task.edition),
                **independent,
            )
        ).table
        shares = every.rows(
            every.cell_values(1 if weights is None else weights, "weights=", least=0)
        )
        rows = [
            {
                "strategy": name,
                "edition": label,
                "terms": " + ".join(tracks[place % len(tracks)].selected),
            }
            | {"sigma2_v": fits[label].variance_parameters.loc["sigma2_v", "estimate"]}
            | _figures(estimates[own], found["annual"][2][own], shares[own])
            for name, (tracks, fits, estimates) in found.items()
            for place, (label, own) in enumerate(task.editions.items())
        ]
        return pd.DataFrame(rows)

    def settling(self) -> pd.DataFrame:
        """The averaged choice as editions are added: each candidate's step of entry, or 0."""
        self._require_editions("Settling")
        search, datasets = self._task.prepare(list(self._task.editions.values()))
        choices = [
            selected_terms(search.run(datasets[: count + 1])) for count in range(len(datasets))
        ]
        steps = [
            [it.index(name) + 1 if name in it else 0 for name in self._task.terms] for it in choices
        ]
        return pd.DataFrame(
            steps, pd.Index(self._task.editions, name="up_to"), list(self._task.terms)
        )

    @announced("Selecting in each resample")
    def frequencies(
        self, *, replicates: int = 200, seed: int = 0, progress: bool | None = None
    ) -> pd.DataFrame:
        """How often each candidate is chosen when areas are resampled with replacement.

        The table has `term`, `frequency`, its `mc_se`, and the number of `failures`: replicates
        whose starting formula could not be fitted, which are left out. A multivariate model keeps
        its chosen structure.

        Args:
            replicates: How many times the areas are resampled.
            seed: The seed of the random numbers.
            progress: As for `bootstrap`.

        Raises:
            InputError: If the areas are related.
        """
        replicates, seed = require_count("replicates", replicates, 1), require_seed(seed)
        tracks = self._tracks if self.strategy == "annual" else [self._best]
        if tracks[0].datasets[0].trial.related is not None:
            raise InputError(f"Resampling areas needs {Capability.INDEPENDENT_AREAS.value}.")
        block = len(self._task.editions) if self.strategy == "pooled" else 1
        with ProgressBar("Selections", replicates * len(tracks), progress) as bar:
            tables = [_frequencies(it, replicates, seed, block, bar) for it in tracks]
        return pd.concat(tables, ignore_index=True)


def _figures(estimates: pd.DataFrame, annual: pd.DataFrame, shares: np.ndarray) -> dict[str, float]:
    estimate, direct = estimates["estimate"].to_numpy(), estimates["direct"].to_numpy()
    both = ~np.isnan(estimate + direct)
    gains = estimates["direct_se"] / estimates["direct"].abs() / estimates["cv"] - 1
    gains = gains[np.isfinite(gains)]  # an estimate of zero, or an exact one, has no such gain
    return {
        "mean_se": estimates["se"].mean(),
        "mrd": 100 * float(np.nanmean(np.abs(estimate / annual["estimate"].to_numpy() - 1))),
        "mrcv": 100 * gains.mean(),
        "national_bias": 100 * (shares[both] @ estimate[both] / (shares[both] @ direct[both]) - 1),
    }


def _frequencies(
    track: Track, replicates: int, seed: int, block: int, bar: ProgressBar
) -> pd.DataFrame:
    """An area is drawn with all its editions, which when pooled are `block` adjacent rows."""
    first = track.datasets[0]
    names, areas = list(first.candidates), len(first.log_determinants) // block
    chosen, search = [], track.search.unchecked()
    if not effort_of(replicates, len(names) ** 2 * np.size(first.trial.data.direct)).is_shared:
        search = replace(search, scorer=replace(search.scorer, pads_areas=False))
    for index in range(replicates):
        drawn = np.random.default_rng([seed, index]).integers(areas, size=areas)
        rows = (block * drawn[:, None] + np.arange(block)).ravel()
        try:
            terms = selected_terms(search.run([it.resampled(rows) for it in track.datasets]))
            chosen.append([name in terms for name in names])
        except InputError:
            pass  # counted below
        bar.advance(1)
    if not chosen:
        raise InputError("The starting formula could not be fitted in any replicate.")
    if failures := replicates - len(chosen):
        warn(f"{failures} of {replicates} replicates could not be fitted and are left out.")
    share = np.mean(chosen, axis=0)
    columns = {
        "term": names,
        "frequency": share,
        "mc_se": np.sqrt(share * (1 - share) / len(chosen)),
    }
    return labelled(pd.DataFrame(columns | {"failures": failures}), track.labels)

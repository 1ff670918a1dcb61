"""Standard errors of a discontinuity from replicates of both surveys' direct estimates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsae._analyses.redesign.replicate_means import ReplicateMoments
from jaxsae._batch import Execution, Job, Replicate, Tally, retried, run
from jaxsae._errors import InputError
from jaxsae._inference.model_choice import conditional_aic
from jaxsae._inference.procedures import Procedure
from jaxsae._results.fitted import Fitted
from jaxsae._results.run_options import report_failures
from jaxsae._survey.direct import DirectEstimates, respondents_of
from jaxsae._survey.greg import Survey, draw_counts, estimate_domains
from jaxsae._tables import AreaTable, name_labels, name_rows
from jaxsae._tables.columns import Columns, read_numbers
from jaxsae._tables.exact import on_one_plane
from jaxsae._tables.layout import read_keys
from jaxsae.core import AreaData, fay_herriot
from jaxsae.core._engines.gaussian import prepare
from jaxsae.core._search.starts import Hint


class Replicates(NamedTuple):
    """(R, m) values by column name, and the response's sampling variances if they vary too."""

    columns: dict[str, np.ndarray]
    variances: np.ndarray | None

    def without_exact(self, response: str) -> "Replicates":
        """With the response missing wherever a replicate gives it no sampling error."""
        if self.variances is None:
            return self
        exact = _is_exact(self.variances)
        direct = np.where(exact, np.nan, self.columns[response])
        return self._replace(columns=self.columns | {response: direct})


@dataclass(frozen=True)
class _Resample:
    """Only the response's variances are needed; the compiler drops the rest."""

    pooled: tuple[bool, ...]
    response: tuple[int, int]

    def __call__(self, surveys: Sequence[Survey], index: Array, key: Array) -> Replicate:
        kept = {}
        for number, (survey, pooled) in enumerate(zip(surveys, self.pooled, strict=True)):
            counts = draw_counts(survey, jax.random.fold_in(key, number))
            found = estimate_domains(survey, counts, pooled=pooled)
            present = found.sample_sizes > 0
            kept[f"present{number}"] = present
            kept[f"means{number}"] = jnp.where(present[:, None], found.means, 0)
            if number == self.response[0]:
                alone = survey._replace(values=survey.values[self.response[1], None])
                variances = estimate_domains(alone, counts, pooled=pooled).covariances[:, 0, 0]
                kept["variances"] = jnp.where(present, variances, 0)
        return Replicate(jnp.array(True), {}, kept)


def resample(
    samples: Sequence[DirectEstimates],
    table: AreaTable,
    count: int,
    seed: int,
    execution: Execution,
) -> Replicates:
    """The stratified bootstrap of every sample, with GREG and the pooling redone each time."""
    places = {
        name: (i, j)
        for i, it in enumerate(samples)
        for j, name in enumerate(respondents_of(it).variables)
    }
    kernel = _Resample(tuple(respondents_of(it).pooled for it in samples), places[table.response])
    surveys = [respondents_of(it).survey for it in samples]
    footprint = sum(survey.values.size for survey in surveys) // 8
    kept = run(Job(kernel, surveys, footprint + 1, seed), count, "Resampling", execution).kept

    def by_area(number: int, values: np.ndarray) -> np.ndarray:
        # A replicate that failed, or that misses an area, has NaN there.
        found = np.where(kept[f"present{number}"] == 1, values, np.nan)
        return (
            pd.DataFrame(found, columns=samples[number].estimates[table.area])
            .reindex(columns=table.areas)
            .to_numpy()
        )

    columns = {name: by_area(i, kept[f"means{i}"][..., j]) for name, (i, j) in places.items()}
    return Replicates(columns, by_area(kernel.response[0], kept["variances"]))


def read_replicates(given: Any, table: AreaTable, needed: list[str]) -> Replicates:
    """From a long table, which may have the model's columns of sampling errors too."""
    columns = Columns(given)
    keys = read_keys(columns, table.area, "replicate", None)
    numbers, labels = pd.factorize(keys["replicate"], sort=True)
    areas = table.areas.get_indexer(pd.Index(keys[table.area]))
    if (areas < 0).any() or len(keys) != len(labels) * len(table.areas) or len(labels) < 2:
        raise InputError(
            "replicate_estimates= needs two or more replicates, each with one row for every area "
            "of the table and no other."
            + (f" See {name_rows(keys, areas < 0)}." if (areas < 0).any() else "")
        )

    def placed(by_row: np.ndarray) -> np.ndarray:
        values = np.empty((len(labels), len(table.areas)))
        values[numbers, areas] = by_row
        return values

    def read(name: str) -> np.ndarray:
        return placed(read_numbers(columns.get(name, "replicate_estimates="), keys))

    optional = [
        name for name in table.covariate_names if name in columns.names and name not in needed
    ]
    if optional:
        raise InputError(
            f"replicate_estimates= has {name_labels(optional)}. Name it in covariate_se= if it is "
            "a survey estimate, or else drop that column."
        )
    source, variances = table.error_source, None
    if source is not None and {*source.names} & {*columns.names}:
        variances = placed(source.read(columns, keys)[1])
    return Replicates({name: read(name) for name in needed}, variances)


class _Stack(NamedTuple):
    data: AreaData  # with a leading axis of replicates
    offset: Any
    regular: Any
    procedure: Procedure
    theta: Any
    centre: Any


@dataclass(frozen=True)
class _Reestimate:
    fallback: bool = False

    def __call__(self, stack: _Stack, index: Array, key: Array) -> Replicate:
        data, offset, regular = jax.tree.map(lambda array: array[index], stack[:3])
        engine = prepare(fay_herriot(), data, offset)
        fit = stack.procedure.refit(engine, Hint(stack.theta, None), key, fallback=self.fallback)
        alternative = (engine.baseline + fit.estimate)[:, 0]
        values = jnp.stack([regular, alternative, regular - alternative])
        parameters = jnp.stack([fit.theta[0], conditional_aic(engine, fit.theta)[0]])
        return Replicate(fit.ok, {"shift": values - stack.centre}, {"parameters": parameters})


def _is_exact(psi: np.ndarray) -> np.ndarray:
    return np.asarray(psi <= 1e-12 * np.nanmedian(psi))


def _unbounded(y: np.ndarray, X: np.ndarray, psi: np.ndarray) -> list[int]:
    """The replicates in which so many areas have no sampling error that the fit would collapse."""
    exact = _is_exact(psi) & np.isfinite(y + X.sum(-1))
    y, X, errors, exact = (it[:, :, None] for it in (y, X, np.sqrt(psi), exact))
    suspects = np.flatnonzero(exact.sum((1, 2)) > 1).tolist()
    return [i for i in suspects if on_one_plane(y[i], X[i], errors[i], exact[i], 1).any()]


def refit_replicates(
    fit: Fitted, regular: str, replicates: Replicates, scale: float | None, execution: Execution
) -> tuple[ReplicateMoments, Tally, tuple[str, ...]]:
    """The moments of both surveys' estimates and of their difference, and each fit's figures."""
    table = fit.table
    direct = replicates.columns[table.response]
    direct = np.where(np.isnan(table.direct[:, 0]), np.nan, direct)
    psi = np.broadcast_to(
        table.sampling[:, 0] if replicates.variances is None else replicates.variances, direct.shape
    )
    X, offset = np.split(table.design_with(replicates.columns), [-1], axis=-1)
    direct[_unbounded(direct - offset[..., 0], X, psi)] = np.nan  # so that they count as failed
    original = table.cell_values(regular, "regular=")[:, 0]
    centre = np.stack(
        [original, fit.state.cells["estimate"][:, 0], original - fit.state.cells["estimate"][:, 0]]
    )
    regulars = np.where(table.present[:, 0], replicates.columns[regular], 0)
    stack = _Stack(AreaData(direct, X, psi), offset, regulars, fit.procedure, fit.theta, centre)
    footprint = X[0].size * fit.procedure.cost
    tally = run(retried(_Reestimate(), stack, footprint), len(direct), "Refitting", execution)
    notes = report_failures(tally)
    spread = np.maximum(tally.mean_square("shift") - tally.mean("shift") ** 2, 0)
    parameters = tally.kept["parameters"]
    succeeded = ~np.isnan(parameters[:, 0])
    counted = ~np.isnan(direct) & ~_is_exact(psi)
    # The constant of cAIC moves with the replicate's sampling variances.
    parameters[:, 1] += np.log(np.where(counted, 2 * np.pi * psi, 1)).sum(1)
    directs = pd.DataFrame(direct[succeeded])  # its moments skip the replicates that miss an area
    moments = ReplicateMoments(
        np.vstack([centre, table.direct[:, 0]]),
        np.vstack([centre + tally.mean("shift"), directs.mean()]),
        np.vstack([spread, directs.var(ddof=0)]) * (1 if scale is None else scale * tally.count),
        parameters[succeeded],
    )
    return moments, tally, notes

"""The checks, descriptions and messages that every replicated analysis shares."""

import hashlib
import os
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsae._analyses.sample import Sample, World, world_of
from jaxsae._batch import Execution, Job, Tally
from jaxsae._errors import InputError, warn
from jaxsae._models.fit import Fit
from jaxsae._models.model import Model
from jaxsae._models.procedures import Procedure, Refit
from jaxsae._tables import Target, require_count, require_seed
from jaxsae.core import Interval
from jaxsae.core._compile import compiled
from jaxsae.core._problem import Problem
from jaxsae.core._search import hint_for

Folder = str | os.PathLike[str] | None

_MAX_REPLICATES = 2**32


def require_replicates(replicates: int) -> int:
    if require_count("replicates", replicates, 1) > _MAX_REPLICATES:
        raise InputError(f"replicates must be at most 2**32, not {replicates:,}.")
    return int(replicates)


def require_fit(fit: Any, function: str, *, engine: bool = True) -> None:
    """With `engine`, the function works on the model itself and not only on the fit's table."""
    if not isinstance(fit, Fit):
        raise InputError(f"{function} needs the result of model.fit(), not a {type(fit).__name__}.")
    if engine:
        fit.model._require_engine(function)


def execution_of(chunk_size: int | None, client: Any, progress: bool | None) -> Execution:
    size = None if chunk_size is None else require_count("chunk_size", chunk_size, 1)
    return Execution(size, client, progress)


def job_of(kernel: Any, shared: Any, footprint: int, seed: int) -> Job:
    """For a kernel with a `fallback` field, which a failed replicate is retried with."""
    return Job(kernel, shared, footprint, require_seed(seed), replace(kernel, fallback=True))


@compiled(static=0, once=True)
def _world(problem: Problem, procedure: Procedure, fit: Refit, weights: Array | None) -> World:
    return world_of(Sample(problem, procedure, hint_for(problem, fit.theta), weights, fit))


def world_of_fit(fit: Fit, target: Target) -> World:
    fit._require_plug_in("A bootstrap")
    return _world(
        fit.model._problem, fit._procedure, fit._as_refit, fit._scale.linearise(target.weights)
    )


def digest(values: Any) -> str:
    """A fingerprint of arrays that ignores their last bits, which may differ between machines."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(values):
        fractions, exponents = np.frexp(np.nan_to_num(np.asarray(leaf, float), nan=np.pi))
        hashed.update(np.ldexp(fractions.round(11) + 0.0, exponents).astype("<f8").tobytes())
    return hashed.hexdigest()[:32]


def describe_model(model: Model) -> dict[str, Any]:
    """What a checkpoint records of a model."""
    table, kinds = model._table, model._effects.parameters.items()
    return {
        "class": type(model).__name__,
        "formula": model.formula,
        "parameters": list(model._parameter_labels),
        "bounds": {
            name: [kind.lower, kind.upper] for name, kind in kinds if isinstance(kind, Interval)
        },
        "data": digest(
            [table.direct, table.covariates, table.sampling, table.time_values, table.offset]
        ),
    }


def report_failures(tally: Tally, what: str = "replicates") -> tuple[str, ...]:
    """Warn of failed replicates, and return the warnings as notes."""
    if not tally.successes:
        raise InputError(
            f"All {tally.count:,} {what} failed: no refit converged, or every result held a value "
            "that is not finite."
        )
    notes = []
    if tally.failures:
        notes.append(
            f"{tally.failures:,} of {tally.count:,} {what} failed to converge or gave a value that "
            "is not finite. They are left out of every average, which may bias it."
        )
    if nested := int(tally.events.get("inner_failures", 0)):
        notes.append(f"{nested:,} refits nested within the {what} failed and are in no average.")
    for note in notes:
        warn(note)
    return tuple(notes)

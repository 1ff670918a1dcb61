"""The checks, descriptions and messages that every replicated analysis shares."""

import hashlib
import os
from typing import Any

import jax
import numpy as np

from jaxsae._batch import Execution, Tally
from jaxsae._errors import InputError, warn
from jaxsae._results.specification import Specification
from jaxsae._tables import require_count
from jaxsae.core._effects.effects import kinds_of
from jaxsae.core._effects.kinds import Bounded

Folder = str | os.PathLike[str] | None

_MAX_REPLICATES = 2**32


def require_replicates(replicates: int) -> int:
    if require_count("replicates", replicates, 1) > _MAX_REPLICATES:
        raise InputError(f"replicates must be at most 2**32, not {replicates:,}.")
    return int(replicates)


def execution_of(chunk_size: int | None, client: Any, progress: bool | None) -> Execution:
    size = None if chunk_size is None else require_count("chunk_size", chunk_size, 1)
    return Execution(size, client, progress)


def digest(values: Any) -> str:
    """A fingerprint of arrays that ignores their last bits, which may differ between machines."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(values):
        fractions, exponents = np.frexp(np.nan_to_num(np.asarray(leaf, float), nan=np.pi))
        hashed.update(np.ldexp(fractions.round(11) + 0.0, exponents).astype("<f8").tobytes())
    return hashed.hexdigest()[:32]


def describe_model(spec: Specification) -> dict[str, Any]:
    """What a checkpoint records of a model."""
    table, kinds = spec.table, kinds_of(spec.effects).items()
    related = spec.related and {
        "related": [spec.related.title, digest([spec.related.edges, spec.related.region_of_area])]
    }
    law = spec.law and {"law": [spec.title, digest(jax.tree.leaves(spec.law))]}
    return (
        (related or {})
        | (law or {})
        | ({} if spec.fingerprint is None else {"units": digest(spec.fingerprint)})
        | {
            "class": spec.name,
            "formula": table.formula,
            "parameters": list(spec.parameter_labels),
            "bounds": {
                name: [kind.lower, kind.upper] for name, kind in kinds if isinstance(kind, Bounded)
            },
            "data": digest(
                [table.direct, table.covariates, table.sampling, table.time_values, table.offset]
            ),
        }
    )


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

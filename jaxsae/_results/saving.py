"""A fit as a record. docs/saving.md describes the format, which every later release must read."""

import os
from typing import Any

import jax
import numpy as np

from jaxsae._archive import write_record
from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._results.fitted import Fitted
from jaxsae._tables.messages import as_list
from jaxsae._tables.storage import table_to_record

FORMAT_VERSION = 1


def save(fitted: Fitted, path: str | os.PathLike[str], columns: Any, *, microdata: bool) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name the file to write, not be a {type(path).__name__}.")
    spec, options = fitted.spec, fitted.options
    if microdata:
        spec.require(Capability.UNITS, "microdata=")
    names = list(dict.fromkeys([*spec.used_columns, *as_list(columns)]))
    priors = {name: _described(it) for name, it in (options.priors or {}).items()}
    arguments = {name: it for name, it in options._asdict().items() if name != "own"}
    record = {
        "format": FORMAT_VERSION,
        "model": spec.kind,
        "name": spec.name,
        "structure": spec.saved_structure(fitted.state.theta, microdata=microdata),
        "related": spec.related and spec.related.to_record(),
        "options": arguments | {"priors": priors} | ({"own": True} if options.own else {}),
        "state": fitted.state._asdict(),
        "table": table_to_record(spec.table, names),
    }
    write_record(record, path)


def _described(distribution: Any) -> dict[str, Any] | None:
    """One of NumPyro's own distributions by its name and arguments; None for any other."""
    try:
        names = type(distribution).arg_constraints
        arguments = {name: getattr(distribution, name) for name in names}
        attempts = [
            arguments,
            *({it: arguments[it] for it in names if it == one or "conc" in it} for one in names),
        ]
        for attempt in attempts:
            described = {
                "name": type(distribution).__name__,
                "arguments": jax.tree.map(np.asarray, attempt),
            }
            if _is_rebuilt_by(distribution, described):
                return described
    except (AttributeError, TypeError, ValueError):
        pass
    return None


def _is_rebuilt_by(distribution: Any, described: dict[str, Any]) -> bool:
    try:
        pair: list[Any] = [
            jax.tree.flatten(it) for it in (distribution, distribution_from(described))
        ]
    except (AssertionError, AttributeError, TypeError, ValueError):
        return False
    return pair[0][1] == pair[1][1] and all(map(np.array_equal, pair[0][0], pair[1][0]))


def distribution_from(described: dict[str, Any]) -> Any:
    from numpyro import distributions

    kind = getattr(distributions, described["name"])
    if not (isinstance(kind, type) and issubclass(kind, distributions.Distribution)):
        raise TypeError(f"{described['name']} is no distribution")
    return kind(**described["arguments"])

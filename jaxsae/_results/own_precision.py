"""Checking a researcher's precision function, and recognising it when a fit is loaded."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._errors import InputError
from jaxsae.core._compile import compiled
from jaxsae.core._effects.related_effects import Spatial
from jaxsae.core._relations import Network
from jaxsae.core._solvers.banded import eliminate
from jaxsae.core._solvers.shared import precision_of


@compiled(static=1, once=True)
def _evaluate(spatial: Spatial, values: dict[str, Array], network: Network) -> tuple[Array, Array]:
    entries = jnp.asarray(spatial.precision(values, network.graph), float)
    if entries.shape != network.graph.identity.shape:
        raise InputError(
            "The precision function must combine the graph's matrices entry by entry, and return "
            f"one like them; it returned shape {entries.shape}."
        )
    # Rounding can leave a singular matrix a last pivot above zero, so ask for a little more.
    lowered = entries * (1 - 1e-10 * network.graph.identity)
    return entries, eliminate(precision_of(network, lowered)).logdet


def within_ranges(spatial: Spatial, share: float) -> dict[str, float]:
    intervals: Any = spatial.parameters.items()
    return {name: it.lower + share * (it.upper - it.lower) for name, it in intervals}


def checked_entries(spatial: Spatial, network: Any, values: Mapping[str, Any]) -> np.ndarray:
    values = {name: float(values[name]) for name in spatial.parameters}
    try:
        entries, logdet = _evaluate(spatial, values, network)
    except InputError:
        raise
    except Exception as error:  # the function is the user's code, so it can raise anything
        raise InputError(
            f"The precision function failed with {type(error).__name__}: "
            f"{str(error).partition(chr(10))[0]} It gets (parameters, graph), with parameters "
            f"{list(values)}, and must use jax.numpy and no `if` on them."
        ) from error
    if not np.isfinite(logdet):
        raise InputError(
            f"The precision function is not positive definite at {values}. Correct it, or "
            "narrow the intervals of its parameters."
        )
    return np.asarray(entries)


def signature(spatial: Spatial, network: Any) -> dict[str, Any]:
    """A function cannot be stored, so its values stand in, to know it by."""
    entries = checked_entries(spatial, network, within_ranges(spatial, 0.3))
    return {"parameters": str(spatial.parameters), "entries": np.sort(entries[entries != 0])}


def require_given(spatial: Any, saved: dict[str, Any]) -> None:
    if not isinstance(spatial, Spatial):
        raise InputError(
            "This fit has a precision function of your own, which no file holds. Pass its "
            f"jaxsae.Spatial again as effects=, with the parameters {saved['parameters']}."
        )


def require_recognised(spatial: Spatial, network: Any, saved: dict[str, Any]) -> None:
    parameters, entries = signature(spatial, network).values()
    alike = parameters == saved["parameters"] and entries.shape == saved["entries"].shape
    if not (alike and np.allclose(entries, saved["entries"], rtol=1e-7, atol=0)):
        raise InputError(
            "effects= is not the precision that this fit was saved with: its parameters, "
            f"{saved['parameters']}, or its values differ."
        )

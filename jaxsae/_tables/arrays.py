"""For arithmetic that a table does once in NumPy, and a study does for each sample in JAX."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

S = TypeVar("S")


def namespace_of(*arrays: Any) -> Any:
    """jax.numpy if any of these is JAX's, and else NumPy."""
    found = (it.__array_namespace__() for it in arrays if hasattr(it, "__array_namespace__"))
    return next((it for it in found if it is not np), np)


def least_squares(X: Any, y: Any) -> Any:
    if namespace_of(X, y) is np:
        return np.linalg.lstsq(X, y, rcond=None)[0]
    from jaxsae.core._linalg import pseudo_inverse

    return pseudo_inverse(X.T @ X) @ (X.T @ y)


def repeated(times: int, step: Callable[[S], S], state: S, xp: Any) -> S:
    if xp is np:
        for _ in range(times):
            state = step(state)
        return state
    from jax import lax

    return lax.fori_loop(0, times, lambda _, it: step(it), state)


def quantile_of(values: Any, chosen: Any, share: float) -> Any:
    """Of the chosen values; 0 if there are none."""
    xp = namespace_of(values, chosen)
    return xp.nanquantile(xp.where(chosen, values, xp.where(chosen.any(), xp.nan, 0)), share)

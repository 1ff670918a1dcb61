"""The boundary between NumPy callers and compiled float64 programs."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

R = TypeVar("R")

# Below this many input numbers, a program that runs once is slower to optimise than to run.
_SMALL_INPUT = 8000


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _options(*, optimise: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {} if optimise else {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        # The older emitters compile in half the time and run as fast. Later versions lack them.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def compiled(*, static: int, once: bool = False) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Like `jax.jit`, but in float64 whatever the caller's setting, and returning NumPy arrays.

    The first `static` arguments are compile-time constants. `once` marks a program that is run a
    single time for a data set.
    """

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        @functools.cache
        def program(optimise: bool) -> Callable[..., R]:
            options = _options(optimise=optimise)
            return jax.jit(function, static_argnums=range(static), compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any) -> R:
            small = once and sum(map(np.size, jax.tree.leaves(args[static:]))) < _SMALL_INPUT
            with jax.enable_x64(True):
                return jax.tree.map(np.asarray, program(not small)(*args))

        return call

    return decorate


def stored(values: Array) -> Array:
    """The same values, computed once, where XLA would compute them again for each of their uses."""
    if jax.__version_info__ >= (0, 11):
        return lax.optimization_barrier(values)
    # Older versions fuse through a barrier, but not through a branch that the barrier hides.
    return lax.cond(lax.optimization_barrier(True), lambda: values, lambda: 0 * values)

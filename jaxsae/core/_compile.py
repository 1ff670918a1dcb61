"""The boundary between NumPy callers and compiled float64 programs."""

import functools
import os
import threading
from collections.abc import Callable
from enum import IntEnum
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax

from jaxsae._waiting import waiting
from jaxsae.core._programs import loaded
from jaxsae.core._programs.building import Blueprint, Built, build
from jaxsae.core._programs.identity import described, state_of

R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

# Below so many input numbers, a program that runs once gains less from optimising than that takes.
_SMALL_LOOP, _SMALL_INPUT = 8000, 200_000
_LARGE_INPUT = 1_000_000  # from here, halving its memory is worth more than running parts at once
# The settings of JAX that change what is traced.
_SETTINGS = (
    "jax_threefry_partitionable",
    "jax_default_prng_impl",
    "jax_random_seed_offset",
    "jax_default_matmul_precision",
    "jax_numpy_rank_promotion",
)
_COMPILING = "Compiling, once for this kind and size of model"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Polish(IntEnum):
    """LLVM's levels. Each about doubles the time to compile, and the second gives most speed."""

    NONE = 0
    LIGHT = 1
    FULL = 2


def _options(device: Any, polish: Polish, *, thrifty: bool) -> dict[str, Any]:
    if device.platform != "cpu":
        return {}
    options: dict[str, Any] = {}
    if polish < Polish.FULL and "xla_backend_optimization_level" not in os.getenv("XLA_FLAGS", ""):
        options["xla_backend_optimization_level"] = int(polish)
    if thrifty and jax.__version_info__ >= (0, 10, 2):
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    if jax.__version_info__ < (0, 11):
        # The older emitters compile in half the time and run as fast. Later versions lack them.
        options["xla_cpu_use_fusion_emitters"] = False
    if jax.__version_info__[:2] == (0, 12):
        # Its library is far slower than XLA's loops at the small operations around a product.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return options


def usable_devices() -> list[Any]:
    """All local ones, unless `jax.default_device` names a device or a platform."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def _device_of(leaves: list[Any]) -> Any:
    for leaf in leaves:
        if isinstance(leaf, Array) and leaf.committed:
            return next(iter(leaf.devices()))
    return usable_devices()[0]


class _Variant(NamedTuple):
    built: Built
    foreign: list[Any]  # the user's functions in it
    state: list[Any]  # of those, when they were traced


class Program(Generic[R]):
    """See `compiled`."""

    def __init__(
        self, function: Callable[..., R], static: int, *, small: int, polish: Polish
    ) -> None:
        self._function, self._static, self._small = function, static, small
        self._polish = polish
        self._lock = threading.RLock()

    def __call__(self, *args: Any) -> R:
        with jax.enable_x64(True), waiting(""):
            built, leaves = self._built(args, in_background=False)
            if not built.executable.done():
                with waiting(_COMPILING):
                    built.executable.result()
            results = built.executable.result()(*leaves)
            return jax.tree.unflatten(built.results, map(np.asarray, results))

    def ahead(self, *args: Any) -> R:
        """Start compiling on another core, for a call that will follow with arrays like these.

        Returns zeros in the form of its result, with which later programs can be started too.
        """
        with jax.enable_x64(True):
            built, _ = self._built(args, in_background=True)
        zeros = (np.zeros(shape, kind) for shape, kind in built.shapes)
        return jax.tree.unflatten(built.results, zeros)

    def _built(self, args: tuple[Any, ...], *, in_background: bool) -> tuple[Built, list[Any]]:
        constants, (leaves, tree) = args[: self._static], jax.tree.flatten(args[self._static :])
        leaves = [it if isinstance(it, Array) else np.asarray(it) for it in leaves]
        shapes, device = tuple((it.shape, it.dtype) for it in leaves), _device_of(leaves)
        settings = tuple(getattr(jax.config, it, None) for it in _SETTINGS)
        key = constants, tree, shapes, device, settings
        with self._lock:
            variant = loaded.find((self, key))
            if variant is None or (variant.foreign and variant.state != state_of(variant.foreign)):
                with waiting(_COMPILING):
                    loaded.make_room()
                    variant = self._variant(*key, in_background=in_background)
                loaded.keep((self, key), variant)
        return variant.built, leaves

    def _variant(
        self, constants: Any, tree: Any, shapes: Any, device: Any, settings: Any, **how: bool
    ) -> _Variant:
        @functools.wraps(self._function)
        def function(*leaves: Any) -> R:
            return self._function(*constants, *jax.tree.unflatten(tree, leaves))

        size, foreign = sum(np.prod(shape) for shape, _ in shapes), list[Any]()
        polish = Polish.NONE if size < self._small else self._polish
        options = _options(
            device, polish, thrifty=size > _LARGE_INPUT and self._polish < Polish.FULL
        )
        name = f"{self._function.__module__}.{self._function.__qualname__}"
        text = described([name, constants, tree, str((shapes, settings, options))], foreign)
        built = build(
            Blueprint(function, shapes, device, options, None if foreign else text), **how
        )
        return _Variant(built, foreign, state_of(foreign))


def compiled(
    *, static: int, once: bool = False, loops: bool = False, polish: Polish = Polish.LIGHT
) -> Callable[[Callable[..., R]], Program[R]]:
    """Like `jax.jit`, but in float64 whatever the caller's setting, returning NumPy arrays, and
    kept in the cache.

    The first `static` arguments are compile-time constants. `once` marks a program that is run a
    single time for a data set, and `loops` one of those that goes over the data many times.
    """
    small = once * (_SMALL_LOOP if loops else _SMALL_INPUT)
    return lambda function: Program(function, static, small=small, polish=polish)


def traced_once(function: F) -> F:
    """For a part that programs use many times, or share. All its arguments must be pytrees.

    A user's function may have changed since it was last traced, so with one this does nothing.
    """
    remembered = jax.jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        described(jax.tree.structure(args), foreign := list[Any]())
        return (function if foreign else remembered)(*args)

    return cast("F", call)


def stored(values: Array) -> Array:
    """The same values, computed once, where XLA would compute them again for each of their uses."""
    if jax.__version_info__ >= (0, 11):
        return lax.optimization_barrier(values)
    # Older versions fuse through a barrier, but not through a branch that the barrier hides.
    return lax.cond(lax.optimization_barrier(True), lambda: values, lambda: 0 * values)

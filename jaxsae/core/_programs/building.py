"""Finding a program in the cache, or else tracing and compiling it."""

import gc
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxsae._cache.folder import usable_folder
from jaxsae.core._programs import store

Shapes = tuple[tuple[tuple[int, ...], Any], ...]


class Blueprint(NamedTuple):
    """`function` takes the leaves of the arguments. Without a `description`, it must be traced."""

    function: Callable[..., Any]
    shapes: Shapes
    device: Any
    options: dict[str, Any]
    description: str | None


class Built(NamedTuple):
    executable: Future[Any]  # from leaves to leaves
    results: Any  # their tree
    shapes: Shapes


def _done(value: Any) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(value)
    return future


def _past_jax_cache() -> AbstractContextManager[Any]:
    """Where that is on, it would keep a second copy, and it does not heal."""
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs

        return persistent_cache_min_compile_time_secs(math.inf)
    except (ImportError, TypeError):
        return nullcontext()


def _compile(blueprint: Blueprint, lowered: Any, folder: Path | None, name: str) -> Any:
    with jax.enable_x64(True), nullcontext() if folder is None else _past_jax_cache():
        executable = lowered.compile(blueprint.options)
    if folder is not None:
        store.write_program(folder, name, executable)
    return executable


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many objects and little garbage. Looking for it would take a fifth longer."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _lower(blueprint: Blueprint) -> tuple[Any, Any]:
    trees = []

    def flat(*leaves: Any) -> list[Any]:
        results, tree = jax.tree.flatten(blueprint.function(*leaves))
        trees.append(tree)
        return results

    flat.__name__ = blueprint.function.__name__
    sharding = jax.sharding.make_single_device_sharding(blueprint.device)
    specimens = [jax.ShapeDtypeStruct(*it, sharding=sharding) for it in blueprint.shapes]
    with _without_collecting():
        # Without its unused arguments, a program's text would not say which ones it reads.
        traced = jax.jit(flat, out_shardings=sharding, keep_unused=True)
        return traced.lower(*specimens), trees[0]


def build(blueprint: Blueprint, *, in_background: bool) -> Built:
    """Tracing holds the interpreter's lock, so only compiling can go on in the background."""
    folder, device = usable_folder(), blueprint.device
    call_name = folder and blueprint.description and store.call_name(blueprint.description, device)
    call = folder and call_name and store.read_call(folder, call_name)
    if folder and call and (executable := store.read_program(folder, call.program, device)):
        return Built(_done(executable), call.results, call.shapes)

    lowered, results = _lower(blueprint)
    shapes = tuple((it.shape, it.dtype) for it in lowered.out_info)
    text = lowered.as_text() if folder else ""
    if "_callback" in text:  # it holds an address in this process
        folder = None
    name = store.program_name(text, blueprint.options, device)
    if folder and call_name:
        store.write_call(folder, call_name, store.Call(name, results, shapes, "@lapack_" in text))
    if folder and (executable := store.read_program(folder, name, device)):
        return Built(_done(executable), results, shapes)
    if not in_background:
        return Built(_done(_compile(blueprint, lowered, folder, name)), results, shapes)
    thread = ThreadPoolExecutor(1)
    future = thread.submit(_compile, blueprint, lowered, folder, name)
    thread.shutdown(wait=False)
    return Built(future, results, shapes)

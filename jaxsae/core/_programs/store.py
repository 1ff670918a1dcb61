"""Executables in the cache.

A `.program` entry is machine code, named after the traced computation, so it cannot be stale. A
`.call` entry leads to one from a function and its argument types, so that nothing is traced. A call
that involves a user's function has none.
"""

import hashlib
import os
import pickle
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib.version
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

import jaxsae
from jaxsae._cache import entries, origin


class Call(NamedTuple):
    program: str
    results: Any  # their tree
    shapes: Any  # and its leaves
    uses_lapack: bool


def _name(kind: str, device: Any, *facts: Any) -> str:
    platform = device.platform, device.device_kind, device.id, device.client.platform_version
    compiler = (
        jax.__version__,
        jaxlib.version.__version__,
        os.environ.get("XLA_FLAGS"),
        origin.machine(),
    )
    return f"{hashlib.sha256(repr((platform, compiler, facts)).encode()).hexdigest()}.{kind}"


def program_name(computation: str, options: dict[str, Any], device: Any) -> str:
    return _name("program", device, computation, options)


def call_name(description: str, device: Any) -> str | None:
    if (source := origin.source()) is None:
        return None
    traced = np.__version__, origin.installed("numpyro"), origin.installed("optax")
    return _name("call", device, jaxsae.__version__, source, traced, description)


def read_call(folder: Path, name: str) -> Call | None:
    content = entries.read(folder, name)
    try:
        call = None if content is None else Call(*pickle.loads(content))
    except Exception:  # any entry that does not load is made again
        return None
    if call and call.uses_lapack:
        # JAX links LAPACK when it lowers a call of it. Without that, the program would crash.
        jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
    return call


def write_call(folder: Path, name: str, call: Call) -> None:
    entries.write(folder, name, pickle.dumps(tuple(call)))


def read_program(folder: Path, name: str, device: Any) -> Any:
    if (content := entries.read(folder, name)) is None:
        return None
    try:
        code, arguments, results = pickle.loads(content)
        return deserialize_and_load(code, arguments, results, device.client, [device])
    except Exception:  # XLA raises many kinds, and compiling again mends them all
        return None


def write_program(folder: Path, name: str, executable: Any) -> None:
    try:
        content = pickle.dumps(serialize(executable))
    except Exception:  # not every backend can, nor can a program that calls back into Python
        return
    entries.write(folder, name, content)
    entries.shrink(folder)

"""What a program's constants are, in terms that hold from one process, or call, to the next."""

import dataclasses
import functools
import hashlib
import inspect
import pickle
import sys
import sysconfig
from collections import deque
from contextlib import suppress
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

_PLAIN = type(None), bool, int, float, complex, str, bytes, np.generic
_INSTALLED = tuple({sysconfig.get_path(it) for it in ("stdlib", "purelib", "platlib")})
# Their objects keep caches and counters, which say nothing about a result.
_UNCHANGING = "jax", "jaxlib", "logging", "distributed", "threading"
_MAX_DEPTH = 24
_MANY_ITEMS = 100


def _is_fixed(value: Any) -> bool:
    """A class or a module's function whose meaning the versions and our source determine."""
    module, name = str(getattr(value, "__module__", "")), getattr(value, "__qualname__", "")
    known = module.partition(".")[0] in ("jaxsae", "jax", "builtins") and isinstance(name, str)
    return known and (value is type(None) or getattr(sys.modules.get(module), name, None) is value)


def described(value: Any, foreign: list[Any]) -> str:
    """As text. What no text can stand for, such as a user's function, is added to `foreign`."""

    def each(values: Any) -> list[str]:
        return [described(it, foreign) for it in values]

    if isinstance(value, _PLAIN):
        return repr(value)
    if _is_fixed(value):
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, jax.tree_util.PyTreeDef):
        parts = each([value.node_data(), *value.children()])
    elif isinstance(value, tuple | list):
        parts = each([type(value), *value])
    elif isinstance(value, frozenset):
        parts = sorted(each(value))
    elif dataclasses.is_dataclass(value) and _is_fixed(type(value)):
        parts = each([type(value), *(getattr(value, it.name) for it in dataclasses.fields(value))])
    else:
        foreign.append(value)
        return "?"
    return f"({','.join(parts)})"


def state_of(values: list[Any]) -> list[Any]:
    """All that a user's functions can read: their code, closures, defaults, globals and fields.

    A notebook changes these between calls of one function, and JAX's own caches do not notice.
    """
    state: list[Any] = []
    seen: dict[int, Any] = {}

    def visit(value: Any, names: tuple[str, ...], depth: int) -> None:
        if isinstance(value, _PLAIN):
            state.append(repr(value))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            state.append((value.shape, value.dtype, hashlib.sha256(value.tobytes()).digest()))
        elif isinstance(value, jax.Array | CodeType) or depth > _MAX_DEPTH:
            state.append(_Same(value))
        elif isinstance(value, ModuleType) or id(value) not in seen:
            seen[id(value)] = value
            state.append(type(value))
            names = _names(value.__code__) if isinstance(value, FunctionType) else names
            parts = _parts(value, names)
            if parts is None:
                state.append(_Same(value))
            # A library's objects can lead anywhere, so they are followed less far.
            plain = type(value).__module__ == "builtins" and not isinstance(value, ModuleType)
            step = 1 if plain or not _is_library(type(value)) else 4
            for part in _condensed(parts or []):
                visit(part, names, depth + step)

    visit(values, (), 0)
    return state


def _condensed(parts: list[Any]) -> list[Any]:
    """Many numbers or strings are quicker to compare as one digest."""
    if len(parts) > _MANY_ITEMS and all(issubclass(it, _PLAIN) for it in set(map(type, parts))):
        return [hashlib.sha256(pickle.dumps(parts)).digest()]
    return parts


class _Same:
    """Compares by identity, and keeps its object alive so that no other can take its address."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    __hash__ = None  # type: ignore[assignment]


@functools.lru_cache(maxsize=256)
def _names(code: CodeType) -> tuple[str, ...]:
    inner = [it for it in code.co_consts if isinstance(it, CodeType)]
    return code.co_names + tuple(name for it in inner for name in _names(it))


def _is_library(value: Any) -> bool:
    module = value if isinstance(value, ModuleType) else inspect.getmodule(value)
    if getattr(module, "__name__", "__main__") == "__main__":
        return False
    return str(getattr(module, "__file__", None) or _INSTALLED[0]).startswith(_INSTALLED)


def _parts(value: Any, names: tuple[str, ...]) -> list[Any] | None:
    """What a value leads to; None for one that is taken not to change."""
    if isinstance(value, FunctionType):
        return _function_parts(value, names)
    if isinstance(value, functools.partial):
        return [value.func, *value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property | staticmethod | classmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    if isinstance(value, np.ndarray):
        return [value.shape, value.ravel().tolist()]
    if hasattr(type(value), "to_numpy"):  # a table or a column, with its labels
        labels = [getattr(value, it, None) for it in ("index", "columns")]
        return [np.asarray(it) for it in (value, *labels) if hasattr(it, "__len__")]
    items = None
    if isinstance(value, dict | MappingProxyType):
        items = [*value, *value.values()]
    elif isinstance(value, tuple | list | set | frozenset | deque | bytearray):
        items = list(value)
    if items is not None and type(value).__module__ == "builtins":
        return items
    fields = _fields(value, names)
    return fields if items is None else [items, fields]


def _function_parts(function: FunctionType, names: tuple[str, ...]) -> list[Any]:
    cells = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a cell can be empty
            cells.append(cell.cell_contents)
    scope = {} if _is_library(function) else function.__globals__
    used = [scope[it] for it in names if it in scope]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, *defaults, vars(function), *cells, *used]


def _fields(value: Any, names: tuple[str, ...]) -> list[Any] | None:
    if isinstance(value, ModuleType | type) and _is_library(value):
        return None
    if isinstance(value, ModuleType):
        return [vars(value)[it] for it in names if it in vars(value)]
    if isinstance(value, type):
        return [*vars(value).values(), *value.__bases__]
    if type(value).__module__.partition(".")[0] in _UNCHANGING:
        return [value.__wrapped__] if hasattr(value, "__wrapped__") else None
    slots = [getattr(value, it, None) for it in getattr(type(value), "__slots__", ())]
    fields = [*slots, *getattr(value, "__dict__", {}).values()]
    return [type(value), *fields] if fields or not _is_library(type(value)) else None

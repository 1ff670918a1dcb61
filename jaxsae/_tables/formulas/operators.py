"""Operators on columns, with R's meaning: logicals count as 0 and 1, and undefined stays so."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError

_MAX_RANGE = 1_000_000
_EXACT_INTEGERS = 2**53

# By the names of Python's syntax nodes.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "MatMult": operator.matmul,
    "USub": operator.neg,
    "UAdd": operator.pos,
}
_ORDER = {"Lt": operator.lt, "LtE": operator.le, "Gt": operator.gt, "GtE": operator.ge}
_EQUALITY = {"Eq": operator.eq, "NotEq": operator.ne}
_IDENTITY = {"Is": operator.is_, "IsNot": operator.is_not}


def kind_of(value: Any) -> str:
    """NumPy's letter for the type of a column or a single value; 'O' for anything else."""
    if hasattr(dtype := getattr(value, "dtype", None), "kind"):
        return str(dtype.kind)  # type: ignore[union-attr]
    return {bool: "b", int: "i", float: "f", str: "U"}.get(type(value), "O")


def is_factor(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def is_text(value: Any) -> bool:
    if kind_of(value) == "O" and hasattr(value, "dtype"):
        return pd.api.types.infer_dtype(labels(value)) == "string"
    return kind_of(value) == "U"


def labels(value: Any) -> Any:
    """A factor's labels as a plain column; anything else as it is."""
    return (
        pd.Series(np.asarray(value), getattr(value, "index", None)) if is_factor(value) else value
    )


def counted(value: Any) -> Any:
    """Logicals as 0 and 1; anything else as it is."""
    if kind_of(value) != "b":
        return value
    if isinstance(value, bool):
        return int(value)
    return value.astype(float if isinstance(value.dtype, pd.BooleanDtype) else np.int64)


def as_text(value: Any) -> Any:
    """As R writes values when it matches them with text: 2.0 is '2' and True is 'TRUE'."""

    def text(item: Any) -> Any:
        if pd.isna(item):
            return None
        if isinstance(item, bool | np.bool_):
            return str(item).upper()
        return f"{item:.15g}" if isinstance(item, float) else str(item)

    return pd.Series(value).astype(object).map(text) if np.ndim(value) else text(value)


def logical(value: Any) -> Any:
    """Numbers are true unless 0."""
    if kind_of(value) not in "fiub":
        raise InputError("a condition must be logical or a number. Compare labels, as in g == 'a'.")
    return value if kind_of(value) == "b" else compare("NotEq", value, 0)


def operate(name: str, *operands: Any) -> Any:
    if name in _ARITHMETIC:
        return _arithmetic(_ARITHMETIC[name], *map(counted, operands))
    if name == "LShift":
        return _range(*operands)
    if name == "Invert":
        return compare("Eq", counted(logical(operands[0])), 0)
    combine = operator.and_ if name == "BitAnd" else operator.or_
    return combine(*map(logical, operands))


def _arithmetic(function: Callable[..., Any], *operands: Any) -> Any:
    if not all(kind_of(it) in "fiu" for it in operands):
        try:
            return function(*operands)  # such as text + text, or a difference of dates
        except TypeError:
            raise InputError(
                "arithmetic needs numbers. Compare labels, as in g == 'a', or convert them with "
                "as.numeric()."
            ) from None
    result = function(*(it.astype(float) if np.ndim(it) else np.float64(it) for it in operands))
    # Whole numbers stay whole, to name levels and count degrees, unless they would overflow.
    if function is operator.truediv or any(kind_of(it) == "f" for it in operands):
        return result
    if np.all((result == np.trunc(result)) & (abs(result) < _EXACT_INTEGERS)):
        return result.astype(np.int64) if np.ndim(result) else int(result)
    try:
        exact = function(*operands) if function is not operator.pow else result
    except ArithmeticError:
        return result
    return exact if np.ndim(exact) and np.allclose(exact, result, rtol=1e-9) else result


def _range(first: Any, last: Any) -> Any:
    if np.ndim(first) or np.ndim(last) or not abs(last - first) < _MAX_RANGE:
        raise InputError(
            "inside a call or before '~', a:b is a short range of numbers such as 1:3. For a "
            "product, write a * b."
        )
    return first + np.arange(int(abs(last - first)) + 1) * (1 if last >= first else -1)


def chain(names: tuple[str, ...], *operands: Any) -> Any:
    """A comparison, or several in a row as in 1 < x < 2."""
    return functools.reduce(operator.and_, map(compare, names, operands, operands[1:]))


def compare(name: str, left: Any, right: Any) -> Any:
    if name in ("In", "NotIn"):
        return _is_in(left, right) == (name == "In")
    if name in _IDENTITY:
        return _IDENTITY[name](left, right)
    if name in _EQUALITY:
        result = _EQUALITY[name](*matchable(left, right))
    else:
        try:
            result = _ORDER[name](left, right)
        except TypeError:
            raise InputError(
                "< and > compare numbers with numbers, text with text, or an ordered factor with "
                "one of its levels."
            ) from None
    if np.ndim(result) == 1 and np.any(undefined := pd.isna(left) | pd.isna(right)):
        return pd.Series(result, dtype="boolean").mask(np.broadcast_to(undefined, len(result)))
    return result


def matchable(left: Any, right: Any) -> tuple[Any, Any]:
    """Two sets of values in one type, since a number never equals text."""
    left, right = labels(left), labels(right)
    if is_text(left) and kind_of(right) in "fiub":
        return left, as_text(right)
    if is_text(right) and kind_of(left) in "fiub":
        return as_text(left), right
    return left, right


def _is_in(values: Any, among: Any) -> Any:
    if not np.ndim(values) and not hasattr(among, "dtype"):
        return values in among
    listed = [among] if np.isscalar(among) else list(among)
    column, wanted = matchable(pd.Series(values), pd.Series(listed))
    found = counted(column).isin(counted(wanted))
    return found if np.ndim(values) else bool(found.iloc[0])

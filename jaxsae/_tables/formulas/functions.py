"""The functions that a formula can call. Those with R's names have R's meaning and arguments."""

import builtins
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.columns import parse_numbers
from jaxsae._tables.formulas import categories
from jaxsae._tables.formulas.operators import (
    as_text,
    counted,
    is_factor,
    kind_of,
    labels,
    logical,
    matchable,
)
from jaxsae._tables.messages import is_number, show

_MAX_COLUMNS = 2000


def _numbers(x: Any) -> Any:
    x = counted(np.asarray(x) if isinstance(x, list | tuple) else x)
    if is_factor(x) or not (kind_of(x) in "fium" or isinstance(x, pd.DataFrame)):
        raise InputError("it needs numbers, not labels. Convert them with as.numeric().")
    return x


def _elementwise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(_numbers(x))


def _summary(function: Callable[[Any], Any]) -> Callable[..., Any]:
    """Rows with a missing value never get here, so na.rm= has only undefined ones to drop."""

    def summarise(x: Any, *, na_rm: bool = False) -> Any:
        values = np.asarray(_numbers(x))
        return function(values[~np.isnan(values)] if na_rm else values)

    return summarise


def _overall(function: Callable[[Any], Any], in_python: Callable[..., Any]) -> Callable[..., Any]:
    """Over every value of every argument; on anything but numbers, Python's own function."""

    def summarise(*values: Any, na_rm: bool = False) -> Any:
        if not all(kind_of(it) in "fiub" for it in values):
            return in_python(*values)
        return _summary(function)(_concatenate(*values), na_rm=na_rm)

    return summarise


def _parallel(function: np.ufunc, skipping_undefined: np.ufunc) -> Callable[..., Any]:
    def pick(*values: Any, na_rm: bool = False) -> Any:
        return functools.reduce(skipping_undefined if na_rm else function, map(_numbers, values))

    return pick


def _concatenate(*values: Any) -> Any:
    return np.concatenate([np.atleast_1d(it) for it in values])


def _log(x: Any, base: Any = None) -> Any:
    if is_number(base) and base in (2, 10):  # exact at the powers of the base
        return (np.log2 if base == 2 else np.log10)(_numbers(x))
    return np.log(_numbers(x)) if base is None else np.log(_numbers(x)) / np.log(_numbers(base))


def _round(x: Any, digits: int | None = None, *, ndigits: int | None = None) -> Any:
    x, digits = _numbers(x), ndigits if digits is None else digits
    return np.round(x, digits or 0) if np.ndim(x) else round(x, digits)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = counted(logical(test))
    chosen = np.where(test == 1, *matchable(yes, no))
    if not chosen.ndim:
        return chosen[()]
    undefined = np.broadcast_to(pd.isna(test), chosen.shape)
    return counted(pd.Series(chosen)).mask(undefined) if undefined.any() else pd.Series(chosen)


def _as_numeric(x: Any) -> Any:
    if is_factor(x):
        return (pd.Series(x).cat.codes.astype(float) + 1).replace(0, np.nan)
    if kind_of(x) in "mM":
        raise InputError("dates have no single unit. Take a part of them, as in date.dt.year.")
    numbers = parse_numbers(pd.Series(counted(x)))
    return pd.Series(numbers) if np.ndim(x) else numbers[0]


def _poly(x: Any, degree: int = 1, raw: bool = False, *, _state: dict[str, Any]) -> Any:
    from formulaic.transforms import poly

    if not is_number(degree) or degree not in range(1, _MAX_COLUMNS) or raw not in (True, False):
        raise InputError(
            "it takes one column and a whole degree, as in poly(x, 2) or poly(x, 2, raw=TRUE). "
            "For two columns, write poly(x, 2) * poly(z, 2)."
        )
    x = np.asarray(_numbers(labels(x)), dtype=float)
    if not raw and not _state and degree >= len(np.unique(x)):
        raise InputError("the degree must be less than the number of distinct values.")
    return poly(x, int(degree), raw=raw, _state=_state)


def _identity(x: Any) -> Any:
    return x


_SHARED_WITH_PYTHON: dict[str, Callable[..., Any]] = {
    **{it: _elementwise(getattr(np, it)) for it in ("abs", "exp", "exp2", "log2", "log10")},
    "C": categories.coded,
    "I": _identity,
    "exp10": _elementwise(lambda x: 10.0**x),
    "log": _log,
    "max": _overall(np.max, max),
    "min": _overall(np.min, min),
    "poly": _poly,
    "round": _round,
    "sum": _overall(lambda values: sum(values.tolist()), sum),
}
R_SPELLINGS: dict[str, Callable[..., Any]] = {
    **{it: _elementwise(getattr(np, it)) for it in ("sqrt", "log1p", "expm1", "floor", "trunc")},
    **{it: _elementwise(getattr(np, it)) for it in ("sign", "sin", "cos", "tan", "tanh")},
    **{it: _elementwise(getattr(np, it)) for it in ("asin", "acos", "atan")},
    "as.character": as_text,
    "as.double": _as_numeric,
    "as.factor": categories.factor,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "as.logical": logical,
    "as.numeric": _as_numeric,
    "c": _concatenate,
    "ceiling": _elementwise(np.ceil),
    "cut": categories.cut,
    "factor": categories.factor,
    "ifelse": _ifelse,
    "length": _summary(len),
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "offset": _identity,
    "ordered": functools.partial(categories.factor, ordered=True),
    "plogis": _elementwise(lambda x: 1 / (1 + np.exp(-x))),
    "pmax": _parallel(np.maximum, np.fmax),
    "pmin": _parallel(np.minimum, np.fmin),
    "qlogis": _elementwise(lambda x: np.log(x) - np.log1p(-x)),
    "relevel": categories.relevel,
    "sd": _summary(functools.partial(np.std, ddof=1)),
    "var": _summary(functools.partial(np.var, ddof=1)),
}
_OWN = _SHARED_WITH_PYTHON | R_SPELLINGS
_SPLINES = {"bs", "cc", "cr", "cs"}
_FROM_FORMULAIC = {*_SPLINES, "center", "hashed", "scale", "standardize"}
CONTRASTS = {"contr", "Diff", "Helmert", "Poly", "Sum", "Treatment"}
CONSTANTS: dict[str, float] = {"TRUE": True, "FALSE": False, "T": True, "F": False, "pi": np.pi}
CONSTANTS |= {"Inf": np.inf, "NA": np.nan}

_INTERACTIVE = {"breakpoint", "copyright", "credits", "exit", "help", "input", "license", "quit"}
_ADVICE = {
    "cbind": "List covariates with +. For several outcomes, stack them in one column and use "
    "outcome=.",
    "interaction": "Write C(a):C(b).",
    "is.na": "Fill in missing values in the table, before the fit.",
    "lag": "Rows are not in the order of time. Add the lagged values to the table as a column.",
    "logit": "Write qlogis(x).",
    "ln": "Write log(x).",
    "if_else": "Write ifelse(test, yes, no).",
    "if": "Write ifelse(test, yes, no).",
    "ns": "For a natural cubic spline write cr(x, df=3, constraints='center').",
    **dict.fromkeys(("s", "te", "lo", "rcs"), "For a spline write bs(x, df=4)."),
}


def is_provided(name: str) -> bool:
    """Whether a name is a function, or NumPy or a contrast with any attributes."""
    if name in _OWN or name in _FROM_FORMULAIC or name.partition(".")[0] in {"np", *CONTRASTS}:
        return True
    root = name.partition(".")[0]
    found = getattr(builtins, root, None)
    return root not in _INTERACTIVE and (
        callable(found) if root == name else isinstance(found, type)
    )


def provided(name: str) -> Any:
    if name in _OWN:
        return _OWN[name]
    root, *attributes = name.split(".")
    if root in _FROM_FORMULAIC | CONTRASTS:
        from formulaic.transforms import TRANSFORMS

        found = TRANSFORMS[root]
    else:
        found = np if root == "np" else getattr(builtins, root)
    try:
        return functools.reduce(getattr, attributes, found)
    except AttributeError:
        raise unknown_function(name) from None


def unknown_function(name: str) -> InputError:
    advice = _ADVICE.get(name)
    if advice is None and name.startswith("contr."):
        advice = "The contrasts are contr.treatment, .SAS, .sum, .helmert, .diff and .poly."
    if advice is None and name in np.__all__:
        advice = f"For NumPy's, write np.{name}()."
    advice = advice or (
        "They have log, exp, sqrt, abs, ifelse, pmin, pmax, factor, poly, scale, bs, offset and "
        "more, and NumPy's as in np.arcsinh(x); compute anything else as a column of the table. "
        "Put a column's name with brackets in backticks."
    )
    return InputError(f"Formulas have no function {show(name)}. {advice}")


def call(name: str, function: Any, args: Any, options: dict[str, Any], state: Any) -> Any:
    """Call with every argument accounted for. `state` keeps what `scale` and the like learn."""
    if isinstance(function, np.ufunc) and (
        len(args) != function.nin or {"out", "where"} & {*options}
    ):
        # NumPy would take a further argument as the place for its result.
        hint = " For a base, write log(x, base)." if function is np.log else ""
        raise InputError(
            f"it takes {'one argument' if function.nin == 1 else 'two arguments'}.{hint}"
        )
    if isinstance(function, np.ufunc) and "?" not in "".join(function.types):
        args = [counted(it) for it in args]  # NumPy would compute on logicals in half precision
    if (name in _OWN or name in _FROM_FORMULAIC) and function is provided(name):
        signature = inspect.signature(function)
        remembered = {"_state": state} if "_state" in signature.parameters else {}
        try:
            given = signature.bind(*args, **options, **remembered)
        except TypeError:
            names = [it.replace("na_rm", "na.rm") for it in signature.parameters if it[0] != "_"]
            raise InputError(f"its arguments are {', '.join(names)}.") from None
        if name in _SPLINES:
            _settle_spline(given.arguments)
        given.arguments.pop("_state", None)  # formulaic takes it only by name
        args, options = given.args, given.kwargs | remembered
    return function(*args, **options)


def _settle_spline(arguments: dict[str, Any]) -> None:
    if max(arguments.get("df") or 0, arguments.get("degree", 0)) > _MAX_COLUMNS:
        raise InputError(f"a spline can have at most {_MAX_COLUMNS:,} columns.")
    if arguments.get("knots") is not None:
        arguments["knots"] = np.sort(np.atleast_1d(arguments["knots"])).tolist()

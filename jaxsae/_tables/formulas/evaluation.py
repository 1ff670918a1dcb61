"""The values of one factor: a number or a label for each row, or a clear error."""

import ast
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.formulas import functions, operators
from jaxsae._tables.formulas.binding import RUNTIME, bind
from jaxsae._tables.formulas.categories import MAX_LEVELS
from jaxsae._tables.formulas.factors import Factor
from jaxsae._tables.formulas.operators import counted, is_factor, kind_of
from jaxsae._tables.messages import is_number, show

State = dict[Any, Any]  # what the calls in one factor learnt from the first data they saw


class _CallError(InputError):
    """One that already names its function."""


class Runtime:
    """What bound code calls."""

    operate = staticmethod(operators.operate)
    chain = staticmethod(operators.chain)
    provided = staticmethod(functions.provided)

    def __init__(self, data: Mapping[str, Any], state: State) -> None:
        self._data, self._state = data, state

    def column(self, name: str) -> pd.Series:
        return pd.Series(self._data[name], name=name, copy=True)

    def attribute(self, owner: Any, attribute: str, name: str) -> Any:
        try:
            return getattr(owner, attribute)
        except AttributeError:
            raise InputError(f"{show(name)} is neither a column nor a method of one.") from None

    def call(
        self, site: int | None, name: str, function: Any, /, *args: Any, **options: Any
    ) -> Any:
        state = {} if site is None else self._state.setdefault(site, {})
        try:
            result = functions.call(name, function, args, options, state)
        except _CallError:
            raise
        except InputError as error:
            raise _CallError(f"in {name}(), {error}") from None
        except Exception as error:  # calls are Python code, so they can raise anything
            raise _CallError(
                f"{name}() cannot use these arguments. Check their number, names and types, and "
                "that none is undefined."
            ) from error
        return self.remembered(site, result)

    def remembered(self, site: int | None, value: Any) -> Any:
        """A summary such as mean(x) keeps its first value, as scale(x) keeps its centre."""
        if site is None or not is_number(value):
            return value
        return self._state.setdefault(("summary", site), value)


def evaluate(factor: Factor, data: Mapping[str, Any], n_rows: int, state: State) -> Any:
    tree = ast.Expression(bind(factor, data).tree)
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
        # Undefined values get our own message later.
        with (
            np.errstate(all="ignore"),
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        ):
            return _by_row(eval(code, {RUNTIME: Runtime(data, state)}), n_rows)
    except InputError as error:
        raise InputError(f"Cannot evaluate {show(factor.name)}: {error}") from error.__cause__
    except Exception as error:  # as above
        raise InputError(f"Cannot evaluate {show(factor.name)}: {_likely_cause(tree)}") from error


def is_categorical(values: Any) -> bool:
    """Of what `evaluate` returns."""
    if (metadata := getattr(values, "__formulaic_metadata__", None)) is not None:
        return bool(metadata.kind.value == "categorical")
    return isinstance(values, pd.Series) and kind_of(values) == "O"


def _likely_cause(tree: ast.AST) -> str:
    if any(isinstance(it, ast.BoolOp | ast.Not | ast.IfExp) for it in ast.walk(tree)):
        return "for columns, write &, |, ! and ifelse() in place of and, or, not and if."
    return "its parts do not fit together. Each must be one value, or one for each row."


def _by_row(values: Any, n_rows: int) -> Any:
    """Refuse what formulaic would drop, recycle or choke on."""
    if isinstance(values, dict):  # the columns of a spline
        shapes = [np.shape(it) for it in values.values()] or [()]
    else:
        values = np.asarray(values) if isinstance(values, list | tuple | range) else values
        shapes = [np.shape(values)]
    if not all(len(it) in (1, 2) and it[0] == n_rows and all(it) for it in shapes):
        raise InputError("a term must give a number or a label for each row.")
    if shapes == [(n_rows,)] and not isinstance(values, dict):
        if not is_categorical(values) or not hasattr(values, "__formulaic_metadata__"):
            values = _column(getattr(values, "__wrapped__", values))
        if is_categorical(values) and (levels := len(pd.unique(pd.Series(values)))) > MAX_LEVELS:
            raise InputError(f"it has {levels:,} levels; the limit is {MAX_LEVELS:,}.")
    return values


def _column(values: Any) -> pd.Series:
    column = pd.Series(values).reset_index(drop=True)
    if is_factor(column):
        return column.cat.remove_unused_categories()
    if isinstance(column.dtype, pd.BooleanDtype):
        return counted(column) if column.hasnans else column.astype(bool)
    if kind_of(column) in "OU":
        return column.astype(object)
    if kind_of(column) not in "fiub":
        raise InputError("a term must give real numbers or labels. Wrap dates in C() for a factor.")
    return column

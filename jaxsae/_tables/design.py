"""Evaluating a formula, so that no missing value is dropped or coded as zero on the way."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._tables.columns import Columns, find_missing, is_numeric, parse_numbers, read_numbers
from jaxsae._tables.formula import ParsedFormula, Side
from jaxsae._tables.formulas.binding import Role, bind
from jaxsae._tables.formulas.categories import MAX_LEVELS
from jaxsae._tables.formulas.evaluation import State, evaluate, is_categorical
from jaxsae._tables.formulas.factors import Factor
from jaxsae._tables.layout import Layout
from jaxsae._tables.messages import Floats, Integers, Mask, name_labels, name_rows, show
from jaxsae._tables.model_matrix import Data, ModelMatrix, Recipe, by_formulaic, directly

_AS_LABELS = {"factor", "label", "text"}
_NUMBER_LIKE = re.compile(r"\s*\(?[-+\u2212$€£]?[.,]*\d[\d.,]*(?:[eE][-+]?\d+)?(?:\s*%)?[-)]?\s*")


class Covariate(NamedTuple):
    values: pd.Series
    roles: set[Role]


@dataclass(frozen=True, eq=False)
class Design:
    """An evaluated side of a formula. `matrix`, `factors` and `data` follow the input `rows`."""

    side: Side
    rows: Integers
    data: Data
    matrix: Floats
    terms: list[str]
    factors: Data
    logicals: set[Factor]
    offset: Floats | None  # the sum of the offset() terms

    @functools.cached_property
    def recipe(self) -> Recipe | None:
        return by_formulaic(self.side, self.data, len(self.rows)).recipe

    @functools.cached_property
    def is_plain(self) -> bool:
        return directly(self.side, self.data, len(self.rows)) is not None

    def with_columns(self, changes: Mapping[str, Floats]) -> Floats:
        """(R, rows, p) matrices for (R, rows) new values. `scale` and the like keep their state."""
        copies, data = self._changed(changes)
        made = by_formulaic(self.side, data, copies * len(self.rows), self.recipe)
        return made.matrix.reshape(copies, *self.matrix.shape)

    def offset_with_columns(self, changes: Mapping[str, Floats]) -> Floats | None:
        """(R, rows) offsets for (R, rows) new values; None if the formula has no offset."""
        if self.offset is None:
            return None
        copies, data = self._changed(changes)
        total = np.zeros(copies * len(self.rows))
        for factor in self.side.offsets:
            state: State = {}
            _one_number(factor, self.data, len(self.rows), state)
            total += _one_number(factor, data, len(total), state)
        return total.reshape(copies, -1)

    def _changed(self, changes: Mapping[str, Floats]) -> tuple[int, Data]:
        copies = len(next(iter(changes.values())))
        tiled = np.tile(np.arange(len(self.rows)), copies)
        return copies, {
            name: changes[name].ravel() if name in changes else values[tiled]
            for name, values in self.data.items()
        }


def read_response(formula: ParsedFormula, columns: Columns, keys: pd.DataFrame) -> Floats:
    """The direct estimate of each row, NaN where a column it is made from is missing."""
    (factor,) = formula.left.factors
    covariates = read_covariates(formula.left, columns)
    inputs = {name: _response_input(it, keys) for name, it in covariates.items()}
    if factor.kind == "lookup":
        return inputs[factor.name].to_numpy(copy=True)
    if not inputs:
        raise InputError(f"The response {show(formula.response)} reads no column of the table.")
    rows = np.flatnonzero(~np.any([find_missing(it) for it in inputs.values()], axis=0))
    response = np.full(len(keys), np.nan)
    if len(rows):
        data = {name: values.array[rows] for name, values in inputs.items()}
        response[rows] = _one_number(factor, data, len(rows), {})
        _require_defined({factor.name: ~np.isfinite(response[rows])}, rows, keys)
        _warn_of_notes(formula.left, data)
    return response


def _response_input(covariate: Covariate, keys: pd.DataFrame) -> pd.Series:
    """Numbers, even if stored as text, unless the response only compares or converts labels."""
    column, roles = covariate
    if roles <= {"text", "codes"} and not is_numeric(column):
        return column
    return pd.Series(read_numbers(column, keys))


def _one_number(factor: Factor, data: Data, n_rows: int, state: State) -> Floats:
    """The values of a response or an offset."""
    values = evaluate(factor, data, n_rows, state)
    array = np.asarray(values)
    if is_categorical(values) or array.size != n_rows or array.dtype.kind not in "fiub":
        role = "offset" if factor.kind == "offset" else "response"
        raise InputError(f"The {role} {show(factor.name)} must be one number a row.")
    return array.astype(float).ravel()


def read_covariates(side: Side, columns: Columns) -> dict[str, Covariate]:
    """The columns that the right side of the formula reads."""
    roles = side.roles(columns)
    return {name: Covariate(columns.get(name, "the formula"), roles[name]) for name in roles}


def find_usable(covariates: dict[str, Covariate], keys: pd.DataFrame, *, exclude: bool) -> Mask:
    """The rows that have every covariate; any other is an error unless `exclude`."""
    missing = {name: find_missing(covariate.values) for name, covariate in covariates.items()}
    usable = ~np.any([np.zeros(len(keys), bool), *missing.values()], axis=0)
    if usable.all() or (exclude and usable.any()):
        return np.asarray(usable)
    found = " ".join(
        f"Covariate {show(name)} is missing in {name_rows(keys, rows)}."
        for name, rows in missing.items()
        if rows.any()
    )
    if not usable.any():
        raise InputError(f"{found} No row has every covariate.")
    raise InputError(
        f'{found} Fill in the values, or use missing_covariates="exclude" to leave these rows '
        "out of the fit; they stay in the output, empty."
    )


def build_design(side: Side, covariates: dict[str, Covariate], layout: Layout) -> Design:
    """The model matrix of the usable rows, which alone set the state of `scale` and the like."""
    rows = layout.sorted_rows(layout.usable)
    data = {name: _prepare(column, rows, layout.keys) for name, column in covariates.items()}
    design = _evaluate(side, data, rows, layout.keys)
    if not design.terms:
        raise InputError("The formula gives no coefficient. For a mean alone use '~ 1'.")
    _warn_of_logicals(design)
    return design


def design_matrix(side: Side, table: pd.DataFrame, keys: pd.DataFrame) -> tuple[Floats, list[str]]:
    """The model matrix of every row of a plain table, and the names of its columns."""
    if side.offsets:
        raise InputError(
            f"{name_labels(side.spelled_offsets())} cannot be a candidate or a term of calibrate=: "
            "an offset has no coefficient. It belongs in the model's formula."
        )
    design = design_of_rows(side, Columns(table), keys)
    return design.matrix, design.terms


def design_of_rows(side: Side, columns: Columns, keys: pd.DataFrame) -> Design:
    """Of every row, in their order."""
    return _evaluate(
        side, _complete(read_covariates(side, columns), keys), np.arange(len(keys)), keys
    )


def _complete(covariates: dict[str, Covariate], keys: pd.DataFrame) -> Data:
    for name, covariate in covariates.items():
        if (missing := find_missing(covariate.values)).any():
            raise InputError(f"Column {show(name)} is missing in {name_rows(keys, missing)}.")
    return {name: _prepare(it, np.arange(len(keys)), keys) for name, it in covariates.items()}


def extended(
    design: Design, columns: Columns, keys: pd.DataFrame, where: str
) -> tuple[Floats, Data]:
    """The same columns for other rows, and the levels that those have of each factor."""
    try:
        made = _like(design, read_covariates(design.side, columns), keys)
        levels = {name: pd.unique(pd.Series(it)) for name, it in made.factors.items()}
        if made.factors.keys() != design.factors.keys():
            other = name_labels(made.factors.keys() ^ design.factors.keys())
            raise InputError(f"{other} holds labels in one table and numbers in the other.")
        for name, labels in design.factors.items():
            known = set(pd.unique(pd.Series(labels)))
            if new := [it for it in levels[name] if it not in known]:
                raise InputError(
                    f"Level {name_labels(new)} of {show(name)} is not in the sample, so it has no "
                    "coefficient. Merge it with another level."
                )
        if made.terms != design.terms:
            raise InputError(f"The formula gives other columns: {name_labels(made.terms)}.")
        if not np.isfinite(made.matrix.sum()):
            undefined = dict(zip(made.terms, ~np.isfinite(made.matrix).T, strict=True))
            _require_defined(undefined, np.arange(len(keys)), keys)
    except InputError as error:
        raise InputError(f"In {where}: {error}") from None
    return made.matrix, levels


def _like(design: Design, covariates: dict[str, Covariate], keys: pd.DataFrame) -> ModelMatrix:
    side, count = design.side, len(keys)
    if design.is_plain:  # where labels are quickest as categories
        covariates = {
            name: it._replace(values=it.values.astype("category"))
            if design.data[name].dtype.kind == "O" and not is_numeric(it.values)
            else it
            for name, it in covariates.items()
        }
    data = _complete(covariates, keys)
    if design.is_plain and (made := directly(side, data, count, design.factors)):
        return made
    try:
        return by_formulaic(side, data, count, design.recipe)
    except InputError:  # as for a new level, which the rows' own columns then show
        return by_formulaic(side, data, count)._replace(terms=[])


def _prepare(covariate: Covariate, rows: Integers, keys: pd.DataFrame) -> Any:
    """The given rows of a column, in a plain dtype that formulaic treats as it should."""
    column, roles = covariate
    if column.dtype.kind in "fiu" and not roles & _AS_LABELS:  # spares a new Series
        return _finite(parse_numbers(column)[rows], column.name, rows, keys)
    column = column.take(rows)
    if column.dtype.kind == "O":
        column = _infer_dtype(column)
    if "factor" in roles or ("term" in roles and not is_numeric(column)):
        _require_few_levels(column)
    if is_numeric(column):
        return _prepare_numbers(column, roles, rows, keys)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return (column if "codes" in roles else column.cat.remove_unused_categories()).array
    if roles & {"term", "number"}:
        _require_labels(column, rows, keys)
    return column.array if column.dtype.kind in "mM" else column.to_numpy(dtype=object)


def _infer_dtype(column: pd.Series) -> pd.Series:
    """Numbers held as Python objects are numbers, not the levels of a factor."""
    kinds = {"integer": "int64", "boolean": "bool"}
    kinds |= dict.fromkeys(("floating", "mixed-integer-float", "decimal"), "float64")
    kind = kinds.get(pd.api.types.infer_dtype(column))
    return column if kind is None else column.astype(np.dtype(kind))


def _prepare_numbers(
    column: pd.Series, roles: set[Role], rows: Integers, keys: pd.DataFrame
) -> Any:
    if column.dtype.kind == "b":
        return column.to_numpy(dtype=bool)
    # Integers overflow silently in powers and products; keep them only to name levels.
    if column.dtype.kind in "iu" and roles & _AS_LABELS:
        return column.to_numpy(dtype=np.int64)
    return _finite(parse_numbers(column), column.name, rows, keys)


def _finite(numbers: Floats, name: object, rows: Integers, keys: pd.DataFrame) -> Floats:
    if (infinite := np.isinf(numbers)).any():
        raise InputError(
            f"Column {show(name)} is infinite in {_name(keys, rows[infinite])}. "
            "Correct these values or make them missing."
        )
    return numbers


def _require_few_levels(column: pd.Series) -> None:
    if len(column) > MAX_LEVELS and (levels := column.nunique()) > MAX_LEVELS:
        raise InputError(
            f"Column {show(column.name)} would be a factor with {levels:,} levels; the limit is "
            f"{MAX_LEVELS:,}. If it holds measurements, make it numeric and use it without C()."
        )


def _require_labels(column: pd.Series, rows: Integers, keys: pd.DataFrame) -> None:
    """Refuse dates, and numbers stored as text: either would silently become a factor."""
    name = show(column.name)
    if column.dtype.kind in "mM" or pd.api.types.infer_dtype(column) in ("date", "period"):
        raise InputError(
            f"Column {name} holds dates. Convert it to numbers for a trend, or wrap it in C() "
            "for a factor."
        )
    codes, levels = pd.factorize(column.to_numpy(dtype=object))
    number_like = sum(bool(_NUMBER_LIKE.fullmatch(str(level))) for level in levels.tolist())
    if number_like <= len(levels) / 2:
        return
    unread = np.isnan(parse_numbers(pd.Series(levels)))
    cause = f" because of {name_labels(levels[unread])} in {_name(keys, rows[unread[codes]])}"
    raise InputError(
        f"Column {name} looks like numbers but is stored as text{cause if unread.any() else ''}. "
        "Convert it to numbers, or wrap it in C() if it is a factor."
    )


def _evaluate(side: Side, data: Data, rows: Integers, keys: pd.DataFrame) -> Design:
    made = directly(side, data, len(rows)) or by_formulaic(side, data, len(rows))
    undefined = {name: np.asarray(pd.isna(values)) for name, values in made.factors.items()}
    undefined |= dict(zip(made.terms, ~np.isfinite(made.matrix).T, strict=True))
    offsets = [_one_number(factor, data, len(rows), {}) for factor in side.offsets]
    undefined |= {
        it.name: ~np.isfinite(values) for it, values in zip(side.offsets, offsets, strict=True)
    }
    _require_defined(undefined, rows, keys)
    _warn_of_notes(side, data)
    offset = np.sum(offsets, axis=0) if offsets else None
    return Design(side, rows, data, made.matrix, made.terms, made.factors, made.logicals, offset)


def _warn_of_notes(side: Side, data: Data) -> None:
    of_names = (note for it in side.factors + side.offsets for note in bind(it, data).notes)
    for note in dict.fromkeys((*side.notes, *of_names)):
        warn(note)


def _warn_of_logicals(design: Design) -> None:
    """A logical is one column of 0 and 1. R gives it two where no other term spans their sum."""
    terms = [{it for it in term if it.kind != "literal"} for term in design.side.terms]
    spanned = list(terms)
    if any(len(it) == 1 and next(iter(it)).name in design.factors for it in terms):
        spanned.append(set())
    for factor in design.side.factors:
        if factor in design.logicals and any(
            factor in it and it - {factor} not in spanned for it in terms
        ):
            warn(
                f"{show(factor.name)} is logical and enters as 0 and 1, so its false rows get no "
                f"coefficient of their own, as they would in R. Write factor({factor.spelling}) "
                f"for R's fit, or as.numeric({factor.spelling}) for this one."
            )


def _require_defined(undefined: dict[str, Mask], rows: Integers, keys: pd.DataFrame) -> None:
    for term, found in undefined.items():
        if found.any():
            raise InputError(
                f"{show(term)} is undefined or infinite in {_name(keys, rows[found])}, as "
                "a log is at 0 and a logit at 0 and 1. Use the original scale or a transform "
                "that is defined there, or make these values missing."
            )


def _name(keys: pd.DataFrame, rows: Integers) -> str:
    return name_rows(keys, np.isin(np.arange(len(keys)), rows))

"""A side of a formula as a matrix: sums of columns directly, anything else by formulaic."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.formula import Side
from jaxsae._tables.formulas.evaluation import State, evaluate, is_categorical
from jaxsae._tables.formulas.factors import INTERCEPT, Factor, Term
from jaxsae._tables.formulas.operators import kind_of
from jaxsae._tables.messages import Floats, show

Data = dict[str, Any]  # by column, a NumPy or pandas array without missing values


class Recipe(NamedTuple):
    """What it takes to give other data the same columns."""

    spec: Any  # formulaic's, with the levels of each factor
    states: dict[Factor, State]


class ModelMatrix(NamedTuple):
    matrix: Floats
    terms: list[str]
    factors: Data  # the labels of each categorical factor
    logicals: set[Factor]
    recipe: Recipe | None  # if formulaic made the matrix


def directly(side: Side, data: Data, n_rows: int, like: Data | None = None) -> ModelMatrix | None:
    """What formulaic gives for a sum of columns and C(column), much sooner; otherwise None.

    The levels of the factors are those of the labels `like`, if they are given.
    """
    blocks, names = [], []
    factors: Data = {}
    logicals = set()
    for term in side.terms:
        values = np.ones(n_rows) if term == INTERCEPT else _plain_column(term, data)
        if values is None:
            return None
        name = "Intercept" if term == INTERCEPT else term[0].name
        if term[0].kind == "expression" or values.dtype.kind == "O":
            reduced = INTERCEPT in side.terms or bool(factors)
            block, labels = _dummies(name, values, (like or {}).get(name), reduced=reduced)
            factors[name] = values
        else:
            block, labels = values, [name]
            logicals |= {term[0]} if values.dtype.kind == "b" else set()
        blocks.append(block)
        names += labels
    matrix = np.column_stack(blocks).astype(float, copy=False)
    return ModelMatrix(matrix, names, factors, logicals, None)


def _plain_column(term: Term, data: Data) -> Any:
    """The numbers or labels of a term that is one column, bare or in C()."""
    factor, *others = term
    wrapped = re.fullmatch(r"C\((\w+)\)", factor.name) if factor.kind == "expression" else None
    if others or not (wrapped or factor.kind == "lookup"):
        return None
    values = data.get(wrapped[1] if wrapped else factor.name)
    if values is None or isinstance(values, pd.Categorical) or values.dtype.kind in "fib":
        return values
    return values if pd.api.types.infer_dtype(values) == "string" else None


def _dummies(name: str, values: Any, like: Any, *, reduced: bool) -> tuple[Any, list[str]]:
    """A column for each level; if `reduced`, the first level is the reference and has none."""
    codes, levels = pd.factorize(values, sort=True)
    if like is not None:
        own, levels = levels, pd.factorize(like, sort=True)[1]
        codes = pd.Index(levels.tolist()).get_indexer(pd.Index(own.tolist()))[codes]
    first, prefix = (1, "T.") if reduced else (0, "")
    names = [f"{name}[{prefix}{level}]" for level in levels.tolist()[first:]]
    return codes[:, None] == np.arange(first, len(levels)), names


def by_formulaic(side: Side, data: Data, n_rows: int, recipe: Recipe | None = None) -> ModelMatrix:
    """The factors are evaluated here; formulaic codes their levels and multiplies them."""
    states = {factor: {} for factor in side.factors} if recipe is None else recipe.states
    values = {factor: evaluate(factor, data, n_rows, states[factor]) for factor in side.factors}
    names = _distinct_names(side)
    spec = _as_lookups(side, names) if recipe is None else recipe.spec
    made = _materialize(side, spec, {names[it]: values[it] for it in values}, n_rows)
    factors = {
        names[factor]: getattr(it, "__wrapped__", it)
        for factor, it in values.items()
        if is_categorical(it)
    }
    logicals = {it for it in values if kind_of(values[it]) == "b" and names[it] not in factors}
    return ModelMatrix(
        _as_floats(made.__wrapped__, n_rows, side),
        list(made.model_spec.column_names),
        factors,
        logicals,
        Recipe(made.model_spec, states),
    )


def _distinct_names(side: Side) -> dict[Factor, str]:
    """formulaic tells factors apart by name alone, and a column can be named `1` or `log(x)`."""
    every = dict.fromkeys(factor for term in side.terms for factor in term)
    named: dict[str, Factor] = {}
    for factor in sorted(every, key=lambda it: it.kind != "lookup"):
        name = factor.name
        while name in named:
            name = f"({name})"
        named[name] = factor
    return {factor: name for name, factor in named.items()}


def _as_lookups(side: Side, names: dict[Factor, str]) -> Any:
    from formulaic import SimpleFormula
    from formulaic.parser import types

    return SimpleFormula(
        types.Term(
            types.Factor(names[it], eval_method="literal" if it.kind == "literal" else "lookup")
            for it in term
        )
        for term in side.terms
    )


def _materialize(side: Side, spec: Any, values: Data, n_rows: int) -> Any:
    from formulaic.errors import DataMismatchWarning
    from formulaic.materializers import PandasMaterializer

    materializer = PandasMaterializer(pd.DataFrame(index=pd.RangeIndex(n_rows)), context=values)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return materializer.get_model_matrix(spec, output="numpy", na_action="ignore")
    except Exception as error:  # contrasts are Python objects, so they can raise anything
        raise InputError(
            f"Cannot make columns of {show(side.text)}. Each term must give numbers or labels of "
            "one type, and the contrasts in C() must fit the factor's levels, as in "
            "C(g, contr.sum) or C(g, contr.treatment('a level'))."
        ) from error


def _as_floats(matrix: Any, n_rows: int, side: Side) -> Floats:
    if matrix.ndim != 2 or len(matrix) != n_rows or matrix.dtype.kind not in "fiub":
        raise InputError(
            f"Each term of {show(side.text)} must give a real number for each row. Wrap a term "
            "that gives labels in C()."
        )
    return np.asarray(matrix, dtype=float)

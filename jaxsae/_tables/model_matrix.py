"""A side of a formula as a matrix: sums of columns directly, anything else by formulaic."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.formula import INTERCEPT, Side, Term
from jaxsae._tables.messages import Floats, show

Data = dict[str, Any]  # by column, a NumPy or pandas array without missing values


class ModelMatrix(NamedTuple):
    matrix: Floats
    terms: list[str]
    factors: Data  # the labels of each categorical factor
    spec: Any  # formulaic's recipe for other data, if formulaic made the matrix


def directly(side: Side, data: Data, n_rows: int) -> ModelMatrix | None:
    """What formulaic gives for a sum of columns and C(column), much sooner; otherwise None."""
    blocks, names = [], []
    factors: Data = {}
    for term in side.terms:
        values = np.ones(n_rows) if term == INTERCEPT else _plain_column(term, data)
        if values is None:
            return None
        name = "Intercept" if term == INTERCEPT else term[0].expr
        if term[0].kind == "python" or values.dtype.kind == "O":
            reduced = INTERCEPT in side.terms or bool(factors)
            block, labels = _dummies(name, values, reduced=reduced)
            factors[name] = values
        else:
            block, labels = values, [name]
        blocks.append(block)
        names += labels
    return ModelMatrix(np.column_stack(blocks).astype(float, copy=False), names, factors, None)


def _plain_column(term: Term, data: Data) -> Any:
    """The numbers or labels of a term that is one column, bare or in C()."""
    factor, *others = term
    wrapped = re.fullmatch(r"C\((\w+)\)", factor.expr) if factor.kind == "python" else None
    hides_c = "C" in data  # a column of that name takes the function's place
    if others or hides_c or not (wrapped or factor.kind == "lookup"):
        return None
    values = data.get(wrapped[1] if wrapped else factor.expr)
    if values is None or isinstance(values, pd.Categorical) or values.dtype.kind in "fib":
        return values
    return values if pd.api.types.infer_dtype(values) == "string" else None


def _dummies(name: str, values: Any, *, reduced: bool) -> tuple[Any, list[str]]:
    """A column for each level; if `reduced`, the first level is the reference and has none."""
    codes, levels = pd.factorize(values, sort=True)
    first, prefix = (1, "T.") if reduced else (0, "")
    names = [f"{name}[{prefix}{level}]" for level in levels.tolist()[first:]]
    return codes[:, None] == np.arange(first, len(levels)), names


def by_formulaic(side: Side, data: Data, n_rows: int) -> ModelMatrix:
    made, evaluated = _materialize(side, pd.DataFrame(data, index=pd.RangeIndex(n_rows)))
    factors = {
        name: factor.values.__wrapped__
        for name, factor in evaluated.items()
        if factor.metadata.kind.value == "categorical"
    }
    matrix = _as_floats(made.__wrapped__, n_rows, side)
    return ModelMatrix(matrix, list(made.model_spec.column_names), factors, made.model_spec)


def _materialize(side: Side, data: pd.DataFrame) -> tuple[Any, dict[str, Any]]:
    from formulaic.errors import DataMismatchWarning
    from formulaic.materializers import PandasMaterializer

    materializer, terms = PandasMaterializer(data), side.for_formulaic()
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = materializer.get_model_matrix(terms, output="numpy", na_action="ignore")
    except DataMismatchWarning as mismatch:
        omitted = str(mismatch).partition("{")[2].rpartition("}")[0]
        raise InputError(
            f"levels= in {show(str(terms))} omits {omitted}, which the data have. List every level."
        ) from None
    except Exception as error:  # terms are Python code, so they can raise anything
        raise InputError(f"Cannot evaluate {show(str(terms))}: {error}") from error
    return matrix, materializer.factor_cache


def _as_floats(matrix: Any, n_rows: int, side: Side) -> Floats:
    if matrix.ndim != 2 or len(matrix) != n_rows or matrix.dtype.kind not in "fiub":
        raise InputError(
            f"Each term of {show(str(side.for_formulaic()))} must give a real number for each "
            "row. Wrap a term that gives labels in C()."
        )
    return np.asarray(matrix, dtype=float)

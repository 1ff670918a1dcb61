"""Whether the rows with a direct estimate determine every coefficient."""

import math
import re

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.columns import is_numeric
from jaxsae._tables.design import Covariate, Design
from jaxsae._tables.formula import Side
from jaxsae._tables.formulas.factors import Factor
from jaxsae._tables.layout import Layout
from jaxsae._tables.messages import Floats, Mask, count, name_labels, show

# Columns of unit length are collinear when a combination of them is down at rounding error.
# The usual 1e-7 would refuse a year beside its square.
_SINGULAR = 3e-13
_MAX_COEFFICIENTS = 2000
_MAX_ENTRIES = 500_000_000  # of the model matrix: 4 GB


def require_small_design(side: Side, covariates: dict[str, Covariate], layout: Layout) -> None:
    """Refuse a model matrix that would fill the memory, before it is built."""
    widths = [
        math.prod(_least_width(factor, covariates, layout.usable) for factor in term)
        for term in side.terms
    ]
    _require_few_coefficients(sum(widths), int(layout.usable.sum()))


def _least_width(factor: Factor, covariates: dict[str, Covariate], usable: Mask) -> int:
    wrapped = re.fullmatch(r"(?:C|factor|as\.factor)\(`?(.*?)`?(?:,.*)?\)", factor.name)
    if (covariate := covariates.get(wrapped[1] if wrapped else factor.name)) is None:
        return 1
    values = covariate.values
    if not wrapped and is_numeric(values.infer_objects() if values.dtype == object else values):
        return 1
    levels = len(values.array[usable].unique())
    # A factor that has too many levels by itself gets its own message later.
    return levels - 1 if 1 < levels <= _MAX_COEFFICIENTS else 1


def _require_few_coefficients(coefficients: int, rows: int) -> None:
    if coefficients > (limit := min(_MAX_COEFFICIENTS, _MAX_ENTRIES // max(rows, 1))):
        raise InputError(
            f"The formula has at least {coefficients:,} coefficients; with {count(rows, 'row')} "
            f"the limit is {limit:,}. Use fewer terms or interactions, or merge levels."
        )


def require_estimable(design: Design, observed: Mask, layout: Layout) -> None:
    """Refuse a model that the observed rows cannot identify. `observed` is by input row."""
    _require_estimates(observed, layout)
    _require_few_coefficients(len(design.terms), len(design.rows))
    sampled = observed[design.rows]
    matrix = design.matrix[sampled]
    if len(matrix) <= len(design.terms):
        raise InputError(
            f"The formula has {count(len(design.terms), 'coefficient')} "
            f"({name_labels(design.terms)}) but the table has only "
            f"{count(len(matrix), 'direct estimate')}. There must be more estimates than "
            "coefficients: use fewer terms or more areas."
        )
    if (dependent := _dependent_columns(matrix)).any():
        _require_sampled_levels(design, sampled)
        raise _collinearity_error(pd.Index(design.terms), dependent, matrix)


def require_full_rank(design: Design) -> None:
    """Of a sample of units."""
    _require_few_coefficients(len(design.terms), len(design.rows))
    if (dependent := _dependent_columns(design.matrix)).any():
        raise InputError(
            f"Columns {name_labels(pd.Index(design.terms)[dependent], limit=12)} of the model are "
            "zero or collinear in the sample. Drop one of these terms."
        )


def _require_estimates(observed: Mask, layout: Layout) -> None:
    if not observed.any():
        raise InputError("No row has a direct estimate that can be used, so nothing can be fitted.")
    if layout.outcomes is None:
        return
    seen = layout.cell_of_row[observed] // layout.n_times
    if (empty := np.bincount(seen, minlength=layout.n_outcomes) == 0).any():
        raise InputError(
            f"Outcome {name_labels(layout.outcomes[empty])} of {show(layout.outcome)} has no "
            "direct estimate in any area. Remove its rows."
        )


def _dependent_columns(matrix: Floats) -> Mask:
    """The columns that take part in a linear dependence, whatever their units."""
    peak = np.abs(matrix).max(axis=0)
    if not peak.all():
        return np.asarray(peak == 0)
    triangle = np.linalg.qr(matrix / peak, mode="r")
    _, singular, directions = np.linalg.svd(triangle / np.linalg.norm(triangle, axis=0))
    null_space = directions[singular < _SINGULAR * singular[0]]
    return np.asarray(np.linalg.norm(null_space, axis=0) > 1e-7)


def _require_sampled_levels(design: Design, sampled: Mask) -> None:
    for name, labels in design.factors.items():
        values = pd.Series(labels)
        if len(unseen := values[~values.isin(values[sampled])].unique()):
            raise InputError(
                f"Level {name_labels(unseen)} of {show(name)} occurs only in rows without a direct "
                "estimate, so its coefficient cannot be estimated. Merge it with another level, "
                "drop the term, or remove these rows."
            )


def _collinearity_error(terms: pd.Index, dependent: Mask, matrix: Floats) -> InputError:
    if len(zero := np.flatnonzero(~matrix.any(axis=0))):
        return InputError(
            f"Column {name_labels(terms[zero])} of the model is zero in every row with a direct "
            "estimate, so its coefficient cannot be estimated. Drop the term or merge levels."
        )
    return InputError(
        f"Columns {name_labels(terms[dependent], limit=12)} of the model are collinear over the "
        "rows with a direct estimate: one is a combination of the others. Drop one of these terms."
    )

"""The bivariate route: both surveys as outcomes of one model."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsae._analyses.redesign.levels import QUANTITIES, Levels
from jaxsae._models.multivariate import MultivariateFayHerriot, crossed_formula
from jaxsae._results.fitted import Fitted
from jaxsae._tables import AreaTable
from jaxsae._tables.formula import parse_formula
from jaxsae.core._targets import Target

# The rows give the regular level, the alternative one and their difference, from sorted outcomes.
WEIGHTS = np.array([[0.0, 1.0], [1.0, 0.0], [-1.0, 1.0]])


def _unused(name: str, taken: Any) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def without_column(formula: str, regular: str) -> str:
    """Terms with the regular estimate are dropped: here it is an outcome, not a covariate."""
    parsed = parse_formula(formula)
    terms = [text for text, names in parsed.right.spelled() if regular not in names]
    return f"{parsed.left.text} ~ {' + '.join(terms) or 1}"


def bivariate_model(
    table: AreaTable, direct: Levels, coefficients: str, **options: Any
) -> MultivariateFayHerriot:
    source = table.source.frame()
    outcome, response, variance = (_unused(it, source) for it in ("survey", "direct", "variance"))
    surveys = [source.copy(), source.copy()]
    for rows, name, values, errors in zip(surveys, QUANTITIES, *direct, strict=False):
        rows[outcome] = name
        rows[response], rows[variance] = table.rows(values[:, None]), table.rows(errors[:, None])
    side = parse_formula(table.formula).right
    terms = [text for text, _ in side.spelled()]
    usable = np.tile(table.rows(table.present) == 1, 2)
    return MultivariateFayHerriot(
        crossed_formula(response, outcome, terms, side.spelled_offsets(), coefficients),
        pd.concat(surveys, ignore_index=True)[usable],
        area=table.area,
        outcome=outcome,
        variance=variance,
        **options,
    )


def modelled_columns(fit: Fitted, table: AreaTable) -> dict[str, np.ndarray]:
    """The (3, m) columns of the two levels and the discontinuity, NaN for an excluded area."""
    places = fit.table.areas.get_indexer(table.areas)
    columns = fit.figures(Target(WEIGHTS)).items()
    return {name: np.where(places < 0, np.nan, values[places].T) for name, values in columns}

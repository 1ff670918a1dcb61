"""The multivariate Fay-Herriot model."""

from typing import Any, Unpack

from jaxsae._errors import InputError
from jaxsae._models.model import Model, TableOptions
from jaxsae._models.relating import read_related, refuse_relating
from jaxsae._results.specification import Specification
from jaxsae._tables import build_table, require_choice
from jaxsae._tables.formula import quoted
from jaxsae.core._effects.structures import multivariate

COEFFICIENTS = ("equal", "separate")
COVARIANCES = ("full", "diagonal", "scalar")


def crossed_formula(
    response: str, outcome: str, terms: list[str], offsets: list[str], coefficients: str
) -> str:
    """Each outcome has its own intercept, and its own slopes too if they are "separate"."""
    require_choice("coefficients", coefficients, COEFFICIENTS)
    right = f"C({quoted(outcome)})"
    if slopes := [term for term in terms if term not in offsets]:
        right += f" {'*' if coefficients == 'separate' else '+'} ({' + '.join(slopes)})"
    return f"{response} ~ {' + '.join([right, *offsets])}"


class _MultivariateSpec(Specification):
    kind, has_structures = "MultivariateFayHerriot", True

    def set_up(self, covariance: str) -> None:
        if self.table.outcomes is None or len(self.table.outcomes) < 2:
            raise InputError(
                "outcome= must name a column with two or more outcomes. For one, use FayHerriot."
            )
        self.effects = multivariate(covariance, len(self.table.outcomes))
        self.title = f"Multivariate Fay-Herriot model, {covariance} covariance"


class MultivariateFayHerriot(Model):
    """Two or more outcomes an area, as in van den Brakel and Boonstra (2018).

        y_i = X_i b + v_i + e_i,   v_i ~ N(0, G),   e_i ~ N(0, R_i) with R_i known

    Args:
        formula: "y ~ C(mode) + x" gives the outcomes equal slopes, "y ~ C(mode) * x" their own.
        table: A row for each area and outcome.
        area: The column that names the area.
        outcome: The column that names the outcome.
        covariance: G is "full" (unstructured), "diagonal" or "scalar" (one variance).
        region: The column of larger regions. Their effects have a covariance of the same form.
        **options: `se`, `variance` or `moe` and the other options of `FayHerriot`. Sampling errors
            are independent unless `outcome_correlation` (a number, a column or a labelled
            matrix) or `sampling_covariance` (a labelled matrix for each area) says otherwise.

    Raises:
        InputError: If a column is absent, a value is missing or out of range, or the coefficients
            cannot be estimated. The message names the rows.

    Source:
        van den Brakel and Boonstra (2018).

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsae
        >>> rng = np.random.default_rng(0)  # synthetic data
        >>> area, survey = np.divmod(np.arange(60), 2)
        >>> y = rng.normal(size=(30, 2)).cumsum(1).ravel() + rng.normal(size=60)
        >>> table = pd.DataFrame({"area": area, "survey": survey, "y": y, "se": 1.0})
        >>> keys = {"area": "area", "outcome": "survey", "se": "se"}
        >>> fit = jaxsae.MultivariateFayHerriot("y ~ C(survey)", table, **keys).fit()
        >>> len(fit.contrast({0: 1, 1: -1}))
        30
    """

    _kind = _MultivariateSpec

    def __init__(
        self,
        formula: str,
        table: Any,
        *,
        area: str,
        outcome: str,
        covariance: str = "full",
        region: str | None = None,
        **options: Unpack[TableOptions],
    ) -> None:
        require_choice("covariance", covariance, COVARIANCES)
        refuse_relating(options, "a graph needs a single outcome. Use region= instead")
        arrays = build_table(formula, table, area=area, outcome=outcome, **options)
        super().__init__(arrays, covariance=covariance, related=read_related(arrays, region=region))

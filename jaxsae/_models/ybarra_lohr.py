"""The Fay-Herriot model with covariates that are measured with error."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._models.model import FitKeywords, Model, TableOptions
from jaxsae._models.relating import refuse_relating
from jaxsae._results.fits import Fit
from jaxsae._results.specification import Specification
from jaxsae._tables import build_table
from jaxsae._tables.noisy_covariates import NoisyColumns, read_noisy_columns, require_in_formula
from jaxsae.core import fay_herriot
from jaxsae.core._data import CovariateNoise


class _OfCandidates(dict[str, str]):
    """Errors of columns that a formula may not hold yet."""


class _YbarraLohrSpec(Specification):
    kind, title = "YbarraLohr", "Ybarra-Lohr model"
    default_method = selection_method = "moment"

    def set_up(self, names: list[str], values: np.ndarray, **noise: np.ndarray) -> None:
        self.effects, self.noise = fay_herriot(), CovariateNoise(**noise)
        self.noisy = NoisyColumns(names, values, noise["covariances"])

    @cached_property
    def capabilities(self) -> set[Capability]:
        return super().capabilities - {Capability.LIKELIHOOD} | {Capability.NOISY_COVARIATES}

    @classmethod
    def for_selection(cls, options: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(errors := options.get("covariate_se"), Mapping):
            raise InputError("YbarraLohr needs covariate_se=, a dict of columns by covariate.")
        return options | {"covariate_se": _OfCandidates(errors)}


class YbarraLohr(Model):
    """Fay-Herriot with covariates that are estimates themselves (Ybarra and Lohr, 2008).

    An area whose covariates have covariance C_i gives its direct estimate the weight

        gamma_i = (sigma2_v + b'C_i b) / (sigma2_v + b'C_i b + psi_i).

    The parameters come from modified least squares and moments, and the MSE from the jackknife.

    Args:
        formula: As for `FayHerriot`. A nonlinear term of a noisy covariate is linearised.
        table: A row for each area.
        area: The column that names the area.
        covariate_se: The column of standard errors of each noisy covariate, such as {"x": "x_se"}.
            These errors must be independent of the direct estimates'.
        covariate_covariance: The column of covariances of a pair, such as {("x", "z"): "xz"}.
        **options: `se`, `variance` or `moe`, and the other options of `FayHerriot`.

    Raises:
        InputError: As `FayHerriot` does; and from `fit`, if a covariate's errors are as large as
            its spread.

    Source:
        van den Brakel, Buelens and Boonstra (2013).

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsae
        >>> rng = np.random.default_rng(0)  # synthetic data
        >>> x, e, v = rng.normal(size=(3, 30))
        >>> table = pd.DataFrame({"area": range(30), "x": x, "y": x + e + v})
        >>> table["se"], table["x_se"] = 1.0, 0.2
        >>> keys = {"area": "area", "se": "se", "covariate_se": {"x": "x_se"}}
        >>> fit = jaxsae.YbarraLohr("y ~ x", table, **keys).fit()
        >>> fit.variance_parameters["estimate"].round(2).to_dict()
        {'sigma2_v': 1.34}
    """

    _kind = _YbarraLohrSpec

    def __init__(
        self,
        formula: str,
        table: Any,
        *,
        area: str,
        covariate_se: Mapping[str, str],
        covariate_covariance: Mapping[tuple[str, str], str] | None = None,
        **options: Unpack[TableOptions],
    ) -> None:
        refuse_relating(
            options, "the estimating equations of noisy covariates need independent areas"
        )
        arrays = build_table(formula, table, area=area, **options)
        if not isinstance(covariate_se, _OfCandidates):
            require_in_formula(arrays, covariate_se)
        if not covariate_se:
            raise InputError("covariate_se= names no covariate. Without any, use FayHerriot.")
        noisy = read_noisy_columns(arrays, covariate_se, covariate_covariance)
        super().__init__(arrays, **noisy._asdict() | noisy.in_design_of(arrays)._asdict())

    def fit(self, method: str = "moment", **options: Unpack[FitKeywords]) -> Fit:  # type: ignore[override]
        """Estimate the parameters, and predict every row with its jackknife MSE.

        Args:
            method: Only "moment" exists for this model.
            **options: `level`, the coverage of the intervals.
        """
        return super().fit(method, **options)

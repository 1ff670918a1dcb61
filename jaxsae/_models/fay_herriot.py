"""The Fay-Herriot model."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._models.heavy_tails import (
    HEAVY_TAILED,
    has_heavy_tails,
    read_distribution,
    read_error_df,
)
from jaxsae._models.model import Model
from jaxsae._models.relating import read_related, refuse_relating
from jaxsae._results.specification import Specification, built_engine
from jaxsae._tables import build_table
from jaxsae.core import AreaData, fay_herriot
from jaxsae.core._effects.related_effects import Spatial
from jaxsae.core._effects.structures import student
from jaxsae.core._engines.engine import Engine
from jaxsae.core._latent.student import Student
from jaxsae.core._padding import area_class, column_class, padded_data


class _FayHerriotSpec(Specification):
    kind = "FayHerriot"
    title, selection_method, takes_editions = "Fay-Herriot model", "hb", True

    def set_up(
        self, t_effects: bool = False, df: float | None = None, error_df: np.ndarray | None = None
    ) -> None:
        self.effects = student(df) if t_effects else fay_herriot()
        if t_effects or error_df is not None:
            self.law = Student(error_df)
            self.title += " with t effects" if t_effects else " with modelled variances"

    def parameter_notes(self, parameters: Mapping[str, np.ndarray]) -> list[str]:
        t_effects = self.structure.get("t_effects")
        notes = self.zero_variance_notes(parameters, "nuts" if t_effects else "hb")
        if notes or not t_effects:
            return notes
        df = parameters["estimate"][1]
        if df < 3:
            return [f"df is at its least, {df:g}: a few areas lie extremely far from the others."]
        return ['The data show no heavier tails than normal ones, so distribution="t" adds little.']


class _PooledSpec(_FayHerriotSpec):
    kind, title = "Pooled", "Pooled Fay-Herriot model"

    @cached_property
    def capabilities(self) -> set[Capability]:
        return super().capabilities | {Capability.ONE_VARIANCE, Capability.ONE_ESTIMATE}

    @property
    def scalar_engine(self) -> Engine:
        arrays = self.table.less_offset, self.table.covariates, self.table.sampling
        flat = AreaData(*(it.reshape(-1, *it.shape[2:]) for it in arrays))
        count, columns = np.shape(flat.covariates)
        flat = padded_data(flat, area_class(count), column_class(columns, count))
        return built_engine(self.effects, flat, None, None, count)


class FayHerriot(Model):
    """The basic area-level model of Fay and Herriot (1979).

        y_i = x_i'b + v_i + e_i,   v_i ~ N(0, sigma2_v),   e_i ~ N(0, psi_i) with psi_i known

    Area i has the direct estimate y_i, the covariates x_i and the sampling variance psi_i; b is the
    coefficients.

    Args:
        formula: Such as "y ~ x + C(region)". Its terms are evaluated as Python code.
        table: A pandas or polars DataFrame with a row for each area. An area whose direct
            estimate is missing is predicted from the others.
        area: The column that names the area.
        se: The column of standard errors. Give one of `se`, `variance`, `moe` and `limits`.
        variance: The column of sampling variances.
        moe: The column of margins of error.
        moe_level: The confidence level of those margins.
        limits: The two columns of confidence limits, the lower first.
        limits_level: Their confidence level.
        missing_covariates: "error", or "exclude" to leave such rows out of the fit; they stay
            in the output, empty.
        zero_variance: "exact" keeps a direct estimate whose standard error is zero, with a
            warning; "unsampled" predicts that row from the model.
        transform: Model the "log", "logit" or "arcsine" of the estimates. Give the data as they
            are; results come back on that original scale.
        effective_sample_size: For "arcsine", the column of effective sample sizes. It replaces the
            standard errors, and admits rates of 0 and 1.
        rate_base: For "logit", "arcsine" or smoothing, what a rate of 1 is written as, as in 100.
        neighbours: A graph of the areas, along which their effects are correlated: an edge list
            as `read_neighbours` gives, a file, a libpysal graph or a GeoDataFrame.
        spatial: That correlation: "leroux" (the default), "sar", "bym2", or your own `Spatial`.
        region: The column of larger regions, each of whose areas share one more effect.
        variances: "known"; "smoothed", as by `smooth_variances`; or "modelled", for estimates of
            them that are chi-squared around the true ones (You and Chapman).
        sample_size: For those two, the column of sample sizes.
        variance_function: For "smoothed", as in `smooth_variances`.
        variance_covariates: For "smoothed", as in `smooth_variances`.
        population_size: For "smoothed", as in `smooth_variances`.
        variance_df: For "modelled", the column of each variance's degrees of freedom, or one
            number. By default they are the sample size less 1.
        distribution: Of the effects: "normal", or "t" with the squared scale sigma2_v.
        df: The degrees of freedom of t effects, above 2. By default they are estimated.

    Raises:
        InputError: If a column is absent, a value is missing or out of range, or the coefficients
            cannot be estimated. The message names the rows.

    Source:
        van den Brakel, Buelens and Boonstra (2013).

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> fit.estimates.loc[0, ["direct", "estimate", "se"]].round(2).to_dict()
        {'direct': 1.1, 'estimate': 1.05, 'se': 0.14}
    """

    _kind = _FayHerriotSpec

    def __init__(
        self,
        formula: str,
        table: Any,
        *,
        area: str,
        se: str | None = None,
        variance: str | None = None,
        moe: str | None = None,
        moe_level: float = 0.90,
        limits: Sequence[str] | None = None,
        limits_level: float = 0.95,
        missing_covariates: str = "error",
        zero_variance: str = "exact",
        transform: str | None = None,
        effective_sample_size: str | None = None,
        rate_base: float | None = None,
        neighbours: Any = None,
        spatial: str | Spatial | None = None,
        region: str | None = None,
        variances: str = "known",
        sample_size: str | None = None,
        variance_function: str | None = None,
        variance_covariates: Sequence[str] | None = None,
        population_size: str | None = None,
        variance_df: str | float | None = None,
        distribution: str = "normal",
        df: float | None = None,
    ) -> None:
        is_modelled = isinstance(variances, str) and variances == "modelled"
        structure = read_distribution(distribution, df, variance_df, modelled=is_modelled)
        if structure or is_modelled:
            refuse_relating(
                {"neighbours": neighbours, "spatial": spatial, "region": region},
                't effects and variances="modelled" are integrated area by area, so the areas must '
                "be independent",
            )
        arrays = build_table(
            formula,
            table,
            area=area,
            se=se,
            variance=variance,
            moe=moe,
            moe_level=moe_level,
            limits=limits,
            limits_level=limits_level,
            missing_covariates=missing_covariates,
            zero_variance=zero_variance,
            transform=transform,
            effective_sample_size=effective_sample_size,
            rate_base=rate_base,
            variances="known" if is_modelled else variances,
            sample_size=None if is_modelled else sample_size,
            variance_function=variance_function,
            variance_covariates=variance_covariates,
            population_size=population_size,
        )
        if is_modelled:
            structure = {"error_df": read_error_df(arrays, variance_df, sample_size)}
        related = read_related(arrays, neighbours, spatial, region)
        super().__init__(arrays, related=related, **structure)


class Pooled(Model):
    """The editions of a survey as independent areas with common coefficients and one variance."""

    _kind = _PooledSpec

    def __init__(self, formula: str, table: Any, *, edition: str, **options: Any) -> None:
        refuse_relating(options, 'strategy="pooled" needs independent areas, unlike the others')
        if has_heavy_tails(options):
            raise InputError(
                'strategy="pooled" needs normal effects and known or smoothed variances.'
            )
        options = {name: it for name, it in options.items() if name not in HEAVY_TAILED}
        super().__init__(build_table(formula, table, outcome=edition, **options))

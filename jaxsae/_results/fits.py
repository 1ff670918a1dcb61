"""What `model.fit()` returns: tables and methods over a `Fitted`, made when they are asked for."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._inference.model_choice import conditional_aic, cross_validation
from jaxsae._inference.procedures import Procedure, Refit
from jaxsae._results import criteria
from jaxsae._results.criteria import Criterion
from jaxsae._results.fitted import Fitted
from jaxsae._results.indicator_options import predictor_of
from jaxsae._results.indicator_tables import indicator_table
from jaxsae._results.point_fit import LikelihoodFitted
from jaxsae._results.run_options import Folder, execution_of
from jaxsae._results.sampling_models import sampling_model
from jaxsae._results.summary import Summary, as_html, parts_of, spread_of, summarise
from jaxsae._results.unit_specification import units_of
from jaxsae._tables import require_choice, require_count, require_seed
from jaxsae._waiting import announced
from jaxsae.core._compile import compiled
from jaxsae.core._engines.engine import Engine

Indicator = Callable[[jax.Array, jax.Array], jax.Array]

_conditional_aic = compiled(static=0, once=True)(conditional_aic)


@compiled(static=1)
def _crv(exact: bool, procedure: Procedure, engine: Engine, fit: Refit) -> jax.Array:
    return cross_validation(exact, procedure, engine, fit, jax.random.key(0))


class Fit:
    """A fitted model, as `model.fit()` returns it.

    Attributes:
        model: The model that was fitted.
        method: The method, as given to `fit`.
        level: The coverage of the intervals.
        loglik: The log-likelihood with its constant; the restricted one under REML.
        converged: Whether the computation reached its goal. If not, a warning was issued.
        notes: Everything about the fit that deserves attention, as sentences.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> fit.coefficients["estimate"].round(2).to_dict()
        {'Intercept': 0.95}
        >>> round(fit.caic), round(fit.crv(), 2)
        (-20, 0.07)
        >>> fit.save("fit.jaxsae")
    """

    def __init__(self, model: Any, fitted: Fitted) -> None:
        self.model, self._fitted = model, fitted
        self.method, self.level = fitted.options.method, fitted.options.level
        self.loglik, self.converged = fitted.state.loglik, fitted.state.converged
        self.notes = fitted.state.notes

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each row of the input, in its order and with its index.

        The columns are the keys, `direct`, `direct_se`, `estimate`, `mse`, `se`, `cv`, `lower` and
        `upper`. Likelihood fits add `g1`, `g2` and `g3`.
        """
        return self._fitted.table.frame(self._fitted.published())

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """By term: `estimate`, `se`, `lower`, `upper`; likelihood fits add `z` and `p_value`."""
        terms = pd.Index(self._fitted.table.terms, name="term")
        return pd.DataFrame(self._fitted.state.coefficients, terms, copy=True)

    @cached_property
    def variance_parameters(self) -> pd.DataFrame:
        """By name: `estimate` and `se`.

        Likelihood fits add `on_boundary` and `identified`, Bayesian fits `lower` and `upper`.
        """
        return pd.DataFrame(
            self._fitted.state.parameters, self._fitted.spec.parameter_labels, copy=True
        )

    @cached_property
    def outliers(self) -> pd.DataFrame:
        """The rows of `estimates` that t effects treat as outliers. Other models have none.

        `residual` is the distance from the regression over the root of sigma2_v + psi, and `weight`
        is what the area's variance is divided by. An outlier is beyond 3 and below 0.5.
        """
        table, details = self._fitted.table, self._fitted.state.details
        found = {
            name: table.rows(details.get(name, np.zeros(table.direct.shape)))
            for name in ("residual", "weight", "outlier")
        }
        chosen = found.pop("outlier") == 1
        added = pd.DataFrame(found, self.estimates.index)
        return pd.concat([self.estimates[chosen], added[chosen]], axis=1)

    def contrast(self, weights: Mapping[Any, float]) -> pd.DataFrame:
        """A weighted sum over each area's outcomes or times, with its MSE.

        Args:
            weights: By outcome or by time, such as {"old": 1, "new": -1} or {2020: 0.5, 2021: 0.5}.
                In a model with both, the result keeps the other as a key; or give weights by
                (outcome, time).

        Returns:
            A table like `estimates`, with areas in the order in which the input first has them.

        Raises:
            InputError: If the model has one estimate an area, or a weight names no outcome or time.
        """
        subject = self._fitted.subject({} if weights is None else weights)
        return subject.frame(self._fitted.published(subject.target))

    @announced("Predicting the indicators")
    def indicators(
        self,
        indicators: str | Indicator | Sequence[str | Indicator] | Mapping[str, str | Indicator],
        *,
        poverty_line: float | None = None,
        relative_line: float | None = None,
        by: str | Sequence[str] | None = None,
        draws: int = 50,
        replicates: int = 200,
        bootstrap: str = "parametric",
        seed: int = 0,
        chunk_size: int | None = None,
        client: Any = None,
        checkpoint: Folder = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Poverty and inequality by area, from a `NestedError` with a census.

        Each estimate is the indicator's mean given the fit and the sample (Molina and Rao, 2010).

        Args:
            indicators: Any of "poverty_rate", "poverty_gap", "poverty_severity", "mean", "median",
                "quantile_10" or another percentage, "quantiles" for five of them, "gini" and
                "quintile_share"; and your own JAX functions of one area's (values, weights).
            poverty_line: In the unit of the response.
            relative_line: In its place, a share of the national median, such as 0.6.
            by: For totals of the mean and the poverty measures: a column of the census that names
                regions, or [] for the nation.
            draws: How many populations are drawn for an indicator without a closed form.
            replicates: How many the bootstrap takes. With 0 the errors are left empty.
            bootstrap: "parametric"; or "residual", to draw from the fit's effects and errors.
            seed: The seed of the random numbers.
            chunk_size: As for `bootstrap`.
            client: As for `bootstrap`.
            checkpoint: As for `bootstrap`.
            progress: As for `bootstrap`.

        Returns:
            A table like `estimates`, with a row for each area and `indicator`; and `mc_se`, the
            Monte Carlo standard error of `mse`.

        Raises:
            InputError: If the model has no census, or a poverty measure has no line.
        """
        spec = units_of(self._fitted.spec, "fit.indicators")
        predictor = predictor_of(spec, indicators, poverty_line, relative_line, draws)
        require_choice("bootstrap", bootstrap, ("parametric", "residual"))
        counts = require_count("replicates", replicates, 0), require_seed(seed)
        how = execution_of(chunk_size, client, progress), checkpoint
        return indicator_table(
            self._fitted, predictor, by, *counts, *how, from_residuals=bootstrap == "residual"
        )

    @cached_property
    def caic(self) -> Criterion:
        """The conditional AIC of Vaida and Blanchard (2005), at the estimated variance parameters.

        Its `effective_parameters` is the trace of the hat matrix.
        """
        self._fitted.require_plug_in("cAIC")
        self._fitted.require_best("cAIC")
        value, freedom = _conditional_aic(self._fitted.engine, self._fitted.theta)
        if Capability.AREA_LEVEL in (spec := self._fitted.spec).capabilities:
            value = value + sampling_model(spec).log_determinants().sum()
        return criteria.criterion(float(value), float(freedom))

    def crv(self, *, exact: bool = True) -> float:
        """The mean squared error of predicting each area's direct estimate from the other areas.

        Areas are weighted by 1 / (sigma2_v + psi). This is for models with one estimate an area.

        Args:
            exact: Refit sigma2_v without each area. With False it is held fixed.

        Returns:
            That mean squared error.

        Raises:
            InputError: If an area has several estimates, or alone determines a coefficient.
        """
        fitted = self._fitted
        fitted.require_plug_in("Cross-validation")
        fitted.require_best("Cross-validation")
        fitted.spec.require(Capability.AREA_LEVEL, "Cross-validation")
        fitted.spec.require(Capability.ONE_ESTIMATE, "Cross-validation")
        start = fitted.refit._replace(estimate=None)
        value = float(_crv(bool(exact), fitted.procedure, fitted.spec.scalar_engine, start))
        if np.isnan(value):
            raise InputError(
                "The model cannot be fitted without each area in turn: one area alone determines "
                "a coefficient, or too few remain."
            )
        return value

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        columns: str | Sequence[str] = (),
        microdata: bool = False,
    ) -> None:
        """Write the fit to one file, which `jaxsae.load` reads. It holds no code and no pickle.

        Args:
            path: Such as "fit.jaxsae". An older file is replaced only by a complete one.
            columns: Columns of the model's table to keep beside those that the model used, such
                as the weights and regions of later totals.
            microdata: For a `NestedError`, keep the units of the sample and the census too, which
                `indicators` needs. Otherwise the file holds only sums by area.

        Raises:
            InputError: If the file cannot be written, or the table lacks one of `columns`.
        """
        from jaxsae._results.saving import save

        save(self._fitted, path, columns, microdata=microdata)

    def summary(self) -> Summary:
        """The model, its parameters and the gain in precision, as text or, in a notebook, HTML."""
        tables = {
            "Coefficients": self.coefficients,
            "Variance parameters": self.variance_parameters,
            "Estimates": spread_of(self.estimates),
        }
        spec = self._fitted.spec
        title = f"{spec.title}, fitted by {self.method.upper()}"
        return summarise(title, spec.facts() | self._fitted.facts(), tables, self.notes)

    def __repr__(self) -> str:
        return f"<{self.method} fit of {self.model!r}, converged={self.converged}>"

    def _repr_html_(self) -> str:
        return as_html(parts_of(self.summary()))


class LikelihoodFit(Fit):
    """A fit by REML, ML or moments, with the second-order MSE. See `Fit` for the attributes.

        mse = g1 + g2 + 2 g3 - bias' grad g1

    The parts are those of `core.MSE`.

    Source:
        Fay and Diallo (2012).

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> round(fit.aic, 1)
        17.3
    """

    _fitted: LikelihoodFitted

    @property
    def aic(self) -> float:
        """-2 loglik + 2 (p + k). Under REML it compares only models with the same formula."""
        return self._fitted.criteria["aic"]

    @property
    def bic(self) -> float:
        """-2 loglik + (p + k) log n, for n direct estimates. The caveat of `aic` applies."""
        return self._fitted.criteria["bic"]


def fitted_of(fit: Any, function: str) -> Fitted:
    """The way in for analyses."""
    if not isinstance(fit, Fit):
        raise InputError(f"{function} needs the result of model.fit(), not a {type(fit).__name__}.")
    return fit._fitted  # noqa: SLF001

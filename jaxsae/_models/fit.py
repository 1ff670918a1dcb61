"""What every fitted model offers, whichever way it was fitted."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._models import safeguards
from jaxsae._models.columns import Columns
from jaxsae._models.criteria import Criterion, conditional_aic, criterion, sampling_model
from jaxsae._models.cross_validation import cross_validation
from jaxsae._models.original_scale import Scale, transformed_scale
from jaxsae._models.procedures import Procedure, Refit
from jaxsae._models.summary import Summary, summarise
from jaxsae._tables import Target, read_target
from jaxsae._tables.exact import describe_exact
from jaxsae._tables.transforms import Transform
from jaxsae.core._compile import compiled
from jaxsae.core._problem import Problem

if TYPE_CHECKING:
    from jaxsae._models.model import Model

_conditional_aic = compiled(static=0, once=True)(conditional_aic)


@compiled(static=1)
def _crv(exact: bool, procedure: Procedure, problem: Problem, fit: Refit) -> jax.Array:
    return cross_validation(exact, procedure, problem, fit, jax.random.key(0))


class Fit:
    """A fitted model, as `model.fit()` returns it.

    Attributes:
        model: The model that was fitted.
        method: The method, as given to `fit`.
        level: The coverage of the intervals.
        estimates: A row for each row of the input, in its order and with its index: the keys,
            `direct`, `direct_se`, `estimate`, `mse`, `se`, `cv`, `lower` and `upper`. Likelihood
            fits add `g1`, `g2` and `g3`.
        coefficients: By term: `estimate`, `se`, `lower`, `upper`; likelihood fits add `z` and
            `p_value`.
        variance_parameters: By name: `estimate` and `se`; likelihood fits add `on_boundary` and
            `identified`, Bayesian fits `lower` and `upper`.
        loglik: The log-likelihood with its constant; the restricted one under REML.
        converged: Whether the computation reached its goal. If not, a warning was issued.
        notes: Everything about the fit that deserves attention, as sentences.
    """

    model: "Model"
    method: str
    level: float
    estimates: pd.DataFrame
    coefficients: pd.DataFrame
    variance_parameters: pd.DataFrame
    loglik: float
    converged: bool
    notes: tuple[str, ...]
    _procedure: Procedure
    _support: Any = None  # of a posterior
    _theta: np.ndarray
    _estimate: np.ndarray
    _mse: np.ndarray

    def _facts(self) -> dict[str, str]:
        """What the summary says about this way of fitting."""
        raise NotImplementedError

    def _contrast_columns(self, weights: np.ndarray) -> Columns:
        """The columns of `estimates`, each (m, c), for (c, T) combinations of an area's cells."""
        raise NotImplementedError

    def _target(self, contrast: Mapping[Any, float] | None) -> Target:
        return read_target(self.model._table.as_given, contrast)

    def _announce(self, notes: list[str]) -> None:
        """Warn of the notes and keep them, with what the model was already warned of."""
        table = self.model._table
        wide = safeguards.find_wide(table.as_given, self._scale.mse)
        notes = notes + self.model._extrapolation_notes(wide)
        notes += safeguards.collapse_notes(table, self._mse) + safeguards.width_notes(table, wide)
        self.notes = tuple(notes)
        if table.exact.any():
            rows = table.rows(table.exact) == 1, table.rows(table.as_given.direct), table.keys
            self.notes += (describe_exact(*rows),)
        for note in notes:
            warn(note)

    def _store(self, columns: Columns) -> None:
        """Take the (m, T) results on the model's scale, and make the table of estimates."""
        self._estimate, self._mse = columns["estimate"], columns["mse"]
        self._scale = Scale(self._estimate, self._mse, 1.0)
        if (transform := self.model._table.transform) is not None:
            moments = self._original_moments(transform)
            self._scale = transformed_scale(transform, columns, self.level, *moments)
        self.estimates = self.model._table.frame(self._scale.publish(columns))

    def _original_moments(self, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's estimate and MSE on the original scale, for a normal error on the model's."""
        estimate = transform.mean(self._estimate, self._lost_variance)
        return estimate, transform.squared_error(estimate, self._estimate, self._mse)

    @property
    def _lost_variance(self) -> np.ndarray:
        """The variance that an estimate must be given back for its transform to be unbiased."""
        return self._mse

    def _published(self, target: Target) -> Columns:
        weights = self._scale.linearise(target.weights)
        assert weights is not None
        return self._scale.publish(self._contrast_columns(weights), target.weights)

    def contrast(self, weights: Mapping[Any, float]) -> pd.DataFrame:
        """A weighted sum over each area's outcomes or times, with its MSE.

        Args:
            weights: By outcome or by time, such as {"old": 1, "new": -1} or {2020: 0.5, 2021: 0.5}.
                In a model with both, the result keeps the other as a key; or give weights by
                (outcome, time).

        Returns:
            A table like `estimates`, with areas in the order in which the input first has them.
        """
        target = self._target({} if weights is None else weights)
        return target.frame(self._published(target))

    @property
    def _as_refit(self) -> Refit:
        departure = self._estimate - self.model._problem.baseline
        return Refit(np.bool_(self.converged), self._theta, departure, self._support)  # type: ignore[arg-type]

    def _require_plug_in(self, what: str) -> None:
        self.model._require_engine(what)
        if not np.isfinite(self.variance_parameters["estimate"]).all():
            raise InputError(f"{what} needs the posterior mean of sigma2_v. Fit with prior_scale=.")

    @cached_property
    def caic(self) -> Criterion:
        """The conditional AIC of Vaida and Blanchard (2005), at the estimated variance parameters.

        Its `effective_parameters` is the trace of the hat matrix.
        """
        self._require_plug_in("cAIC")
        value, freedom = _conditional_aic(self.model._problem, self._theta)
        constant = sampling_model(self.model._table).log_determinants().sum()
        return criterion(constant + value, float(freedom))

    def crv(self, *, exact: bool = True) -> float:
        """The mean squared error of predicting each area's direct estimate from the other areas.

        Areas are weighted by 1 / (sigma2_v + psi). This is for the Fay-Herriot model.

        Args:
            exact: Refit sigma2_v without each area. With False it is held fixed.
        """
        self._require_plug_in("Cross-validation")
        if not self.model._is_fay_herriot:
            raise InputError("Cross-validation needs a Fay-Herriot model. Use fit.caic.")
        fit = self._as_refit._replace(estimate=None)  # type: ignore[arg-type]
        value = float(_crv(bool(exact), self._procedure, self.model._scalar_problem, fit))
        if np.isnan(value):
            raise InputError(
                "The model cannot be fitted without each area in turn: one area alone determines "
                "a coefficient, or too few remain."
            )
        return value

    def summary(self) -> Summary:
        """The model, its parameters and the gain in precision, as text or, in a notebook, HTML."""
        tables = {
            "Coefficients": self.coefficients,
            "Variance parameters": self.variance_parameters,
            "Estimates": spread_of(self.estimates),
        }
        title = f"{self.model._title}, fitted by {self.method.upper()}"
        return summarise(title, self.model._facts() | self._facts(), tables, self.notes)

    def __repr__(self) -> str:
        return f"<{self.method} fit of {self.model!r}, converged={self.converged}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def spread_of(estimates: pd.DataFrame) -> pd.DataFrame:
    """The range and median of the direct and model estimates and of their standard errors."""
    columns = estimates[["direct", "estimate", "direct_se", "se"]]
    return columns.agg(["min", "median", "max"]).T

"""Criteria from a posterior's draws, conditional on the random effects."""

import importlib
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._inference.model_choice import total_and_error
from jaxsae._results.sampling_models import sampling_model
from jaxsae._results.specification import Specification

# The Pareto fit takes a fifth of the draws as their tail, and needs five there.
_LEAST_LOO_DRAWS = 25


class Criterion(float):
    """A criterion on the deviance scale, where lower is better. It is a number, with details.

    Attributes:
        effective_parameters: The penalty for complexity.
        se: Its standard error over the direct estimates, where it has one.
        pointwise: Each row's share, where it has them; for `loo` also `pareto_k`.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> round(fit.caic.effective_parameters, 1)
        32.1
    """

    effective_parameters: float
    se: float | None
    pointwise: pd.DataFrame | None

    def __str__(self) -> str:
        return float.__repr__(self)

    def __repr__(self) -> str:
        error = "" if self.se is None else f", se {self.se:.2f}"
        return f"{self:.2f} ({self.effective_parameters:.2f} effective parameters{error})"


def criterion(
    value: float, effective: float, se: float | None = None, pointwise: pd.DataFrame | None = None
) -> Criterion:
    result = Criterion(value)
    result.effective_parameters, result.se, result.pointwise = float(effective), se, pointwise
    return result


def _summed(
    spec: Specification, predictive: np.ndarray, log_likelihood: np.ndarray, **extra: np.ndarray
) -> Criterion:
    """From each estimate's expected log predictive density."""
    table, counted = spec.table, sampling_model(spec).counted

    def by_cell(values: np.ndarray) -> np.ndarray:
        cells = np.full(counted.shape, np.nan)
        cells[counted] = values
        return cells

    shares = -2 * predictive
    pointwise = table.frame({k: by_cell(v) for k, v in {"deviance": shares, **extra}.items()})
    effective = (_log_mean_exp(log_likelihood) - predictive).sum()
    total, se = total_and_error(shares, np.ones(len(shares), bool))
    return criterion(total, effective, se, pointwise)


def _log_mean_exp(values: np.ndarray) -> np.ndarray:
    largest = values.max(0)
    return largest + np.log(np.exp(values - largest).mean(0))


def waic(spec: Specification, cells: np.ndarray) -> Criterion:
    """From draws of the cells, for any sampling covariance."""
    log_likelihood = sampling_model(spec).pointwise(cells)
    predictive = _log_mean_exp(log_likelihood) - log_likelihood.var(0, ddof=1)
    return _summed(spec, predictive, log_likelihood)


def dic(spec: Specification, cells: np.ndarray) -> Criterion:
    model = sampling_model(spec)
    at_mean = model.deviance(cells.mean(0, keepdims=True))[0]
    effective = model.deviance(cells).mean() - at_mean
    return criterion(at_mean + 2 * effective, effective)


def loo(spec: Specification, cells: np.ndarray) -> Criterion:
    if len(cells) < _LEAST_LOO_DRAWS:
        raise InputError(
            f"loo needs at least {_LEAST_LOO_DRAWS} draws, and some thousands to be reliable; this "
            f"fit has {len(cells)}. Fit again with more draws= or chains=."
        )
    log_likelihood = sampling_model(spec).pointwise(cells)
    # Given theta the cells are drawn independently, so their relative efficiency is close to 1.
    log_weights, pareto_k = array_stats().psislw(log_likelihood.T, r_eff=1, axis=-1)
    predictive = _log_mean_exp(log_weights.T + log_likelihood) - _log_mean_exp(log_weights.T)
    return _summed(spec, predictive, log_likelihood, pareto_k=pareto_k)


def array_stats() -> Any:
    """ArviZ's functions of arrays, imported late because that takes a second."""
    return importlib.import_module("arviz_stats.base").array_stats

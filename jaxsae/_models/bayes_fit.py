"""What the two Bayesian fits share: tables, draws, criteria and checks."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsae._bayes.exact_draws import draw_exactly
from jaxsae._bayes.mixture import Mixture, Support, cell_mixture, coefficient_mixture
from jaxsae._errors import InputError, warn
from jaxsae._models import criteria, predictive
from jaxsae._models.columns import Columns, estimate_columns
from jaxsae._models.criteria import Criterion
from jaxsae._models.fit import Fit
from jaxsae._tables import name_rows
from jaxsae._tables.transforms import Transform
from jaxsae.core import Effects
from jaxsae.core._compile import compiled
from jaxsae.core._effects import report
from jaxsae.core._likelihood import log_likelihood, terms_at
from jaxsae.core._prediction import combine
from jaxsae.core._problem import Problem

if TYPE_CHECKING:
    from jaxsae._models.model import Model

_MAX_DRAWN_NUMBERS = 200_000_000
_PARETO_LIMIT = 0.7

_cell_mixture = compiled(static=0, once=True)(cell_mixture)


@compiled(static=1)
def _summaries(
    with_coefficients: bool, problem: Problem, support: Support, weights: Array | None, level: Array
) -> tuple[Array, Array]:
    """Mean, variance and interval of each target and then each coefficient; the log-likelihood."""
    cells = cell_mixture(problem, support, weights)
    means, variances = (part.reshape(len(part), -1) for part in cells[1:])
    shift = combine(problem.baseline, weights).ravel()
    if with_coefficients:
        coefficients = coefficient_mixture(problem, support)
        means = jnp.hstack([means, coefficients.means])
        variances = jnp.hstack([variances, coefficients.variances])
        shift = jnp.pad(shift, (0, len(problem.rough)))
    mixture = Mixture(support.weights, means, variances)
    lower, upper = mixture.interval(level)
    terms = terms_at(problem, support.weights @ support.thetas)
    summary = jnp.stack([shift + mixture.mean, mixture.variance, shift + lower, shift + upper])
    return summary, log_likelihood(problem, terms, restricted=True)


@compiled(static=1, once=True)
def _reported(effects: Effects, thetas: Array) -> Array:
    return jnp.vectorize(lambda theta: report(effects, theta), signature="(k)->(r)")(thetas)


class BayesFit(Fit):
    """A posterior. `estimate` is its mean, `mse` its variance, and intervals are equal-tailed.

    `loglik` is the restricted log-likelihood at the posterior mean of the variance parameters.
    See `Fit` for the other attributes.
    """

    def __init__(
        self, model: "Model", method: str, level: float, seed: int, support: Support
    ) -> None:
        self.model, self.method, self.level = model, method, level
        self._seed, self._support = seed, support
        self._theta = np.asarray(support.weights) @ np.asarray(support.thetas)
        model._require_valid(self._theta)
        summary, loglik = _summaries(True, model._problem, support, None, level)
        self.loglik = float(loglik)
        cells, coefficients = np.split(summary, [model._table.direct.size], axis=1)
        self._store(self._columns(cells, np.eye(model._table.direct.shape[1])))
        mean, variance, lower, upper = coefficients
        self.coefficients = pd.DataFrame(
            {"estimate": mean, "se": np.sqrt(variance), "lower": lower, "upper": upper},
            pd.Index(model._table.terms, name="term"),
        )

    def _columns(self, summary: np.ndarray, weights: np.ndarray) -> Columns:
        mean, variance, lower, upper = summary.reshape(4, -1, weights.shape[-2])
        return estimate_columns(mean, variance, self.level) | {"lower": lower, "upper": upper}

    def _original_moments(self, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        """Over the whole mixture; but a heavy-tailed posterior has no mean under exp, so under
        the log transform a cell with no direct estimate is taken as normal."""
        weights, means, variances = map(
            np.asarray, _cell_mixture(self.model._problem, self._support)
        )
        unbounded = np.isnan(self.model._table.direct) & (transform.name == "log")
        means = np.where(unbounded, self._estimate, means + self.model._problem.baseline)
        variances = np.where(unbounded, self._mse, variances)
        estimate = np.tensordot(weights, transform.mean(means, variances), 1)
        return estimate, np.tensordot(
            weights, transform.squared_error(estimate, means, variances), 1
        )

    def _contrast_columns(self, weights: np.ndarray) -> Columns:
        summary, _ = _summaries(False, self.model._problem, self._support, weights, self.level)
        return self._columns(np.asarray(summary), weights)

    @property
    def _theta_draws(self) -> np.ndarray:
        """(chains, draws, k)."""
        raise NotImplementedError

    @cached_property
    def _parameter_draws(self) -> np.ndarray:
        """(chains, draws, rows of `variance_parameters`). It draws nothing for the areas."""
        return np.asarray(_reported(self.model._effects, self._theta_draws))

    @cached_property
    def _exact_draws(self) -> tuple[np.ndarray, np.ndarray]:
        thetas = self._theta_draws.reshape(-1, len(self._theta))
        if (numbers := len(thetas) * self._estimate.size) > _MAX_DRAWN_NUMBERS:
            raise InputError(
                f"{len(thetas):,} draws of every row would take {8 * numbers / 1e9:.1f} GB. Fit "
                "with fewer chains= or draws=; the tables of the fit do not need these draws."
            )
        coefficients, cells = draw_exactly(self.model._problem, thetas, np.uint64(self._seed))
        return np.asarray(coefficients), np.asarray(cells)

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Posterior draws of "variance_parameters", "coefficients" and "estimates".

        Each is (chains, draws, rows), in the row order of the table of that name.
        """
        coefficients, cells = self._exact_draws
        rows = self.model._table.rows(np.moveaxis(self._scale.inverse(cells), 0, -1)).T
        shape = *self._theta_draws.shape[:2], -1
        return {
            "variance_parameters": self._parameter_draws,
            "coefficients": coefficients.reshape(shape),
            "estimates": rows.reshape(shape),
        }

    def _sample_stats(self) -> dict[str, np.ndarray]:
        return {}

    def to_arviz(self) -> Any:
        """The draws and the pointwise log-likelihood as a DataTree. Needs the `arviz` extra."""
        try:
            from arviz_base import from_dict
        except ImportError:
            raise ImportError("to_arviz needs arviz-base: pip install arviz-base") from None
        table = self.model._table
        model = criteria.sampling_model(table)
        log_densities = model.pointwise(self._exact_draws[1])
        rows = np.flatnonzero(table.rows(model.counted) == 1)
        order = table.rows(model.counted.cumsum().reshape(model.counted.shape) - 1)[rows]
        shape = *self._theta_draws.shape[:2], -1
        groups = {
            "posterior": self.draws,
            "log_likelihood": {"direct": log_densities[:, order.astype(int)].reshape(shape)},
            "sample_stats": self._sample_stats(),
        }
        labels = {"parameter": list(self.variance_parameters.index), "term": table.terms}
        axes = {"variance_parameters": "parameter", "coefficients": "term", "estimates": "row"}
        return from_dict(
            {name: group for name, group in groups.items() if group},
            coords=labels | {"observed_row": rows},
            dims={name: [axis] for name, axis in (axes | {"direct": "observed_row"}).items()},
        )

    @cached_property
    def waic(self) -> Criterion:
        """Watanabe's criterion, pointwise over direct estimates given the random effects."""
        return criteria.waic(self.model._table, self._exact_draws[1])

    @cached_property
    def dic(self) -> Criterion:
        """The deviance information criterion, given the random effects."""
        return criteria.dic(self.model._table, self._exact_draws[1])

    @cached_property
    def loo(self) -> Criterion:
        """Leave-one-out cross-validation by Pareto-smoothed importance sampling."""
        result = criteria.loo(self.model._table, self._exact_draws[1])
        assert result.pointwise is not None
        if (unreliable := result.pointwise["pareto_k"].to_numpy() > _PARETO_LIMIT).any():
            warn(
                f"PSIS-LOO is unreliable: Pareto k exceeds {_PARETO_LIMIT} in "
                f"{name_rows(self.model._table.keys, unreliable)}. That is usual where an area's "
                "own estimate dominates its prediction."
            )
        return result

    def _checks(self, contrast: Mapping[Any, float] | None) -> list[predictive.Check]:
        weights = self._target(contrast).weights
        return list(predictive.checks(self.model._table, self._exact_draws[1], weights, self._seed))

    def predictive_checks(self, contrast: Mapping[Any, float] | None = None) -> pd.DataFrame:
        """Posterior predictive p-values, in a row for each outcome or in one for a contrast.

        T1 is the chi-squared distance, T2 the maximum, T3 the minimum, T4 the mean, T5 the
        variance and T6 the asymmetry. A value near 0 or 1 shows a poor fit in that respect.
        """
        return predictive.p_values(self._checks(contrast))

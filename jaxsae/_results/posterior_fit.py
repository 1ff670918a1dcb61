"""What the Bayesian fits share: summaries of a mixture over theta, and draws from it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._errors import InputError
from jaxsae._inference.mixture import (
    Mixture,
    Support,
    coefficient_mixture,
    draw_exactly,
    posterior_of,
)
from jaxsae._inference.procedures import Bayes
from jaxsae._results import predictive
from jaxsae._results.figures import Figures, estimate_columns
from jaxsae._results.fitted import Fitted, State
from jaxsae._results.specification import Specification
from jaxsae._tables.transforms import Transform
from jaxsae.core._compile import compiled
from jaxsae.core._effects.effects import Effects, reported
from jaxsae.core._engines.engine import Engine
from jaxsae.core._targets import CELLS, Target

_MAX_DRAWN_NUMBERS = 200_000_000

_posterior_of = compiled(static=0, once=True, loops=True)(posterior_of)
_draw_exactly = compiled(static=0)(draw_exactly)


@compiled(static=1, once=True, loops=True)
def _summaries(
    with_coefficients: bool, engine: Engine, support: Support, target: Target, level: Array
) -> tuple[Any, Any, Any]:
    """Mean, variance and interval of each target and each coefficient; and the log-likelihood."""
    cells = posterior_of(engine, support, target)
    means, variances = (part.reshape(len(part), -1) for part in cells[1:])
    shift = target.of(engine.baseline).ravel()
    if with_coefficients:
        coefficients = coefficient_mixture(engine, support)
        means = jnp.hstack([means, coefficients.means])
        variances = jnp.hstack([variances, coefficients.variances])
        shift = jnp.pad(shift, (0, engine.width))
    mixture = Mixture(support.weights, means, variances)
    lower, upper = mixture.interval(level)
    summary = jnp.stack([shift + mixture.mean, mixture.variance, shift + lower, shift + upper], 1)
    of_cells, of_coefficients = jnp.split(summary, [cells.means[0].size])
    loglik = engine.log_likelihood(support.weights @ support.thetas, restricted=True)
    return of_cells.reshape(*cells.means.shape[1:], 4), of_coefficients, loglik


def summaries_ahead(engine: Engine, support: Support) -> None:
    _summaries.ahead(True, engine, support, CELLS, 0.95)


@compiled(static=1, once=True)
def reported_draws(effects: Effects, thetas: Any) -> Any:
    return jnp.vectorize(lambda theta: reported(effects, theta), signature="(k)->(r)")(thetas)


def _columns(summary: np.ndarray, unbounded: np.ndarray, level: float) -> Figures:
    mean, variance, lower, upper = np.moveaxis(summary, -1, 0)
    variance = np.where(unbounded, np.inf, variance)
    return estimate_columns(mean, variance, level) | {"lower": lower, "upper": upper}


def summarised(
    spec: Specification, support: Support, level: float, *, has_mean: bool = True
) -> State:
    """A state that still lacks the method's parameters, details and notes."""
    theta = np.asarray(support.weights) @ np.asarray(support.thetas)
    spec.require_valid(theta)
    cells, of_terms, loglik = _summaries(True, spec.engine, support, CELLS, level)
    mean, variance, lower, upper = of_terms[: len(spec.table.terms)].T
    se = np.where(has_mean, np.sqrt(variance), np.inf)
    coefficients = {"estimate": mean, "se": se, "lower": lower, "upper": upper}
    figures = _columns(spec.trimmed(cells), np.isnan(spec.table.direct) & (not has_mean), level)
    return State(theta, True, float(loglik), figures, coefficients, {}, support._asdict(), (), {})


class PosteriorFitted(Fitted):
    procedure: Bayes

    @property
    def support(self) -> Support:
        return Support(self.state.details["thetas"], self.state.details["weights"])

    @property
    def theta_draws(self) -> np.ndarray:
        """(chains, draws, k)."""
        raise NotImplementedError

    @property
    def sample_stats(self) -> Figures:
        return {}

    def figures(self, target: Target) -> Figures:
        given = self.support, self.spec.padded_target(target), self.options.level
        summary = self.spec.trimmed(_summaries(False, self.engine, *given)[0], target)
        unbounded = target.touches(np.isinf(self.state.cells["mse"]))
        return _columns(summary, unbounded, self.options.level)

    def original_moments(self, transform: Transform) -> Figures:
        """Over the whole mixture; but a heavy-tailed posterior has no mean under exp, so under
        the log transform a cell with no direct estimate is taken as normal."""
        weights, means, variances = map(np.asarray, _posterior_of(self.engine, self.support))
        real = np.s_[:, : len(self.table.direct)]
        means, variances = (means + self.engine.baseline)[real], variances[real]
        unbounded = np.isnan(self.table.direct) & (transform.name == "log")
        means = np.where(unbounded, self.state.cells["estimate"], means)
        variances = np.where(unbounded, self.state.cells["mse"], variances)
        estimate = np.tensordot(weights, transform.mean(means, variances), 1)
        errors = transform.squared_error(estimate, means, variances)
        return {"estimate": estimate, "mse": np.tensordot(weights, errors, 1)}

    @cached_property
    def parameter_draws(self) -> np.ndarray:
        """(chains, draws, rows of `variance_parameters`). It draws nothing for the areas."""
        return reported_draws(self.spec.effects, self.theta_draws)

    @cached_property
    def exact_draws(self) -> tuple[Any, Any]:
        """Of the coefficients, and of the cells on the model's scale."""
        thetas = self.theta_draws.reshape(-1, len(self.theta))
        if (numbers := len(thetas) * self.table.direct.size) > _MAX_DRAWN_NUMBERS:
            raise InputError(
                f"{len(thetas):,} draws of every row would take {8 * numbers / 1e9:.1f} GB. Fit "
                "with fewer chains= or draws=; the tables of the fit do not need these draws."
            )
        coefficients, cells = _draw_exactly(self.engine, thetas, np.uint64(self.options.seed))
        return coefficients[:, : len(self.table.terms)], cells[:, : len(self.table.direct)]

    def checks(self, contrast: Mapping[Any, float] | None) -> list[predictive.Check]:
        weights = self.subject(contrast).weights
        return list(predictive.checks(self.table, self.exact_draws[1], weights, self.options.seed))

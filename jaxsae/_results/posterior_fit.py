"""What the Bayesian fits share: summaries of a mixture over theta, and draws from it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._inference.mixture import (
    Mixture,
    Support,
    draw_exactly,
    posterior_at,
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
_draw_exactly = compiled(static=1)(draw_exactly)


@compiled(static=1, once=True, loops=True)
def _summaries(
    with_coefficients: bool, engine: Engine, support: Support, target: Target, level: Array
) -> tuple[Any, ...]:
    """Mean, variance and interval of each target and each coefficient; the mean of theta, and the
    log-likelihood there."""
    posterior = posterior_at(engine, support, target)
    cells, shift = posterior.mixture, target.of(engine.baseline)
    parts = [cells, posterior.coefficients] if with_coefficients else [cells]
    means, variances = (
        jnp.hstack([it[place].reshape(len(it.weights), -1) for it in parts]) for place in (1, 2)
    )
    mixture = Mixture(support.weights, means, variances)
    if posterior.is_normal:
        ends = mixture.interval(level)
    else:
        pairs = zip(posterior.interval(level), posterior.coefficients.interval(level), strict=True)
        ends = [jnp.append(*it) for it in pairs]  # type: ignore[assignment]
    summary = jnp.stack([mixture.mean, mixture.variance, *ends], 1)
    of_cells, of_coefficients = jnp.split(summary, [shift.size])
    of_cells = of_cells.reshape(*shift.shape, 4) + shift[..., None] * np.array([[[1, 0, 1, 1]]])
    theta = posterior.theta
    return of_cells, of_coefficients, theta, engine.log_likelihood(theta, restricted=True)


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
    spec.require_valid(np.asarray(support.weights) @ np.asarray(support.thetas))
    wide = support._replace(thetas=spec.padded_theta(support.thetas))
    cells, of_terms, theta, loglik = _summaries(True, spec.engine, wide, CELLS, level)
    theta = spec.trimmed_theta(theta)
    mean, variance, lower, upper = of_terms[: len(spec.table.terms)].T
    se = np.where(has_mean, np.sqrt(variance), np.inf)
    coefficients = {"estimate": mean, "se": se, "lower": lower, "upper": upper}
    figures = _columns(spec.trimmed(cells), np.isnan(spec.table.direct) & (not has_mean), level)
    return State(theta, True, float(loglik), figures, coefficients, {}, support._asdict(), (), {})


class PosteriorFitted(Fitted):
    procedure: Bayes

    @property
    def support(self) -> Support:
        details = self.state.details
        return Support(self.spec.padded_theta(details["thetas"]), details["weights"])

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
        weights, means, variances = map(np.asarray, _posterior_of(self.engine, self.support))
        real = np.s_[:, : len(self.table.direct)]
        means, variances = (means + self.engine.baseline)[real], variances[real]
        return transform.posterior(weights, means, variances, ~np.isnan(self.table.direct))

    @cached_property
    def parameter_draws(self) -> np.ndarray:
        """(chains, draws, rows of `variance_parameters`). It draws nothing for the areas."""
        return reported_draws(self.spec.effects, self.theta_draws)

    @cached_property
    def exact_draws(self) -> tuple[Any, Any]:
        """Of the coefficients, and of the cells on the model's scale."""
        return self._draws(of_means=False)

    @cached_property
    def mean_draws(self) -> np.ndarray:
        """Of the direct estimates' means: the cells, unless those are of a finite population."""
        is_additive = Capability.ADDITIVE in self.spec.capabilities
        return np.asarray((self.exact_draws if is_additive else self._draws(of_means=True))[1])

    def _draws(self, *, of_means: bool) -> tuple[Any, Any]:
        thetas = self.spec.padded_theta(self.theta_draws.reshape(-1, self.theta_draws.shape[-1]))
        if (numbers := len(thetas) * self.table.direct.size) > _MAX_DRAWN_NUMBERS:
            raise InputError(
                f"{len(thetas):,} draws of every row would take {8 * numbers / 1e9:.1f} GB. Fit "
                "with fewer chains= or draws=; the tables of the fit do not need these draws."
            )
        seed = np.uint64(self.options.seed)
        coefficients, cells = _draw_exactly(of_means, self.engine, thetas, seed)
        return coefficients[:, : len(self.table.terms)], cells[:, : len(self.table.direct)]

    def checks(self, contrast: Mapping[Any, float] | None) -> list[predictive.Check]:
        weights = self.subject(contrast).weights
        return list(predictive.checks(self.spec, self.mean_draws, weights, self.options.seed))

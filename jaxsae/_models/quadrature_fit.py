"""Hierarchical Bayes for the Fay-Herriot model, by quadrature."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxsae._bayes.priors import Prior
from jaxsae._bayes.quadrature import PRECISE, Quadrature, Rule, integrate, thetas_at
from jaxsae._errors import InputError
from jaxsae._models.bayes_fit import BayesFit
from jaxsae._models.columns import Columns
from jaxsae._models.procedures import HierarchicalBayes
from jaxsae.core._compile import compiled
from jaxsae.core._prediction import combine

if TYPE_CHECKING:
    from jaxsae._models.model import Model

# With this many areas the posterior has no heavy tail, and half the nodes are as precise.
_MANY_AREAS = 5000
_SUBDIVISIONS = 64

_integrate = compiled(static=1, once=True)(integrate)
_thetas_at = compiled(static=0, once=True)(thetas_at)


class QuadratureFit(BayesFit):
    """The posterior of a Fay-Herriot model, free of Monte Carlo error. See `BayesFit`."""

    def __init__(
        self, model: "Model", prior: Prior, level: float, seed: int, shape: tuple[int, int]
    ) -> None:
        rule = Rule(64, PRECISE.depth) if model._observations > _MANY_AREAS else PRECISE
        self._quadrature: Quadrature = _integrate(rule, prior, model._problem)
        self._prior, self._shape = prior, shape
        self._procedure = HierarchicalBayes(prior)
        self._finite_moments = int(self._quadrature.finite_moments)
        if self._finite_moments < 0 or not np.isfinite(self._quadrature.support.weights).all():
            raise InputError(
                "The posterior of sigma2_v is improper, or lies absurdly far from the scale of the "
                "data. Choose a proper prior in the squared unit of the direct estimates."
            )
        if self._finite_moments == 0 and model._table.transform is not None:
            raise InputError(
                "With so few areas, transform= needs a proper prior: give prior_scale=."
            )
        super().__init__(model, "hb", level, seed, self._quadrature.support)
        self.converged = bool(self._quadrature.resolved)
        self.variance_parameters = model._parameter_table(self._describe_variance())
        if self._finite_moments == 0:
            self.coefficients["se"] = np.inf
        self._announce(self._notes())

    def _columns(self, summary: np.ndarray, weights: np.ndarray) -> Columns:
        if self._finite_moments == 0:
            unsampled = combine(np.isnan(self.model._table.direct), weights != 0).ravel() > 0
            summary = summary.copy()
            summary[1, unsampled] = np.inf
        return super()._columns(summary, weights)

    def _describe_variance(self) -> dict[str, np.ndarray]:
        thetas, weights = map(np.asarray, self._support)
        deviation = np.sqrt(weights @ (thetas - self._theta) ** 2)
        lower, upper = self._quantiles(np.array([1 - self.level, 1 + self.level]) / 2)
        return {
            "estimate": np.where(self._finite_moments > 0, self._theta, np.inf),
            "se": np.where(self._finite_moments > 1, deviation, np.inf),
            "lower": lower,
            "upper": upper,
        }

    def _quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Of sigma2_v, from a spline through the log density at the nodes."""
        from scipy.integrate import cumulative_simpson
        from scipy.interpolate import CubicSpline

        x, log_density = np.asarray(self._quadrature.x), np.asarray(self._quadrature.log_density)
        log_density = np.maximum(log_density - log_density.max(), -10 * PRECISE.depth)
        fine = np.interp(np.linspace(0, len(x) - 1, len(x) * _SUBDIVISIONS), range(len(x)), x)
        mass = cumulative_simpson(np.exp(CubicSpline(x, log_density)(fine)), x=fine, initial=0)
        below = float(self._support.weights[0])
        levels, first = np.unique(below + (1 - below) * mass / mass[-1], return_index=True)
        at = np.interp(probabilities, levels, fine[first])
        return np.asarray(_thetas_at(self._prior, self.model._problem, at))

    @cached_property
    def _theta_draws(self) -> np.ndarray:
        uniform = np.random.default_rng([self._seed, 1]).random(self._shape)
        return self._quantiles(uniform.ravel()).reshape(*self._shape, 1)

    def _notes(self) -> list[str]:
        notes = []
        if not self.converged:
            notes.append("The quadrature did not resolve the posterior. Do not rely on it.")
        if self._finite_moments == 0:
            notes.append(
                "With so few areas sigma2_v has no posterior mean, and the coefficients and any "
                "unsampled area have infinite variance. Their intervals and the sampled areas are "
                "sound. A proper prior through prior_scale= would cure it."
            )
        return notes

    def _facts(self) -> dict[str, str]:
        default = "flat" if self._prior.flat else "half-Cauchy on its root"
        return {"Prior of sigma2_v": "your own" if self._prior.overrides else default}

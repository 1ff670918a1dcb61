"""One data set with its fit, inside compiled code: what every estimator of error starts from."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae._bayes.mixture import Mixture, cell_mixture
from jaxsae._models.procedures import Eblup, Procedure, Refit
from jaxsae.core._draws import draw_normal, response_root
from jaxsae.core._effects import unpack
from jaxsae.core._likelihood import regress
from jaxsae.core._linalg import diagonal
from jaxsae.core._prediction import (
    MSE,
    best_predictor,
    coefficient_error,
    combine,
    known_parameter_error,
    second_order_mse,
)
from jaxsae.core._problem import Problem
from jaxsae.core._search import Hint


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """Values are (m, c): the cells, or the combinations in `weights`, less the baseline."""

    problem: Problem
    procedure: Procedure
    hint: Hint
    weights: Array | None
    fit: Refit
    fallback: bool = field(default=False, metadata={"static": True})

    def refitted(self, problem: Problem, key: Array, hint: Hint | None = None) -> "Sample":
        """The same method on other data, starting from this fit."""
        hint = self.hint._replace(theta=self.fit.theta) if hint is None else hint
        fit = self.procedure.refit(problem, hint, key, fallback=self.fallback)
        return replace(self, problem=problem, hint=hint, fit=fit)

    def with_fallback(self, fallback: bool) -> "Sample":
        return replace(self, fallback=self.fallback or fallback)

    @property
    def footprint(self) -> int:
        return self.problem.footprint * self.procedure.cost

    @property
    def G(self) -> Array:
        return self.problem.covariance(self.fit.theta)

    @property
    def estimate(self) -> Array:
        return combine(self.fit.estimate, self.weights)

    @property
    def g1(self) -> Array:
        return jnp.maximum(known_parameter_error(self.problem, self.G, self.weights), 0)

    @property
    def naive_mse(self) -> Array:
        return self.g1 + coefficient_error(self.problem, self.G, self.weights)

    @property
    def analytic_mse(self) -> MSE:
        assert isinstance(self.procedure, Eblup)
        uncertainty = self.procedure.estimator.uncertainty(self.problem, self.fit.theta)
        return second_order_mse(self.problem, self.fit.theta, uncertainty, self.weights)

    @property
    def posterior(self) -> Mixture:
        assert self.fit.support is not None
        return cell_mixture(self.problem, self.fit.support, self.weights)


class World(NamedTuple):
    """A fitted sample as the truth of a parametric bootstrap, with what its replicates share."""

    sample: Sample
    G: Array
    roots: Array
    g1: Array

    def redraw(self, key: Array, coefficients: Array | None = None) -> tuple[Sample, Array]:
        """A refitted replicate, and its best predictor at the generating parameters.

        The error of a predictor does not depend on the coefficients, so they default to zero.
        """
        problem, y = self.sample.problem, draw_normal(key, self.roots)
        if coefficients is None:
            coefficients = jnp.zeros_like(problem.rough)
        else:
            y += problem.covariates @ coefficients
        problem = problem.with_response(y)
        best = best_predictor(problem, self.G, coefficients)
        replicate = self.sample.refitted(problem, jax.random.fold_in(key, 1))
        return replicate, combine(best, self.sample.weights)

    def draw_truth(self, best: Array, key: Array) -> Array:
        """Given the data, each true value is normal around its best predictor."""
        return best + jnp.sqrt(self.g1) * jax.random.normal(jax.random.fold_in(key, 2), best.shape)


def world_of(sample: Sample) -> World:
    return World(sample, sample.G, response_root(sample.problem, sample.fit.theta), sample.g1)


class FittedSample:
    """What a researcher's own MSE estimator receives. See docs/mse.md.

    Arrays have a row for each area, in sorted order, and a column for each cell or contrast; with
    only one such column they are vectors.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample = sample

    def _shaped(self, values: Array, *, shifted: bool = False) -> Array:
        if shifted:
            values += combine(self._sample.problem.baseline, self._sample.weights)
        return values[:, 0] if values.shape[1] == 1 else values

    @property
    def parameters(self) -> dict[str, Array]:
        """The estimated variance parameters."""
        return unpack(self._sample.problem.effects, self._sample.fit.theta)

    @property
    def estimate(self) -> Array:
        """The model's estimates."""
        return self._shaped(self._sample.estimate, shifted=True)

    @property
    def direct(self) -> Array:
        """The direct estimates of the cells, NaN where there are none."""
        problem = self._sample.problem
        return self._shaped(
            jnp.where(problem.solver.observed, problem.baseline + problem.y, jnp.nan)
        )

    @property
    def sampling_variance(self) -> Array:
        """Their variances, NaN where there are none."""
        solver = self._sample.problem.solver
        return self._shaped(jnp.where(solver.observed, diagonal(solver.sampling), jnp.nan))

    @property
    def g1(self) -> Array:
        """The MSE if all parameters were known."""
        return self._shaped(self._sample.g1)

    @property
    def g2(self) -> Array:
        """The part due to estimating the coefficients."""
        return self._shaped(self._sample.naive_mse) - self.g1

    @property
    def g3(self) -> Array:
        """The part due to estimating the variance parameters; for a posterior, what is left."""
        if isinstance(self._sample.procedure, Eblup):
            return self._shaped(self._sample.analytic_mse.g3)
        return self._shaped(self._sample.posterior.variance - self._sample.naive_mse)

    def resample(self, key: Array) -> tuple["FittedSample", Array]:
        """Draw data from this fit and refit them. Returns that fit and its true values.

        If the refit fails, the true values are NaN, and so the failure is counted.
        """
        world = world_of(self._sample)
        replicate, best = world.redraw(key, regress(self._sample.problem, world.G).coefficients)
        truth = jnp.where(replicate.fit.ok, world.draw_truth(best, key), jnp.nan)
        return FittedSample(replicate), self._shaped(truth, shifted=True)

"""A criterion for many designs at once. Designs are padded with zero columns to share a program."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._analyses.replication import job_of
from jaxsae._batch import Execution, Replicate, run
from jaxsae._bayes.mixture import cell_mixture
from jaxsae._models.criteria import conditional_aic
from jaxsae._models.cross_validation import cross_validation
from jaxsae._models.procedures import Procedure, Refit
from jaxsae.core import AreaData, Effects
from jaxsae.core._effects import count_entries
from jaxsae.core._likelihood import log_likelihood, terms_at
from jaxsae.core._linalg import diagonal
from jaxsae.core._problem import Problem, prepare

CRITERIA = ("caic", "crv", "crv_fixed", "waic", "waic_se", "aic", "bic")

_FIRST_WIDTH = 16
_STACK_FLOATS = 2**21


class Trial(NamedTuple):
    """One design for one data set. `counted` marks the estimates that have a sampling error."""

    data: AreaData
    counted: Any
    constant: Any  # n log 2 pi + log det R, over those


def _waic(problem: Problem, fit: Refit, counted: Array) -> tuple[Array, Array]:
    """WAIC and its standard error in closed form over the mixture, with no draws of the effects."""
    assert fit.support is not None
    mixture = cell_mixture(problem, fit.support)
    psi = jnp.where(counted, diagonal(problem.solver.sampling), 1)
    misses, spread = (problem.y - mixture.means) ** 2 / psi, mixture.variances / psi
    density = mixture.average(
        jnp.exp(-misses / (1 + spread) / 2) / jnp.sqrt(2 * jnp.pi * psi * (1 + spread))
    )
    expected = misses + spread
    variance = mixture.average(
        2 * spread**2 + 4 * misses * spread + (expected - mixture.average(expected)) ** 2
    )
    shares = jnp.where(counted, variance / 2 - 2 * jnp.log(density), 0)
    return shares.sum(), jnp.sqrt(counted.sum() * shares.var(where=counted, ddof=1))


@dataclass(frozen=True)
class _Score:
    effects: Effects
    criterion: str
    fallback: bool = False

    def __call__(
        self, shared: tuple[Trial, Procedure, Array], index: Array, key: Array
    ) -> Replicate:
        stack, procedure, seed = shared
        trial = jax.tree.map(lambda array: array[index], stack)
        # All designs get the same random numbers, so that less noise enters their differences.
        key = jax.random.key(seed, impl="threefry2x32")
        problem = prepare(self.effects, trial.data)
        fit = procedure.refit(problem, None, key, fallback=self.fallback)
        value, error = self._evaluate(problem, procedure, fit, trial, key)
        return Replicate(fit.ok, {}, {"score": jnp.array([value, error])})

    def _evaluate(
        self, problem: Problem, procedure: Procedure, fit: Refit, trial: Trial, key: Array
    ) -> tuple[Any, Any]:
        if self.criterion == "caic":
            return trial.constant + conditional_aic(problem, fit.theta)[0], 0.0
        if self.criterion.startswith("crv"):
            return cross_validation(self.criterion == "crv", procedure, problem, fit, key), 0.0
        if self.criterion.startswith("waic"):
            return _waic(problem, fit, trial.counted)
        loglik = log_likelihood(problem, terms_at(problem, fit.theta), restricted=False)
        price = 2 if self.criterion == "aic" else jnp.log(problem.observations)
        return price * (problem.rank + count_entries(self.effects)) - 2 * loglik, 0.0


@dataclass(frozen=True)
class Scorer:
    """`columns` is the most that a design can have."""

    effects: Effects
    procedure: Procedure
    criterion: str
    columns: int
    seed: int

    def __call__(self, trials: Sequence[Trial]) -> np.ndarray:
        """(trials, 2) values and standard errors; NaN where the fit or the criterion failed."""
        areas, cells = np.shape(trials[0].data.direct)
        needed, width = max(np.shape(it.data.covariates)[-1] for it in trials), _FIRST_WIDTH
        while width < needed:
            width *= 2
        width = min(width, self.columns)
        size = int(np.clip(_STACK_FLOATS // (areas * cells * (width + cells)), 4, 128))
        footprint = areas * cells * (width + cells) * self.procedure.cost // 2
        kernel = _Score(self.effects, self.criterion.removesuffix("_se"))
        scores = []
        for start in range(0, len(trials), size):
            batch = trials[start : start + size]
            job = job_of(
                kernel, (_stacked(batch, size, width), self.procedure, self.seed), footprint, 0
            )
            scores.append(
                run(job, len(batch), "Candidates", Execution(progress=False)).kept["score"]
            )
        return np.concatenate(scores)


def _stacked(trials: Sequence[Trial], size: int, width: int) -> Trial:
    def stack(*arrays: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
        stacked = np.zeros((size, *(shape or np.shape(arrays[0]))), np.asarray(arrays[0]).dtype)
        for place, array in enumerate(arrays):
            corner: Any = (place, *map(slice, np.shape(array)))
            stacked[corner] = array
        return stacked

    designs = [it.data.covariates for it in trials]
    rest = jax.tree.map(stack, *(it._replace(data=it.data._replace(covariates=0)) for it in trials))
    covariates = stack(*designs, shape=(*np.shape(designs[0])[:2], width))
    return rest._replace(data=rest.data._replace(covariates=covariates))

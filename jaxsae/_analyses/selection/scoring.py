"""A criterion for many designs at once. Designs are padded to share a program."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae._batch import Effort, Execution, Replicate, retried, run
from jaxsae._batch.nested import CPU_FLOATS
from jaxsae._inference.model_choice import (
    aic_and_bic,
    conditional_aic,
    cross_validation,
    mixture_waic,
)
from jaxsae._inference.procedures import Procedure, Refit
from jaxsae._results.methods import BAYESIAN_METHODS
from jaxsae._results.related_areas import RelatedAreas
from jaxsae.core import AreaData, Effects
from jaxsae.core._data import CovariateNoise
from jaxsae.core._effects.effects import count_entries
from jaxsae.core._engines.choosing import build_engine
from jaxsae.core._engines.engine import Engine
from jaxsae.core._padding import area_class, column_class, padded, padded_data
from jaxsae.core._relations import Relations

# The methods that a criterion needs, the most general last.
METHODS_FOR = dict.fromkeys(["aic", "bic"], ("ml",)) | dict.fromkeys(
    ["waic", "waic_se"], BAYESIAN_METHODS
)
CRITERIA = ("caic", "crv", "crv_fixed", "waic", "waic_se", "aic", "bic")

# These criteria are computed along with another, by its program.
_COMPUTED_WITH = {"waic_se": "waic", "bic": "aic"}
_FIRST_WIDTH = 16
_STACK_FLOATS = 2**21
# A step has few designs, and a chunk's spare lanes cost as much as its used ones.
_LEAST_FOOTPRINT = CPU_FLOATS // 8


class Candidate(NamedTuple):
    """One design for one data set. `counted` marks the estimates that have a sampling error.

    With q noisy columns, the design has q more cells: its slopes in them. So whatever is done to
    its columns is done to those too. `noise` holds the offset's slopes and the covariances.
    """

    data: AreaData
    counted: Any
    constant: Any  # n log 2 pi + log det R, over those
    noise: Any = None
    related: Any = None  # its `RelatedAreas`, until it is stacked
    law: Any = None  # if it is not normal: its `Observations`, and any offset behind a link

    def engine(self, effects: Effects, areas: Array, relations: Relations | None) -> Engine:
        if self.noise is None:
            law, offset = self.law or (None, None)
            return build_engine(effects, self.data, offset, None, areas, relations, law)
        design, slopes = jnp.split(self.data.covariates, [1], axis=1)
        slopes = jnp.concatenate([slopes.mT, self.noise[0]], axis=1)
        noise = CovariateNoise(slopes, self.noise[1], jnp.arange(design.shape[-1]))
        return build_engine(effects, self.data._replace(covariates=design), None, noise, areas)


@dataclass(frozen=True)
class _Score:
    effects: Effects
    criterion: str
    fallback: bool = False

    def __call__(
        self, shared: tuple[Candidate, Array, Any, Procedure, Array], index: Array, key: Array
    ) -> Replicate:
        stack, areas, relations, procedure, seed = shared
        trial = jax.tree.map(lambda array: array[index], stack)
        # All designs get the same random numbers, so that less noise enters their differences.
        key = jax.random.key(seed, impl="threefry2x32")
        engine = trial.engine(self.effects, areas, relations)
        fit = procedure.refit(engine, None, key, fallback=self.fallback)
        scores = self._evaluate(engine, procedure, fit, trial, key)
        return Replicate(fit.ok, {}, {name: jnp.array(it) for name, it in scores.items()})

    def _evaluate(
        self, engine: Engine, procedure: Procedure, fit: Refit, trial: Candidate, key: Array
    ) -> dict[str, tuple[Any, Any]]:
        """Values and standard errors, by criterion."""
        if self.criterion == "caic":
            return {"caic": (trial.constant + conditional_aic(engine, fit.theta)[0], 0.0)}
        if self.criterion.startswith("crv"):
            value = cross_validation(self.criterion == "crv", procedure, engine, fit, key)
            return {self.criterion: (value, 0.0)}
        if self.criterion == "waic":
            assert fit.support is not None
            score = mixture_waic(engine, fit.support, trial.counted)
            return {"waic": score, "waic_se": score}
        loglik = engine.log_likelihood(fit.theta, restricted=False)
        parameters = engine.rank + count_entries(self.effects)
        values = aic_and_bic(jnp, loglik, parameters, engine.observed.sum())
        return {name: (value, 0.0) for name, value in values.items()}


@dataclass(frozen=True)
class Scorer:
    """`columns` is the most that a design can have."""

    effects: Effects
    procedure: Procedure
    criterion: str
    columns: int
    seed: int
    pads_areas: bool = True

    def __call__(self, trials: Sequence[Candidate]) -> np.ndarray:
        """(trials, 2) values and standard errors; NaN where the fit or the criterion failed."""
        scores = np.zeros((len(trials), 2))
        for related in dict.fromkeys(it.related for it in trials):  # each edition has its graph
            places = [place for place, it in enumerate(trials) if it.related is related]
            scores[places] = self._scores([trials[it] for it in places], related)
        return scores

    def _scores(self, trials: Sequence[Candidate], related: RelatedAreas | None) -> np.ndarray:
        areas, cells = np.shape(trials[0].data.direct)
        needed, width = max(np.shape(it.data.covariates)[-1] for it in trials), _FIRST_WIDTH
        while width < needed:
            width *= 2
        width = min(width, column_class(self.columns, areas * cells))
        height = area_class(areas) if self.pads_areas else areas
        floats = height * cells * (width + cells)
        size = int(np.clip(_STACK_FLOATS // floats, 4, 128))
        footprint = max(floats * self.procedure.cost // 2, _LEAST_FOOTPRINT)
        footprint += related.work if related else 0
        footprint *= 1 if trials[0].law is None else 4
        relations = related and related.arrays(height, exact=False)
        kernel = _Score(self.effects, _COMPUTED_WITH.get(self.criterion, self.criterion))
        scores = []
        for start in range(0, len(trials), size):
            batch = trials[start : start + size]
            shared = (
                _stacked(batch, size, height, width),
                areas,
                relations,
                self.procedure,
                self.seed,
            )
            job = retried(kernel, shared, footprint, effort=Effort.MODERATE)
            tally = run(job, len(batch), "Candidates", Execution(progress=False))
            scores.append(tally.kept[self.criterion])
        return np.concatenate(scores)


def _stacked(trials: Sequence[Candidate], size: int, height: int, width: int) -> Candidate:
    def widened(trial: Candidate) -> Candidate:
        noise = trial.noise and [padded(it, height) for it in trial.noise]
        data = padded_data(trial.data, height, width)
        law = jax.tree.map(lambda it: padded(it, height), trial.law)
        return Candidate(data, padded(trial.counted, height), trial.constant, noise, law=law)

    return jax.tree.map(lambda *arrays: padded(arrays, size), *map(widened, trials))

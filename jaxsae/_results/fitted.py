"""A fit as analyses see it: a specification, how it was fitted, and the arrays that came of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from jaxsae._batch import Effort
from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._inference.mixture import Support
from jaxsae._inference.own_methods import Method, OwnProcedure
from jaxsae._inference.procedures import Procedure, Refit
from jaxsae._inference.refits import Sample, World, world_of
from jaxsae._results.figures import Figures, stretched_interval
from jaxsae._results.original_scale import Rates, Scale
from jaxsae._results.specification import Specification
from jaxsae._tables import AreaTable, Subject, read_subject
from jaxsae._tables.transforms import Transform
from jaxsae.core._compile import compiled
from jaxsae.core._engines.engine import Engine
from jaxsae.core._targets import CELLS, Target


class FitOptions(NamedTuple):
    """The arguments of `Model.fit`."""

    method: str
    level: float = 0.95
    information: str | None = None
    prior_scale: float | None = None
    priors: Mapping[str, Any] | None = None
    chains: int = 4
    draws: int = 1000
    warmup: int = 500
    target_accept: float = 0.85
    seed: int = 0
    own: Method | None = None  # the researcher's, if `method` is its name


class State(NamedTuple):
    """All that fitting computes. These names, and those of the arrays, are in saved files."""

    theta: np.ndarray
    converged: bool
    loglik: float
    cells: Figures  # the columns of `estimates`, (m, T), on the model's scale
    coefficients: Figures
    parameters: Figures
    details: Figures  # what else the method needs to predict another target
    notes: tuple[str, ...]
    original: Figures  # under a transform: `estimate` and `mse` on the data's scale


@compiled(static=0, once=True)
def world_at(engine: Engine, procedure: Procedure, fit: Refit, target: Target) -> World:
    return world_of(Sample(engine, procedure, engine.hint(fit.theta), target, fit))


@compiled(static=0, once=True)
def _lost_variance(engine: Engine, theta: Any) -> Any:
    return engine.lost_variance(theta)


@dataclass(frozen=True, eq=False)
class Fitted:
    """Each way of fitting has a subclass, which makes the state and predicts from it."""

    spec: Specification
    options: FitOptions
    procedure: Procedure
    state: State

    @classmethod
    def solve(
        cls, spec: Specification, options: FitOptions, procedure: Any, progress: bool | None
    ) -> State:
        raise NotImplementedError

    def figures(self, target: Target) -> Figures:
        """The columns of `estimates` for a target on the model's scale."""
        raise NotImplementedError

    def facts(self) -> dict[str, str]:
        """What the summary says about this way of fitting."""
        raise NotImplementedError

    @property
    def support(self) -> Support | None:
        """The posterior of theta, if this is one."""
        return None

    def original_moments(self, transform: Transform) -> Figures:
        cells = self.state.cells
        return transform.plug_in(cells["estimate"], cells["mse"], self.lost_variance())

    def lost_variance(self) -> np.ndarray:
        return self.spec.trimmed(_lost_variance(self.engine, self.theta))

    @property
    def table(self) -> AreaTable:
        return self.spec.table

    @property
    def engine(self) -> Engine:
        return self.spec.engine

    @property
    def theta(self) -> Any:
        """As the engine takes it."""
        return self.spec.padded_theta(self.state.theta)

    @cached_property
    def scale(self) -> Scale:
        cells = self.state.cells
        if Capability.ADDITIVE not in self.spec.capabilities:
            return Rates(cells["estimate"], cells["mse"], 1.0, self.limits[1], self.options.level)
        if not self.spec.is_transformed:
            return Scale(cells["estimate"], cells["mse"], 1.0)
        return self.spec.transformed_scale(cells, self.state.original, self.options.level)

    @property
    def limits(self) -> tuple[float, float]:
        """Of a published estimate."""
        transform, smoothed, limits = self.table.transform, self.table.smoothed, self.spec.limits
        if transform is not None:
            return tuple(transform.inverse(np.array(limits)))
        of_rates = smoothed and np.array_equal(
            np.isnan(smoothed.rates), np.isnan(smoothed.variances)
        )
        return (0.0, smoothed.base) if smoothed and of_rates else limits

    def moved_interval(self, adjusted: Figures) -> Figures:
        """The cells' intervals, of whatever shape, around other estimates and for their errors."""
        own = self.published()
        shaped = (own["mse"] > 0) & ~self.table.exact  # an exact estimate has no shape to keep
        ends = stretched_interval(own, adjusted)
        if Capability.ADDITIVE not in self.spec.capabilities:  # a true share can be 0 itself
            ends = {
                end: np.where(np.isin(own[end], self.limits), own[end], it)
                for end, it in ends.items()
            }
        return {
            end: np.clip(np.where(shaped, it, adjusted[end]), *self.limits)
            for end, it in ends.items()
        }

    def subject(self, contrast: Mapping[Any, float] | None) -> Subject:
        return read_subject(self.table.as_given, contrast)

    def published(self, target: Target = CELLS) -> Figures:
        """The columns of `estimates` on the data's scale."""
        own = (
            self.state.cells
            if target.weights is None
            else self.figures(self.scale.linearise(target))
        )
        return self.scale.publish(own, target)

    @property
    def refit(self) -> Refit:
        departure = self.spec.padded(self.state.cells["estimate"]) - self.engine.baseline
        return Refit(np.bool_(self.state.converged), self.theta, departure, self.support)

    def for_effort(self, effort: Effort) -> Self:
        return self if effort.is_shared else replace(self, spec=self.spec.unpadded)

    def world(self, target: Target = CELLS) -> World:
        """With the engine's padding."""
        self.require_plug_in("A bootstrap")
        procedure = self.procedure.as_data() if self.spec.is_padded else self.procedure
        target = self.spec.padded_target(self.scale.linearise(target))
        world = world_at(self.engine, procedure, self.refit, target)
        hint = self.spec.completed(world.sample.hint, self.engine)
        return world._replace(sample=replace(world.sample, hint=hint))

    @property
    def is_own(self) -> bool:
        """Whether a researcher's method, or "obp", stands in for the model's own predictor."""
        return isinstance(self.procedure, OwnProcedure)

    def require_best(self, what: str) -> None:
        if self.is_own:
            raise InputError(
                f"{what} needs the model's own predictor, not {self.options.method!r}."
            )

    def require_plug_in(self, what: str) -> None:
        if not np.isfinite(self.state.parameters["estimate"]).all():
            raise InputError(f"{what} needs the posterior mean of sigma2_v. Fit with prior_scale=.")

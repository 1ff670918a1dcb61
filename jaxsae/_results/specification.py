"""A model as fits and analyses see it: a table of arrays, its effects, and what it can do."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._results.figures import Figures
from jaxsae._results.original_scale import Scale, transformed_scale
from jaxsae._results.related_areas import RelatedAreas
from jaxsae._tables import AreaTable
from jaxsae._tables.noisy_covariates import NoisyColumns
from jaxsae.core._compile import compiled
from jaxsae.core._data import AreaData, CovariateNoise
from jaxsae.core._effects.effects import Effects, count_entries, labels, layout
from jaxsae.core._effects.structures import is_fay_herriot
from jaxsae.core._engines.choosing import build_engine
from jaxsae.core._engines.engine import Engine
from jaxsae.core._latent.local import Observations
from jaxsae.core._padding import (
    area_class,
    column_class,
    padded,
    padded_data,
    padded_noise,
    padded_target,
)
from jaxsae.core._search.starts import Hint
from jaxsae.core._targets import CELLS, Target

T = TypeVar("T")

built_engine = compiled(static=1, once=True)(build_engine)


class Specification:
    """Each named model has a subclass. `structure` is all that it needs beside the table."""

    kind: ClassVar[str]  # its name in saved files
    title: str
    effects: Effects
    noisy: NoisyColumns | None = None
    noise: CovariateNoise | None = None
    law: Observations | None = None  # of a model that is not normal
    notes: Sequence[str] = ()  # that its constructor warned of
    is_padded = True  # to a size class; see `core/_padding.py`
    default_method: ClassVar[str] = "reml"
    prior_scale: ClassVar[float | None] = None  # by default; None for one from the data
    # How `select` treats the model.
    selection_method: ClassVar[str | None] = None
    takes_editions: ClassVar[bool] = False
    has_structures: ClassVar[bool] = False

    def __init__(
        self, name: str, table: AreaTable, related: RelatedAreas | None = None, **structure: Any
    ) -> None:
        self.name, self.table, self.related, self.structure = name, table, related, structure
        self.used_columns = [it for it in table.source.names if it in table.source.asked_for]
        self.set_up(**structure)
        if related is not None:
            self.effects = related.effects(self.effects, table)
            self.title = f"{self.title} with {related.title}"

    def set_up(self, *args: Any, **structure: Any) -> None:
        """Set `effects`, and anything else that follows from the structure."""
        raise NotImplementedError

    @classmethod
    def for_selection(cls, options: dict[str, Any]) -> dict[str, Any]:
        """The constructor's options, fit for formulas that hold only some of the candidates."""
        return options

    def saved_structure(self, theta: np.ndarray, *, microdata: bool = False) -> dict[str, Any]:
        """As JSON and arrays."""
        return self.structure

    @classmethod
    def loaded_structure(cls, saved: dict[str, Any], effects: Any) -> dict[str, Any]:
        if effects is not None:
            raise InputError("effects= is only for a saved AreaModel; this model has its own.")
        return saved

    @cached_property
    def capabilities(self) -> set[Capability]:
        cells = self.table.direct.shape[1]
        held = {
            Capability.LIKELIHOOD: True,
            Capability.AREA_LEVEL: True,
            Capability.POSTERIOR: True,
            Capability.ONE_VARIANCE: is_fay_herriot(self.effects, cells),
            Capability.NORMAL: self.law is None,
            Capability.ADDITIVE: self.law is None or self.law.is_additive,
            Capability.ONE_ESTIMATE: cells == 1,
            Capability.INDEPENDENT_AREAS: self.related is None,
        }
        return {capability for capability, is_held in held.items() if is_held}

    def require(self, capability: Capability, what: str) -> None:
        if capability not in self.capabilities:
            raise InputError(f"{what} is not for {self.name}: it needs {capability.value}.")

    @cached_property
    def unpadded(self) -> Self:
        """The same model with programs for its own size, which a long run repays."""
        exact = copy.copy(self)
        exact.is_padded = False
        vars(exact).pop("engine", None)
        return exact

    @property
    def footprint(self) -> int:
        """Roughly the engine's, without building it. It is the same throughout a size class."""
        areas, cells, columns = self.table.covariates.shape
        areas, columns = area_class(areas), column_class(columns, areas * cells)
        if self.related is not None:
            normal = areas * cells * 3 * (cells + columns) + self.related.work
            return normal * (1 if self.law is None else 16)
        if self.law is not None:
            return areas * self.law.nodes * 2
        return areas * cells * (1 if cells == 1 else 3 * (cells + columns))

    @property
    def limits(self) -> tuple[float, float]:
        """Of a true value, on the model's scale."""
        return (-np.inf, np.inf) if self.law is None else self.law.limits

    @property
    def sizes(self) -> tuple[int, int]:
        """The engine's areas and columns."""
        areas, cells, columns = self.table.covariates.shape
        if not self.is_padded:
            return areas, columns
        return area_class(areas), column_class(columns, areas * cells)

    def padded(self, by_area: Any, fill: float = 0) -> np.ndarray:
        return padded(by_area, self.sizes[0], fill=fill)

    def padded_target(self, target: Target) -> Target:
        return padded_target(target, self.sizes[0])

    def padded_noise(self, noise: CovariateNoise | None) -> CovariateNoise | None:
        return noise and padded_noise(noise, *self.sizes)

    def padded_theta(self, theta: np.ndarray) -> np.ndarray:
        """Along the last axis, where any coefficients follow the variance parameters."""
        size = count_entries(self.effects)
        return theta if theta.shape[-1] == size else padded(theta, size + self.sizes[1], -1)

    def trimmed_theta(self, theta: Any) -> np.ndarray:
        return np.asarray(theta)[..., : count_entries(self.effects) + len(self.table.terms)]

    def trimmed(self, results: T, target: Target = CELLS) -> T:
        """An engine's arrays of values of the target, without the padding."""
        count = len(self.table.direct if target.groups is None else target.totals)
        return jax.tree.map(lambda array: array[:count], results)

    @cached_property
    def engine(self) -> Engine:
        return built_engine(*self.engine_arguments(self.table.direct))

    def engine_ahead(self) -> Engine:
        """The engine, or zeros like it while its program compiles. See `Program.ahead`."""
        return vars(self).get("engine") or built_engine.ahead(
            *self.engine_arguments(self.table.direct)
        )

    def engine_arguments(self, direct: np.ndarray) -> tuple[Any, ...]:
        table = self.table
        data = padded_data(
            AreaData(direct, table.covariates, table.sampling, self.times), *self.sizes
        )
        offset = None if table.offset is None else self.padded(table.offset)
        areas = len(direct) if self.is_padded else None
        relations = self.related and self.related.arrays(self.sizes[0], exact=not self.is_padded)
        noise, law = self.padded_noise(self.noise), jax.tree.map(self.padded, self.law)
        return self.effects, data, offset, noise, areas, relations, law

    def completed(self, hint: Hint, engine: Engine) -> Hint:
        """With what only NumPy can prepare for the replicates of one of this model's engines."""
        if self.related is None or self.law is not None:
            return hint
        return hint._replace(rotations=self.related.rotations(engine))

    @property
    def scalar_engine(self) -> Engine:
        """With `Capability.ONE_ESTIMATE`: the engine with one cell an area."""
        return self.engine

    @property
    def times(self) -> np.ndarray:
        """What the covariance function gets: time since the first period, or else the cells."""
        if self.table.time is None:
            return np.arange(self.table.direct.shape[1], dtype=float)
        return self.table.grid.elapsed

    @property
    def sampled_rows(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.table.direct)))

    @property
    def observations(self) -> int:
        return self.sampled_rows

    @property
    def fingerprint(self) -> Any:
        """Any data that the table does not hold, for a checkpoint to know them by."""
        return None

    @property
    def is_transformed(self) -> bool:
        return self.table.transform is not None

    def original_figures(self, fitted: Any) -> Figures:
        """If it is: a fit's `estimate` and `mse` on the data's scale."""
        return fitted.original_moments(self.table.transform)

    def transformed_scale(self, cells: Figures, original: Figures, level: float) -> Scale:
        assert self.table.transform is not None
        return transformed_scale(self.table.transform, cells, **original, level=level)

    @property
    def spare(self) -> int:
        """How many more direct estimates there are than coefficients."""
        return self.observations - len(self.table.terms)

    @property
    def parameter_labels(self) -> pd.Index:
        outcomes: Any = self.table.outcomes
        names = [
            f"{name}[{', '.join(str(outcomes[it]) for it in about)}]" if about else name
            for name, about in labels(self.effects)
        ]
        return pd.Index(names, name="parameter")

    def facts(self) -> dict[str, str]:
        table = self.table
        usable, rows = int(table.present.sum()), len(table.keys)
        counts = [f"{self.observations:,} with a direct estimate"]
        if usable > self.observations:
            counts.append(f"{usable - self.observations:,} predicted without one")
        if rows > usable:
            counts.append(f"{rows - usable:,} excluded for a missing covariate")
        axes = {"Areas": table.areas, "Times": table.times, "Outcomes": table.outcomes}
        sizes = {name: f"{len(axis):,}" for name, axis in axes.items() if axis is not None}
        if table.grid.step != 1:
            sizes["Time step"] = table.grid.step_in_words
        return {
            "Formula": table.formula,
            **({} if table.transform is None else {"Scale": table.transform.name}),
            **({} if table.smoothed is None else {"Variances": table.smoothed.description}),
            **sizes,
            **({} if self.related is None else self.related.facts()),
            "Rows": ", ".join(counts),
        }

    def require_valid(self, theta: np.ndarray) -> None:
        """Refuse estimates at which the covariance function misbehaves. Named models never do."""
        if self.related is not None:
            self.related.require_valid(self.effects, theta)

    def extrapolation_notes(self, wide: np.ndarray) -> list[str]:
        """What predictions assume beyond the data. `wide` marks the cells with a huge MSE."""
        return []

    def sign_notes(self, ambiguous: np.ndarray) -> list[str]:
        """`ambiguous` marks the entries of theta that fit as well with the other sign."""
        return [
            f"The data do not identify the sign of {name}, as when estimates are always an even "
            "number of steps apart. The positive is taken; predictions between them rest on it."
            for name, _, place in layout(self.effects)
            if ambiguous[place].any()
        ]

    @property
    def _boundary_advice(self) -> str:
        return (
            ' If the true value is on that bound too, uncertainty(fit, mse="boundary") is nearer '
            "the true MSE."
        ) * (Capability.NORMAL in self.capabilities)

    def parameter_notes(self, parameters: Mapping[str, np.ndarray]) -> list[str]:
        """For estimates of which some are on a boundary or not identified."""
        notes, names, identified = [], self.parameter_labels, parameters["identified"]
        if (bound := parameters["on_boundary"] & identified).any():
            pairs = zip(names[bound], parameters["estimate"][bound], strict=True)
            values = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
            notes.append(
                f"An estimate lies on the boundary of its range ({values}). The fit is valid, but "
                "the second-order MSE is rougher there, and so are the parameters' standard errors."
                + self._boundary_advice
            )
        if not identified.all():
            notes.append(
                f"The data do not identify {', '.join(names[~identified])}: other values fit "
                "equally well, so any correlation is put as near zero as they allow. Those "
                "standard errors mean nothing, and rows without an estimate may rest on the choice."
            )
        return notes

    def zero_variance_notes(self, parameters: Mapping[str, np.ndarray], method: str) -> list[str]:
        """`parameter_notes` where sigma2_v is the one variance, unless areas are related."""
        if self.related is not None:
            return Specification.parameter_notes(self, parameters)
        return [
            "sigma2_v is estimated at zero, so every estimate is the regression's alone and its "
            f'MSE may be too small. method="{method}" averages over the plausible variances '
            f"instead.{self._boundary_advice}"
        ] * bool(parameters["on_boundary"][0])

    def __repr__(self) -> str:
        return f"{self.name}({self.table.formula!r}, {len(self.table.areas):,} areas)"

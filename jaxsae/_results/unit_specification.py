"""A unit-level model as fits and analyses see it."""

from collections.abc import Mapping
from dataclasses import is_dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._inference.census_prediction import original_means
from jaxsae._results.figures import Figures
from jaxsae._results.original_scale import Scale, skewed_scale
from jaxsae._results.specification import Specification
from jaxsae._tables.messages import name_labels
from jaxsae._tables.unit_tables import UnitReader
from jaxsae.core._compile import compiled
from jaxsae.core._effects.structures import nested_error
from jaxsae.core._padding import area_class
from jaxsae.core._units.census import Census
from jaxsae.core._units.scales import UnitModel, UnitScale
from jaxsae.core._units.statistics import AreaMeans, SampledUnits, UnitData, UnitStatistics

_NO_VARIATION = 1e-10  # within areas, as a share of a column's sum of squares
_STORED = {
    "statistics": UnitStatistics,
    "scale": UnitScale,
    "units": SampledUnits,
    "census": Census,
}


def _fields(record: Any) -> dict[str, Any]:
    return vars(record) if is_dataclass(record) else record._asdict()


@compiled(static=0, once=True, loops=True)
def _original_means(
    model: UnitModel, units: SampledUnits, census: Census, theta: Any, mse: Any
) -> Any:
    return original_means(model.engine_of(units), theta, mse, census, model.scale, units)


class UnitSpecification(Specification):
    """A fit that was saved without its microdata has no `units` or `census`, and no `reader`."""

    kind, title = "NestedError", "Nested-error model"

    def set_up(
        self,
        statistics: UnitStatistics,
        squares: np.ndarray,
        counts: np.ndarray | None,
        scale: UnitScale,
        notes: list[str],
        units: SampledUnits | None = None,
        census: Census | None = None,
        reader: UnitReader | None = None,
    ) -> None:
        self.effects, self.statistics, self.scale = nested_error(), statistics, scale
        self.population, self.counts = AreaMeans(self.table.covariates[:, 0], squares), counts
        self.units, self.census, self.reader, self.notes = units, census, reader, notes
        if statistics.weights is not None:
            self.title += " with survey weights"

    def saved_structure(self, theta: np.ndarray, *, microdata: bool = False) -> dict[str, Any]:
        if microdata:
            self.require_microdata("Saving the microdata")
        left_out = ("reader",) if microdata else ("reader", "units", "census")
        return {
            name: _fields(it) if name in _STORED and it else it
            for name, it in self.structure.items()
            if name not in left_out
        }

    @classmethod
    def loaded_structure(cls, saved: dict[str, Any], effects: Any) -> dict[str, Any]:
        saved = super().loaded_structure(saved, effects)
        if saved.get("census"):
            saved["census"]["shapes"] = tuple(map(tuple, saved["census"]["shapes"]))
        return {
            name: _STORED[name](**it) if name in _STORED and it else it
            for name, it in saved.items()
        }

    def require_microdata(self, what: str) -> SampledUnits:
        if self.units is None:
            raise InputError(
                f"{what} needs the sample's units, and this fit was saved without them. Build the "
                "model again, or save it with microdata=True."
            )
        return self.units

    @cached_property
    def capabilities(self) -> set[Capability]:
        held = {
            Capability.INDEPENDENT_AREAS: self.related is None,
            Capability.ONE_RATIO: self.related is None,
            Capability.POSTERIOR: self.statistics.weights is None,
        }
        always = {Capability.LIKELIHOOD, Capability.ADDITIVE, Capability.UNITS}
        return always | {capability for capability, is_held in held.items() if is_held}

    @property
    def footprint(self) -> int:
        return area_class(len(self.table.direct)) * 2 * (1 + self.statistics.cross.shape[1])

    @property
    def sizes(self) -> tuple[int, int]:
        return super().sizes[0], len(self.table.terms)

    def engine_arguments(self, direct: np.ndarray) -> tuple[Any, ...]:
        effects, _, *rest = super().engine_arguments(direct)
        return effects, jax.tree.map(self.padded, UnitData(self.statistics, self.population)), *rest

    @property
    def model(self) -> UnitModel:
        """Without padding."""
        areas = len(self.table.direct)
        relations = None if self.related is None else self.related.arrays(areas, exact=True)
        return UnitModel(self.effects, relations, self.population, self.scale)

    @property
    def fingerprint(self) -> Any:
        return self.statistics

    @property
    def observations(self) -> int:
        return int(self.statistics.counts.sum())

    @cached_property
    def rank_within(self) -> int:
        """How many coefficients the variation within areas determines."""
        own, terms = self.statistics, slice(len(self.table.terms))
        within = own.gram.sum(0)[terms, terms]
        scales = np.sqrt(np.diag(within))
        varies = np.diag(within) > _NO_VARIATION**2 * (own.counts @ own.design**2)
        scaled = within[np.ix_(varies, varies)] / np.outer(scales[varies], scales[varies])
        return int((np.linalg.eigvalsh(scaled) > _NO_VARIATION).sum())

    @property
    def spare(self) -> int:
        return self.sampled_rows - len(self.table.terms) + self.rank_within

    @property
    def is_transformed(self) -> bool:
        return self.scale.name is not None

    def original_figures(self, fitted: Any) -> Figures:
        units, state = self.require_microdata("A fit with a transform"), fitted.state
        found = _original_means(self.model, units, self.census, state.theta, state.cells["mse"])
        if (endless := ~np.isfinite(found["estimate"][:, 0])).any():
            raise InputError(
                f"The predicted mean is not finite in {name_labels(self.table.areas[endless])}. "
                "Look there for an extreme covariate in the census, such as a code for missing."
            )
        return dict(found)

    def transformed_scale(self, cells: Figures, original: Figures, level: float) -> Scale:
        return skewed_scale(self.scale.shift, cells, original, level)

    def facts(self) -> dict[str, str]:
        areas, scale = len(self.table.areas), self.scale
        details = [f"power {float(scale.power):.4g}"] * (scale.name == "box_cox")
        details += [f"shift {float(scale.shift):.6g}"] * bool(scale.shift)
        population = (
            "the model's mean" if not self.population.squares.any() else "the population's mean"
        )
        return {
            "Formula": self.table.formula,
            **({"Scale": ", ".join([scale.name, *details])} if scale.name else {}),
            "Areas": f"{areas:,}, of which {areas - self.sampled_rows:,} without a sample",
            **({} if self.related is None else self.related.facts()),
            "Units": f"{self.observations:,} sampled"
            + ("" if self.counts is None else f" of {self.counts.sum():,.0f}"),
            "Estimates": f"{population} in each area",
        }

    def parameter_notes(self, parameters: Mapping[str, np.ndarray]) -> list[str]:
        if Capability.POSTERIOR in self.capabilities and not parameters["on_boundary"][-1]:
            return self.zero_variance_notes(parameters, "hb")
        return super().parameter_notes(parameters)


def units_of(spec: Specification, what: str) -> UnitSpecification:
    spec.require(Capability.UNITS, what)
    assert isinstance(spec, UnitSpecification)
    return spec

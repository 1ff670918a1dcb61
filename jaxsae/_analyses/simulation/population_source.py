"""The samples of a design-based study: each is drawn from one fixed population."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtri

from jaxsae._analyses.simulation.arms import Fitting, Prepared, first_sample, starting_point
from jaxsae._analyses.simulation.scenarios import candidates_of
from jaxsae._analyses.simulation.trial import (
    Arm,
    Drawn,
    Reference,
    Setting,
    plain_reference,
    with_overall,
)
from jaxsae._batch import Replicate
from jaxsae._errors import InputError
from jaxsae._inference.census_prediction import Predictor
from jaxsae._results.indicator_options import predictor_of
from jaxsae._results.run_options import digest
from jaxsae._results.specification import Specification
from jaxsae._results.unit_specification import UnitSpecification
from jaxsae._survey.population import Population, Universe, universe_of
from jaxsae._survey.resample_units import resampled_units
from jaxsae._survey.resurvey import resurvey_of
from jaxsae._tables import Subject
from jaxsae.core._sampling import SamplingDesign
from jaxsae.core._targets import Target, combine

_DRAWS = 50  # of the census, for an indicator without a closed form


class FixedScenario(NamedTuple):
    """As `Scenario`, for a population."""

    labels: dict[str, Any]
    universe: Universe
    fitted: dict[Any, Specification]
    predictors: dict[Any, Predictor]  # of an indicator, for the unit-level models
    fit: None = None

    @property
    def parameters(self) -> pd.Series:
        return pd.Series(dtype=float)

    def described(self) -> dict[str, Any]:
        named = [[it.indicators[0].name, it.line] for it in self.predictors.values()]
        return {"population": digest(self.universe.design), "indicator": named}

    def facts(self) -> dict[str, str]:
        return {"Population": self.universe.title}


def is_fixed(sources: Any) -> bool:
    many = sources.values() if isinstance(sources, Mapping) else [sources]
    return any(isinstance(it, Population) for it in many)


def fixed_scenarios(
    sources: Any, fitted: Any, indicator: Any, line: Any, *, of_a_model: bool
) -> Iterator[FixedScenario]:
    if of_a_model:
        raise InputError(
            "A Population is fixed, so it takes no parameters=, coefficients= or effects=."
        )
    if fitted is None:
        raise InputError(
            "A Population needs fitted=: a model, or a dict of them, built on its draw()."
        )
    specs = {label: it.unpadded for label, it in candidates_of(fitted).items()}
    predictors = {
        label: predictor_of(it, indicator, line, None, _DRAWS)
        for label, it in specs.items()
        if indicator is not None and isinstance(it, UnitSpecification)
    }
    if (indicator, line) != (None, None) and not predictors:
        raise InputError("poverty_line= goes with indicator=, and that needs a fitted NestedError.")
    for label, source in sources.items() if isinstance(sources, Mapping) else [(None, sources)]:
        if not isinstance(source, Population):
            raise InputError("A study takes either populations or true models. Run two.")
        yield FixedScenario(
            {} if label is None else {"population": label}, universe_of(source), specs, predictors
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PopulationSource:
    """See `Source`."""

    design: SamplingDesign
    truth: Any
    target: Target
    resurveys: tuple[Any, ...]

    keeps_design = False

    @property
    def footprint(self) -> int:
        return max(self.design.footprint, *(it.footprint for it in self.resurveys))

    def draw(self, key: Array) -> Drawn:
        surveyed = self.design.draw(key)
        intakes = [it(surveyed) for it in self.resurveys]
        return Drawn(intakes, [self.truth - it.engine.baseline for it in intakes], surveyed)

    def reference(self, drawn: Drawn, arm: Arm, place: int, truth: Array) -> Reference:
        return plain_reference(truth)

    def observed(self, drawn: Drawn, setting: Setting, losses: list[Array]) -> Replicate:
        """The direct estimator, in the samples that give one."""
        surveyed, target, exact = (
            drawn.known,
            self.target,
            jnp.array([it.exact for it in drawn.intakes]),
        )
        sampled = ~target.touches(surveyed.sizes == 0)
        squares = (
            sampled * target.of(jnp.nan_to_num(surveyed.direct - self.truth)) ** 2 / setting.unit
        )
        variances = combine(
            surveyed.variances, None if target.weights is None else target.weights**2
        )
        reach = ndtri(0.5 + setting.level / 2) ** 2 * variances / setting.unit + 1e-24
        found = {"sampled": sampled, "loss": squares, "covered": sampled & (squares <= reach)}
        summed = {
            f"direct {name}": with_overall(1.0 * it, setting.shares) for name, it in found.items()
        }
        for place, loss in enumerate(losses):
            summed |= {
                f"{place}.loss by {it}": loss * summed[f"direct {it}"] for it in ("sampled", "loss")
            }
        refused = ~jnp.array([it.is_valid for it in drawn.intakes]).all()
        return Replicate(jnp.array(True), summed, events={"exact": exact > 1, "refused": refused})


def _units(universe: Universe, subject: Subject) -> np.ndarray:
    """One for each target's column, so that overall figures weigh all areas alike."""
    weights = subject.weights
    variances = np.nan_to_num(universe.simple_variances)
    typical = variances.sum(0) / np.maximum((universe.expected_sizes > 0).sum(0), 1)
    typical = np.where(typical > 0, typical, typical.max() or universe.design.values.var() or 1)
    return np.broadcast_to(
        combine(typical[None], None if weights is None else weights**2), subject.complete.shape
    )


def prepare_population(
    scenario: FixedScenario,
    fittings: list[Fitting],
    subject: Subject,
    level: float,
    *,
    reduce: bool,
) -> Prepared:
    universe, specs = scenario.universe, list(scenario.fitted.values())
    resurveys = tuple(
        resampled_units(it, universe, scenario.predictors.get(label))
        if isinstance(it, UnitSpecification)
        else resurvey_of(it, universe)
        for label, it in scenario.fitted.items()
    )
    if not all(np.array_equal(it.table.present, subject.table.present) for it in specs):
        raise InputError("The fitted models must leave out the same rows for missing covariates.")
    starts = [starting_point(it.engine, None) for it in specs]
    samples = tuple(
        first_sample(
            it, spec, spec.engine, starts[it.model][0]._replace(profile=None), subject.target
        )
        for it in fittings
        for spec in [specs[it.model]]
    )
    source = PopulationSource(universe.design, universe.truth, subject.target, resurveys)
    counted = subject.complete & subject.target.touches(~universe.is_census)
    scales: Any = _units(universe, subject), counted / max(counted.sum(), 1), level
    setting = Setting(source, samples, tuple(starts[it.model][1] for it in fittings), *scales)
    notes = [
        f"The standard errors of {spec!r} are not the drawn ones, so all samples get the same."
        for spec, it in zip(specs, resurveys, strict=True)
        if it.held is not None
    ]
    if reduce:
        notes.append("reduce_variance= does nothing here: it needs a true model.")
    arms = tuple(Arm(it.model, it.plan) for it in fittings)
    return Prepared(setting, arms, None, notes, subject.target.of(universe.truth))


def notes_on_exact(scenario: FixedScenario, counts: np.ndarray, replicates: int) -> list[str]:
    return [
        f"In {count:,.0f} of {replicates:,} samples, {spec!r} took several estimates with a "
        "standard error of zero as exact. They are fitted here, but model.fit() refuses them if "
        'they lie on one plane, as rates of 0 do. Try variances="smoothed", or the Binomial model.'
        for spec, count in zip(scenario.fitted.values(), counts, strict=True)
        if count
    ]

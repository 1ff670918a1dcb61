"""The table of a fit's indicators: direct estimates, best predictors and their bootstrap."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsae._batch import Effort, Execution, Job, effort_of, open_checkpoint, retried, run
from jaxsae._errors import InputError, warn
from jaxsae._inference.census_prediction import (
    ConditionalDraw,
    Given,
    IndicatorDraw,
    IndicatorWorld,
    Predictor,
)
from jaxsae._inference.procedures import Procedure, Refit
from jaxsae._inference.refits import Sample
from jaxsae._results.figures import Figures, estimate_columns
from jaxsae._results.fitted import Fitted
from jaxsae._results.indicator_options import read_groups_of_areas
from jaxsae._results.run_options import Folder, describe_model, digest, report_failures
from jaxsae._results.unit_specification import UnitSpecification, units_of
from jaxsae._tables import name_labels
from jaxsae._tables.area_table import beside_keys
from jaxsae._tables.unit_tables import direct_means, unit_weights, variance_factors
from jaxsae.core._compile import compiled
from jaxsae.core._search.starts import Hint
from jaxsae.core._targets import CELLS
from jaxsae.core._units.census import Census, lay_out_rows, slot_count, slots_of
from jaxsae.core._units.indicators import POVERTY, Indicator, Ranked
from jaxsae.core._units.scales import UnitModel
from jaxsae.core._units.statistics import SampledUnits

_REWEIGHTINGS = 200
_COST_OF_A_SORT = 4  # in passes over the census
# Lanes share the census, so a longer chunk than the cache would hold still pays.
_SHARED = 8
_FEW_NEGATIVE = 0.02
_OF_OWN = "A function of yours must allow for units of weight zero, which fill up the arrays."
_OF_SHARES = "A share of the total needs incomes above zero, in the poorest fifth too."


@compiled(static=0, once=True)
def _fitted_world(
    predictor: Predictor, model: UnitModel, units: SampledUnits, procedure: Procedure, theta: Array
) -> tuple[Sample, Given]:
    engine = model.engine_of(units)
    sample = Sample(engine, procedure, Hint(theta, None), CELLS, Refit(True, theta, None, None))
    return sample, predictor.given(engine, theta, model.scale, units)


_estimates = compiled(static=0, once=True, loops=True)(Predictor.estimates)
_interval = compiled(static=0, once=True)(Predictor.interval)


@compiled(static=1, once=True, loops=True)
def _reweighted(indicators: tuple[Indicator, ...], sample: Census, values: Array) -> Array:
    """Each area's direct estimates, and their variance under Rubin's Bayesian bootstrap."""

    def of_area(values: Array, weights: Array) -> Array:
        def measured(factors: Array) -> Array:
            area = Ranked(values, weights * factors)
            return jnp.stack([it.of_area(area, jnp.ones(())) for it in indicators])

        factors = jax.random.exponential(
            jax.random.key(0, impl="threefry2x32"), (1 + _REWEIGHTINGS, len(values))
        )
        found = jax.vmap(measured)(factors.at[0].set(1))
        return jnp.stack([found[0], found[1:].var(0, ddof=1)])

    return sample.each(of_area, values, sample.weights)


def _direct(spec: UnitSpecification, predictor: Predictor, line: float) -> Figures:
    units, areas = spec.require_microdata("Predicting indicators"), len(spec.table.areas)
    found = {
        it: direct_means(it.of_units(units.values, line), units, areas, spec.counts)
        for it in predictor.indicators
        if it.is_mean
    }
    if others := tuple(it for it in predictor.indicators if not it.is_mean):
        blank, free = lay_out_rows(n := np.bincount(units.areas, minlength=areas))
        values, weights = (
            np.full(slot_count(blank), units.values.max()),
            np.zeros(slot_count(blank)),
        )
        slots = slots_of(units.areas, free)
        values[slots], weights[slots] = units.values, unit_weights(units)
        pairs = np.asarray(_reweighted(others, replace(blank, weights=weights), values))
        direct, variances = pairs[:, 0], pairs[:, 1]
        errors = np.sqrt(
            variances * ((1 + 1 / np.maximum(n, 1)) * variance_factors(n, spec.counts))[:, None]
        )
        found |= dict(zip(others, zip(direct.T, errors.T, strict=True), strict=True))
    direct, errors = np.stack([found[it] for it in predictor.indicators], -1)
    if predictor.groups is not None:
        errors = np.sqrt(predictor.grouped(predictor.groups[1][:, None] * errors**2))
    return {"direct": predictor.grouped(direct), "direct_se": errors}


def _predicted(predictor: Predictor, given: Given, seed: int, execution: Execution) -> np.ndarray:
    from_draws = None
    if drawn := predictor.drawn(given.scale):
        effort = min(effort_of(predictor.draws, _COST_OF_A_SORT * predictor.footprint), Effort.LONG)
        job = Job(ConditionalDraw(), (predictor, given), predictor.footprint, seed, None, effort)
        tally = run(job, predictor.draws, "Draws of the census", execution)
        if tally.failures:
            raise InputError(
                f"In {tally.failures:,} of {tally.count:,} draws of the census, one of "
                f"{name_labels(it.name for it in drawn)} is not finite in some area. "
                + (_OF_OWN if any(it.function for it in drawn) else _OF_SHARES)
            )
        from_draws = tally.mean("values")
    return np.asarray(_estimates(predictor, given, from_draws))


def _check_shares(spec: UnitSpecification, predictor: Predictor, given: Given) -> None:
    """Measures of inequality divide by sums of values, which a model can take through zero."""
    from scipy import special

    shares = {
        it.kind: it.name for it in predictor.indicators if it.kind in ("gini", "quintile_share")
    }
    (own, scale, units, _), shift = given, float(given.scale.shift)
    if not shares or (spec.is_transformed and shift <= 0):
        return
    zero = special.boxcox(shift, float(scale.power)) if spec.is_transformed else 0
    spreads = np.sqrt(own.variance + own.effect_variances[units.areas])
    means = units.design @ own.coefficients + own.effects[units.areas]
    if (negative := special.ndtr((zero - means) / spreads).mean()) > _FEW_NEGATIVE:
        fault = f"This model predicts a negative value for {negative:.0%} of the units"
        remedy = "Model positive values, with a transform= and no shift."
        if "quintile_share" in shares:
            raise InputError(f"{fault}, so {shares['quintile_share']!r} has no mean. {remedy}")
        warn(f"{fault}, which distorts {shares['gini']!r}. {remedy}")


def indicator_table(
    fitted: Fitted,
    predictor: Predictor,
    by: Any,
    replicates: int,
    seed: int,
    execution: Execution,
    checkpoint: Folder,
    *,
    from_residuals: bool,
) -> pd.DataFrame:
    spec = units_of(fitted.spec, "fit.indicators")
    fitted.require_plug_in("Predicting indicators")
    keys = spec.table.keys
    if by is not None:
        labels, groups = read_groups_of_areas(spec, by, predictor.indicators)
        predictor = replace(predictor, groups=groups)
        keys = pd.DataFrame(index=[0]) if labels is None else labels.to_frame(index=False)
    light = replace(predictor, census=None)  # type: ignore[arg-type]
    sample, given = _fitted_world(
        light, spec.model, spec.units, fitted.procedure, fitted.state.theta
    )
    if not given.line > 0:
        raise InputError("The sample's median is not positive, so it gives no poverty line.")
    _check_shares(spec, predictor, given)
    estimates = _predicted(predictor, given, seed, execution)
    columns = estimate_columns(estimates, np.full_like(estimates, np.nan), fitted.options.level)
    if replicates:
        passes = 2 + _COST_OF_A_SORT * predictor.draws * bool(predictor.drawn(given.scale))
        effort = effort_of(
            replicates, passes * predictor.footprint + spec.footprint * fitted.procedure.cost
        )
        world = IndicatorWorld(predictor, spec.model, sample, given)
        footprint = (
            predictor.footprint * (1 if passes == 2 else _SHARED) // _SHARED + sample.footprint
        )
        job, saved = retried(IndicatorDraw(from_residuals), world, footprint, seed, effort), None
        if checkpoint is not None:
            description = {
                "analysis": "indicators",
                "model": describe_model(spec),
                "method": fitted.options.method,
                "indicators": [it.name for it in predictor.indicators],
                "draws": predictor.draws,
                "line": [predictor.line, predictor.is_relative],
                "by": digest(predictor.groups),
                "residuals": from_residuals,
                "replicates": replicates,
                "seed": seed,
            }
            saved = open_checkpoint(checkpoint, description)(0)
        tally = run(job, replicates, "Bootstrap", execution, saved)
        report_failures(tally)
        lower, upper = _interval(
            light, estimates, tally.mean("steadied"), given.scale, fitted.options.level
        )
        columns = estimate_columns(estimates, tally.mean("loss"), fitted.options.level)
        columns |= {
            "lower": np.asarray(lower),
            "upper": np.asarray(upper),
            "mc_se": tally.error("loss"),
        }
    names = [it.name for it in predictor.indicators]
    rows = {
        name: it.ravel()
        for name, it in (_direct(spec, predictor, float(given.line)) | columns).items()
    }
    if predictor.is_relative:
        rows["poverty_line"] = np.tile(
            [given.line if it.kind in POVERTY else np.nan for it in predictor.indicators], len(keys)
        )
    repeated = keys.loc[keys.index.repeat(len(names))].reset_index(drop=True)
    return beside_keys(repeated, {"indicator": names * len(keys)} | rows)

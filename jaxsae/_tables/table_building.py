"""Checking a long table, and turning it into the arrays of the general model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._sentinels import warn_of_codes
from jaxsae._tables.area_table import AreaTable, Reading
from jaxsae._tables.columns import Columns, is_numeric, parse_numbers
from jaxsae._tables.confidence_limits import errors_on_scale
from jaxsae._tables.correlation import correlate, lag_matrix, step_of_lags
from jaxsae._tables.design import Design, build_design, find_usable, read_covariates, read_response
from jaxsae._tables.exact import describe_exact, find_exact
from jaxsae._tables.formula import ParsedFormula, parse_formula
from jaxsae._tables.layout import Layout, lay_out, read_keys
from jaxsae._tables.measurements import Measurements, binomial_measurements, read_measurements
from jaxsae._tables.messages import Floats, Mask, require_choice
from jaxsae._tables.rank import require_estimable, require_small_design
from jaxsae._tables.sampling_errors import ErrorSource, choose_error_source
from jaxsae._tables.steps import ONE_TIME, TimeGrid, lay_grid
from jaxsae._tables.transforms import Transform, choose_transform, read_sizes
from jaxsae._tables.variance_functions import Smoothed, Smoother, smooth
from jaxsae._waiting import announced

# For a model of counts: from the response, each row's direct estimate and standard error.
Measure = Callable[[Floats, Columns, Mask, pd.DataFrame], tuple[Floats, Floats]]


@announced("Checking the table")
def build_table(
    formula: str,
    table: Any,
    *,
    area: str,
    time: str | None = None,
    outcome: str | None = None,
    se: str | None = None,
    variance: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.90,
    limits: Sequence[str] | None = None,
    limits_level: float = 0.95,
    time_step: float | str | None = None,
    sampling_correlation: Sequence[float] | float | None = None,
    sampling_covariance: Mapping[Any, pd.DataFrame] | pd.DataFrame | None = None,
    outcome_correlation: float | str | pd.DataFrame | None = None,
    missing_covariates: str = "error",
    zero_variance: str = "exact",
    transform: str | None = None,
    effective_sample_size: str | None = None,
    rate_base: float | None = None,
    variances: str = "known",
    sample_size: str | None = None,
    variance_function: str | None = None,
    variance_covariates: Sequence[str] | None = None,
    population_size: str | None = None,
    measure: Measure | None = None,
) -> AreaTable:
    """Check a long pandas or polars table and turn it into arrays; see docs/input.md."""
    require_choice("missing_covariates", missing_covariates, ("error", "exclude"))
    require_choice("zero_variance", zero_variance, ("exact", "unsampled"))
    correlated = sampling_correlation is not None or outcome_correlation is not None
    _require_one_correlation(sampling_covariance, correlated=correlated)
    error_options = {"se": se, "variance": variance, "moe": moe, "limits": limits}
    smoothing = sample_size, variance_function, variance_covariates, population_size
    options = Smoother(*smoothing, rate_base)
    smoother = _choose_smoother(variances, options, transform, effective_sample_size)
    base = None if smoother is not None and transform in (None, "log") else rate_base
    scale = choose_transform(transform, effective_sample_size, base)
    required = all(
        it is None for it in (sampling_covariance, effective_sample_size, smoother, measure)
    )
    levels = {"moe": moe_level, "limits": limits_level}
    source = choose_error_source(error_options, levels, required=required)

    parsed, columns = parse_formula(formula), Columns(table)
    keys = read_keys(columns, area, time, outcome)
    direct = read_response(parsed, columns, keys)
    covariates = read_covariates(parsed.right, columns)
    usable = find_usable(covariates, keys, exclude=missing_covariates == "exclude")
    layout = lay_out(keys, time, outcome, usable)
    errors = smoothed = None
    if measure is not None:
        direct, errors = measure(direct, columns, usable, keys)
    observed = usable & ~np.isnan(direct)

    sizes = (
        None
        if effective_sample_size is None
        else read_sizes(columns, effective_sample_size, observed, keys)
    )
    reading = columns, layout, observed, source, sampling_covariance
    if errors is not None:
        given = Measurements(direct, errors, layout.scatter(errors**2, 0.0))
    elif smoother is not None:
        given, smoothed = _smoothed(smoother, scale, direct, *reading)
    elif scale is not None and sizes is not None and source is None and sampling_covariance is None:
        given = binomial_measurements(direct, sizes, scale.base, layout)
    else:
        given = read_measurements(direct, *reading)
    _warn_of_codes(parsed, source, columns, usable, observed)
    exact = find_exact(given.errors, observed, layout) & (sizes is None and measure is None)
    suspect = exact & (smoothed is None)  # only a census keeps a smoothed variance of zero
    observed &= ~(suspect & (zero_variance == "unsampled"))
    modelled = (
        _on_model_scale(given, scale, sizes, source, columns, observed, layout)
        if smoothed is None
        else _smoothed_on_scale(given, scale, smoothed, layout)
    )
    if ((exact := exact & observed) & suspect).any():
        warn(describe_exact(exact, np.where(observed, direct, np.nan), keys))
    require_small_design(parsed.right, covariates, layout)
    design = build_design(parsed.right, covariates, layout)
    require_estimable(design, observed, layout)
    sampled = layout.scatter(observed, False)
    grid = _grid(layout, sampled, time_step)
    if (finer := step_of_lags(sampling_correlation, grid)) is not None:
        grid = grid.in_steps_of(finer)
        warn(
            f"sampling_correlation is read in steps of {grid.step_in_words}, which only rows "
            "without an estimate show. State that with time_step=."
        )
    by_time = lag_matrix(sampling_correlation, sampled, layout, grid)

    def by_cell(measurements: Measurements) -> tuple[Floats, Floats]:
        estimates, sampling = measurements.by_cell(sampled, layout)
        if correlated:
            sampling = correlate(sampling, sampled, layout, columns, by_time, outcome_correlation)
        return estimates, sampling

    estimates, sampling = by_cell(modelled)
    return AreaTable(
        formula=formula,
        response=parsed.response,
        area=area,
        time=time,
        outcome=outcome,
        areas=layout.areas,
        times=layout.times,
        outcomes=layout.outcomes,
        grid=grid,
        time_values=np.zeros(1) if layout.clock is None else layout.clock.values,
        direct=estimates,
        covariates=_by_cell(design.matrix, design, layout),
        offset=None if design.offset is None else _by_cell(design.offset, design, layout),
        sampling=sampling,
        present=layout.scatter(usable, False),
        exact=layout.scatter(exact, False),
        terms=design.terms,
        transform=scale,
        untransformed=None if scale is None else by_cell(given),
        source=columns,
        error_source=source,
        design=design,
        layout=layout,
        index=columns.index,
        given={"direct": direct, "direct_se": given.errors},
        smoothed=smoothed,
        reading=Reading(zero_variance, smoother, sizes),
    )


def _require_one_correlation(covariance: Any, *, correlated: bool) -> None:
    if correlated and covariance is not None:
        raise InputError(
            "sampling_covariance already holds every correlation: omit sampling_correlation and "
            "outcome_correlation."
        )


def _choose_smoother(
    variances: str, options: Smoother, transform: str | None, effective_sizes: str | None
) -> Smoother | None:
    require_choice("variances", variances, ("known", "smoothed", "modelled"))
    if variances == "modelled":
        raise InputError(
            'variances="modelled" is for a FayHerriot, whose estimates are independent and so can '
            'be integrated one by one. Use variances="smoothed".'
        )
    if variances == "known":
        if any(it is not None for it in options[:-1]):
            raise InputError(
                "sample_size=, population_size=, variance_function= and variance_covariates= go "
                'with variances="smoothed".'
            )
        return None
    if effective_sizes is not None:
        raise InputError('variances="smoothed" finds the effective sample sizes from sample_size=.')
    if transform not in ("logit", "arcsine"):
        return options
    if options.function == "log_linear":
        raise InputError(f'transform="{transform}" is for rates, and so is its variance_function=.')
    return options._replace(function=options.function or "rate")


def _smoothed(
    options: Smoother,
    transform: Transform | None,
    direct: Floats,
    columns: Columns,
    layout: Layout,
    observed: Mask,
    source: ErrorSource | None,
    covariance: Any,
) -> tuple[Measurements, Smoothed]:
    """Each outcome has its own function. Given covariances keep their correlations."""
    if transform is not None:
        transform.require_in_range(direct, observed, layout.keys, sized=transform.name == "arcsine")
    given, variances = Measurements(direct, direct, np.zeros(layout.shape)), None
    if covariance is not None:
        given = read_measurements(direct, columns, layout, observed, source, covariance)
        variances = given.errors**2
    elif source is not None:
        variances = source.read(columns, layout.keys)[1]
    labels = [None] if layout.outcomes is None else layout.outcomes
    outcomes = layout.cell_of_row // layout.n_times
    groups = {it: own for at, it in enumerate(labels) if (own := observed & (outcomes == at)).any()}
    if not groups:
        raise InputError("No row has a direct estimate.")
    relative = transform is not None
    found = smooth(options, direct, variances, columns, layout.keys, groups, relative=relative)
    return given.rescaled(direct, np.sqrt(found.variances), layout), found


def _smoothed_on_scale(
    given: Measurements, transform: Transform | None, smoothed: Smoothed, layout: Layout
) -> Measurements:
    """By the transform's slope at the smoothed rate, not at the area's own."""
    if transform is None:
        return given
    at = np.where(np.isnan(smoothed.rates), given.direct, smoothed.rates)
    direct, errors = (transform.forward(it, given.errors, None) for it in (given.direct, at))
    return given.rescaled(direct[0], errors[1], layout)


def _warn_of_codes(
    formula: ParsedFormula, source: ErrorSource | None, columns: Columns, usable: Mask, seen: Mask
) -> None:
    """Of the numbers that enter the fit. Codes of a factor's levels are no measurements."""
    roles = formula.right.roles(columns).items()
    rows = {name: usable for name, its in roles if its & {"term", "number"}}
    rows |= dict.fromkeys([*formula.left.roles(columns), *(source.names if source else ())], seen)
    found = {name: columns.get(name, "the formula") for name in rows}
    warn_of_codes(
        (name, parse_numbers(it)[rows[name]]) for name, it in found.items() if is_numeric(it)
    )


def _on_model_scale(
    given: Measurements,
    transform: Transform | None,
    sizes: Floats | None,
    source: ErrorSource | None,
    columns: Columns,
    observed: Mask,
    layout: Layout,
) -> Measurements:
    if transform is not None:
        transform.require_in_range(given.direct, observed, layout.keys, sized=sizes is not None)
    from_limits = None
    if source is not None and source.option == "limits" and sizes is None:
        from_limits = errors_on_scale(
            source, given.direct, columns, layout.keys, observed, transform
        )
    if transform is None:
        return given
    direct, errors = transform.forward(given.direct, given.errors, sizes)
    if from_limits is not None:
        errors = np.where(np.isnan(from_limits), errors, from_limits)
    return given.rescaled(direct, errors, layout)


def _grid(layout: Layout, sampled: Mask, time_step: Any) -> TimeGrid:
    if layout.clock is None or layout.times is None:
        if time_step is not None:
            raise InputError("time_step= is the step between periods, so it needs time=.")
        return ONE_TIME
    surveyed = sampled.reshape(-1, layout.n_times).max(0)
    return lay_grid(layout.clock, layout.times, surveyed, time_step)


def _by_cell(values: Floats, design: Design, layout: Layout) -> Floats:
    array = np.zeros(layout.shape + values.shape[1:])
    array[layout.area_of_row[design.rows], layout.cell_of_row[design.rows]] = values
    return array

"""The break in each area when a survey is redesigned, from a parallel run."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsae._analyses.redesign.bivariate import bivariate_model, modelled_columns, without_column
from jaxsae._analyses.redesign.levels import Basis, Discontinuity, Levels, levels_of, tabulate
from jaxsae._analyses.redesign.linearisation import design_moments
from jaxsae._analyses.redesign.replicate_means import means_by_area, means_of_parameters
from jaxsae._analyses.redesign.replicate_surveys import (
    read_replicates,
    refit_replicates,
    resample,
)
from jaxsae._analyses.redesign.survey_columns import (
    joined,
    noisy_columns,
    require_resampled,
    require_samples,
)
from jaxsae._errors import InputError, warn
from jaxsae._models.fay_herriot import FayHerriot
from jaxsae._models.model import Model, spec_of
from jaxsae._models.multivariate import COEFFICIENTS, COVARIANCES
from jaxsae._results.figures import estimate_columns
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._results.fitted import Fitted
from jaxsae._results.methods import nearest_method
from jaxsae._results.run_options import execution_of, require_replicates
from jaxsae._survey.direct import DirectEstimates
from jaxsae._tables import (
    AreaTable,
    build_table,
    name_labels,
    name_rows,
    require_choice,
    require_seed,
)
from jaxsae._tables.columns import read_numbers
from jaxsae._tables.formula import parse_formula
from jaxsae._tables.messages import as_list, is_number, show
from jaxsae._tables.noisy_covariates import NoisyColumns, require_in_formula
from jaxsae._tables.sampling_errors import ErrorSource
from jaxsae._waiting import announced
from jaxsae.core import AreaData

_INTERVAL_COLUMNS = ("estimate", "mse", "se", "cv", "lower", "upper")


class _Errors(NamedTuple):
    """The (3, m) variances of the two levels and of their difference, and how they came about."""

    variances: Any
    facts: dict[str, str]
    failures: int = 0
    notes: tuple[str, ...] = ()


@announced("Estimating the discontinuities")
def discontinuity(
    formula: str,
    table: Any = None,
    *,
    area: str,
    regular: str,
    regular_se: str | None = None,
    se: str | None = None,
    variance: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.90,
    limits: Sequence[str] | None = None,
    limits_level: float = 0.95,
    route: str = "univariate",
    method: str = "hb",
    uncertainty: str | None = None,
    covariate_se: Mapping[str, str] | None = None,
    covariate_covariance: Mapping[tuple[str, str], str] | None = None,
    samples: Sequence[DirectEstimates] = (),
    replicates: int = 2000,
    replicate_estimates: Any = None,
    replicate_scale: float | None = None,
    covariance: str = "full",
    coefficients: str = "separate",
    missing_covariates: str = "error",
    zero_variance: str = "exact",
    seed: int = 0,
    progress: bool | None = None,
    **fit_options: Any,
) -> Discontinuity:
    """Estimate, for each area, the regular survey's level minus the alternative survey's.

    The univariate route subtracts a Fay-Herriot prediction for the alternative survey from the
    regular direct estimate (van den Brakel, Buelens and Boonstra, 2013). The bivariate route
    models both surveys (van den Brakel and Boonstra, 2018).

    Args:
        formula: The alternative survey's estimate on covariates, such as "new ~ old + x". The
            bivariate route drops the terms with the regular estimate.
        table: A row for each area. With `samples` it holds only the other covariates, if any.
        area: The column that names the area.
        regular: The column of the regular survey's direct estimates.
        regular_se: The column of their standard errors.
        se: The column of the alternative survey's standard errors; or one of the next three.
        variance: As for `FayHerriot`.
        moe: As for `FayHerriot`.
        limits: As for `FayHerriot`.
        moe_level: As for `FayHerriot`.
        limits_level: As for `FayHerriot`.
        route: "univariate" or "bivariate".
        method: As for `model.fit`. On the bivariate route "hb" means "nuts".
        uncertainty: "design" (the default), "model" or "bootstrap". The bivariate route has
            "model".
        covariate_se: Other covariates from the regular survey, with their standard errors' columns.
        covariate_covariance: Columns of design covariances between pairs of those and `regular`.
        samples: The two results of `direct`. Their estimates, errors and covariances are joined
            to the table, and `uncertainty="bootstrap"` resamples their microdata.
        replicates: How many times it does.
        replicate_estimates: Or replicates made elsewhere: a table with `replicate`, the area, the
            response, `regular`, the covariates in `covariate_se`, and optionally the sampling
            error.
        replicate_scale: The factor of the sum of squares over those replicates; 1 / R by default.
        covariance: The bivariate effects: "full", "diagonal" or "scalar".
        coefficients: The bivariate slopes: "separate" or "equal".
        missing_covariates: As for `FayHerriot`.
        zero_variance: As for `FayHerriot`.
        seed: The seed of the bootstrap and of NUTS.
        progress: Whether to show a progress bar; by default only on long interactive runs.
        **fit_options: For `model.fit`, such as `level`, `prior_scale` or `draws`.

    Returns:
        Each area's discontinuity with its error, and the two levels behind it.

    Raises:
        InputError: If a column is missing, the two surveys are on different scales, or the route
            lacks that `uncertainty`.

    Source:
        van den Brakel, Buelens and Boonstra (2013); van den Brakel and Boonstra (2018).

    Examples:
        >>> import jaxsae
        >>> respondents, districts = jaxsae.datasets.parallel_run()
        >>> design = {"area": "district", "stratum_size": "stratum_size"}
        >>> samples = [
        ...     jaxsae.direct(rows, {survey: "unsafe"}, **design)
        ...     for survey, rows in respondents.groupby("survey")
        ... ]
        >>> options = {"area": "district", "regular": "regular", "samples": samples}
        >>> result = jaxsae.discontinuity("alternative ~ regular", districts, **options)
        >>> result.estimates["estimate"].head(3).round(1).tolist()
        [4.6, 7.3, 5.0]
    """
    require_choice("route", route, ("univariate", "bivariate"))
    kinds = ("design", "model", "bootstrap") if route == "univariate" else ("model",)
    require_choice(
        f"On the {route} route, uncertainty", uncertainty := uncertainty or kinds[0], kinds
    )
    _require_replicates(uncertainty, samples, replicate_estimates, replicate_scale)
    require_choice("covariance", covariance, COVARIANCES)
    require_choice("coefficients", coefficients, COEFFICIENTS)
    if unknown := fit_options.keys() - inspect.signature(Model.fit).parameters.keys():
        raise InputError(f"discontinuity does not take {name_labels(sorted(unknown))}.")
    if samples := as_list(samples):
        response = require_samples(samples, formula, area, regular)
        table, regular_se = joined(table, samples, area), regular_se or f"{regular}_se"
        se = f"{response}_se" if (se, variance, moe, limits) == (None,) * 4 else se
        if uncertainty == "bootstrap" and replicate_estimates is None:
            require_resampled(samples, {response: se, regular: regular_se, **(covariate_se or {})})
    if regular_se is None:
        raise InputError("regular_se= must name the regular survey's column of standard errors.")
    options: dict[str, Any] = {"se": se, "variance": variance, "moe": moe, "moe_level": moe_level}
    options |= {
        "limits": limits,
        "limits_level": limits_level,
        "area": area,
        "missing_covariates": missing_covariates,
        "zero_variance": zero_variance,
    }
    fit_options |= {"seed": require_seed(seed), "progress": progress}
    if route == "bivariate":
        arrays = build_table(without_column(formula, regular), table, **options)
        direct = _direct_levels(arrays, regular, regular_se)
        joint = bivariate_model(
            arrays, direct, coefficients, covariance=covariance, zero_variance=zero_variance
        )
        return _bivariate(
            joint.fit(nearest_method(spec_of(joint), method), **fit_options), arrays, direct
        )

    model = FayHerriot(formula, table, **options)
    arrays = spec_of(model).table
    errors = {regular: regular_se} | require_in_formula(arrays, covariate_se or {})
    noisy = noisy_columns(arrays, errors, dict(covariate_covariance or {}), samples)
    direct = _direct_levels(arrays, regular, regular_se)
    fitted = fitted_of(fit := model.fit(method, **fit_options), "discontinuity")
    if uncertainty != "bootstrap":
        return _univariate(fit, uncertainty, direct, _linearised(fitted, noisy, uncertainty))
    execution = execution_of(None, None, progress)
    if replicate_estimates is None:
        found = resample(samples, arrays, require_replicates(replicates), seed, execution)
    else:
        found = read_replicates(replicate_estimates, arrays, [arrays.response, *noisy.names])
    if zero_variance == "unsampled":
        found = found.without_exact(arrays.response)
    moments, tally, notes = refit_replicates(fitted, regular, found, replicate_scale, execution)
    facts = {
        "Replicates": f"{tally.count:,}, of which {tally.failures:,} failed",
        "Seed": str(seed),
    }
    replicated = _Errors(moments.variances[:3], facts, tally.failures, notes)
    return replace(
        _univariate(fit, uncertainty, direct, replicated),
        bootstrap_means=means_by_area(arrays, moments),
        bootstrap_parameters=means_of_parameters(fit, moments),
    )


def _require_replicates(uncertainty: str, samples: Any, estimates: Any, scale: Any) -> None:
    if uncertainty == "bootstrap" and estimates is None and not samples:
        raise InputError(
            'uncertainty="bootstrap" needs replicate_estimates= or microdata in samples=.'
        )
    if uncertainty != "bootstrap" and estimates is not None:
        raise InputError('replicate_estimates= is used only with uncertainty="bootstrap".')
    if scale is not None and (estimates is None or not (is_number(scale) and 0 < scale < np.inf)):
        raise InputError(
            "replicate_scale= takes a positive number, and goes with replicate_estimates=."
        )


def _require_one_scale(table: AreaTable, regular: str, values: np.ndarray) -> None:
    """A computed response is subtracted from the regular column, so that must be of its kind."""
    names = parse_formula(table.formula).left.roles(table.source)
    if table.response in names:
        return
    inputs = [read_numbers(table.source.get(name, "the formula"), table.keys) for name in names]
    columns = np.array([values, table.rows(table.direct), *inputs])
    old, new, *raw = columns[:, ~np.isnan(columns).any(0)]
    gap, *raw_gaps = np.median(np.abs(np.array([new, *raw]) - old), axis=1)
    moved_away = gap > max(2 * min(raw_gaps), old.std())
    if regular in names or moved_away or not old.std() / 5 < new.std() < 5 * old.std():
        raise InputError(
            f"The response {show(table.response)} is computed, but regular={regular!r} is taken as "
            "it is, so their difference would mix two scales. Put both surveys' estimates and "
            "standard errors in columns on one scale, and name those."
        )


def _direct_levels(table: AreaTable, regular: str, regular_se: str) -> Levels:
    """NaN where a survey has no estimate."""
    values = read_numbers(table.source.get(regular, "regular="), table.keys)
    _require_one_scale(table, regular, values)
    source = ErrorSource("se", (regular_se,))
    errors, of_regular = source.read(table.source, table.keys)
    source.require(errors, ~np.isnan(values + table.rows(table.present)), table.keys)
    values, of_regular = table.cells(values)[:, 0], table.cells(of_regular)[:, 0]
    of_alternative = np.where(np.isnan(table.direct), np.nan, table.sampling)[:, 0]
    variances = of_regular, of_alternative, of_regular + of_alternative
    return levels_of(values, table.direct[:, 0], variances)


def _linearised(fitted: Fitted, noisy: NoisyColumns, uncertainty: str) -> _Errors:
    """Equation (14), with (19) and either (22) or the fit's own MSE."""
    table = fitted.table
    fitted.require_plug_in("The linearisation")
    data = AreaData(table.less_offset, table.covariates, table.sampling)
    design_variance, covariances = design_moments(data, fitted.theta, noisy.in_design_of(table))
    of_regular = noisy.covariances[:, 0, 0]
    of_prediction = fitted.state.cells["mse"][:, 0] if uncertainty == "model" else design_variance
    return _Errors(
        [of_regular, of_prediction, of_regular + of_prediction - 2 * covariances[:, 0]], {}
    )


def _univariate(fit: Fit, uncertainty: str, direct: Levels, errors: _Errors) -> Discontinuity:
    fitted = fitted_of(fit, "discontinuity")
    table, notes = fitted.table, fit.notes + errors.notes
    truncated = (np.asarray(errors.variances[2]) < 0) & (uncertainty == "model")
    if truncated.any():
        notes += (
            "The model-based variance is negative, and is set to zero, in "
            f"{name_rows(table.keys, table.rows(truncated[:, None]) == 1)}. It mixes two kinds of "
            'error; uncertainty="design" does not.',
        )
        warn(notes[-1])
    modelled = levels_of(
        direct.estimates[0], fitted.state.cells["estimate"][:, 0], np.maximum(errors.variances, 0)
    )
    columns = estimate_columns(modelled.estimates[2], modelled.variances[2], fit.level)
    estimates = tabulate(table, direct, modelled, columns | {"truncated": truncated})
    facts = {"Standard errors": uncertainty} | errors.facts
    outcome = "univariate", uncertainty, errors.failures, notes
    return Discontinuity(estimates, fit, *outcome, Basis(table, direct, modelled, facts))


def _bivariate(fit: Fit, table: AreaTable, direct: Levels) -> Discontinuity:
    found = modelled_columns(fitted_of(fit, "discontinuity"), table)
    modelled = Levels(found["estimate"], found["mse"])
    columns = {name: found[name][2] for name in _INTERVAL_COLUMNS}
    estimates = tabulate(
        table, direct, modelled, columns | {"truncated": np.zeros(len(table.areas))}
    )
    outcome = "bivariate", "model", 0, fit.notes
    return Discontinuity(
        estimates, fit, *outcome, Basis(table, direct, modelled, {"Standard errors": "model"})
    )

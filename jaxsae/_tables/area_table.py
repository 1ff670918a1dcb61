"""A long table as the arrays of the general model, and results as a table again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsae._errors import InputError, warn
from jaxsae._sentinels import warn_of_codes
from jaxsae._tables.columns import Columns, is_numeric, parse_numbers, read_numbers
from jaxsae._tables.confidence_limits import errors_on_scale
from jaxsae._tables.correlation import correlate, lag_matrix, step_of_lags
from jaxsae._tables.design import Design, build_design, find_usable, read_covariates, read_response
from jaxsae._tables.exact import describe_exact, find_exact
from jaxsae._tables.formula import ParsedFormula, parse_formula
from jaxsae._tables.layout import Layout, lay_out, read_keys
from jaxsae._tables.measurements import Measurements, binomial_measurements, read_measurements
from jaxsae._tables.messages import Floats, Mask, name_rows, require_choice, show
from jaxsae._tables.rank import require_estimable, require_small_design
from jaxsae._tables.sampling_errors import ErrorSource, choose_error_source
from jaxsae._tables.steps import ONE_TIME, TimeGrid, lay_grid
from jaxsae._tables.transforms import Transform, choose_transform, read_sizes
from jaxsae._waiting import announced


@dataclass(frozen=True, eq=False)
class AreaTable:
    """m areas with T cells each: cell = outcome_index * n_times + time_index.

    Without a time column there is one time, at position 0.
    """

    formula: str
    response: str
    area: str
    time: str | None
    outcome: str | None
    areas: pd.Index = field(repr=False)
    times: pd.Index | None = field(repr=False)
    outcomes: pd.Index | None = field(repr=False)
    grid: TimeGrid = field(repr=False)
    time_values: Floats = field(repr=False)  # in the user's units, if times are numbers
    direct: Floats = field(repr=False)  # (m, T), NaN where unobserved
    covariates: Floats = field(repr=False)  # (m, T, p), zero without a usable row
    offset: Floats | None = field(repr=False)  # (m, T): the known part of the mean
    sampling: Floats = field(repr=False)  # (m, T) or (m, T, T), zero where unobserved
    present: Mask = field(repr=False)  # (m, T): a usable row exists
    exact: Mask = field(repr=False)  # (m, T): observed with no sampling error to speak of
    terms: list[str]
    transform: Transform | None
    untransformed: tuple[Floats, Floats] | None = field(repr=False)
    source: Columns = field(repr=False)  # a copy of the input
    error_source: ErrorSource | None = field(repr=False)
    design: Design | None = field(repr=False)  # None in a table that was loaded
    layout: Layout = field(repr=False)
    index: pd.Index = field(repr=False)
    given: dict[str, Floats] = field(repr=False)

    @property
    def keys(self) -> pd.DataFrame:
        """The key columns in the input's row order, as `name_rows` takes them."""
        return self.layout.keys.copy()

    @property
    def as_given(self) -> "AreaTable":
        """With `direct` and `sampling` on the user's scale; otherwise they are on the model's."""
        if self.untransformed is None:
            return self
        return replace(self, direct=self.untransformed[0], sampling=self.untransformed[1])

    @property
    def less_offset(self) -> Floats:
        """What the coefficients and the effects have to explain."""
        return self.direct if self.offset is None else self.direct - self.offset

    @property
    def variances(self) -> Floats:
        """(m, T) sampling variances, zero where unobserved."""
        return self.sampling if self.sampling.ndim == 2 else np.einsum("itt->it", self.sampling)

    @property
    def by_outcome(self) -> Mask:
        """For each outcome, (1, T): which cells are its own."""
        outcome = np.arange(self.direct.shape[1]) // len(self.time_values)
        return np.asarray(outcome == np.unique(outcome)[:, None, None])

    def name_cells(self, chosen: Mask) -> str:
        """The first few rows of an (m, T) selection, for a message."""
        return name_rows(self.layout.keys, self.rows(chosen) == 1)

    def rows(self, array: ArrayLike) -> NDArray[Any]:
        """An (m, T, ...) array in the input's row order, NaN for excluded rows."""
        values = np.asarray(array)
        if values.shape[:2] != self.present.shape:
            raise ValueError(f"Expected {self.present.shape} areas and cells, not {values.shape}.")
        return self.layout.gather(values, self.layout.usable)

    def cells(self, by_row: NDArray[Any]) -> NDArray[Any]:
        """Values in the input's row order as an (m, T, ...) array, zero without a usable row."""
        return self.layout.scatter(by_row, 0)

    @property
    def covariate_names(self) -> list[str]:
        return list(parse_formula(self.formula).right.roles(self.source))

    def design_with(self, changes: Mapping[str, Floats]) -> Floats:
        """For one cell an area, when columns take (R, m) other values.

        The result is (R, m, p + 1): the covariates, and then the offset.
        """
        side = parse_formula(self.formula).right
        own = self.design or build_design(side, read_covariates(side, self.source), self.layout)
        areas = self.layout.area_of_row[own.rows]
        changes = {name: it[:, areas] for name, it in changes.items()}
        found = own.with_columns(changes)
        design = np.zeros((len(found), len(self.areas), len(self.terms) + 1))
        design[:, areas, :-1] = found
        if self.offset is not None:
            design[:, areas, -1] = own.offset_with_columns(changes)
        return design

    def cell_values(self, given: Any, role: str, *, least: float | None = None) -> Floats:
        """(m, T) numbers from a column's name, a number, a dict by area or a value a row."""
        keys, usable = self.layout.keys, self.layout.usable
        if isinstance(given, str):
            column, role = self.source.get(given, role), f"Column {show(given)} ({role})"
        elif isinstance(given, Mapping) or (
            isinstance(given, pd.Series) and not self._is_by_row(given)
        ):
            column = pd.Series(
                [given.get(area) for area in keys.iloc[:, 0]], dtype=object, name=role
            )
        elif np.ndim(given) == 0 or np.shape(given) == (len(keys),):
            column = pd.Series(np.broadcast_to(given, len(keys)), name=role)
        else:
            raise InputError(
                f"{role} must be a column's name, a number, a dict by area or a value for each row."
            )
        values = read_numbers(column, keys)
        if (bad := usable & ~(values >= (-np.inf if least is None else least))).any():
            fault = (
                "missing"
                if least is None
                else "missing or negative"
                if least == 0
                else "missing or not positive"
            )
            raise InputError(f"{role} is {fault} in {name_rows(keys, bad)}.")
        return self.cells(values)

    def _is_by_row(self, series: pd.Series) -> bool:
        return series.index.name != self.area and series.index.equals(self.index)

    def frame(self, columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
        """The keys, `direct`, `direct_se` and the given (m, T) arrays, row for row of the input."""
        results = self.given | {name: self.rows(array) for name, array in columns.items()}
        frame = beside_keys(self.layout.keys, results)
        frame.index = self.index.copy(deep=True)
        return frame


def beside_keys(keys: pd.DataFrame, results: Mapping[str, Any]) -> pd.DataFrame:
    """Keys, then results. A key that shares a result's name gets the suffix "_key"."""
    renamed: dict[Any, pd.Series] = {}
    for name, column in keys.items():
        label: Any = name
        while label in results or label in renamed or (label != name and label in keys):
            label = f"{label}_key"
        renamed[label] = column
    return pd.DataFrame({**renamed, **results}, copy=True)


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
) -> AreaTable:
    """Check a long pandas or polars table and turn it into arrays; see docs/input.md."""
    require_choice("missing_covariates", missing_covariates, ("error", "exclude"))
    require_choice("zero_variance", zero_variance, ("exact", "unsampled"))
    correlated = sampling_correlation is not None or outcome_correlation is not None
    if correlated and sampling_covariance is not None:
        raise InputError(
            "sampling_covariance already holds every correlation: omit sampling_correlation and "
            "outcome_correlation."
        )
    error_options = {"se": se, "variance": variance, "moe": moe, "limits": limits}
    scale = choose_transform(transform, effective_sample_size, rate_base)
    required = sampling_covariance is None and effective_sample_size is None
    levels = {"moe": moe_level, "limits": limits_level}
    source = choose_error_source(error_options, levels, required=required)

    parsed, columns = parse_formula(formula), Columns(table)
    keys = read_keys(columns, area, time, outcome)
    direct = read_response(parsed, columns, keys)
    covariates = read_covariates(parsed.right, columns)
    usable = find_usable(covariates, keys, exclude=missing_covariates == "exclude")
    layout = lay_out(keys, time, outcome, usable)
    observed = usable & ~np.isnan(direct)

    sizes = (
        None
        if effective_sample_size is None
        else read_sizes(columns, effective_sample_size, observed, keys)
    )
    if scale is not None and sizes is not None and source is None and sampling_covariance is None:
        given = binomial_measurements(direct, sizes, scale.base, layout)
    else:
        given = read_measurements(direct, columns, layout, observed, source, sampling_covariance)
    _warn_of_codes(parsed, source, columns, usable, observed)
    exact = find_exact(given.errors, observed, layout) & (sizes is None)
    if zero_variance == "unsampled":
        observed &= ~exact
    modelled = _on_model_scale(given, scale, sizes, source, columns, observed, layout)
    if (exact := exact & observed).any():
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
    )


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

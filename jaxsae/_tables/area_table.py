"""A long table as the arrays of the general model, and results as a table again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsae._errors import InputError
from jaxsae._tables.columns import Columns, read_numbers
from jaxsae._tables.correlation import correlate
from jaxsae._tables.covariance import check_covariances, diagonal_errors, read_covariances
from jaxsae._tables.design import Design, build_design, find_usable, read_covariates, read_response
from jaxsae._tables.formula import parse_formula
from jaxsae._tables.layout import Layout, lay_out, read_keys
from jaxsae._tables.messages import Floats, Mask, name_rows, require_choice, show
from jaxsae._tables.rank import require_estimable
from jaxsae._tables.sampling import (
    choose_error_column,
    find_exact,
    read_errors,
    require_errors,
    settle_zero_errors,
)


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
    positions: Floats | None = field(repr=False)  # on the regular grid; None if there is none
    time_values: Floats = field(repr=False)  # in the user's units, if times are numbers
    direct: Floats = field(repr=False)  # (m, T), NaN where unobserved
    covariates: Floats = field(repr=False)  # (m, T, p), zero without a usable row
    sampling: Floats = field(repr=False)  # (m, T) or (m, T, T), zero where unobserved
    present: Mask = field(repr=False)  # (m, T): a usable row exists
    exact: Mask = field(repr=False)  # (m, T): observed with no sampling error to speak of
    terms: list[str]
    source: Columns = field(repr=False)  # a copy of the input
    _design: Design = field(repr=False)
    _layout: Layout = field(repr=False)
    _index: pd.Index = field(repr=False)
    _given: dict[str, Floats] = field(repr=False)

    @property
    def keys(self) -> pd.DataFrame:
        """The key columns in the input's row order, as `name_rows` takes them."""
        return self._layout.keys.copy()

    def rows(self, array: ArrayLike) -> NDArray[Any]:
        """An (m, T, ...) array in the input's row order, NaN for excluded rows."""
        values = np.asarray(array)
        if values.shape[:2] != self.present.shape:
            raise ValueError(f"Expected {self.present.shape} areas and cells, not {values.shape}.")
        return self._layout.gather(values, self._layout.usable)

    def cells(self, by_row: NDArray[Any]) -> NDArray[Any]:
        """Values in the input's row order as an (m, T, ...) array, zero without a usable row."""
        return self._layout.scatter(by_row, 0)

    @property
    def covariate_names(self) -> list[str]:
        return list(self._design.data.columns)

    def covariates_with(self, changes: Mapping[str, Floats]) -> Floats:
        """For one cell an area: the (R, m, p) covariates when columns take (R, m) other values."""
        areas = self._layout.area_of_row[self._design.rows]
        found = self._design.with_columns({name: it[:, areas] for name, it in changes.items()})
        covariates = np.zeros((len(found), len(self.areas), len(self.terms)))
        covariates[:, areas] = found
        return covariates

    def cell_values(self, given: Any, role: str, *, least: float | None = None) -> Floats:
        """(m, T) numbers from a column's name, a number, a dict by area or a value a row."""
        keys, usable = self._layout.keys, self._layout.usable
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
        return series.index.name != self.area and series.index.equals(self._index)

    def frame(self, columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
        """The keys, `direct`, `direct_se` and the given (m, T) arrays, row for row of the input."""
        results = self._given | {name: self.rows(array) for name, array in columns.items()}
        frame = beside_keys(self._layout.keys, results)
        frame.index = self._index.copy(deep=True)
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
    sampling_correlation: Sequence[float] | float | None = None,
    sampling_covariance: Mapping[Any, pd.DataFrame] | pd.DataFrame | None = None,
    outcome_correlation: float | str | pd.DataFrame | None = None,
    missing_covariates: str = "error",
    zero_variance: str = "exact",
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
    error_options = {"se": se, "variance": variance, "moe": moe}
    source = choose_error_column(error_options, required=sampling_covariance is None)

    parsed, columns = parse_formula(formula), Columns(table)
    keys = read_keys(columns, area, time, outcome)
    direct = read_response(parsed, columns, keys)
    covariates = read_covariates(parsed.right, columns)
    usable = find_usable(covariates, keys, exclude=missing_covariates == "exclude")
    layout = lay_out(keys, time, outcome, usable)
    observed = usable & ~np.isnan(direct)

    errors, spread = _read_sampling(
        columns, layout, observed, source, moe_level, sampling_covariance
    )
    exact = find_exact(errors, observed, layout)
    observed = settle_zero_errors(exact, observed, layout, unsampled=zero_variance == "unsampled")
    design = build_design(parsed.right, covariates, layout)
    require_estimable(design, observed, layout)

    sampled = layout.scatter(observed, False)
    if sampling_covariance is not None:
        sampling = check_covariances(spread, sampled, layout)
    else:
        sampling = np.where(sampled, spread, 0.0)
    if correlated:
        sampling = correlate(
            sampling, sampled, layout, columns, sampling_correlation, outcome_correlation
        )
    return AreaTable(
        formula=formula,
        response=parsed.response,
        area=area,
        time=time,
        outcome=outcome,
        areas=layout.areas,
        times=layout.times,
        outcomes=layout.outcomes,
        positions=layout.positions,
        time_values=layout.time_values,
        direct=np.where(sampled, layout.scatter(direct, np.nan), np.nan),
        covariates=_covariate_array(design, layout),
        sampling=sampling,
        present=layout.scatter(usable, False),
        exact=layout.scatter(exact & observed, False),
        terms=design.terms,
        source=columns,
        _design=design,
        _layout=layout,
        _index=columns.index,
        _given={"direct": direct, "direct_se": errors},
    )


def _read_sampling(
    columns: Columns,
    layout: Layout,
    observed: Mask,
    source: tuple[str, str] | None,
    moe_level: float,
    covariance: Any,
) -> tuple[Floats, Floats]:
    """Standard errors by row, and by cell either the variances or the user's matrices."""
    errors = None
    if source is not None:
        errors, variances = read_errors(columns, layout.keys, *source, moe_level)
        if covariance is None:
            require_errors(errors, observed, layout.keys, source[1])
            return errors, layout.scatter(variances, 0.0)
    matrices = read_covariances(covariance, layout)
    return diagonal_errors(matrices, errors, observed, layout), matrices


def _covariate_array(design: Design, layout: Layout) -> Floats:
    array = np.zeros((*layout.shape, len(design.terms)))
    array[layout.area_of_row[design.rows], layout.cell_of_row[design.rows]] = design.matrix
    return array

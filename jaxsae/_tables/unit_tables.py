"""A table of units as arrays, and its areas as the rows of an `AreaTable`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._tables.area_table import AreaTable
from jaxsae._tables.columns import Columns, find_missing, read_numbers
from jaxsae._tables.design import Design, design_of_rows, extended, read_covariates, read_response
from jaxsae._tables.formula import ParsedFormula
from jaxsae._tables.labels import as_labels
from jaxsae._tables.layout import Layout, read_key
from jaxsae._tables.messages import Floats, Integers, count, name_labels, name_rows, numbered, show
from jaxsae._tables.rank import require_full_rank
from jaxsae._tables.steps import ONE_TIME
from jaxsae.core._units.census import Census
from jaxsae.core._units.statistics import AreaMeans, SampledUnits, summed_by_area

# Differences between sample and population that are both this sure and this large get a warning.
_SURE, _LARGE, _WIDER, _ENOUGH_FOR_SPREADS = 4.0, 0.25, 2.0, 100


class UnitColumns(NamedTuple):
    """The options that name columns of units."""

    area: str
    weights: str | None
    household_size: str | None
    key: str | None


class Populated(NamedTuple):
    """What `means=` or `census=` says. Arrays are by area, in the layout's order."""

    option: str
    columns: Columns  # a row for each area
    layout: Layout
    means: AreaMeans
    counts: Floats | None  # of units
    census: Census | None = None
    deviations: Floats | None = None  # of each column of the design, over the census
    keys: pd.Series | None = None  # each unit's slot, by its key


def read_sizes(columns: Columns, name: str | None, option: str, keys: pd.DataFrame) -> Floats:
    if name is None:
        return np.ones(len(keys))
    sizes = read_numbers(columns.get(name, option), keys)
    if (bad := ~(sizes > 0)).any():
        raise InputError(
            f"{show(name)} ({option}) is missing or not positive in {name_rows(keys, bad)}."
        )
    return sizes


def complete_units(
    parsed: ParsedFormula, sample: Any, *, exclude: bool
) -> tuple[Columns, pd.DataFrame]:
    """The sample's columns, and its rows' numbers for messages."""
    columns = Columns(sample)
    keys, used = (
        numbered(len(columns.index)),
        read_covariates(parsed.left, columns) | read_covariates(parsed.right, columns),
    )
    missing = {name: rows for name, it in used.items() if (rows := find_missing(it.values)).any()}
    if not missing:
        return columns, keys
    rows = np.any(list(missing.values()), axis=0)
    fault = f"{name_labels(missing)} is missing in {name_rows(keys, rows)} of the sample"
    if not exclude or rows.all():
        raise InputError(
            f'{fault}. Impute it, or leave those units out with missing_covariates="exclude".'
        )
    warn(f"{fault}. They are left out.")
    return Columns(columns.frame()[~rows]), keys[~rows].reset_index(drop=True)


def sample_design(parsed: ParsedFormula, columns: Columns, keys: pd.DataFrame) -> Design:
    if parsed.right.offsets:
        raise InputError("A unit-level model takes no offset. Subtract it from the response.")
    design = design_of_rows(parsed.right, columns, keys)
    if len(design.matrix) < len(design.terms) + 3:
        raise InputError(
            f"{count(len(design.terms), 'coefficient')} need more than {count(len(keys), 'unit')}."
        )
    require_full_rank(design)
    return design


@dataclass(frozen=True, eq=False)
class UnitReader:
    """Reads the model's sample; and for a design-based study, every unit that could be in one."""

    parsed: ParsedFormula
    design: Design
    names: UnitColumns
    populated: Populated

    def units(
        self, columns: Columns, keys: pd.DataFrame, design: Floats | None = None
    ) -> SampledUnits:
        names, populated = self.names, self.populated
        X = extended(self.design, columns, keys, "the population")[0] if design is None else design
        values, areas = read_response(self.parsed, columns, keys), self._areas(columns)
        if (missing := np.isnan(values)).any():
            raise InputError(f"The response is missing in {name_rows(keys, missing)}.")
        weights = (
            None
            if design is None or names.weights is None
            else read_sizes(columns, names.weights, "weights=", keys)
        )
        sizes = read_sizes(columns, names.household_size, "household_size=", keys)
        units = SampledUnits(
            areas, X, values, np.ones(len(X)), weights, sizes, np.zeros(len(X)), X, None
        )
        if populated.keys is not None:
            return self._linked(units, columns, keys)
        if populated.census is None and populated.counts is not None and names.weights is None:
            return units._replace(shares=1 / populated.counts[areas])
        return units

    def _areas(self, columns: Columns) -> Integers:
        codes, labels = pd.factorize(read_key(columns.get(self.names.area, "area=")))
        places = pd.Index(as_labels(self.populated.layout.areas)).get_indexer(
            pd.Index(as_labels(labels))
        )
        if (places < 0).any():
            raise InputError(
                f"The sample has area {name_labels(labels[places < 0])}, which "
                f"{self.populated.option} lacks. Its areas are "
                f"{name_labels(self.populated.layout.areas)}."
            )
        return places[codes]

    def _linked(self, units: SampledUnits, columns: Columns, keys: pd.DataFrame) -> SampledUnits:
        known, census = self.populated.keys, self.populated.census
        assert known is not None
        assert census is not None
        given = columns.get(self.names.key, "key=")
        if (repeated := given.duplicated().to_numpy() & given.notna().to_numpy()).any():
            raise InputError(
                f"key= repeats an earlier unit in {name_rows(keys, repeated)} of the sample."
            )
        labels = (
            known.index
            if known.index.dtype.kind == given.dtype.kind != "O"
            else pd.Index(as_labels(known.index))
        )
        places = labels.get_indexer(pd.Index(given if labels is known.index else as_labels(given)))
        is_linked, slots = places >= 0, known.to_numpy()[places]
        if not is_linked.any():
            raise InputError(f"No {show(self.names.key)} (key=) of the sample is in the census.")
        if not is_linked.all():
            warn(
                f"The census lacks the key of {name_rows(keys, ~is_linked)}. They only help to fit "
                "the model."
            )
        if (moved := is_linked & (census.areas_of(slots) != units.areas)).any():
            raise InputError(
                f"The census has {name_rows(keys, moved)} of the sample in another area."
            )
        differs = ~np.isclose(census.design[slots], units.design, rtol=1e-5).all(1) & is_linked
        if 2 * differs.sum() > is_linked.sum():
            warn(
                f"The census has other covariates for {name_rows(keys, differs)} of the sample. "
                "Check that key= links the right units."
            )
        if (differs := is_linked & (census.weights[slots] != units.sizes)).any():
            warn(
                f"The census has another household size for {name_rows(keys, differs)} of the "
                "sample. The model counts the census's, and the direct estimates the sample's."
            )
        totals = census.numpy_totals(census.weights)
        return units._replace(
            shares=is_linked * census.weights[slots] / totals[units.areas],
            known_design=census.design[slots],
            slots=np.where(is_linked, slots, len(census.weights)),
        )


def unit_weights(units: SampledUnits) -> Floats:
    """For direct estimates, which count persons."""
    return units.sizes * (1 if units.weights is None else units.weights)


def direct_means(
    values: Floats, units: SampledUnits, areas: int, counts: Floats | None
) -> tuple[Floats, Floats]:
    """Weighted means and their standard errors, as of simple random samples from `counts` units.

    Either is NaN where there are too few units for it.
    """
    weights, n = unit_weights(units), np.bincount(units.areas, minlength=areas)
    totals = np.where(n > 0, summed_by_area(weights, units.areas, areas), np.nan)
    means = summed_by_area(weights * values, units.areas, areas) / totals
    squares = summed_by_area((weights * (values - means[units.areas])) ** 2, units.areas, areas)
    return means, np.sqrt(squares / totals**2 * variance_factors(n, counts))


def variance_factors(n: Integers, counts: Floats | None) -> Floats:
    return (
        n
        / np.where(n > 1, n - 1, np.nan)
        * (1 if counts is None else np.maximum(1 - n / counts, 0))
    )


def area_table_of(formula: str, reader: UnitReader, units: SampledUnits) -> AreaTable:
    """Its direct estimates are for show: the model is fitted to the units."""
    populated, layout = reader.populated, reader.populated.layout
    direct, errors = direct_means(units.values, units, len(layout.areas), populated.counts)
    sampled = ~np.isnan(direct)[:, None]
    variances = sampled * np.where(np.isnan(errors), units.values.var(), errors**2)[:, None]
    return AreaTable(
        formula=formula,
        response=reader.parsed.response,
        area=reader.names.area,
        time=None,
        outcome=None,
        areas=layout.areas,
        times=None,
        outcomes=None,
        grid=ONE_TIME,
        time_values=np.zeros(1),
        direct=direct[:, None],
        covariates=populated.means.design[:, None],
        offset=None,
        sampling=variances,
        present=np.ones_like(sampled),
        exact=np.zeros_like(sampled),
        terms=reader.design.terms,
        transform=None,
        untransformed=None,
        source=populated.columns,
        error_source=None,
        design=None,
        layout=layout,
        index=populated.columns.index,
        given={"direct": direct[layout.area_of_row], "direct_se": errors[layout.area_of_row]},
    )


def unlike_notes(reader: UnitReader, units: SampledUnits) -> list[str]:
    """A covariate must mean the same in both. Areas are compared with themselves, so that an uneven
    allocation of the sample raises no alarm."""
    populated, X, weights = reader.populated, units.design, unit_weights(units)
    shares, deviations = weights / weights.sum(), X.std(0)
    own, expected = shares @ X, shares @ populated.means.design[units.areas]
    gaps = np.abs(own - expected) / np.where(np.ptp(X, axis=0) > 0, deviations, np.inf)
    found = [
        f"{show(reader.design.terms[it])} averages {own[it]:.4g} against {expected[it]:.4g}"
        for it in np.flatnonzero(gaps > max(_LARGE, _SURE * np.sqrt(shares @ shares)))
    ]
    if populated.deviations is not None and len(X) >= _ENOUGH_FOR_SPREADS:
        is_graded = np.array([len(np.unique(it)) > 2 for it in X.T])
        pairs = np.sort([deviations, populated.deviations], axis=0)
        found += [
            f"{show(reader.design.terms[it])} has a standard deviation of {deviations[it]:.4g} "
            f"against {populated.deviations[it]:.4g}"
            for it in np.flatnonzero(is_graded & (pairs[1] > _WIDER * pairs[0]))
        ]
    note = (
        f"The sample differs from {populated.option}: {'; '.join(found)}. Check that both have the "
        "same definition and unit. If the design explains it, give its weights=."
    )
    return [note] * bool(found)

"""A table of respondents as arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._tables.columns import Columns, read_numbers
from jaxsae._tables.design import design_matrix
from jaxsae._tables.formula import parse_terms
from jaxsae._tables.layout import read_key, sorted_codes
from jaxsae._tables.messages import (
    Floats,
    Integers,
    Mask,
    count,
    name_labels,
    name_rows,
    numbered,
    show,
)


class Microdata(NamedTuple):
    """The respondents, sorted by stratum; `rows` are their places in the input."""

    rows: Integers
    values: Floats
    domain: Integers
    stratum: Integers
    areas: pd.Index
    strata: pd.Index
    sample_sizes: Integers
    population_sizes: Floats


def read_microdata(
    table: Any, variables: list[str], area: str, stratum: str, stratum_size: str, *, drop: bool
) -> Microdata:
    columns = Columns(table)
    keys = numbered(len(columns.index))
    if not variables:
        raise InputError("variables must name at least one column.")
    values = np.column_stack([read_numbers(columns.get(it, "variables"), keys) for it in variables])
    codes, strata = sorted_codes(read_key(columns.get(stratum, "stratum=")))
    sizes = read_numbers(columns.get(stratum_size, "stratum_size="), keys)
    rows = np.flatnonzero(_respondents(values, variables, keys, drop=drop))
    rows = rows[np.argsort(codes[rows], kind="stable")]
    sample_sizes = np.bincount(codes[rows], minlength=len(strata))
    if (empty := sample_sizes == 0).any():
        raise InputError(
            f"Nobody in stratum {name_labels(strata[empty])} answered every variable. Merge it "
            "with a similar stratum."
        )
    population_sizes = sizes[rows][np.cumsum(sample_sizes) - 1]
    if (bad := (sizes != population_sizes[codes]) | (sizes < sample_sizes[codes])).any():
        raise InputError(
            f"Column {show(stratum_size)} must hold one population size for each stratum, at least "
            f"its sample size; it does not for {name_labels(strata[np.unique(codes[bad])])}."
        )
    domain, areas = sorted_codes(read_key(columns.get(area, "area=")).iloc[rows])
    return Microdata(
        rows, values[rows], domain, codes[rows], areas, strata, sample_sizes, population_sizes
    )


def _respondents(values: Floats, variables: list[str], keys: pd.DataFrame, *, drop: bool) -> Mask:
    missing = np.isnan(values)
    incomplete: Mask = np.asarray(missing.any(1))
    if incomplete.any():
        named = name_labels(np.array(variables)[missing.any(0)])
        if not drop:
            raise InputError(
                f"{named} has no answer in {name_rows(keys, incomplete)}. Impute these, or use "
                'nonresponse="drop" to reweight the others in their stratum.'
            )
        warn(f"{count(incomplete.sum(), 'respondent')} with no answer to {named} are left out.")
    return ~incomplete


def read_calibration(
    formula: str, table: Any, rows: Integers, totals: Any
) -> tuple[Floats, Floats]:
    """The respondents' design matrix and its population totals, each column scaled to length 1."""
    side = parse_terms(str(formula), intercept=True)
    sample = Columns(table)
    data = pd.DataFrame(
        {it: sample.get(it, "calibrate=") for it in side.roles(sample)}, range(len(sample.index))
    )
    data = data.iloc[rows]
    known = isinstance(totals, Mapping | pd.Series)
    if not known:
        population = Columns(totals)
        every = {name: population.get(name, "calibrate=, for totals=") for name in data}
        data = pd.concat([data, pd.DataFrame(every, range(len(population.index)))])
    matrix, terms = design_matrix(side, data, numbered(len(data)))
    X = matrix[: len(rows)]
    sums = _named_totals(totals, terms) if known else matrix[len(rows) :].sum(0)
    lengths = np.linalg.norm(X, axis=0)
    if (lengths == 0).any() or np.linalg.eigvalsh(X.T @ X / np.outer(lengths, lengths))[0] < 1e-11:
        absent = name_labels(np.array(terms)[lengths == 0])
        raise InputError(
            "The sample cannot be calibrated: "
            + (
                f"no respondent has {absent}."
                if absent
                else "the terms of calibrate= are collinear."
            )
        )
    return X / lengths, sums / lengths


def _named_totals(totals: Any, terms: list[str]) -> Floats:
    given = pd.to_numeric(pd.Series(totals), errors="coerce")
    wrong = [name for name in given.index if name not in terms]
    wrong += [term for term in terms if not np.isfinite(given.get(term, np.nan))]
    if wrong:
        raise InputError(
            f"totals= needs a number for each of {name_labels(terms)} and nothing else; check "
            f"{name_labels(wrong)}."
        )
    return given[terms].to_numpy(float)

"""Reading `means=`: the population's mean of each column of the design, by area."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.columns import Columns, is_numeric, read_numbers
from jaxsae._tables.count_columns import read_sizes_of
from jaxsae._tables.design import Design, extended, read_covariates
from jaxsae._tables.layout import lay_out, read_key, read_keys
from jaxsae._tables.messages import Floats, Mask, name_labels, name_rows, numbered, show
from jaxsae._tables.unit_tables import Populated
from jaxsae.core._units.statistics import AreaMeans, summed_by_area


def _derived(
    design: Design, sample: Columns, means: Columns, area: str, keys: pd.DataFrame
) -> tuple[Floats, Mask]:
    """The formula at the given means, and which columns that is right for.

    It is for those that are linear in whatever varies within an area, as the sample shows.
    """
    codes = pd.factorize(read_key(sample.get(area, "area=")))[0]
    first, counts = np.unique(codes, return_index=True)[1], np.bincount(codes)
    own, given = {}, {}
    for name, (column, roles) in read_covariates(design.side, sample).items():
        labels = column.factorize()[0]
        if name in means.names and (labels == labels[first][codes]).all():
            own[name], given[name] = column.array[first], means.get(name, "the formula").array
        elif name in means.names and is_numeric(column) and roles <= {"term", "number"}:
            own[name], given[name] = (
                np.bincount(codes, column.astype(float)) / counts,
                means.get(name, "the formula").array,
            )
        else:
            own[name], given[name] = (
                column.array[np.zeros(it, int)] for it in (len(first), len(keys))
            )
    at_means, found = (
        extended(design, Columns(pd.DataFrame(values, range(len(rows)))), rows, "means=")[0]
        for values, rows in [(own, numbered(len(first))), (given, keys)]
    )
    expected = summed_by_area(design.matrix, codes, len(first)) / counts[:, None]
    return found, np.abs(at_means - expected).max(0) <= 1e-9 * np.abs(expected).max(0)


def read_means(
    design: Design, sample: Columns, means: Any, area: str, population_size: Any
) -> Populated:
    columns = Columns(means, if_absent=" That is the table of means=.")
    keys = read_keys(columns, area, None, None)
    layout = lay_out(keys, None, None, np.ones(len(keys), bool))
    named = np.array([it in columns.names or it == "Intercept" for it in design.terms])
    matrix = np.ones((len(keys), len(named)))
    if not named.all():
        matrix, is_right = _derived(design, sample, columns, area, keys)
        if (lacking := ~named & ~is_right).any():
            raise InputError(
                "means= needs the population's mean of "
                f"{name_labels(np.array(design.terms)[lacking], limit=12)}, each in a column of "
                "that name. Or give the units as census=."
            )
    for place, term in enumerate(design.terms):
        if term in columns.names:
            matrix[:, place] = read_numbers(columns.get(term, "means="), keys)
            if (missing := np.isnan(matrix[:, place])).any():
                raise InputError(
                    f"In means=, {show(term)} is missing in {name_rows(keys, missing)}."
                )
    counts = None
    if population_size is not None:
        given = read_sizes_of(columns, population_size, "population_size", keys)
        if (bad := ~(given > 0)).any():
            raise InputError(f"population_size= is missing or zero in {name_rows(keys, bad)}.")
        counts = layout.scatter(given, 0)[:, 0]
    squares = np.zeros(len(keys)) if counts is None else 1 / counts
    return Populated(
        "means=", columns, layout, AreaMeans(layout.scatter(matrix, 0)[:, 0], squares), counts
    )

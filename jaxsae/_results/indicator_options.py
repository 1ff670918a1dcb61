"""Reading which indicators are wanted, and at what poverty line."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsae._errors import InputError
from jaxsae._inference.census_prediction import Predictor
from jaxsae._results.unit_specification import UnitSpecification
from jaxsae._tables import require_choice, require_count
from jaxsae._tables.layout import read_key, sorted_codes
from jaxsae._tables.messages import as_list, is_number, name_labels
from jaxsae.core._units.indicators import POVERTY, Indicator

_NAMED = {
    **{it: it for it in (*POVERTY, "mean", "gini", "quintile_share")},
    "quintile_share_ratio": "quintile_share",
}
_USUAL_QUANTILES = 10, 25, 50, 75, 90
_MOST_MEDIANS = 5  # more is a percentage


def _named(name: Any) -> list[Indicator]:
    if name == "quantiles":
        return [Indicator(f"quantile_{it}", "quantile", it / 100) for it in _USUAL_QUANTILES]
    found = re.fullmatch(r"median|quantile_(\d\d?(?:\.\d+)?)", str(name))
    if found and (percent := float(found[1] or 50)):
        return [Indicator(name, "quantile", percent / 100)]
    require_choice("An indicator", name, [*_NAMED, "median", "quantiles", "quantile_10"])
    return [Indicator(name, _NAMED[name])]


def read_indicators(given: Any) -> tuple[Indicator, ...]:
    pairs = given.items() if isinstance(given, Mapping) else [(None, it) for it in as_list(given)]
    found = []
    for label, it in pairs:
        if callable(it):
            found.append(
                Indicator(str(label or getattr(it, "__name__", "own")), "own", function=it)
            )
        else:
            for own in (named := _named(it)):
                name = str(label) + own.name.removeprefix("quantile") * (len(named) > 1)
                found.append(own if label is None else Indicator(name, own.kind, own.share))
    if not found or len({it.name for it in found}) < len(found):
        raise InputError(
            "Name at least one indicator, and each once. A dict gives them other names."
        )
    return tuple(found)


def read_groups_of_areas(
    spec: UnitSpecification, by: Any, indicators: tuple[Indicator, ...]
) -> tuple[Any, Any]:
    """The labels of the totals, if they have any, and `Predictor.groups`."""
    if others := [it.name for it in indicators if not it.is_mean]:
        raise InputError(
            f"{name_labels(others)} of a region is no mean of its areas', so it has no total. Fit "
            "a model whose areas are the regions."
        )
    if len(names := as_list(by)) > 1:
        raise InputError("by= takes one column, or [] for the whole population.")
    table, labels, codes = spec.table, None, np.zeros(len(spec.table.areas), np.intp)
    if names:
        by_row, labels = sorted_codes(read_key(table.source.get(names[0], "by=")))
        codes = table.cells(by_row)[:, 0]
    assert spec.census is not None
    sizes = spec.census.numpy_totals(spec.census.weights)
    return labels, (codes, sizes / np.bincount(codes, sizes)[codes], np.arange(codes.max() + 1))


def predictor_of(
    spec: UnitSpecification, names: Any, line: Any, relative_line: Any, draws: Any
) -> Predictor:
    if spec.census is None:
        spec.require_microdata("Predicting indicators")
        raise InputError(
            "Indicators need every unit's covariates. Give the model census=, not means=."
        )
    indicators, given = (
        read_indicators(names),
        [it for it in (line, relative_line) if it is not None],
    )
    if len(given) > 1 or (not given and any(it.kind in POVERTY for it in indicators)):
        raise InputError(
            "Give one poverty line: poverty_line= in the unit of the response, or relative_line= "
            "as a share of the median, such as 0.6."
        )
    if not all(is_number(it) and 0 < it < np.inf for it in given):
        raise InputError(f"The poverty line must be a positive number, not {given[0]!r}.")
    if relative_line is not None and relative_line > _MOST_MEDIANS:
        raise InputError(f"relative_line= is a share of the median, such as 0.6, not {given[0]!r}.")
    settings = indicators, relative_line is not None, require_count("draws", draws, 1)
    return Predictor(spec.census, float(given[0]) if given else 1.0, None, *settings)

"""The functions of formulas that make factors."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.formulas.operators import is_factor, kind_of, matchable
from jaxsae._tables.messages import name_labels, show

MAX_LEVELS = 2000  # more is an identifier or a measurement, and its dummies would fill memory


def coded(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Any:
    """formulaic's C()."""
    from formulaic.transforms import C

    if is_factor(data):
        data = pd.Series(data).cat.remove_unused_categories()
    if levels is not None:
        levels = levels.tolist() if isinstance(levels, np.ndarray) else list(levels)
        _require_listed(pd.Series(data), pd.Series(data).isin(levels))
    return C(data, contrasts, levels=levels, spans_intercept=spans_intercept)


def factor(x: Any, levels: Any = None, labels: Any = None, *, ordered: bool = False) -> pd.Series:
    values = _tidy(pd.Series(x))
    if levels is None:
        found = values.astype("category").cat.remove_unused_categories()
        ordered = ordered or bool(found.cat.ordered)
        codes, names = found.cat.codes.to_numpy(), found.cat.categories
    else:
        names = pd.Index(_tidy(pd.Series(levels)))
        if names.has_duplicates:
            raise InputError("levels= lists a level twice.")
        codes = _places(values, names)
        _require_listed(values, codes >= 0)
    if labels is not None:
        if len(labels := pd.Index(pd.Series(labels))) != len(names):
            raise InputError(f"labels= needs one label for each of {name_labels(names)}.")
        merged, names = labels.factorize()
        codes = np.where(codes < 0, -1, merged[codes])
    return pd.Series(pd.Categorical.from_codes(codes, names, ordered=ordered))


def relevel(x: Any, ref: Any) -> pd.Series:
    """Text names the reference level; a number counts the levels from 1."""
    values = pd.Series(x) if is_factor(x) else factor(x)
    levels = values.cat.categories
    if isinstance(ref, str):
        place = _places(pd.Series([ref]), levels)[0]
    elif is_factor(x) or kind_of(x) not in "fiu":
        place = ref - 1
    else:
        raise InputError("it needs a factor. Write relevel(factor(k), ref='2').")
    if place not in range(len(levels)):
        raise InputError(
            f"ref={show(ref)} is not a level. Give one of {name_labels(levels)} in quotes, or "
            "its position."
        )
    first = levels[int(place)]
    return values.cat.reorder_categories([first, *levels.drop(first)])


def cut(
    x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> pd.Series:
    if not np.ndim(breaks) and not 2 <= breaks <= MAX_LEVELS:
        raise InputError(f"breaks must list the limits, or be a count from 2 to {MAX_LEVELS:,}.")
    values = pd.Series(x, dtype=float)
    bins: Any = np.sort(breaks) if np.ndim(breaks) else int(breaks)
    if include_lowest and np.ndim(breaks):  # pandas includes only the lower limit
        outer, inner = (bins[0], bins[1]) if right else (bins[-1], bins[-2])
        values = values.mask(values == outer, np.nextafter(outer, inner))
    bands = pd.cut(values, bins, right=right)
    if labels is False:
        return (bands.cat.codes + 1.0).replace(0, np.nan)
    names = list(bands.cat.categories.astype(str) if labels is None else labels)
    return bands.cat.rename_categories(names)


def _tidy(values: pd.Series) -> pd.Series:
    """Whole numbers name their levels without a decimal point."""
    is_whole = kind_of(values) == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all()
    return values.astype(np.int64) if is_whole else values


def _places(values: pd.Series, levels: pd.Index) -> Any:
    values, listed = matchable(values, pd.Series(levels))
    return pd.Index(listed).get_indexer(pd.Index(values))


def _require_listed(values: pd.Series, listed: Any) -> None:
    if len(omitted := values[~listed].dropna().unique()):
        raise InputError(
            f"levels= omits {name_labels(omitted)}, which the data have. List every level."
        )

"""A table of units and the options of a sampling design, as the arrays of that design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.columns import Columns, parse_numbers
from jaxsae._tables.layout import read_key, sorted_codes
from jaxsae._tables.messages import Floats, Integers, name_labels, require_count, show
from jaxsae.core._sampling import SamplingDesign, Stage


def grouped(columns: Columns, names: list[Any], role: str) -> tuple[Integers, pd.DataFrame]:
    """Each unit's group by these columns, and the groups' keys in sorted order."""
    found = {name: read_key(columns.get(name, role)) for name in names}
    if not found:
        raise InputError(f"{role} must name at least one column.")
    codes = np.zeros(len(columns.index), np.intp)
    for column in found.values():
        own, labels = sorted_codes(column)
        _, first, codes = np.unique(codes * len(labels) + own, True, True)
    return codes, pd.DataFrame(found).iloc[first].reset_index(drop=True)


def _labels(keys: pd.DataFrame) -> pd.Index:
    return pd.Index(keys.iloc[:, 0]) if keys.shape[1] == 1 else pd.MultiIndex.from_frame(keys)


def read_sample_sizes(given: Any, columns: Columns, strata: Integers, keys: pd.DataFrame) -> Floats:
    """By stratum. A dict by the first of several keys holds for all strata that share it."""
    labels = _labels(keys)
    if isinstance(given, str):
        by_unit = parse_numbers(columns.get(given, "sample_size="))
        sizes = by_unit[np.unique(strata, return_index=True)[1]]
        if (varies := by_unit != sizes[strata]).any():
            raise InputError(
                f"Column {show(given)} (sample_size=) must hold one number for each stratum; it "
                f"does not for {name_labels(labels[np.unique(strata[varies])])}."
            )
    elif isinstance(given, Mapping | pd.Series):
        given = dict(given)
        if not any(isinstance(it, tuple) for it in given):
            labels = labels.get_level_values(0)
        if unknown := [it for it in given if it not in labels]:
            raise InputError(f"sample_size= names {name_labels(unknown)}, which have no units.")
        if lacking := [it for it in labels.unique() if it not in given]:
            raise InputError(
                f"sample_size= lacks {name_labels(lacking)}. Give 0 to leave a stratum unsampled."
            )
        sizes = parse_numbers(pd.Series([given[it] for it in labels], dtype=object))
    else:
        sizes = np.full(len(keys), float(require_count("sample_size", given, 1)))
    if (bad := ~(np.isfinite(sizes) & (sizes >= 0) & (sizes == sizes.round()))).any():
        raise InputError(
            f"sample_size= must be a whole number of 0 or more for {name_labels(labels[bad])}."
        )
    if not sizes.any():
        raise InputError("sample_size= is 0 in every stratum.")
    return sizes


def _stage(
    sizes: Integers, counts: Integers, groups: Integers, cells: Integers, share: Any = 1.0
) -> Stage:
    """`groups` and `cells` are of the elements. `share` is a group's chance of being drawn."""
    width = cells.max() + 1
    parts, part = np.unique(groups * width + cells, return_inverse=True)
    factors = share * (1 - counts / sizes) * counts / np.maximum(counts - 1, 1) * (counts > 1)
    return Stage(np.cumsum(sizes) - sizes, sizes, counts, factors, part, *np.divmod(parts, width))


def design_of(
    values: Floats,
    cells: Integers,
    shape: tuple[int, int],
    strata: tuple[Integers, pd.DataFrame],
    counts: Floats,
    clusters: Integers | None,
    per_cluster: int | None,
) -> tuple[SamplingDesign, Integers]:
    """Also the table's row of each of the design's units. `clusters` are sorted by stratum."""
    stratum, keys = strata
    order = np.argsort(stratum if clusters is None else clusters, kind="stable")
    groups, own_cells = stratum[order], cells[order]
    members = groups if clusters is None else stratum[np.unique(clusters, return_index=True)[1]]
    sizes = np.bincount(members)
    if (short := counts > sizes).any():
        raise InputError(
            f"sample_size= exceeds the number of {'units' if clusters is None else 'clusters'} in "
            f"{name_labels(_labels(keys)[short])}."
        )
    whole, lower = counts.astype(np.intp), None
    if clusters is not None:
        within = np.bincount(clusters)
        drawn = np.minimum(within, per_cluster or within.max())
        lower = _stage(within, drawn, clusters[order], own_cells, (whole / sizes)[members])
        groups, own_cells = members[lower.part_group], lower.part_cell
    upper = _stage(sizes, whole, groups, own_cells)
    slots = np.repeat(np.arange(len(whole)), whole)
    places = np.arange(len(slots)) - (np.cumsum(whole) - whole)[slots]
    most = int(whole.max()), 1 if lower is None else int(lower.counts.max())
    is_nested = lower is None and len(upper.part_cell) == len(sizes)
    arrays = slots, places, values[order], cells[order]
    return SamplingDesign(upper, lower, *arrays, shape, most, is_nested), order


def inclusion_chances(design: SamplingDesign) -> Floats:
    """Of each of the design's units."""
    chances = np.repeat(design.strata.counts / design.strata.sizes, design.strata.sizes)
    if (clusters := design.clusters) is None:
        return chances
    return np.repeat(chances * clusters.counts / clusters.sizes, clusters.sizes)

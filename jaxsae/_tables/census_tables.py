"""Reading a census in chunks, from a table or a Parquet file, straight into its arrays."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._atomic import user_path
from jaxsae._errors import InputError
from jaxsae._tables.columns import Columns, find_missing
from jaxsae._tables.design import Design, extended
from jaxsae._tables.layout import lay_out, read_keys, sorted_codes
from jaxsae._tables.messages import (
    Floats,
    Integers,
    name_labels,
    name_rows,
    numbered,
    show,
    unknown_column,
)
from jaxsae._tables.unit_tables import Populated, UnitColumns, read_sizes
from jaxsae.core._units.census import lay_out_rows, slot_count, slots_of
from jaxsae.core._units.statistics import AreaMeans

_CHUNK = 2**18
_GLANCE = 2**13  # rows that rule out most columns as constant within the areas
_ALIGNMENT = 64  # of an array that JAX takes without a copy


class _Chunks:
    def __init__(self, census: Any) -> None:
        self._table = census if isinstance(census, pd.DataFrame) else _dataset(census)
        self.names = list(census.columns if self._table is census else self._table.schema.names)

    def __call__(
        self, names: list[Any], size: int = _CHUNK
    ) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Each with its rows' numbers."""
        table, names, start = self._table, list(dict.fromkeys(names)), 0
        if isinstance(table, pd.DataFrame):
            chunks = (table.iloc[it : it + size][names] for it in range(0, len(table), size))
        else:
            batches = table.to_batches(
                columns=names, batch_size=size, batch_readahead=1, fragment_readahead=1
            )
            chunks = (it.to_pandas(ignore_metadata=True) for it in batches if len(it))
        for chunk in chunks:
            yield chunk, numbered(len(chunk), start)
            start += len(chunk)


def _dataset(census: Any) -> Any:
    import pyarrow as pa
    import pyarrow.dataset as ds

    try:
        if isinstance(census, str | os.PathLike):
            found = ds.dataset(path := user_path(census).resolve(), partitioning="hive")
            if not any(re.search(r"=0\d", it) for it in found.files):
                return found
            # A folder named area=01 holds a code, not a number.
            codes = pa.schema([(it, pa.string()) for it in found.partitioning.schema.names])
            return ds.dataset(path, partitioning=ds.partitioning(codes, flavor="hive"))
        return ds.dataset(pa.table(census))
    except FileNotFoundError:
        raise InputError(f"Cannot read the census {census}: no such file.") from None
    except (pa.ArrowException, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"census= must be a pandas or polars DataFrame, or a Parquet file or folder ({error}). "
            "Read another kind of file with read_table."
        ) from None


def _aligned_zeros(*shape: int) -> Floats:
    spare = np.zeros(int(np.prod(shape)) + _ALIGNMENT // 8)
    return spare[-spare.ctypes.data % _ALIGNMENT // 8 :][: np.prod(shape)].reshape(shape)


def _areas_of_units(chunks: _Chunks, area: str) -> tuple[np.ndarray, pd.Index]:
    codes, labels, known = [], [], 0
    for chunk, keys in chunks([area]):
        own, found = pd.factorize(chunk[area])
        if (missing := np.append(find_missing(pd.Series(found)), True)[own]).any():
            raise InputError(
                f"{show(area)} is missing in {name_rows(keys, missing)} of the census."
            )
        codes.append((known + own).astype(np.int32))
        labels.append(pd.Series(np.asarray(found), name=area))
        known += len(found)
    if not codes:
        raise InputError("The census has no rows.")
    places, areas = sorted_codes(pd.concat(labels))
    return places.astype(np.int32)[np.concatenate(codes)], areas


def _is_constant(column: pd.Series, areas: Integers) -> bool:
    try:
        codes = column.factorize()[0]
    except (TypeError, NotImplementedError):  # of lists or shapes
        return False
    by_area = np.zeros(areas.max() + 1, codes.dtype)
    by_area[areas] = codes
    return bool((by_area[areas] == codes).all())


def _area_columns(
    chunks: _Chunks, codes: Integers, area: str, needed: str | None
) -> dict[Any, Any]:
    """Those that are constant within each area, such as its region, for totals and maps."""
    names = [it for it in chunks.names if it != area and chunks.names.count(it) == 1]
    head = next(chunks([area, *names], _GLANCE))[0]
    names = [it for it in names if _is_constant(head[it], codes[: len(head)])]
    found = {name: list[pd.Series]() for name in names}
    for chunk, keys in chunks(names) if names else ():
        areas = codes[keys["row"].iloc[0] - 1 :][: len(chunk)]
        last = np.full(areas.max() + 1, -1)
        last[areas] = np.arange(len(areas))
        found = {name: pieces for name, pieces in found.items() if _is_constant(chunk[name], areas)}
        for name, pieces in found.items():
            pieces.append(chunk[name].iloc[last[last >= 0]].set_axis(np.flatnonzero(last >= 0)))
    columns = {name: pd.concat(pieces) for name, pieces in found.items()}
    kept = {
        name: it[~it.index.duplicated()].sort_index().array
        for name, it in columns.items()
        if _is_constant(it, it.index.to_numpy())
    }
    if needed is not None and needed not in kept:
        raise InputError(
            f"region= needs one {show(needed)} for each area, and the census has several, or "
            "a missing one."
        )
    return kept


def _numbers_as_in(design: Design, chunk: pd.DataFrame) -> pd.DataFrame:
    """Codes such as "1" that the sample's file gave as numbers, and the census's as text."""
    for name, values in design.data.items():
        if values.dtype.kind in "iuf" and chunk[name].dtype.kind in "OUT":
            with suppress(ValueError, TypeError):
                chunk = chunk.assign(**{name: pd.to_numeric(chunk[name].astype(object))})
    return chunk


def read_census(design: Design, census: Any, names: UnitColumns, region: str | None) -> Populated:
    chunks = _Chunks(census)
    roles = dict.fromkeys(design.data, "the sample's formula") | {names.area: "area="}
    options = {names.household_size: "household_size=", names.key: "key=", region: "region="}
    for name, role in (
        roles | {it: role for it, role in options.items() if it is not None}
    ).items():
        if chunks.names.count(name) != 1:
            raise InputError(
                str(unknown_column(name, chunks.names, role)).replace("The table", "The census")
            )
    codes, areas = _areas_of_units(chunks, names.area)
    counts = np.bincount(codes)
    blank, free = lay_out_rows(counts)
    X, weights = (
        _aligned_zeros(slot_count(blank), len(design.terms)),
        _aligned_zeros(slot_count(blank)),
    )
    seen, linked, squares = (
        {name: set[Any]() for name in design.factors},
        [],
        np.zeros(len(design.terms)),
    )
    centre, sums = design.matrix.mean(0), np.zeros(len(design.terms))
    for chunk, keys in chunks([names.area, *design.data, *filter(None, names[2:])]):
        columns, slots = (
            Columns(_numbers_as_in(design, chunk)),
            slots_of(codes[keys["row"].iloc[0] - 1 :][: len(chunk)], free),
        )
        matrix, levels = extended(design, columns, keys, "the census")
        X[slots], weights[slots] = (
            matrix,
            read_sizes(columns, names.household_size, "household_size=", keys),
        )
        matrix -= centre
        sums, squares = (
            sums + np.ones(len(matrix)) @ matrix,
            squares + np.einsum("np,np->p", matrix, matrix),
        )
        seen = {name: found.union(levels[name]) for name, found in seen.items()}
        if names.key is not None:
            linked.append(pd.Series(slots, pd.Index(chunk[names.key])))
    for name, labels in design.factors.items():
        if lacking := [it for it in pd.unique(pd.Series(labels)) if it not in seen[name]]:
            raise InputError(
                f"The sample has level {name_labels(lacking)} of {show(name)}, which the census "
                "lacks. Code it alike in both."
            )
    keyed = pd.concat(linked).loc[lambda it: it.index.notna()] if linked else None
    if keyed is not None and not keyed.index.is_unique:
        raise InputError(
            "key= must name each unit once; the census repeats "
            f"{name_labels(keyed.index[keyed.index.duplicated()])}."
        )
    whole = replace(blank, design=X, weights=weights)
    totals = whole.numpy_totals(weights)
    means = AreaMeans(
        whole.numpy_totals(X, weights) / totals[:, None],
        whole.numpy_totals(weights, weights) / totals**2,
    )
    others = _area_columns(chunks, codes, names.area, region)
    table = Columns(pd.DataFrame({names.area: areas} | {"population_size": totals} | others))
    table.get("population_size", "the census")  # so that a saved fit keeps it
    layout = lay_out(
        read_keys(table, names.area, None, None), None, None, np.ones(len(areas), bool)
    )
    deviations = np.sqrt(np.maximum(squares / len(codes) - (sums / len(codes)) ** 2, 0))
    return Populated(
        "the census", table, layout, means, counts.astype(float), whole, deviations, keyed
    )

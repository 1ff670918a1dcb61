"""An `AreaTable` as plain values, arrays and Arrow bytes, and back with no formula run."""

import io
import json
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxsae._errors import InputError, JaxsaeWarning
from jaxsae._tables.area_table import AreaTable
from jaxsae._tables.columns import Columns
from jaxsae._tables.layout import lay_out, read_keys
from jaxsae._tables.messages import show
from jaxsae._tables.sampling_errors import ErrorSource
from jaxsae._tables.steps import TimeGrid
from jaxsae._tables.transforms import Transform
from jaxsae._tables.variance_functions import Smoothed

_AS_THEY_ARE = (
    *("formula", "response", "area", "time", "outcome", "terms", "time_values", "given"),
    *("direct", "covariates", "offset", "sampling", "present", "exact", "untransformed"),
)
_IF_ABSENT = " A saved fit keeps only the columns that its model used, and those in columns=."


def _packed(column: pd.Series) -> dict[str, Any]:
    plain = column.reset_index(drop=True)
    is_object = plain.dtype == object
    if is_object and pd.api.types.infer_dtype(plain).startswith("mixed"):
        try:
            return {"mixed": json.dumps([it.item() if hasattr(it, "item") else it for it in plain])}
        except TypeError:
            raise InputError(
                f"Cannot save {show(column.name)}: make its values text or numbers."
            ) from None
    try:
        table = pa.Table.from_pandas(plain.to_frame("values"))
    except pa.ArrowException as error:
        raise InputError(f"Cannot save {show(column.name)}: {error}") from None
    with pa.ipc.new_file(sink := io.BytesIO(), table.schema) as writer:
        writer.write(table)
    return {"arrow": sink.getvalue(), "objects": bool(is_object)}


def _unpacked(packed: dict[str, Any]) -> pd.Series:
    if "mixed" in packed:
        values = json.loads(packed["mixed"])
        return pd.Series([tuple(it) if isinstance(it, list) else it for it in values], dtype=object)
    pa.array(pd.PeriodIndex([], freq="Y"))  # which has pandas register its own Arrow types
    column = pa.ipc.open_file(packed["arrow"]).read_pandas()["values"]
    return column.astype(object) if packed["objects"] else column


def table_to_record(table: AreaTable, names: Sequence[Any]) -> dict[str, Any]:
    index = table.index
    levels = [index.get_level_values(it).to_series() for it in range(index.nlevels)]
    return {name: getattr(table, name) for name in _AS_THEY_ARE} | {
        "columns": [[name, _packed(table.source.get(name, "columns="))] for name in names],
        "index": [[it.name, _packed(it)] for it in levels],
        "usable": table.layout.usable,
        "grid": table.grid._asdict(),
        "transform": table.transform and vars(table.transform),
        "error_source": table.error_source and table.error_source._asdict(),
        "smoothed": table.smoothed and table.smoothed._asdict(),
    }


def table_from_record(record: dict[str, Any]) -> AreaTable:
    levels = [pd.Index(_unpacked(it)).rename(name) for name, it in record["index"]]
    frame = pd.DataFrame({name: _unpacked(it) for name, it in record["columns"]})
    frame.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    source, axes = Columns(frame, if_absent=_IF_ABSENT), (record["time"], record["outcome"])
    for name in source.names:  # so that saving again keeps them all
        source.get(name, "the file")
    with warnings.catch_warnings(action="ignore", category=JaxsaeWarning):
        layout = lay_out(read_keys(source, record["area"], *axes), *axes, record["usable"])
    return AreaTable(
        **{name: record[name] for name in _AS_THEY_ARE},
        areas=layout.areas,
        times=layout.times,
        outcomes=layout.outcomes,
        grid=TimeGrid(**record["grid"]),
        transform=record["transform"] and Transform(**record["transform"]),
        source=source,
        error_source=record["error_source"] and ErrorSource(**record["error_source"]),
        design=None,
        layout=layout,
        index=source.index,
        smoothed=record.get("smoothed") and Smoothed(**record["smoothed"]),
    )

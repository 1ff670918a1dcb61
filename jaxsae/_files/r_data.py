"""A data frame in one of R's own files: rds, rda or RData.

rdata parses the file. Its converter is not used: that keeps one column of a repeated name, leaves
dates as numbers, and fails on unrelated objects in a workspace.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import warn
from jaxsae._files.choice import choose
from jaxsae._files.encodings import decode_labels
from jaxsae._files.limits import require_small, require_within
from jaxsae._files.row_names import are_row_numbers
from jaxsae._tables.messages import name_labels

SIGNATURE = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0|B\n[\2\3]\0|A\r?\n[23]\r?\n\d{6}\r?\n")
_LATIN_1 = 4  # among a string's flags
Decoder = Callable[[list[bytes]], list[str]]


def read_r(
    data: bytes, wanted: str | int | None, encoding: str | None, path: object
) -> pd.DataFrame:
    parsed = _parse(data, path)
    native = parsed.extra.encoding or ""
    if encoding is None and re.fullmatch(r"(?i)CP\d+|latin\d|ISO-?8859-\d+", native):
        encoding = native
    decode = partial(decode_labels, encoding=encoding, path=path)
    frames = {
        name: it
        for name, it in _objects(_resolved(parsed.object), decode).items()
        if _is_frame(it, decode)
    }
    name = choose(list(frames), frames, wanted, "data frame", path)
    return _frame(frames[name], decode, path)


def _parse(data: bytes, path: object) -> Any:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    def sequence(kind: bytes, state: Any) -> Any:
        require_within(path, int(state.value[0]), "rows")  # 1:n is saved as three numbers
        return DEFAULT_ALTREP_MAP[kind](state)

    checked = {it: partial(sequence, it) for it in (b"compact_intseq", b"compact_realseq")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # about the file's suffix
        return parse_data(data, altrep_constructor_dict={**DEFAULT_ALTREP_MAP, **checked})


def _resolved(node: Any) -> Any:
    return node.referenced_object or node


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    while node is not None and node.info.type.name == "LIST":
        yield _resolved(node.tag).value.value.decode(errors="replace"), _resolved(node.value[0])
        node = node.value[1]


def _attribute(node: Any, name: str, decode: Decoder) -> list[Any]:
    found = dict(_pairs(node.attributes)).get(name)
    return [] if found is None else list(_values(found, decode))


def _is_frame(node: Any, decode: Decoder) -> bool:
    return node.info.type.name == "VEC" and "data.frame" in _attribute(node, "class", decode)


def _objects(top: Any, decode: Decoder) -> dict[str, Any]:
    """A workspace's objects, a list's elements, or the one object of the file."""
    if top.info.type.name == "LIST":
        return dict(_pairs(top))
    if top.info.type.name != "VEC" or _is_frame(top, decode):
        return {"1": top}
    names = _attribute(top, "names", decode) or [""] * len(top.value)
    return {names[at] or str(at + 1): _resolved(it) for at, it in enumerate(top.value)}


def _values(node: Any, decode: Decoder) -> Any:
    if node.info.type.name != "STR":
        return node.value
    strings = [
        it.value.decode("latin-1") if it.value and it.info.gp & _LATIN_1 else it.value
        for it in node.value
    ]
    distinct = [it for it in dict.fromkeys(strings) if isinstance(it, bytes)]
    decoded = dict(zip(distinct, decode(distinct), strict=True))
    return [decoded.get(it, it) for it in strings]


def _frame(node: Any, decode: Decoder, path: object) -> pd.DataFrame:
    row_names = _attribute(node, "row.names", decode)
    is_compact = len(row_names) == 2 and row_names[0] is np.ma.masked  # NA, then the count
    length = abs(int(row_names[1])) if is_compact else len(row_names)
    require_small(length, len(node.value), path)
    names = _attribute(node, "names", decode)
    named = [
        (name, _column(_resolved(it), decode)) for name, it in zip(names, node.value, strict=True)
    ]
    if nested := [name for name, column in named if len(column) != length]:
        warn(f"Column {name_labels(nested)} of {path} is left out: it has no one value for a row.")
    named = [(name, column) for name, column in named if len(column) == length]
    if length and isinstance(row_names[0], str) and not are_row_numbers(row_names):
        named.insert(0, ("Unnamed: 0", pd.Series(row_names)))
    table = pd.DataFrame(dict(enumerate(column for _, column in named)))
    return table.set_axis([name for name, _ in named], axis=1)


def _column(node: Any, decode: Decoder) -> pd.Series:
    """Empty for a list, such as the geometry of a map."""
    kind, classes = node.info.type.name, _attribute(node, "class", decode)
    if kind == "STR":
        return pd.Series(_values(node, decode))
    if kind not in ("LGL", "INT", "REAL"):
        return pd.Series([])
    values, absent = np.array(np.ma.getdata(node.value)), np.ma.getmaskarray(node.value)
    if "factor" in classes:
        levels = _attribute(node, "levels", decode)
        labels = [
            None if gap else levels[code - 1] for code, gap in zip(values, absent, strict=True)
        ]
        known = [it for it in dict.fromkeys(levels) if it is not None]
        return pd.Series(pd.Categorical(labels, known, ordered="ordered" in classes))
    if kind == "LGL":
        return pd.Series(pd.arrays.BooleanArray(values, absent) if absent.any() else values)
    if "integer64" in classes:
        values = values.view(np.int64)
        absent = values == np.iinfo(np.int64).min
    elif kind == "REAL":
        absent = np.isnan(values)  # R's NA is a signalling NaN, about which arithmetic warns
    values = values if values.dtype.kind == "f" else values.astype(np.int64)
    numbers = pd.Series(np.where(absent, np.nan, values) if absent.any() else values)
    return _dates(numbers, classes, _attribute(node, "tzone", decode))


def _dates(numbers: pd.Series, classes: list[str], zones: list[str]) -> pd.Series:
    if "Date" in classes:
        return pd.to_datetime(numbers, unit="D")
    if "POSIXct" in classes:
        instants = pd.to_datetime(numbers, unit="s", utc=True)
        return instants.dt.tz_convert(next(iter(zones), "") or "UTC").dt.tz_localize(None)
    return numbers

"""Reading and writing CSV files. A file that could be misread is refused."""

import codecs
import csv
import io
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsae._atomic import replacing
from jaxsae._errors import InputError
from jaxsae._tables.messages import count, name_labels, unknown_column

_MISSING = ["", "NA", "NaN", "nan"]
_OTHER_DELIMITERS = {";": "semicolons", "\t": "tabs", "|": "vertical bars"}
_SIGNATURES = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1\x15": "a Parquet file",
    codecs.BOM_UTF16_LE: "UTF-16 text",
    codecs.BOM_UTF16_BE: "UTF-16 text",
}
_REMEDY = "Save it as comma-separated UTF-8 text."


def read_csv(path: str | os.PathLike[str], *, text_columns: Iterable[str] = ()) -> pd.DataFrame:
    """Read a comma-separated UTF-8 file. `text_columns` keep their text exactly."""
    text = _decode(_read_bytes(path), path)
    _require_commas(text, path)
    header = _check_shape(text, path)
    as_text = [text_columns] if isinstance(text_columns, str) else list(text_columns)
    for name in as_text:
        if name not in header:
            raise unknown_column(name, header, f"the options for {path}")
    try:
        return pd.read_csv(
            io.StringIO(text),
            dtype=dict.fromkeys(as_text, str),
            keep_default_na=False,
            na_values={name: _MISSING for name in header if name not in as_text},
            index_col=False,
            low_memory=False,
            **_exact_floats(),
        )
    except ValueError as error:
        raise InputError(f"{path} is not valid CSV: {error}") from None


def _exact_floats() -> dict[str, Any]:
    """pandas 3.1 reads floats exactly by default, and deprecates the option."""
    version = tuple(int(part) for part in pd.__version__.split(".")[:2])
    return {"float_precision": "round_trip"} if version < (3, 1) else {}


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        return Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _decode(data: bytes, path: object) -> str:
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{path} is {kind}. {_REMEDY}")
    if b"\0" in data:
        raise InputError(f"{path} is a binary file, or text in UTF-16. {_REMEDY}")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        text = data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} is not UTF-8 (see line {line}); its encoding may be Windows-1252. {_REMEDY}"
        ) from None
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return text if "\n" in text else text.replace("\r", "\n")  # old Mac line ends


def _require_commas(text: str, path: object) -> None:
    header = re.sub(r'"[^"]*"', "", text.lstrip()[:100_000]).partition("\n")[0]
    for delimiter, name in _OTHER_DELIMITERS.items():
        if header.count(delimiter) > header.count(","):
            raise InputError(f"{path} seems to be separated by {name}, not commas. {_REMEDY}")
    if "," not in header:
        raise InputError(
            f"The first line of {path} has no comma: it must name the columns. Remove any title "
            "lines, and separate the columns with commas."
        )


def _check_shape(text: str, path: object) -> list[str]:
    """The header, if every line fits it; pandas would pad short lines and rename repeats."""
    records = _records(text, path)
    _, header = next(records)
    if repeated := [name for name, times in Counter(header).items() if name and times > 1]:
        raise InputError(f"{path} has several columns named {name_labels(repeated)}. Rename them.")
    line = 0
    for line, fields in records:
        if len(fields) != len(header):
            raise InputError(
                f"Line {line} of {path} has {count(len(fields), 'field')}, but the header has "
                f"{len(header)}. Put values that hold commas in quotes, and remove any notes."
            )
    if not line:
        raise InputError(f"{path} has a header but no rows.")
    return [name or f"Unnamed: {place}" for place, name in enumerate(header)]


def _records(text: str, path: object) -> Iterator[tuple[int, list[str]]]:
    """Each record that is not blank, with the line on which it starts."""
    reader = csv.reader(io.StringIO(text, newline=""), strict=True)
    line = 1
    try:
        for fields in reader:
            if len(fields) > 1 or (fields and fields[0].strip(" \t")):
                yield line, fields
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {path} is not valid CSV ({error}). Check its quotes."
        ) from None


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table without its index. A failure leaves any earlier file as it was."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        frame.to_csv(file, index=False, lineterminator="\n")

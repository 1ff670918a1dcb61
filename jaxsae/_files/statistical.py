"""Stata, SPSS and SAS files: their text in the right encoding, and their dates as dates."""

import datetime
import io
import re
from contextlib import suppress
from typing import Any

import pandas as pd

from jaxsae._files.encodings import decode_labels
from jaxsae._files.limits import require_small

READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
# Display formats of days, and of instants. pyreadstat knows some, and leaves the others as numbers.
_SAS = (
    r"(?:DATE|YEAR|QTRR?|MONTH|MONNAME|MONYY|YYMON|WORDDAT[EX]|WEEKDAT[EX]|NLDATE[A-Z]*"
    r"|(?:YYQR?|YYMM|MMYY|YYMMDD|DDMMYY|MMDDYY)[BCDNPS]?|[BE]8601DA)\d*\.?",
    r"(?:DATETIME|DATEAMPM|DT(?:DATE|MONYY|YEAR|YYQC)|[BE]8601D[NT])[\d.]*",
)
_FORMATS = {
    "read_dta": (r"%-?t?d.*", r"%-?t[cC].*"),
    "read_sav": (r"(?:[AEJS]?DATE|QYR|MOYR|WKYR)\d*", r"(?:DATETIME|YMDHMS)[\d.]*"),
    "read_sas7bdat": _SAS,
    "read_xport": _SAS,
}
_STATA_PERIOD = re.compile(r"%-?t([mqh])")
_MONTHS = {"m": 1, "q": 3, "h": 6}
_UNICODE_STATA = re.compile(rb"<stata_dta><header><release>(?!117)")
_BYTES = "ISO-8859-1"  # gives one character for each byte


def read_statistical(data: bytes, suffix: str, encoding: str | None, path: object) -> pd.DataFrame:
    """As for text, Unicode overrides `encoding`, and an undeclared code page is not assumed."""
    from pyreadstat import ReadstatError

    reader = READERS[suffix]
    with suppress(ReadstatError, UnicodeDecodeError):  # the file may not be what it declares
        declared = _declared_encoding(data, reader)
        if declared == "UTF-8" or (declared and encoding is None):
            return _read(data, reader, None, path)
    return _decoded(_read(data, reader, _BYTES, path), encoding, path)


def _call(data: bytes, reader: str, **options: Any) -> Any:
    import pyreadstat

    return getattr(pyreadstat, reader)(io.BytesIO(data), **options)


def _declared_encoding(data: bytes, reader: str) -> str | None:
    if reader in ("read_dta", "read_xport"):
        return "UTF-8" if _UNICODE_STATA.match(data) else None
    return _call(data, reader, metadataonly=True)[1].file_encoding


def _read(data: bytes, reader: str, encoding: str | None, path: object) -> pd.DataFrame:
    _, about = _call(data, reader, encoding=encoding, metadataonly=True)
    require_small(about.number_rows or 0, about.number_columns, path)
    formats = {name: it for name, it in about.original_variable_types.items() if it}
    days, instants = (
        [it for it in formats.values() if re.fullmatch(kind, it)] for kind in _FORMATS[reader]
    )
    table, _ = _call(
        data, reader, encoding=encoding, extra_date_formats=days, extra_datetime_formats=instants
    )
    for name, shown in formats.items():
        if period := _STATA_PERIOD.match(shown):
            months = table[name] * _MONTHS[period[1]]
            table[name] = months.map(_first_day, na_action="ignore")
    return table


def _first_day(months_since_1960: float) -> datetime.date:
    years, month = divmod(int(months_since_1960), 12)
    return datetime.date(1960 + years, month + 1, 1)


def _decoded(table: pd.DataFrame, encoding: str | None, path: object) -> pd.DataFrame:
    texts = [name for name in table if pd.api.types.infer_dtype(table[name]) == "string"]
    labels = [*table.columns, *(it for name in texts for it in table[name].dropna().unique())]
    raw = [label for label in dict.fromkeys(labels) if not label.isascii()]
    decoded = decode_labels([label.encode(_BYTES) for label in raw], encoding, path)
    spelling = dict(zip(raw, decoded, strict=True))
    for name in texts if raw else ():
        table[name] = table[name].map(lambda label: spelling.get(label, label))
    return table.rename(columns=spelling)

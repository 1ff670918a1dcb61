"""The file inside a gzip, bzip2, xz or zip archive."""

import io
import re
import zipfile
from importlib import import_module
from pathlib import PurePosixPath
from typing import IO, NamedTuple

from jaxsae._errors import InputError
from jaxsae._files.choice import choose
from jaxsae._files.limits import LIMITS, require_within

ZIP = b"PK\x03\x04"
_STREAMS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\x00"}
_MAX_DEPTH = 3
_CHUNK = 2**24
_BESIDE_THE_DATA = re.compile(
    r"read.?me|licen[cs]e|metadata|notes|\.(?:pdf|docx?|html?|md|xml|json)$", re.IGNORECASE
)


class Contents(NamedTuple):
    data: bytes
    suffix: str
    sheet: str | int | None  # None once it has chosen among an archive's files


def unpack(data: bytes, name: str, sheet: str | int | None, path: object) -> Contents:
    """Anything else, a workbook included, is returned as it is."""
    for _ in range(_MAX_DEPTH + 1):
        if module := next((it for it, start in _STREAMS.items() if re.match(start, data)), None):
            with import_module(module).open(io.BytesIO(data)) as stream:
                data = read_within_limit(stream, path)
            name = re.sub(r"(?i)\.(?:gz|gzip|bz2|xz)$", "", name)
        elif data.startswith(ZIP) and zipped_workbook(data) is None:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                name, sheet = _member(archive, sheet, path)
                with archive.open(name) as stream:
                    data = read_within_limit(stream, path)
        else:
            return Contents(data, PurePosixPath(name).suffix.lower(), sheet)
    raise InputError(f"{path} holds archives within archives. Unpack it.")


def zipped_workbook(data: bytes) -> str | None:
    """The format, if this zip archive is itself a workbook."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
    if any(name.endswith("workbook.xml") for name in names):
        return "xlsx"
    if "xl/workbook.bin" in names:
        return "xlsb"
    return "ods" if "content.xml" in names and "mimetype" in names else None


def _member(
    archive: zipfile.ZipFile, sheet: str | int | None, path: object
) -> tuple[str, str | int | None]:
    files = [it for it in archive.namelist() if not re.search(r"(?:^|/)(?:\.[^/]|__MACOSX|$)", it)]
    tables = [it for it in files if not _BESIDE_THE_DATA.search(PurePosixPath(it).name)] or files
    if not tables:
        raise InputError(f"{path} is an empty archive.")
    if len(tables) == 1 and sheet not in files:
        name = tables[0]
    else:
        name, sheet = choose(files, tables, sheet, "file", path), None
    if archive.getinfo(name).flag_bits & 1:
        raise InputError(f"{path} is protected by a password. Unpack it.")
    return name, sheet


def read_within_limit(stream: IO[bytes], path: object) -> bytes:
    unpacked = io.BytesIO()
    while chunk := stream.read(min(_CHUNK, LIMITS["bytes when unpacked"] + 1)):
        require_within(path, unpacked.tell() + len(chunk), "bytes when unpacked")
        unpacked.write(chunk)
    return unpacked.getvalue()

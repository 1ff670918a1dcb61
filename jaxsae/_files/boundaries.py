"""GeoJSON files and shapefiles."""

import codecs
import io
import json
import os
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from jaxsae._atomic import user_path
from jaxsae._errors import InputError
from jaxsae._files.archives import ZIP, Contents, read_within_limit, unpack
from jaxsae._files.encodings import decode, decode_labels
from jaxsae._files.read import read_bytes, reading
from jaxsae._tables.messages import name_labels
from jaxsae._tables.shapes import (
    Shapes,
    geo_library,
    is_geo_frame,
    make_shapes,
    shapes_of_frame,
    shapes_of_geojson,
)

_SHAPEFILE = b"\x00\x00\x27\x0a"
_PARTS = ".shp", ".dbf", ".shx", ".prj", ".cpg"
_JSON = re.compile(rb"(?:\xef\xbb\xbf)?\s*\{")


def as_shapes(given: Any) -> Shapes:
    """From a path, a GeoJSON dict or a GeoDataFrame."""
    if isinstance(given, Shapes):
        return given
    if is_geo_frame(given):
        return shapes_of_frame(given)
    if isinstance(given, dict):
        return shapes_of_geojson(given, "the GeoJSON")
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            "The shapes must be the path of a GeoJSON file or a shapefile, a GeoJSON dict or a "
            f"GeoDataFrame, not a {type(given).__name__}."
        )
    if not isinstance(found := shapes_or_contents(given), Shapes):
        raise InputError(f"{given} is neither GeoJSON nor a shapefile.")
    return found


def files_of(path: Path) -> list[Path]:
    """The file, and those that make one shapefile with it."""
    if (path := user_path(path)).suffix.lower() not in _PARTS:
        return [path]
    beside = (it for it in path.parent.glob("*") if it.stem == path.stem)
    return [path, *(it for it in beside if it.suffix.lower() in _PARTS)]


def shapes_or_contents(path: str | os.PathLike[str]) -> Shapes | Contents:
    """The shapes that a file holds, or else its unpacked contents."""
    data = read_bytes(path)
    if Path(path).suffix.lower() in _PARTS:
        beside = {it.suffix.lower(): it for it in files_of(Path(path))}
        return _shapefile(lambda it: read_bytes(beside[it]) if it in beside else None, path)
    with reading(path, "an archive"):
        if data.startswith(ZIP) and (zipped := _zipped_shapefile(data, path)) is not None:
            return zipped
        contents = unpack(data, Path(path).name, None, path)
    if contents.data.startswith(b"SQLite format"):
        raise InputError(f"{path} is a GeoPackage. Read it with geopandas, or save it as GeoJSON.")
    if not _JSON.match(contents.data):
        return contents
    with reading(path, "GeoJSON; it may be cut short"):
        document = json.loads(decode(contents.data, None, path))
    return shapes_of_geojson(document, str(path))


def _zipped_shapefile(data: bytes, path: object) -> Shapes | None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = {it.lower(): it for it in archive.namelist() if PurePosixPath(it).name[0] != "."}
        if not (found := [it for it in names if it.endswith(".shp")]):
            return None
        if len(found) > 1:
            raise InputError(f"{path} holds the shapefiles {name_labels(found)}. Unpack it.")

        def part(suffix: str) -> bytes | None:
            if (name := names.get(found[0].removesuffix(".shp") + suffix)) is None:
                return None
            with archive.open(name) as stream:
                return read_within_limit(stream, path)

        return _shapefile(part, path)


def _shapefile(part: Callable[[str], bytes | None], path: object) -> Shapes:
    shapefile = geo_library("shapefile", "Reading a shapefile")
    if not (data := part(".shp") or b"").startswith(_SHAPEFILE):
        raise InputError(f"{path} is not a shapefile: its .shp file is missing or damaged.")
    if (records := part(".dbf")) is None:
        raise InputError(f"{path} needs its .dbf file beside it, which holds the area codes.")
    if len(data) < max(100, 2 * int.from_bytes(data[24:28], "big")):
        raise InputError(f"{path} is cut short: it is smaller than its header says.")
    with reading(path, "a shapefile"), warnings.catch_warnings(action="ignore"):
        # Latin-1 keeps the bytes, which are decoded below by the rules for every other file.
        reader = shapefile.Reader(shp=io.BytesIO(data), dbf=io.BytesIO(records), encoding="latin-1")
        names = [field[0] for field in reader.fields[1:]]
        rows = [reader.record(place) for place in range(len(reader))]
        geometries = [it.__geo_interface__ if it.points else None for it in reader.iterShapes()]
    if len(rows) != len(geometries):
        raise InputError(f"{path} has {len(geometries):,} shapes, but its .dbf {len(rows):,} rows.")
    kept = [place for place, row in enumerate(rows) if row is not None]  # the others are deleted
    cells = [names, *(list(rows[place]) for place in kept)]
    texts = list({cell for row in cells for cell in row if isinstance(cell, str)})
    decoded = decode_labels([it.encode("latin-1") for it in texts], _code_page(part(".cpg")), path)
    spelling = dict(zip(texts, decoded, strict=True))
    header, *body = ([spelling[it] if isinstance(it, str) else it for it in row] for row in cells)
    in_degrees = False if b"PROJC" in (part(".prj") or b"").upper() else None
    properties = pd.DataFrame(body, columns=header, dtype=object)
    return make_shapes(properties, (geometries[it] for it in kept), in_degrees, str(path))


def _code_page(declared: bytes | None) -> str:
    """Without one, as most shapefiles are, text that is not UTF-8 is Western."""
    name = (declared or b"").decode("ascii", "ignore").strip().removeprefix("ANSI ")
    try:
        return codecs.lookup(re.sub(r"^8859-?", "iso8859-", name)).name
    except (LookupError, ValueError):
        return "latin-1"

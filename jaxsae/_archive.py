"""A nested record in one zip file: JSON, with its arrays and bytes as members beside it."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxsae._atomic import replacing

_CONTENTS = "jaxsae.json"
_MEMBER = "$member"


def write_record(record: dict[str, Any], path: str | os.PathLike[str]) -> None:
    with replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:

        def stored(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            name = f"{len(archive.namelist())}.{'bin' if isinstance(value, bytes) else 'npy'}"
            with archive.open(name, "w", force_zip64=True) as member:
                if isinstance(value, bytes):
                    member.write(value)
                else:
                    np.save(member, value, allow_pickle=False)
            return {_MEMBER: name}

        archive.writestr(_CONTENTS, json.dumps(record, default=stored, indent=1))


def read_record(path: Path, *, members: bool = True) -> dict[str, Any]:
    """zipfile checks each member's checksum. Without `members`, only the JSON is read."""
    with zipfile.ZipFile(path) as archive:

        def restored(entry: dict[str, Any]) -> Any:
            if not members or _MEMBER not in entry:
                return entry
            data = archive.read(name := entry[_MEMBER])
            return np.load(io.BytesIO(data), allow_pickle=False) if name.endswith(".npy") else data

        return json.loads(archive.read(_CONTENTS), object_hook=restored)

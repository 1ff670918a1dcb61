"""Sizes beyond which a file is refused, before it can fill the memory."""

from jaxsae._errors import InputError

LIMITS = {
    "bytes": 2_000_000_000,
    "bytes when unpacked": 1_000_000_000,
    "rows": 10_000_000,
    "cells of text": 100_000_000,
    "cells": 1_000_000_000,
}


def require_within(path: object, size: int, unit: str) -> None:
    if size > LIMITS[unit]:
        raise InputError(
            f"{path} has more than {LIMITS[unit]:,} {unit}, which is the limit. "
            "Keep only the rows and columns that the model needs."
        )


def require_small(rows: int, columns: int, path: object) -> None:
    require_within(path, rows, "rows")
    require_within(path, rows * columns, "cells")

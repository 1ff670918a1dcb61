"""Long tables in, arrays out, and back again. Nothing here knows of JAX."""

from jaxsae._tables.area_table import AreaTable, build_table
from jaxsae._tables.layout import MAX_CELLS
from jaxsae._tables.messages import (
    name_labels,
    name_rows,
    require_choice,
    require_count,
    require_seed,
)
from jaxsae._tables.target import Target, read_target

__all__ = [
    "MAX_CELLS",
    "AreaTable",
    "Target",
    "build_table",
    "name_labels",
    "name_rows",
    "read_target",
    "require_choice",
    "require_count",
    "require_seed",
]

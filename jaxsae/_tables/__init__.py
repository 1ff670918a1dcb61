"""Long tables in, arrays out, and back again."""

from jaxsae._tables.area_table import AreaTable, build_table
from jaxsae._tables.layout import MAX_CELLS
from jaxsae._tables.messages import (
    name_labels,
    name_rows,
    require_choice,
    require_count,
    require_seed,
)
from jaxsae._tables.subject import Subject, read_subject

__all__ = [
    "MAX_CELLS",
    "AreaTable",
    "Subject",
    "build_table",
    "name_labels",
    "name_rows",
    "read_subject",
    "require_choice",
    "require_count",
    "require_seed",
]

"""Files as people save them in, tables out, and back. Each format's library loads on first use."""

from jaxsae._files.names import respell
from jaxsae._files.read import read_companion, read_table
from jaxsae._files.write import require_format, write_table, write_text

__all__ = ["read_companion", "read_table", "require_format", "respell", "write_table", "write_text"]

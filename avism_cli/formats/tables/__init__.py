"""Users' tables in, and result tables out."""

from .reading import open_arrays, open_table
from .table import Table
from .writing import table_of, write_table

__all__ = ["Table", "open_arrays", "open_table", "table_of", "write_table"]

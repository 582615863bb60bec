"""Users' tables in, and result tables out."""

from .opening import Tables, as_sources, each_table, files_of, is_given, name_of, open_arrays, open_table
from .table import Column, Table
from .writing import table_of, write_table

__all__ = [
    "Column",
    "Table",
    "Tables",
    "as_sources",
    "each_table",
    "files_of",
    "is_given",
    "name_of",
    "open_arrays",
    "open_table",
    "table_of",
    "write_table",
]

"""Reads tables as people save them, in batches of clean text and numbers.

Start with table.py.
"""

from bigeval.data.tables.options import ReadOptions
from bigeval.data.tables.sources import Source, fingerprint, source_name
from bigeval.data.tables.table import Batch, Table, open_pedigree, open_table

__all__ = [
    "Batch",
    "ReadOptions",
    "Source",
    "Table",
    "fingerprint",
    "open_pedigree",
    "open_table",
    "source_name",
]

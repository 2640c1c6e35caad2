"""The one reader of tables: CSV, TSV and xlsx, as people and spreadsheets save them."""

from buffer_lab.records.spreadsheets.headers import Columns, fold
from buffer_lab.records.spreadsheets.surveys import UNCALCULATED
from buffer_lab.records.spreadsheets.tables import (
    MAX_FILE_BYTES,
    MissingColumn,
    Table,
    is_error,
    read_lines,
    read_table,
)

__all__ = [
    "MAX_FILE_BYTES",
    "UNCALCULATED",
    "Columns",
    "MissingColumn",
    "Table",
    "fold",
    "is_error",
    "read_lines",
    "read_table",
]

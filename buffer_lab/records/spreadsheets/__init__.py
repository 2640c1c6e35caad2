"""The one reader of tables: CSV, TSV and workbooks, as people and spreadsheets save them."""

from buffer_lab.records.spreadsheets.headers import PERCENT, UNITS, USE, Columns, fold
from buffer_lab.records.spreadsheets.tables import Table, read_lines, read_table

__all__ = ["PERCENT", "UNITS", "USE", "Columns", "Table", "fold", "read_lines", "read_table"]

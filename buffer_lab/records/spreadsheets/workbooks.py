"""The records of a workbook's sheets, as they look on the screen."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree
from xml.parsers import expat

from buffer_env import InputError
from buffer_env.errors import format_bytes, suggest
from buffer_lab.records.spreadsheets.headers import UNITS, USE
from buffer_lab.records.spreadsheets.surveys import Survey, survey

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

MAX_UNPACKED_BYTES = 2**30

# Calamine leaves these as text. LibreOffice may round 2 hours to 'PT2H0-1M59.999999999S'.
_ODS_DURATION = re.compile(r"PT(\d{1,9})H0?(-?\d\d?)M(\d\d(?:\.\d+)?)S")
_BROKEN_ARCHIVE = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, KeyError
_BROKEN_XML = ElementTree.ParseError, expat.ExpatError, ValueError


def sheets(
    content: bytes, path: Path, sheet: str | None
) -> Iterator[tuple[str, Iterator[list[str]]]]:
    """The records of each worksheet, or of the chosen one.

    Merged cells all hold their value. A duration is hours, minutes and seconds: '1200:30:00'.
    """
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            limit = format_bytes(MAX_UNPACKED_BYTES)
            raise InputError(f"unpacks to more than the limit of {limit}. Save the table as .csv.")
        is_ods = "content.xml" in archive.namelist()
        if is_ods:  # Opening it loads every sheet.
            survey(archive, "")
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = workbook.sheet_names
        if sheet is not None and sheet not in names:
            raise InputError(f"has no sheet '{sheet}'. {suggest(sheet, names)}")
        for name in names if sheet is None else [sheet]:
            found = survey(archive, name)
            cells = workbook.get_sheet_by_name(name, load_merged_cells=not is_ods)
            rows = _values(cells, found, [] if is_ods else cells.merged_cell_ranges or [])
            yield name, (list(map(_text, row)) for row in rows)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (CalamineError, *_BROKEN_ARCHIVE, *_BROKEN_XML):
        raise InputError(
            f"{path}: is damaged, or is not a workbook. Save it again as .xlsx or .csv."
        ) from None


def _values(cells: "CalamineSheet", found: Survey, merges: list[Any]) -> list[list[Any]]:
    try:
        rows: list[list[Any]] = cells.to_python(skip_empty_area=False)
    except OverflowError:
        raise found.too_huge() from None
    if found.faults:  # They may lie past the last value.
        rows += [[] for _ in range(found.rows - len(rows))]
        for values in rows:
            values += [""] * (found.columns - len(values))
    for (row, column), text in found.faults.items():
        rows[row][column] = text
    for (row, column), unit in found.units.items():
        if unit.lower() in UNITS or re.fullmatch(USE, unit.lower()):
            rows[row][column] = f"{_text(rows[row][column])} {unit}"
    for (top, left), (bottom, right) in merges:
        value = rows[top][left : left + 1] if top < len(rows) else []
        for merged in rows[top : bottom + 1] if value else ():
            merged[left : right + 1] = value * len(merged[left : right + 1])
    return rows


def _text(value: object) -> str:
    if isinstance(value, str) and value[:2] == "PT" and (parts := _ODS_DURATION.fullmatch(value)):
        value = timedelta(hours=int(parts[1]), minutes=int(parts[2]), seconds=float(parts[3]))
    if isinstance(value, float):  # A fourth decimal keeps 1.125 from being read as 1125.
        return (text := str(value)) + "0" * (text[-4:-3] == ".")
    if not isinstance(value, timedelta):
        return str(value)
    minutes, seconds = divmod(round(abs(value).total_seconds()), 60)
    sign = "-" if value < timedelta() else ""
    return f"{sign}{minutes // 60}:{minutes % 60:02}:{seconds:02}"

"""The records of a workbook's sheets, as they look on the screen."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from buffer_env import InputError
from buffer_env.errors import format_bytes, suggest

MAX_UNPACKED_BYTES = 2**30
MAX_CELLS = 30_000_000

_MAY_HOLD_ERRORS = re.compile(rb"""\bt=["']e["']|<(?:\w+:)?f[ >]""")
_DAMAGED = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ElementTree.ParseError, KeyError


def sheets(
    content: bytes, path: Path, sheet: str | None
) -> Iterator[tuple[str, Iterator[list[str]]]]:
    """The records of each worksheet, or of the chosen one. Merged cells all hold their value."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_size(archive, path)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = workbook.sheet_names
        if sheet is not None and sheet not in names:
            raise InputError(f"{path}: has no sheet '{sheet}'. {suggest(sheet, names)}")
        for name in names if sheet is None else [sheet]:
            cells = workbook.get_sheet_by_name(name)
            rows = cells.to_python(skip_empty_area=False)
            for row, column, text in _errors(archive, name, path):
                if row < len(rows) and column < len(rows[row]):
                    rows[row][column] = text
            for (top, left), (bottom, right) in cells.merged_cell_ranges or ():
                for own in rows[top : bottom + 1]:
                    if width := len(own[left : right + 1]):
                        own[left : right + 1] = [rows[top][left]] * width
            yield name, (list(map(str, row)) for row in rows)
    except (CalamineError, *_DAMAGED):
        raise InputError(
            f"{path}: is damaged, or is not a workbook. Save it again as .xlsx or .csv."
        ) from None


def column_letters(position: int) -> str:
    """Such as 'A' for 0 and 'AA' for 26."""
    more, last = divmod(position, 26)
    return (column_letters(more - 1) if more else "") + chr(ord("A") + last)


def _column_position(letters: str) -> int:
    return int(sum(26**i * (ord(letter) - 64) for i, letter in enumerate(letters[::-1]))) - 1


def _errors(archive: zipfile.ZipFile, sheet: str, path: Path) -> Iterator[tuple[int, int, str]]:
    """Row, column and text of errors and uncalculated formulas, which calamine reads as empty."""
    if "xl/workbook.xml" not in (members := archive.namelist()):
        if "content.xml" in members and b'value-type="error"' in archive.read("content.xml"):
            raise InputError(f"{path}: has cells with errors. Mend them, or save it as .xlsx.")
        return
    book, links = (
        ElementTree.fromstring(archive.read(f"xl/{name}"))
        for name in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    entry = {own.get("name"): own.attrib for own in book.iterfind(".//{*}sheet")}[sheet]
    link = {key.rpartition("}")[2]: value for key, value in entry.items()}["id"]
    target = {own.get("Id"): own.attrib["Target"] for own in links}[link]
    xml = archive.read("xl/" + target.lstrip("/").removeprefix("xl/"))
    if not _MAY_HOLD_ERRORS.search(xml):
        return
    number = 0
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if row.tag.rpartition("}")[2] == "row":
            number, column = int(row.get("r", number + 1)), -1
            for cell in row:
                letters = cell.get("r", "").rstrip("0123456789")
                column = _column_position(letters) if letters else column + 1
                value, kind = cell.findtext("{*}v"), cell.get("t", "n")
                if kind == "e":
                    yield number - 1, column, value or "#VALUE!"
                elif kind == "n" and not value and cell.find("{*}f") is not None:
                    yield number - 1, column, "#UNCALCULATED!"
            row.clear()


def _check_size(archive: zipfile.ZipFile, path: Path) -> None:
    """A small file can unpack to a lot, and one stray cell far away makes the sheet that large."""
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path}: unpacks to more than the limit of {format_bytes(MAX_UNPACKED_BYTES)}. "
            "Save the table alone as .csv."
        )
    for member in archive.namelist():
        with archive.open(member) as file:
            opening = file.read(4096).decode("latin-1")
        corner = re.search(r'dimension ref="(?:\w+:)?([A-Z]+)([0-9]+)"', opening)
        if corner and (_column_position(corner[1]) + 1) * int(corner[2]) > MAX_CELLS:
            raise InputError(
                f"{path}: a sheet reaches to cell {corner[1]}{corner[2]}, past the limit of "
                f"{MAX_CELLS:,} cells. Delete the stray cells, or save the table alone as .csv."
            )

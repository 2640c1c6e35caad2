"""The one reader of tables: CSV, TSV and xlsx, as people and spreadsheets save them."""

import csv
import io
import itertools
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from buffer_env import InputError
from buffer_env.errors import format_bytes, suggest
from buffer_env.files import PathLike, decode, read_bytes

MAX_FILE_BYTES = 2**28
MAX_UNPACKED_BYTES = 2**30
MAX_CELLS = 30_000_000
MAX_ROWS = 5_000_000
_HEADER_WITHIN = 100  # Rows.
_DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class Table:
    """`rows` yields (row number as a spreadsheet shows it, trimmed cells of the columns asked for).

    It leaves out blank rows. A column that is not among `found` has empty cells.
    """

    found: frozenset[str]
    rows: Iterator[tuple[int, list[str]]]


class MissingColumn(InputError):
    """No row of the file is a header with all the required columns."""

    column = ""


def fold(text: str) -> str:
    """Text as it is compared: without case, and with single spaces for spaces and underscores."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("_", " ").casefold().split())


def read_table(
    path: PathLike,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    """The columns `required`, then `optional`, below the first row that names all the required."""
    path = Path(path)
    content = read_bytes(path, MAX_FILE_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or locked Excel file. Save it as plain .xlsx or .csv.")
    is_workbook = content.startswith(b"PK\x03\x04")
    readings = _sheets(content, path, sheet) if is_workbook else _splits(content, path, encoding)
    wanted = set(map(fold, required))
    tables: dict[str, Table] = {}
    nearest: list[str] = []
    for name, records in readings:
        numbered = enumerate(records, start=1)
        for _, cells in itertools.islice(numbered, _HEADER_WITHIN):
            header = [fold(cell.strip("\"' ")) for cell in cells]
            if wanted <= set(header):
                names = [*required, *optional]
                found = frozenset(name for name in names if fold(name) in header)
                tables[name] = Table(found, _rows(path, numbered, header, names))
                break
            nearest = max(nearest, header, key=lambda row: (len(wanted & set(row)), len(row)))
        if tables and not is_workbook:
            break
    if len(tables) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(map(repr, tables))} all have the columns. "
            "Choose one with --sheet."
        )
    if not tables:
        missing = next(name for name in required if fold(name) not in nearest)
        known = [name[:40] for name in nearest[:20] if name and name not in wanted]
        hint = f" Its other columns are: {', '.join(known)}." if known else ""
        error = MissingColumn(f"{path}: has no column '{missing}'.{hint}")
        error.column = missing
        raise error
    return tables.popitem()[1]


def _rows(
    path: Path,
    numbered: Iterable[tuple[int, list[str]]],
    header: list[str],
    names: list[str],
) -> Iterator[tuple[int, list[str]]]:
    for name in names:
        if header.count(fold(name)) > 1:
            raise InputError(f"{path}: has two columns named '{name}'. Rename or delete one.")
    width = len(header)
    positions = [header.index(fold(name)) if fold(name) in header else width for name in names]
    for number, cells in numbered:
        if len(cells) > width and "".join(cells[width:]).strip():
            raise InputError(
                f"{path}, row {number}: has {len(cells)} cells, and the header has {width}. Put a "
                "cell that holds the separator, such as 0,5, in double quotes."
            )
        if "".join(cells).strip():
            cells[width:] = [""] * (width + 1 - min(len(cells), width))
            yield number, [cells[position].strip() for position in positions]


def _splits(
    content: bytes, path: Path, encoding: str | None
) -> Iterator[tuple[str, Iterator[list[str]]]]:
    """The text's records under each delimiter."""
    text = decode(content, path, encoding)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: has more than {MAX_ROWS:,} rows, the limit. Shorten it.")
    for delimiter in _DELIMITERS:
        yield delimiter, _records(text, path, delimiter)


def _records(text: str, path: Path, delimiter: str) -> Iterator[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    lines_read = 0
    try:
        for cells in reader:
            # A note may run over several lines. If those look like rows, a quote was left open.
            if reader.line_num > lines_read + 1:
                later = [part for cell in cells for part in cell.split("\n")[1:]]
                if any(part.count(delimiter) >= max(3, len(cells) - 1) for part in later):
                    raise csv.Error
            lines_read = reader.line_num
            yield cells
    except csv.Error:
        raise InputError(
            f"{path}, line {lines_read + 1}: a cell opens a double quote and runs on into the rows "
            "below, or is too long. Close the quote, or remove it."
        ) from None


def _sheets(
    content: bytes, path: Path, sheet: str | None
) -> Iterator[tuple[str, Iterator[list[str]]]]:
    """The records of each worksheet, or of the chosen one."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_workbook_size(content, path)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = workbook.sheet_names
        if sheet is not None and sheet not in names:
            raise InputError(f"{path}: has no sheet '{sheet}'. {suggest(sheet, names)}")
        for name in names if sheet is None else [sheet]:
            rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            yield name, (list(map(str, row)) for row in rows)
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        raise InputError(
            f"{path}: is damaged, or is not a workbook. Save it again as .xlsx or .csv."
        ) from None


def _check_workbook_size(content: bytes, path: Path) -> None:
    """A small file can unpack to a lot, and one stray cell far away makes the sheet that large."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path}: unpacks to more than the limit of {format_bytes(MAX_UNPACKED_BYTES)}. "
                "Save the table alone as .csv."
            )
        for member in archive.namelist():
            with archive.open(member) as file:
                corner = re.search(rb'dimension ref="(?:\w+:)?([A-Z]+)(\d+)"', file.read(4096))
            if corner:
                columns = sum(26**i * (letter - 64) for i, letter in enumerate(corner[1][::-1]))
                if columns * int(corner[2]) > MAX_CELLS:
                    raise InputError(
                        f"{path}: a sheet reaches to cell {(corner[1] + corner[2]).decode()}, past "
                        f"the limit of {MAX_CELLS:,} cells. Delete the stray cells, or save the "
                        "table alone as .csv."
                    )

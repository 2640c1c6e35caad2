"""Finding the table in a file, and reading its columns by name."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from buffer_env import InputError
from buffer_env.files import PathLike, read_bytes
from buffer_lab.spreadsheets.delimited import splits
from buffer_lab.spreadsheets.headers import Header, continues_header, fold, is_title
from buffer_lab.spreadsheets.workbooks import column_letters, sheets

MAX_FILE_BYTES = 2**28
_HEADER_WITHIN = 100  # Rows.
# Spreadsheets translate their errors: #N/A is also #NV, #N/D and #N/B, and #REF! is #BEZUG!.
_ERROR = r"(?i:#(?:N/?A|NV|N/[DB]|[¡¿]?[^\W\d][\w/]+[!?]|#{2,})|Err:\d{3})"

Rows = Iterator[tuple[int, list[str]]]


@dataclass(frozen=True)
class Table:
    """`rows` yields (row number as a spreadsheet shows it, trimmed cells), but for blank rows.

    The cells are those of the columns in `headings`, which gives each name's heading as written.
    `others` are the headings of the rest. An error comes with its place: '#REF! in E17'.
    """

    headings: dict[str, str]
    others: list[str]
    rows: Rows


class MissingColumn(InputError):
    """No row of the file is a header with all the required columns."""

    columns: Sequence[str] = ()


def is_error(cell: str) -> bool:
    """Whether a table's cell holds a spreadsheet's error."""
    return cell.startswith(("#", "Err:")) and bool(re.fullmatch(_ERROR + r" in [A-Z]+\d+", cell))


def read_table(
    path: PathLike,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    with_others: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    """The columns `required`, then `optional`, below the first header with all the required.

    The first of them holds numbers or dates. `with_others` adds all other columns to the rows.
    """
    path = Path(path)
    content = read_bytes(path, MAX_FILE_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or locked Excel file. Save it as plain .xlsx or .csv.")
    is_workbook = content.startswith(b"PK\x03\x04")
    readings = sheets(content, path, sheet) if is_workbook else splits(content, path, encoding)
    found: dict[str, tuple[Header, Rows]] = {}
    tried = [Header([])]
    for name, records in readings:
        if below := _find_header(enumerate(records, start=1), required, tried):
            found[name] = below
            if not is_workbook:
                break
    if len(found) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(map(repr, found))} all have the columns. "
            "Choose one with --sheet."
        )
    if not found:
        raise _missing_column(path, required, tried)

    header, numbered = found.popitem()[1]
    places = header.find(required, optional)
    if twice := [name for name, own in places.items() if len(own) > 1]:
        raise InputError(f"{path}: has two columns named '{twice[0]}'. Rename or delete one.")
    positions = [position for [position] in places.values()]
    others = [i for i, heading in enumerate(header.headings) if heading and i not in positions]
    return Table(
        headings={name: header.headings[position] for name, [position] in places.items()},
        others=[header.headings[position] for position in others],
        rows=_rows(path, numbered, len(header.headings), positions + others * with_others),
    )


def _find_header(
    numbered: Rows, required: Sequence[str], tried: list[Header]
) -> tuple[Header, Rows] | None:
    """The header and the rows below it. Each row that is no header joins `tried`."""
    above: list[str] = []
    for number, cells in itertools.islice(numbered, _HEADER_WITHIN):
        if len(places := (alone := Header(cells)).find(required)) == len(required):
            _, below = next(numbered, (0, list[str]()))
            both = Header(below, cells)
            if continues_header(below, places[required[0]][0]):
                return both, numbered
            rest = itertools.chain([(number + 1, below)], numbered)
            return Header(cells, () if is_title(above) else above, lower_rules=True), rest
        if len((both := Header(cells, above)).find(required)) == len(required):
            return both, numbered
        tried.append(alone)
        above = cells
    return None


def _missing_column(path: Path, required: Sequence[str], tried: list[Header]) -> MissingColumn:
    def likeness(row: Header) -> tuple[int, int]:
        """A title has fewer cells than a header, and a record has fewer that start with a word."""
        return len(row.find(required)), len({own for own in row.headings if own[:1].isalpha()})

    nearest = max(tried, key=likeness)
    missing = [name for name in required if name not in nearest.find(required)]
    wanted = {"", *map(fold, required)}
    known = [name[:40] for name in nearest.headings[:20] if fold(name) not in wanted]
    hint = f" Its other columns are: {', '.join(known)}." if known else ""
    error = MissingColumn(f"{path}: has no column {' or '.join(map(repr, missing))}.{hint}")
    error.columns = missing
    return error


def _rows(
    path: Path, numbered: Iterable[tuple[int, list[str]]], width: int, positions: list[int]
) -> Rows:
    for number, cells in numbered:
        if len(cells) > width and "".join(cells[width:]).strip():
            raise InputError(
                f"{path}, row {number}: has {len(cells)} cells, and the header has {width}. Put a "
                "cell that holds the separator, such as 0,5, in double quotes."
            )
        if text := "".join(cells).strip():
            cells += [""] * (width - len(cells))
            if "#" in text or "Err:" in text:
                for i in positions:
                    if re.fullmatch(_ERROR, cells[i].strip()):
                        cells[i] = f"{cells[i].strip()} in {column_letters(i)}{number}"
            yield number, [cells[position].strip() for position in positions]

"""Finding the table in a file, and reading its columns by name."""

import fnmatch
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from buffer_env import InputError
from buffer_env.files import PathLike, decode, read_bytes
from buffer_lab.records.spreadsheets.delimited import splits
from buffer_lab.records.spreadsheets.headers import (
    Columns,
    Header,
    continues_header,
    fold,
    is_title,
)
from buffer_lab.records.spreadsheets.surveys import cell_name, counts_from_1904
from buffer_lab.records.spreadsheets.workbooks import sheets
from buffer_lab.text import listed

MAX_FILE_BYTES = 2**28
MAX_COLUMNS = 16_384  # As many as a spreadsheet has.
_MAX_LIST_BYTES = 2**22
_HEADER_WITHIN = 100  # Rows.
_FEW_ROWS = 3  # A sheet with no more holds remarks.
_NUMBER_OR_DATE = re.compile(r"[-+.]?\d(?!\d{3} [^\W\d]{3})|.*\b\d\d?\b.*\d{4}")  # Not '2025 log'.
# Spreadsheets translate their errors: #N/A is also #NV, #N/D and #N/B, and #REF! is #BEZUG!.
_ERROR = r"(?i:#(?:N/?A|NV|N/[DB]|[¡¿]?[^\W\d][\w/]+[!?]|#{2,})|Err:\d{3})"

Rows = Iterator[tuple[int, list[str]]]


@dataclass(frozen=True)
class Table:
    """`rows` yields (row number as a spreadsheet shows it, trimmed cells), but for blank rows.

    The cells are those of the columns in `headings`, which gives each name's heading as written.
    `others` are the headings of the rest. An error comes with its place: '#REF! in E17'.
    `by_commas` says that commas part the cells, so that a decimal comma is unlikely. A
    workbook's day numbers may count `from_1904`, and its `other_sheets` hold rows too. As rows are
    read, the numbers of those that do not pass the filters join `passed_over`.
    """

    headings: dict[str, str]
    others: list[str]
    rows: Rows
    by_commas: bool = False
    from_1904: bool = False
    other_sheets: Sequence[str] = ()
    passed_over: list[int] = field(default_factory=list)


def is_error(cell: str) -> bool:
    """Whether a table's cell holds a spreadsheet's error."""
    return cell.startswith(("#", "Err:")) and bool(re.fullmatch(_ERROR + r" in [A-Z]+\d+", cell))


def read_table(
    path: PathLike,
    columns: Columns,
    with_others: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    where: Sequence[str] = (),
) -> Table:
    """The required columns, then the optional ones, below the first header with all the required.

    `with_others` adds all other columns to the rows. Where one column is required, a file that has
    only one is that column, under any heading or none. Rows must pass each filter in `where`.
    """
    path = Path(path)
    content = read_bytes(path, MAX_FILE_BYTES)
    found: dict[str, tuple[Header, Rows]] = {}
    tried = [Header([])]
    openings: dict[str, list[list[str]]] = {}
    alone: dict[str, tuple[Header, Rows]] = {}
    for name, records in _readings(content, path, sheet, encoding):
        openings[name] = list(itertools.islice(records, _HEADER_WITHIN))
        if (width := max(map(len, openings[name]), default=0)) > MAX_COLUMNS:
            raise InputError(
                f"{path}: has {width:,} columns, past the limit of {MAX_COLUMNS:,}. Give each "
                "record a row of its own."
            )
        numbered = enumerate(itertools.chain(openings[name], records), start=1)
        if below := _find_header(numbered, columns, tried):
            found[name] = below
            if not _is_workbook(content):
                break
        elif len(columns.required) == 1 and (column := _lone_column(openings[name], records)):
            alone[name] = column
    if len(found) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(map(repr, found))} all have the columns. "
            "Choose one with --sheet NAME, or repeat that to read several as one log."
        )
    if found:
        [(chosen, (header, rows))] = found.items()
        places = _places(path, header, columns)
    elif alone and _is_lone_column([*alone.values()], openings, _is_workbook(content)):
        chosen, (header, rows) = next(iter(alone.items()))
        places = {columns.required[0]: len(header.headings) - 1}
    else:
        raise _missing_column(path, columns, tried)

    positions = list(places.values())
    others = [i for i, heading in enumerate(header.headings) if heading and i not in positions]
    passed_over: list[int] = []
    for text in where:
        rows = _passing(rows, *_filter(path, text, header.headings), passed_over)
    filled = [name for name, opening in openings.items() if sum(map(any, opening)) > _FEW_ROWS]
    return Table(
        headings={name: header.headings[position] for name, position in places.items()},
        others=[header.headings[position] for position in others],
        rows=_rows(path, rows, len(header.headings), positions + others * with_others),
        by_commas="," in found and len(header.headings) > 1,
        from_1904=_is_workbook(content) and counts_from_1904(content),
        other_sheets=[name for name in filled if name != chosen and _is_workbook(content)],
        passed_over=passed_over,
    )


def read_lines(path: PathLike, encoding: str | None = None) -> list[str]:
    """A text file's lines, or the rows of a workbook's first sheet with tabs between the cells."""
    path = Path(path)
    content = read_bytes(path, _MAX_LIST_BYTES)
    if not _is_workbook(content):
        return decode(content, path, encoding).split("\n")
    _, records = next(sheets(content, path, None))
    return ["\t".join(cells) for cells in records]


def _is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def _readings(
    content: bytes, path: Path, sheet: str | None, encoding: str | None
) -> Iterator[tuple[str, Iterator[list[str]]]]:
    """The records of each sheet, or of the text under each delimiter."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or locked Excel file. Save it as plain .xlsx or .csv.")
    if _is_workbook(content):
        return sheets(content, path, sheet)
    return splits(content, path, encoding)


def _find_header(
    numbered: Rows, columns: Columns, tried: list[Header]
) -> tuple[Header, Rows] | None:
    """The header and the rows below it. Each row that is no header joins `tried`."""
    above: list[str] = []
    for number, cells in itertools.islice(numbered, _HEADER_WITHIN):
        alone = Header(cells)
        if not alone.lacks(columns):
            _, below = next(numbered, (0, list[str]()))
            if continues_header(below, next(iter(alone.find(columns).values()))[0]):
                return Header(below, cells), numbered
            rest = itertools.chain([(number + 1, below)], numbered)
            return Header(cells, () if is_title(above) else above, lower_rules=True), rest
        both = Header(cells, above)
        if not both.lacks(columns):
            return both, numbered
        tried.append(alone)
        above = cells
    return None


def _lone_column(opening: list[list[str]], rest: Iterator[list[str]]) -> tuple[Header, Rows] | None:
    """The header and rows of a table with one column, which starts at its first number or date."""
    filled = {i for cells in opening for i, cell in enumerate(cells) if cell.strip()}
    texts = ["".join(cells).strip() for cells in opening]
    first = next((i for i, text in enumerate(texts) if _NUMBER_OR_DATE.match(text)), None)
    if len(filled) != 1 or first is None:
        return None
    heading = next(filter(None, reversed(texts[:first])), "")
    rows = enumerate(itertools.chain(opening[first:], rest), start=first + 1)
    return Header([""] * filled.pop() + [heading]), rows


def _is_lone_column(
    alone: list[tuple[Header, Rows]], openings: dict[str, list[list[str]]], is_workbook: bool
) -> bool:
    """Any text is one column under a delimiter that it lacks, so a heading must not hold one."""
    if is_workbook:
        return len(alone) == 1
    has_heading = bool(alone[0][0].headings[-1])
    if has_heading:
        return not set(alone[0][0].headings[-1]) & set(openings)
    return len(alone) == len(openings)


def _places(path: Path, header: Header, columns: Columns) -> dict[str, int]:
    places = header.find(columns)
    for name, positions in places.items():
        first, *others = (header.headings[position] for position in positions)
        if others and fold(others[0]) == fold(first):
            raise InputError(f"{path}: has two columns named '{first}'. Rename or delete one.")
        if others:
            raise InputError(
                f"{path}: both '{first}' and '{others[0]}' could be the {name}. Say which, as in "
                f'--column "{name}={first}".'
            )
    return {name: position for name, [position] in places.items()}


def _missing_column(path: Path, columns: Columns, tried: list[Header]) -> InputError:
    def likeness(row: Header) -> tuple[int, int]:
        """A title has fewer cells than a header, and a record has fewer that start with a word."""
        words = {heading for heading in row.headings if heading[:1].isalpha()}
        return -len(row.lacks(columns)), len(words)

    nearest = max(tried, key=likeness)
    missing = nearest.lacks(columns)
    taken = {*itertools.chain(*nearest.find(columns).values())}
    known = [text[:40] for i, text in enumerate(nearest.headings[:40]) if text and i not in taken]
    hint = f" Its other columns are: {', '.join(known)}." if known else ""
    names = " or ".join(repr(columns.labels.get(role, role)) for role in missing)
    return InputError(f"{path}: has no column {names}.{hint} {columns.remedy(missing)}".rstrip())


def _filter(path: Path, text: str, headings: list[str]) -> tuple[int, Callable[[str], bool]]:
    """The position and the test that 'Line=L1,L2' or 'Order!=9*' stands for."""
    heading, equals, values = text.partition("=")
    names = [*map(fold, headings)]
    if not equals or (name := fold(heading.removesuffix("!"))) not in names:
        raise InputError(
            f'{path}: --where "{text:.60}" names none of its columns, which are '
            f'{listed(headings, 40)}. Write it as "HEADING=A,B" or "HEADING!=C*".'
        )
    patterns = [fold(value).replace("[", "[[]") for value in (values, *values.split(","))]

    @functools.cache
    def passes(cell: str) -> bool:
        spellings = fold(cell), fold(cell).removesuffix(".0")  # A workbook's 7 is 7.0.
        return any(fnmatch.filter(spellings, each) for each in patterns) != heading.endswith("!")

    return names.index(name), passes


def _passing(rows: Rows, position: int, passes: Callable[[str], bool], failed: list[int]) -> Rows:
    for number, cells in rows:
        if passes(cells[position] if position < len(cells) else ""):
            yield number, cells
        elif any(cells):
            failed.append(number)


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
                        cells[i] = f"{cells[i].strip()} in {cell_name(number - 1, i)}"
            yield number, [cells[position].strip() for position in positions]

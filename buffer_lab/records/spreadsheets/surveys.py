"""What a sheet holds, from its XML, before it is loaded.

Calamine loads the whole rectangle up to the furthest value, so that rectangle is limited here. It
also reads errors as empty, and a formula that was never calculated as empty or 0, and it drops the
unit that a cell's format shows.
"""

import io
import re
import zipfile
from dataclasses import dataclass, field
from functools import cache
from xml.etree import ElementTree
from xml.parsers import expat

from buffer_env import InputError

MAX_CELLS = 30_000_000
UNCALCULATED = "#UNCALCULATED!"

_SMALL_RECTANGLE = 2_000_000  # Cells. A larger one must hold enough to be worth its memory.
_LEAST_FILLED = 0.02
_YES = ("1", "true")
_LONGEST_DURATION = 1e9  # Days. Python's timedelta ends there.
_EARLIEST_TIME = -1e11  # Days. Calamine panics on a date or a duration before that.
_UNIT_IN_A_FORMAT = re.compile(r'(?:[#0.,]+|General)((?:"[^"]*"|\\.| )+)(?:;|$)')

Attributes = dict[str, str]


@dataclass
class Survey:
    """`faults` has the text that stands for each error, by its row and column from 0.

    `units` has the word that a number's format puts after it, by the same places.
    `huge` names the first formatted cell whose number is too large for a duration.
    """

    sheet: str
    held: int = 0
    rows: int = 0
    columns: int = 0
    faults: dict[tuple[int, int], str] = field(default_factory=dict)
    units: dict[tuple[int, int], str] = field(default_factory=dict)
    huge: str | None = None

    def hold(self, row: int, column: int, cells: int = 1) -> None:
        """Count cells with a value, of which the last is at this place."""
        self.held += cells
        if row >= self.rows:
            self.rows = row + 1
        if column >= self.columns:
            self.columns = column + 1
        if self.rows * self.columns > MAX_CELLS:
            raise self._too_far(f"past the limit of {MAX_CELLS:,} cells")

    def check_filled(self) -> None:
        """Refuse a large rectangle that is all but empty."""
        if self.rows * self.columns > max(_SMALL_RECTANGLE, self.held / _LEAST_FILLED):
            raise self._too_far(f"past the limit for a sheet of {self.held:,} values")

    def too_huge(self) -> InputError:
        """The refusal of the cell `huge`."""
        return InputError(
            f"cell {self.huge} of the sheet '{self.sheet}' is too large for a date or a duration. "
            "Correct it, or format it as General."
        )

    def _too_far(self, how: str) -> InputError:
        corner = cell_name(self.rows - 1, self.columns - 1)
        return InputError(
            f"the sheet '{self.sheet}' reaches to cell {corner}, {how}. Delete the stray values, "
            "choose another sheet with --sheet, or save the table alone as .csv."
        )


def survey(archive: zipfile.ZipFile, sheet: str) -> Survey:
    """Of a sheet in an xlsx or ods file."""
    found = Survey(sheet)
    members = archive.namelist()
    parser = expat.ParserCreate(namespace_separator=" ")
    parser.buffer_text = True
    reader: _ExcelCells | _OpenDocumentCells
    if "xl/workbook.xml" in members:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        member = _member(archive, book, sheet)
        reader = _ExcelCells(found, _awaits_calculation(book), _units_by_style(archive))
        parser.CharacterDataHandler = reader.text
    elif "content.xml" in members:
        member = "content.xml"
        reader = _OpenDocumentCells(found)
    else:
        return found
    parser.StartElementHandler = reader.start
    with archive.open(member) as file:
        parser.ParseFile(file)
    reader.finish()
    found.check_filled()
    return found


def counts_from_1904(content: bytes) -> bool:
    """Whether a workbook's day numbers start where those of old Macs did."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    if "xl/workbook.xml" not in archive.namelist():
        return False
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    return any(each.get("date1904") in _YES for each in book.iterfind("{*}workbookPr"))


def cell_name(row: int, column: int) -> str:
    """Such as 'A1' for (0, 0) and 'AA3' for (2, 26)."""
    return f"{_letters(column)}{row + 1}"


class _ExcelCells:
    """With `zeros_are_stale`, a formula's 0 is what its writer stored in place of a value."""

    def __init__(self, found: Survey, zeros_are_stale: bool, units: dict[str, str]) -> None:
        self._found = found
        self._units = units
        self._zeros_are_stale = zeros_are_stale
        self._row = self._column = -1
        self._cell: Attributes = {}
        self._has_formula = False
        self._value: str | None = None
        self._in_value = False

    def start(self, tag: str, attributes: Attributes) -> None:
        name = _local(tag)
        self._in_value = name == "v"
        if name in ("v", "is"):
            self._value = ""
        elif name == "c":
            self.finish()
            self._cell = attributes
            if place := attributes.get("r"):
                letters = place.rstrip("0123456789")
                self._column = _position(letters)
                self._row = int(place[len(letters) :]) - 1
            else:
                self._column += 1
        elif name == "f" and "/office/" not in tag:  # Extensions have formulas outside of cells.
            self._has_formula = True
        elif name == "row":
            self.finish()
            self._row = int(attributes.get("r", self._row + 2)) - 1
            self._column = -1

    def text(self, text: str) -> None:
        if self._in_value:
            self._value = (self._value or "") + text.strip()

    def finish(self) -> None:
        """Account for the cell that was last begun."""
        value = self._value
        has_formula = self._has_formula
        self._value = None
        self._has_formula = False
        kind = self._cell.get("t", "n")
        if not (value or has_formula or (value is not None and kind != "n")):
            return
        place = self._row, self._column
        self._found.hold(*place)
        if kind == "e":
            self._found.faults[place] = value or "#VALUE!"
        elif has_formula and self._is_uncalculated(value, kind):
            self._found.faults[place] = UNCALCULATED
        elif kind == "n" and value and "s" in self._cell and abs(float(value)) >= _LONGEST_DURATION:
            if float(value) < _EARLIEST_TIME:
                self._found.huge = cell_name(*place)
                raise self._found.too_huge()
            self._found.huge = self._found.huge or cell_name(*place)
        elif kind == "n" and (unit := self._units.get(self._cell.get("s", ""))):
            self._found.units[place] = unit

    def _is_uncalculated(self, value: str | None, kind: str) -> bool:
        if self._zeros_are_stale and value in ("", "0", "0.0"):
            return True
        return value is None or (not value and kind not in ("str", "inlineStr"))


class _OpenDocumentCells:
    """All sheets are in one file, and calamine loads them all."""

    def __init__(self, found: Survey) -> None:
        self._found = found
        self._current = found
        self._rows = range(0)
        self._columns = range(0)

    def start(self, tag: str, attributes: Attributes) -> None:
        name = _local(tag)
        given = {_local(key): value for key, value in attributes.items()}
        if name == "table":
            self.finish()
            sheet = given.get("name", "")
            self._current = self._found if sheet == self._found.sheet else Survey(sheet)
            self._rows = range(0)
        elif name == "table-row":
            self._rows = _next(self._rows, given.get("number-rows-repeated"))
            self._columns = range(0)
        elif name in ("table-cell", "covered-table-cell"):
            self._columns = _next(self._columns, given.get("number-columns-repeated"))
            if given.keys() & {"value-type", "formula"}:
                self._hold(given.get("value-type"))

    def finish(self) -> None:
        self._current.check_filled()

    def _hold(self, kind: str | None) -> None:
        cells = len(self._rows) * len(self._columns)
        self._current.hold(self._rows.stop - 1, self._columns.stop - 1, cells)
        if kind in (None, "error"):
            places = ((row, column) for row in self._rows for column in self._columns)
            self._current.faults |= dict.fromkeys(places, "#VALUE!" if kind else UNCALCULATED)


def _next(before: range, repeated: str | None) -> range:
    return range(before.stop, before.stop + int(repeated or 1))


def _member(archive: zipfile.ZipFile, book: ElementTree.Element, sheet: str) -> str:
    """The name of the sheet's file in the archive."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    entry = {each.get("name"): each.attrib for each in book.iterfind(".//{*}sheet")}[sheet]
    link_id = {key.rpartition("}")[2]: value for key, value in entry.items()}["id"]
    target = {link.get("Id"): link.attrib["Target"] for link in links}[link_id]
    members = {name.lower(): name for name in archive.namelist()}
    return members["xl/" + target.lower().lstrip("/").removeprefix("xl/")]


def _units_by_style(archive: zipfile.ZipFile) -> dict[str, str]:
    """The word of each style whose format is such as 0" h" or 0\\ \\h."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    units = {}
    for each in styles.iterfind("{*}numFmts/{*}numFmt"):
        if found := _UNIT_IN_A_FORMAT.match(each.get("formatCode", "")):
            units[each.get("numFmtId")] = re.sub(r"\W", "", found[1])
    formats = enumerate(each.get("numFmtId") for each in styles.iterfind("{*}cellXfs/{*}xf"))
    return {str(style): units[number] for style, number in formats if number in units}


def _awaits_calculation(book: ElementTree.Element) -> bool:
    """Programs that cannot calculate leave that to whatever opens the file."""
    return any(each.get("fullCalcOnLoad") in _YES for each in book.iterfind("{*}calcPr"))


@cache
def _local(tag: str) -> str:
    return tag.rpartition(" ")[2]


def _letters(column: int) -> str:
    more, last = divmod(column, 26)
    return (_letters(more - 1) if more else "") + chr(ord("A") + last)


@cache
def _position(letters: str) -> int:
    if not re.fullmatch("[A-Za-z]{1,6}", letters):
        raise ValueError(letters)
    digits = (ord(letter) - ord("A") + 1 for letter in reversed(letters.upper()))
    return int(sum(digit * 26**place for place, digit in enumerate(digits))) - 1

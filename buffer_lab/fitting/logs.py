"""Reading a log of inspections into arrays, with a reason for every row that is left out."""

import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env import InputError, Layout
from buffer_env.arrays import Bools, Ints
from buffer_env.errors import check_choice
from buffer_env.files import PathLike
from buffer_env.two_stage import SIDES
from buffer_lab.fitting.periods import dated_periods, whole_periods
from buffer_lab.spreadsheets import MissingColumn, fold, read_table

COLUMNS = ("period", "subsystem", "machine", "condition", "maintenance", "load")
MAINTENANCE = ("none", "preventive", "corrective")
NONE, PREVENTIVE, CORRECTIVE = range(3)
UNKNOWN = -1  # A condition or a load that the row does not give.
CONFLICT_RULES = ("first", "last", "drop")

_BLANKS = {"", "-", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
_WORDS = {
    "subsystem": {"up": "upstream", "down": "downstream"},
    "condition": {"failed": "d"},
    "maintenance": {"no": "none", "pm": "preventive", "preventative": "preventive"}
    | {"cm": "corrective"},
}
_OPTIONS = {"subsystem": "--side", "condition": "--grade", "maintenance": "--work"}
_ROW = np.dtype([("row", "i8"), *((name, "f8" if name == "load" else "i8") for name in COLUMNS)])


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """How to read a log that differs from the standard one. All of it is optional.

    Attributes:
        columns: the log's own name for a column, as in {"period": "Date"}.
        grades: the log's words for conditions, as in {"good": "1", "broken": "D"}.
        work: its words for maintenance, as in {"service": "preventive"}.
        sides: its words for subsystems, as in {"press": "upstream"}.
        subsystem: read this subsystem alone. The log then needs no such column.
        period_length: such as "8h", when the periods are dates or times.
        date_order: "day-first", "month-first" or "year-first".
        decimal_mark: "." or ",", when a period such as 1.000 could be read both ways.
        on_conflict: of different rows for one machine and period, keep the "first" or the "last",
            or "drop" them all.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    grades: Mapping[Any, Any] = field(default_factory=dict)
    work: Mapping[str, str] = field(default_factory=dict)
    sides: Mapping[str, str] = field(default_factory=dict)
    subsystem: str | None = None
    period_length: str | None = None
    date_order: str | None = None
    decimal_mark: str | None = None
    on_conflict: str | None = None
    sheet: str | None = None
    encoding: str | None = None


class Log:
    """`rows` has the fields `row` and COLUMNS as numbers, sorted by subsystem, machine and period.

    `total` counts the file's rows below the header that are not blank. Each is in `rows`, or in
    `left_out` under its reason.
    """

    rows: NDArray[Any]

    def __init__(self, path: PathLike, layout: Layout, form: LogFormat) -> None:
        check_choice("subsystem", form.subsystem, SIDES)
        check_choice("conflict rule", form.on_conflict, CONFLICT_RULES)
        for name in form.columns:
            check_choice("column", name, COLUMNS)
        self.left_out: dict[str, list[int]] = defaultdict(list)
        self.notes: list[str] = []
        self._form = form
        self._read(path)
        self.total = len(self.rows) + sum(map(len, self.left_out.values()))
        try:
            self._translate_all(layout)
            self._sort_and_settle_conflicts()
        except InputError as error:
            raise InputError(f"{path}{', ' if str(error)[:4] == 'row ' else ': '}{error}") from None

    def leave_out(self, which: Bools, reason: str) -> None:
        """Move some of `rows` to `left_out`."""
        if which.any():
            self.left_out[reason] += np.sort(self.rows["row"][which]).tolist()
            self.rows = self.rows[~which]

    def _read(self, path: PathLike) -> None:
        """Fill `rows` with a code for each distinct text, so that each text is parsed once."""
        form = self._form
        may_lack = {"load", *(["subsystem"] if form.subsystem else [])} - form.columns.keys()
        order = sorted(COLUMNS, key=may_lack.__contains__)
        names, split = [form.columns.get(name, name) for name in order], 6 - len(may_lack)
        try:
            table = read_table(
                path, names[:split], names[split:], sheet=form.sheet, encoding=form.encoding
            )
        except MissingColumn as error:
            remedy = f"--column {order[names.index(error.column)]}=NAME"
            if error.column == "subsystem":
                remedy += ", or say with --subsystem which one the whole log is about"
            raise InputError(f"{error} Name the right column with {remedy}.") from None
        self._has_subsystem = names[order.index("subsystem")] in table.found
        codes: list[dict[str, int]] = [{} for _ in order]
        flat, header = array("q"), fold(names[0])
        for number, cells in table.rows:
            if cells[0][:1].isalpha() and fold(cells[0]) == header:
                self.left_out["repeats the header"].append(number)
                continue
            flat.append(number)
            flat.extend(map(dict.setdefault, codes, cells, map(len, codes)))
        self._texts = dict(zip(order, map(list, codes), strict=True))
        columns = np.frombuffer(flat, np.int64).reshape(-1, 1 + len(order)).T
        self.rows = np.empty(columns.shape[1], _ROW)
        for name, column in zip(["row", *order], columns, strict=True):
            self.rows[name] = column

    def _translate_all(self, layout: Layout) -> None:
        form = self._form
        for name in ("machine", "period", *(["subsystem"] if self._has_subsystem else [])):
            # A machine may be called anything.
            blank = [fold(t) in ({""} if name == "machine" else _BLANKS) for t in self._texts[name]]
            self.leave_out(np.array(blank, bool)[self.rows[name]], f"has no {name}")
        if self._has_subsystem:
            self._translate("subsystem", _vocabulary("subsystem", SIDES, form.sides))
        if form.subsystem and self._has_subsystem:
            other = self.rows["subsystem"] != SIDES.index(form.subsystem)
            self.leave_out(other, "is about the other subsystem")
        elif form.subsystem:
            self.rows["subsystem"] = SIDES.index(form.subsystem)
        if not len(self.rows):
            raise InputError("has no inspections below its header. Check the file and --subsystem.")

        machines: dict[str, int] = {}
        self._translate("machine", lambda text: machines.setdefault(_word(text), len(machines)))
        self._translate("maintenance", _vocabulary("maintenance", MAINTENANCE, form.work, NONE))
        self._translate("load", _load)
        for number in np.unique(self.rows["subsystem"]):
            grade = _vocabulary("condition", layout.sides[number].labels, form.grades, UNKNOWN)
            self._translate("condition", grade, self.rows["subsystem"] == number)
        texts = self._first_rows("period")
        if form.period_length is None:
            periods = whole_periods(texts, form.decimal_mark)
        else:
            periods, note = dated_periods(texts, form.period_length, form.date_order)
            self.notes.append(note)
        self._translate("period", periods.__getitem__)

    def _first_rows(self, name: str, which: Bools | slice = slice(None)) -> dict[str, int]:
        codes, firsts = np.unique(self.rows[name][which].astype(int), return_index=True)
        numbers = self.rows["row"][which][firsts].tolist()
        return dict(zip((self._texts[name][code] for code in codes), numbers, strict=True))

    def _translate(
        self, name: str, read: Callable[[str], float], which: Bools | slice = slice(None)
    ) -> None:
        """Replace a column's codes with what their texts mean."""
        meanings = {}
        for text, number in self._first_rows(name, which).items():
            try:
                meanings[text] = read(text)
            except InputError as error:
                raise InputError(f"row {number}: {error}") from None
        by_code = np.array([meanings.get(text, 0) for text in self._texts[name]])
        self.rows[name][which] = by_code[self.rows[name][which].astype(int)]

    def _sort_and_settle_conflicts(self) -> None:
        rule, place = self._form.on_conflict, ["subsystem", "machine", "period"]
        self.rows = self.rows[np.lexsort([self.rows[name] for name in reversed(place)])]
        if rule == "last":
            self.rows = self.rows[::-1]
        opens = np.append(True, self.rows[place][1:] != self.rows[place][:-1])
        group: Ints = np.cumsum(opens) - 1
        kept = self.rows[opens][group]
        differs = self.rows[list(COLUMNS)] != kept[list(COLUMNS)]
        if differs.any() and rule is None:
            one, other = kept["row"][differs][0], self.rows["row"][differs][0]
            raise InputError(
                f"row {one} and row {other} differ, but are about one machine and period. Correct "
                "one, or choose with --on-conflict first, last or drop."
                + (" A shorter --period-length may part them." if self._form.period_length else "")
            )
        if rule == "drop":  # They stay as a break in the machine's history.
            disputed = np.isin(group, group[differs])
            self.rows["condition"][disputed], differs = UNKNOWN, disputed & ~opens
        self.leave_out(differs, "conflicts with another row for its machine and period")
        self.leave_out(~opens[~differs], "repeats another row")
        if rule == "last":
            self.rows = self.rows[::-1]


def _word(text: object) -> str:
    """Folded text, with 3.0 as 3."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", fold(str(text)))


def _vocabulary(
    column: str, labels: tuple[str, ...], own: Mapping[Any, Any], blank: int | None = None
) -> Callable[[str], int]:
    """A reader of the column's words: the labels, their usual synonyms and the user's own."""
    option, known = _OPTIONS[column], {fold(label): i for i, label in enumerate(labels)}
    known |= {word: known[label] for word, label in _WORDS[column].items()}
    words = dict.fromkeys(_BLANKS, blank) if blank is not None else {}
    # On a scale of the user's own, a number that was not mapped must not keep our meaning.
    own_scale = any(_word(word).isdigit() for word in own)
    words |= {word: i for word, i in known.items() if not (own_scale and word.isdigit())}

    def read(text: str) -> int:
        word = _word(text)
        for given, meaning in own.items():
            if _word(given) == word:
                if _word(meaning) not in known:
                    raise InputError(
                        f"{option} {given}={meaning}: there is no {column} '{meaning}'. "
                        f"Choose from: {', '.join(labels)}."
                    )
                return known[_word(meaning)]
        if word not in words:
            text = " ".join(text.split())
            raise InputError(
                f"the {column} '{text:.60}' is not known. Correct it, or say which of "
                f'{", ".join(labels)} it means, as in {option} "{text:.60}={labels[-2]}".'
            )
        return words[word]

    return read


def _load(text: str) -> float:
    if fold(text) in _BLANKS:
        return UNKNOWN
    try:
        load = float(text.rstrip("% ").replace(",", ".")) / (100 if text.endswith("%") else 1)
        if 0 <= load <= 1 + 1e-9:
            return min(load, 1)
    except ValueError:
        pass
    raise InputError(
        f"the load '{text:.60}' is not a share of the nominal rate. Write it from 0 to 1, or with "
        "a percent sign."
    )

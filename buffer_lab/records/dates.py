"""A column of dates with times or shifts, in whichever order and language reads all of it."""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

from dateutil import parser

from buffer_env import InputError
from buffer_lab.records.cells import FirstRows
from buffer_lab.records.formats import DATE_ORDERS
from buffer_lab.records.languages import in_english, with_am_or_pm, without_accents

NUMERIC_DATE = re.compile(
    r"(?<![\d:])(\d{1,4})\s?[-/.]\s?(\d{1,2})\s?[-/.]\s?(\d{1,4})(?![\d:])\.?"
)

_NAME = r"(?:[^\W\d]{3,}|(?-i:[IVX]{1,2}))"
# Wherever it stands in a text: in numbers, or with the month's name in any of three places.
ANY_DATE = re.compile(
    rf"{NUMERIC_DATE.pattern}|\b\d\d?(?:st|nd|rd|th|er)?\W{{0,2}}(?:de |of )?{_NAME}\W{{1,2}}"
    rf"(?:del? )?\d{{2,4}}\b|\b\d{{4}}\W{{1,2}}{_NAME}\W{{1,2}}\d\d?\b(?!\W{{1,2}}\d{{4}})\.?"
    r"|\b[^\W\d]{3,}\W{1,2}\d\d?(?:st|nd|rd|th)?\W{1,2}\d{4}\b|\b\d{8}\b",
    re.IGNORECASE,
)

_LONGEST = 80  # Characters.
_HAS_WORDS = re.compile(r"[^\W\dTZ_]")
_MONTH = re.compile(r"\b(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)\b")
_END_OF_DAY = re.compile(r"(?<=[ T])24:00(?::00(?:\.0+)?)?(?![:\d])|^24:00(?::00)?(?= )")
_MONTH_ALONE = re.compile(r"([a-z]{3})\W*(\d\d)|(\d\d)\W+([a-z]{3})", re.IGNORECASE)
_CLOCK = r"(\d\d?)(?:[:.h]?(\d\d))?(:\d\d(?:\.\d+)?)?h?(\s?[ap]m)?"
# A date's last digits, the start, the link, the end (perhaps on a date of its own), and a zone.
_RANGE = re.compile(
    rf"(?<=\d\d)(?<!:\d\d)([ T,]+)\(?{_CLOCK}\s*(-|[\u2013\u2014]|to|bis)\s*"
    rf"(\S{{8,10}} )?{_CLOCK}\)?"
    r"(?: ?uhr)?( ?[a-z]{0,5}(?:[-+][\d:]+)?)$",
    re.IGNORECASE,
)
_IN_ORDER = (
    "morning early first 1st fruh matin manana manha mattina mattino ochtend vroeg",
    "day days tag jour dia giorno dag",
    "afternoon late second 2nd swing spat apres-midi tarde pomeriggio middag laat",
    "evening soir sera avond",
    "night nights third 3rd graveyard nacht nuit noche noite notte",
)
_RANKS = {name: rank for rank, names in enumerate(_IN_ORDER) for name in names.split()}
_SHIFT = re.compile(r"shift|schicht|equipe|poste|turno|ploeg|dienst|\bs(?= ?\d)|[()\[\]#_,]")


def read_dates(
    texts: FirstRows, order: str | None, monthly: bool, place: str = "row {}"
) -> tuple[dict[str, datetime], str]:
    """Each text's moment, and words on how it was read. A span of time is read as its start."""
    starts = _starts_in_english(texts)
    open_to_order = any((m := NUMERIC_DATE.search(text)) and len(m[1]) < 4 for text in texts)
    orders = [order] if order else list(DATE_ORDERS)[: None if open_to_order else 1]

    attempts = {name: _moments(starts, name, monthly) for name in orders}
    found = {name: moments for name, moments in attempts.items() if len(moments) == len(texts)}
    if not found:
        failure = list(texts)[max(map(len, attempts.values()))]
        raise InputError(
            f"{place.format(texts[failure])}: '{failure:.60}' is not a date"
            + (" in the order of the other rows" if open_to_order else "")
            + ". Write it as 2026-03-31 or 2026-03-31 14:00. If it names a shift, list the day's "
            "shifts with --shifts. If it is a month, pass --period-length 1month."
        )

    def span(name: str) -> int:
        days = [moment.toordinal() for moment in found[name].values()]
        return max(days) - min(days)

    # 13/01/26 is also a date with the year first. That is rare, so it has to fit better to count.
    chosen, *rivals = found
    for rival in rivals:
        text = next((t for t in texts if found[chosen][t] != found[rival][t]), None)
        if text and (rival != "year-first" or span(rival) < span(chosen)):
            one, other = (found[name][text] for name in (chosen, rival))
            raise InputError(
                f"{place.format(texts[text])}: '{text}' could be {one:%d %B %Y} or "
                f"{other:%d %B %Y}. Say which with --date-order {chosen} or --date-order {rival}."
            )
    return found[chosen], f" {chosen.replace('-', ' ')}," if open_to_order else ""


def seconds_of(moment: datetime) -> int:
    """By the clock on the wall, from the midnight of a Monday long ago."""
    return (moment.replace(tzinfo=None) - datetime.min) // timedelta(seconds=1)


def _moments(starts: dict[str, str], order: str, monthly: bool) -> dict[str, datetime]:
    """Up to the first text that cannot be read in this order."""
    moments = {}
    with contextlib.suppress(ValueError, OverflowError):
        for text, start in starts.items():
            if not (moment := _moment(start, order, monthly)):
                break
            moments[text] = moment
    return moments


def _starts_in_english(texts: FirstRows) -> dict[str, str]:
    starts = {text: with_am_or_pm(text) if _HAS_WORDS.search(text) else text for text in texts}
    spans = {text: span for text, start in starts.items() if (span := _RANGE.search(start))}
    if not _are_zones(list(spans.values())):
        starts |= {text: _start(span) for text, span in spans.items()}
    worded = {
        start: texts[text]
        for text, start in starts.items()
        if _HAS_WORDS.search(start) and len(start) <= _LONGEST
    }
    english = {start: _without_weekday(text) for start, text in in_english(worded).items()}
    return {text: english.get(start, start) for text, start in starts.items()}


def _without_weekday(text: str) -> str:
    """'mar.' is both March and Tuesday in French, Spanish and Italian."""
    months = _MONTH.findall(text)
    if len(months) > 1 or (months and NUMERIC_DATE.search(text)):
        text = _MONTH.sub("", text, count=1)
    return re.sub(
        r" ?([-/]) ?(?=[A-Z][a-z])|(?<=[a-z]) ([-/])", r"\1\2", " ".join(text.split())
    ).strip(" ,")


def _are_zones(spans: list[re.Match[str]]) -> bool:
    """Whether the '-05:00' after each time is an offset from UTC, and not the end of a shift.

    Offsets reach to -12:00. Unless a program wrote them, they differ only by summer time.
    """
    if any(span[6] != "-" or any(span.group(7, 10, 11, 12)) for span in spans):
        return False
    hours = [int(span[8]) for span in spans] or [0]
    by_program = all(span[1] == "T" or span[4] for span in spans)
    return max(hours) <= 12 and (by_program or max(hours) - min(hours) <= 1)


def _start(span: re.Match[str]) -> str:
    clock = f"{span[2]:0>2}:{span[3] or '00'}{span[4] or ''}{span[5] or ''}"
    return f"{span.string[: span.start()]} {clock}{span[12]}"


def _moment(text: str, order: str, monthly: bool) -> datetime | None:
    def as_iso(found: re.Match[str]) -> str:
        positions = DATE_ORDERS["year-first" if len(found[1]) == 4 else order]
        year, month, day = (found[1 + position] for position in positions)
        if len(year) not in (2, 4) or len(day) > 2:
            raise ValueError
        return datetime(_full_year(year), int(month), int(day)).date().isoformat()

    text = NUMERIC_DATE.sub(as_iso, re.sub(r"^(\d{8})\.0$", r"\1", text), count=1)
    # GMT+1 is an hour ahead. dateutil follows POSIX, where it is an hour behind.
    text = re.sub(r"(?i)\(?\b(?:GMT|UTC) ?([-+])(\d\d?):?(\d\d)?\)?", _offset, text)
    text = re.sub(r"( \d\d?)[.h](\d\d)\b(?![.:])", r"\1:\2", text)  # 14.30 and 14h30.
    text, next_days = _END_OF_DAY.subn("00:00", text, count=1)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        if len(text) > _LONGEST:
            return None
        if monthly and (found := _MONTH_ALONE.fullmatch(text)):  # 'Jan-25' has no day.
            text = f"{found[1] or found[4]} {_full_year(found[2] or found[3])}"
        text = re.sub(r"^(\d\d?)[-/.](\d{4})$", r"\2-\1-1", text)
        if not re.search(r"[^\W\d]{3}|\d{4}-\d", text):
            return None
        # dateutil fills what is missing from a default. Only the day may be missing.
        moment, other = (
            parser.parse(text, default=default, tzinfos=_zone, yearfirst=order == "year-first")
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 1))
        )
        if moment != other:
            return None
    moment += timedelta(next_days)
    return moment if (moment.utcoffset() or timedelta()) >= timedelta(hours=-12) else None


def _full_year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else (int(digits) + 30) % 100 + 1970


def _offset(found: re.Match[str]) -> str:
    return f"{found[1]}{found[2]:0>2}:{found[3] or '00'}"


def _zone(name: str | None, offset: int | None) -> int | None:
    """A zone's bare abbreviation is ambiguous, so such a time counts as local."""
    return offset


def split_shifts(
    texts: FirstRows, given: Sequence[str]
) -> tuple[dict[str, tuple[str, int]], int, list[str]]:
    """Each text's date and its shift's place in the day, the shifts in a day (or 0), and notes."""
    order = [_label(name) for name in given]
    parts = {}
    for text in texts:
        if date := (":" not in text and ANY_DATE.search(text)):
            label = _label(f"{text[: date.start()]} {text[date.end() :]}")
            label = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+", "", label)
            if label in order or (not order and re.fullmatch(r"[\da-e]", label)) or label in _RANKS:
                parts[text] = date[0], label
    labels = {label for _, label in parts.values()}
    # Beside 14 and 22, a 6 is an hour.
    if not parts or (len(parts) < len(texts) and all(map(str.isdigit, labels)) and _hours(texts)):
        return {text: (text, 0) for text in texts}, 0, []
    if not order and all(map(str.isdigit, labels)):
        order = [str(number) for number in range("0" not in labels, int(max(labels)) + 1)]
    elif not order and labels <= _RANKS.keys():
        order = sorted(labels, key=lambda label: (_RANKS[label], label))
    elif not order:
        order = sorted(labels & {*"abcde"})
    for text, row in texts.items():
        if text not in parts or parts[text][1] not in order:
            raise InputError(
                f"row {row}: '{text:.60}' has none of the shifts {', '.join(order)}. Correct it, "
                "or list the day's shifts in their order with --shifts."
            )
    note = f"A date's shifts were taken in the order {', '.join(order)} (see --shifts)."
    if not given and order[0] in "abcde":
        note = f"Warning: a{note[1:]} If these are teams that rotate, give the times instead."
    places = {text: (date, order.index(label)) for text, (date, label) in parts.items()}
    return places, len(order), [note]


def _label(text: str) -> str:
    label = _SHIFT.sub(" ", without_accents(text)).strip(" -/.\u2013")
    return re.sub(r"^0(?=\d$)|(?<=\d)[.,]0+$", "", " ".join(label.split()))


def _hours(texts: FirstRows) -> bool:
    return any(re.search(r"[ T][12]\d$", text) for text in texts)

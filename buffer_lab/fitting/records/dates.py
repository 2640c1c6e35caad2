"""A column of dates and times, in whichever order and language reads all of it."""

import contextlib
import functools
import re
import unicodedata
from collections import defaultdict
from datetime import datetime, timedelta

from dateutil import parser

from buffer_env import InputError
from buffer_lab.fitting.records.cells import FirstRows
from buffer_lab.fitting.records.numerals import readings

DATE_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
NUMERIC_DATE = re.compile(
    r"(?<![\d:])(\d{1,4})\s?[-/.]\s?(\d{1,2})\s?[-/.]\s?(\d{1,4})(?![\d:])\.?"
)

_LANGUAGES = "de de_AT fr es it pt nl pl cs sv da nb fi ro hu el tr ru uk"
_FILLERS = {"de", "del", "den", "le", "um", "uhr", "kl", "r", "\u0433"}  # '6 de enero de 2025'
_ENGLISH = parser.parserinfo()
_WORD = re.compile(r"[^\W\d_]+\.?")
_MONTH_ALONE = re.compile(r"([a-z]{3,9})\W{0,2}(\d\d)|(\d\d)\W([a-z]{3,9})", re.IGNORECASE)
_CLOCK = r"(\d\d?)(?:[:.h]?(\d\d))?(:\d\d(?:\.\d+)?)?h?(\s?[ap]m)?"
# A date's last digits, the start, the link, the end (perhaps on a date of its own), and a zone.
_RANGE = re.compile(
    rf"(?<=\d\d)(?<!:\d\d)([ T,]+)\(?{_CLOCK}\s*(-|[\u2013\u2014]|to|bis)\s*"
    rf"(\S{{8,10}} )?{_CLOCK}\)?"
    r"(?: ?uhr)?( ?[a-z]{0,5}(?:[-+][\d:]+)?)$",
    re.IGNORECASE,
)


def read_dates(
    texts: FirstRows, order: str | None, monthly: bool
) -> tuple[dict[str, datetime], str]:
    """Each text's moment, and words on how it was read. A span of time is read as its start."""
    spans = {text: own for text in texts if (own := _RANGE.search(text))}
    starts = {} if _are_zones(list(spans.values())) else {t: _start(f) for t, f in spans.items()}
    open_to_order = any((m := NUMERIC_DATE.search(text)) and len(m[1]) < 4 for text in texts)
    orders = [order] if order else list(DATE_ORDERS)[: None if open_to_order else 1]

    def read(order: str, text: str) -> datetime | None:
        with contextlib.suppress(ValueError, OverflowError):
            return _moment(starts.get(text, text), order, monthly)
        return None

    found, failure = readings(texts, {name: functools.partial(read, name) for name in orders})
    if not found:
        raise InputError(
            f"row {texts[failure]}: '{failure:.60}' is not a date"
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
                f"row {texts[text]}: '{text}' could be {one:%d %B %Y} or {other:%d %B %Y}. Say "
                f"which with --date-order {chosen} or --date-order {rival}."
            )
    return found[chosen], f" {chosen.replace('-', ' ')}," if open_to_order else ""


def without_accents(text: str) -> str:
    """In lower case too."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _are_zones(spans: list[re.Match[str]]) -> bool:
    """Whether the '-05:00' after each time is an offset from UTC, and not the end of a shift.

    Offsets reach to -12:00. Unless a program wrote them, they differ only by summer time.
    """
    if any(own[6] != "-" or own[7] or own[10] or own[11] or own[12] for own in spans):
        return False
    hours = [int(own[8]) for own in spans] or [0]
    by_program = all(own[1] == "T" or own[4] for own in spans)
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
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        if len(text) > 80:
            return None
        text = _in_english(text)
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
    return moment if (moment.utcoffset() or timedelta()) >= timedelta(hours=-12) else None


def _full_year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else (int(digits) + 30) % 100 + 1970


def _offset(found: re.Match[str]) -> str:
    return f"{found[1]}{found[2]:0>2}:{found[3] or '00'}"


def _zone(name: str | None, offset: int | None) -> int | None:
    """A zone's bare abbreviation is ambiguous, so such a time counts as local."""
    return offset


def _in_english(text: str) -> str:
    """The text with another language's month in English, and without its weekday."""

    def translated(found: re.Match[str]) -> str:
        word = without_accents(found[0].rstrip("."))
        if word in _FILLERS:
            return " "
        is_zone = found[0].isupper() and ":" in text[: found.start()]
        if len(word) < 2 or is_zone or _ENGLISH.month(word) or _ENGLISH.weekday(word) is not None:
            return found[0]
        if _ENGLISH.jump(word) or _ENGLISH.ampm(word) is not None:
            return found[0]
        return _foreign_words().get(word, found[0])

    english = _WORD.sub(translated, unicodedata.normalize("NFC", text)).strip(" ,")
    # 'mar.' is also Tuesday in French, Spanish and Italian.
    months = [word for word in _WORD.findall(english) if _ENGLISH.month(word.rstrip("."))]
    has_month = len(months) > 1 or NUMERIC_DATE.search(english)
    return english.replace(months[0], "", 1).strip(" ,") if months and has_month else english


@functools.cache
def _foreign_words() -> dict[str, str]:
    """Months, down to three letters, and weekdays. A word with two meanings is left out."""
    from babel import Locale

    months, weekdays = defaultdict(set, mrz={3}), {}
    for locale in map(Locale.parse, _LANGUAGES.split()):
        for context in "format", "stand-alone":
            for width in "wide", "abbreviated":
                for number, name in locale.months[context][width].items():
                    name = without_accents(name).rstrip(".")
                    for length in range(3, len(name) + 1):
                        months[name[:length]].add(number)
                for name in locale.days[context][width].values():
                    weekdays[without_accents(name).rstrip(".")] = " "
    names = [spellings[0] for spellings in _ENGLISH.MONTHS]
    return weekdays | {word: names[min(own) - 1] for word, own in months.items() if len(own) == 1}

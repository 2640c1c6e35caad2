"""The words in a column of dates, in English. A column has one language."""

import functools
import re
import unicodedata
from collections import defaultdict
from typing import NamedTuple

from dateutil import parser

from buffer_env import InputError
from buffer_lab.records.cells import FirstRows

LANGUAGES = "en de de_AT fr es it pt nl pl cs sv da nb fi ro hu el tr ru uk"

_MONTHS = [spellings[0] for spellings in parser.parserinfo.MONTHS]
_ROMAN = "i ii iii iv v vi vii viii ix x xi xii"
# What spreadsheets write, beside the names in Babel's data.
_MORE_MONTHS = {
    "en": {"sept": 9},
    "de": {"mrz": 3},
    "de_AT": {"mrz": 3, "feber": 2},
    "es": {"set": 9, "setiembre": 9},
    "uk": {"квт": 4, "трв": 5, "чер": 6},
}
_FILLERS = (  # As in '6 de enero de 2025' and '3. januar 2025 kl. 14.30'.
    "de del den le er um uhr om uur kl klo a as las alle ore feira r roku "
    "\u0433 \u0433\u043e\u0434\u0430 \u0440 \u0440\u043e\u043a\u0443"
)
_FOR_DATEUTIL = "at on and of st nd rd th t z h am pm utc gmt"
_WORD = re.compile(r"([^\W\d_]+)\.?")
_STRAY = re.compile(r"[\u0300-\u036f]|^H ")  # Loose accents, and the Hungarian Monday.
_CLOCK = r"(?<![\d.:])\d\d?[:.]\d\d(?:[:.]\d\d)?"
_HALVES = {
    "AM": r"a\.?\s?m|f\.?m|vorm|dop|ap|de|\u03c0\.?\u03bc|\xf6\xf6|\u0434\u043f",
    "PM": r"p\.?\s?m|e\.?m|nachm|odp|ip|du|\u03bc\.?\u03bc|\xf6s|\u043f\u043f",
}
_HALF = "|".join(f"(?P<{half}>{spellings})" for half, spellings in _HALVES.items())
_HALF_AFTER = re.compile(rf"(?P<clock>{_CLOCK})\s*(?:{_HALF})\b\.?(?!\s+\d+\s)", re.IGNORECASE)
_HALF_BEFORE = re.compile(
    rf"\b(?:(?P<AM>de\.|\xf6\xf6)|(?P<PM>du\.|\xf6s))\s*(?P<clock>{_CLOCK})", re.IGNORECASE
)
_ZONE = re.compile(r"(?<=:\d\d)((?: ?[AP]M)? ?\(?)(?:[A-Z]{3,5}|[A-Z]T)\b")


class _Language(NamedTuple):
    months: dict[str, int]
    weekdays: frozenset[str]


def without_accents(text: str) -> str:
    """In lower case too."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("\u0131", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def with_am_or_pm(text: str) -> str:
    """The text with 'AM' or 'PM' after a time, for words such as the Swedish 'em'."""

    def spelt(found: re.Match[str]) -> str:
        return f"{found['clock'].replace('.', ':')} {'AM' if found['AM'] else 'PM'}"

    return _HALF_BEFORE.sub(spelt, _HALF_AFTER.sub(spelt, text))


def in_english(texts: FirstRows) -> dict[str, str]:
    """Each text with its month in English, and without its weekday and words such as 'de'.

    A word that no language has stays, so that its date cannot be read.
    """
    plain = {text: _STRAY.sub("", unicodedata.normalize("NFC", text)) for text in texts}
    examples: dict[str, str] = {}
    for text, normal in plain.items():
        for word in _WORD.findall(_ZONE.sub(r"\1", normal)):
            examples.setdefault(word, text)
    neutral = {*_FOR_DATEUTIL.split(), *_FILLERS.split()}
    keys = {word: without_accents(word) for word in examples}
    # Accents may be left out, but those that are there tell the language.
    keys |= {
        w: w.casefold() for w in examples if keys[w] not in neutral and _is_known(w.casefold())
    }
    telling = {keys[word]: text for word, text in examples.items() if keys[word] not in neutral}
    months = _months_of(telling, texts) if telling else {}
    dropped = {*_FILLERS.split(), *(word for word in telling if _is_known(word))}
    english = {
        word: f" {_MONTHS[months[key] - 1]} " if key in months else " "
        for word, key in keys.items()
        if key in dropped
    }
    # dateutil would take two capitals for a time zone, where they may mean the afternoon.
    english |= {w: " unknown " for w in keys if len(w) < 3 and keys[w] not in neutral | dropped}
    return {
        text: _WORD.sub(lambda found: english.get(found[1], found[0]), normal).strip(" ,-")
        for text, normal in plain.items()
    }


def _months_of(words: dict[str, str], rows: FirstRows) -> dict[str, int]:
    """The months among the words, in the language that has them all. Each word has an example."""
    known = [word for word in words if _is_known(word)]
    for languages in _languages(shortened=False), _languages(shortened=True):
        fitting = [each for each in languages if all(_has(each, word) for word in known)]
        readings = [{w: each.months[w] for w in known if w in each.months} for each in fitting]
        for word in known:
            if len(meanings := {months[word] for months in readings if word in months}) > 1:
                raise InputError(
                    f"row {rows[words[word]]}: in '{words[word]:.60}', '{word}' could be "
                    f"{' or '.join(_MONTHS[month - 1] for month in sorted(meanings))}. Write the "
                    "dates as 2026-03-31."
                )
        if readings:
            return max(readings, key=len)
    nearest = max(_languages(shortened=True), key=lambda each: sum(_has(each, w) for w in known))
    stray = next(word for word in known if not _has(nearest, word))
    raise InputError(
        f"row {rows[words[stray]]}: '{words[stray]:.60}' is not in the language of the other "
        "dates. Write all in one language, or as 2026-03-31."
    )


def _has(language: _Language, word: str) -> bool:
    return word in language.months or word in language.weekdays


def _is_known(word: str) -> bool:
    return any(_has(language, word) for language in _languages(shortened=True))


@functools.cache
def _languages(shortened: bool) -> list[_Language]:
    """With `shortened`, names may be cut to three letters. A cut with two meanings is left out."""
    from babel import Locale

    languages = []
    for code in LANGUAGES.split():
        locale = Locale.parse(code)
        names = dict(_MORE_MONTHS.get(code, {}))
        days = set()
        for context in "format", "stand-alone":
            for width in "wide", "abbreviated":
                names |= {_key(name): n for n, name in locale.months[context][width].items()}
            # A lone letter is more often a shift, but Romanian spreadsheets write weekdays so.
            for width in "wide", "abbreviated", "narrow" if code == "ro" else "short":
                days |= {_key(name) for name in locale.days[context][width].values()}
        names |= {without_accents(name): number for name, number in names.items()}
        days |= set(map(without_accents, days))
        cuts = defaultdict(set)
        for name, number in names.items() if shortened else ():
            for length in range(3, len(name)):
                cuts[name[:length]].add(number)
        months = {cut: min(numbers) for cut, numbers in cuts.items() if len(numbers) == 1} | names
        if code in ("pl", "cs", "hu"):
            months |= {numeral: n for n, numeral in enumerate(_ROMAN.split(), start=1)}
        days |= {day[:length] for day in days for length in range(2, len(day)) if shortened}
        languages.append(_Language(months, frozenset(days)))
    return languages


def _key(name: str) -> str:
    """Of 'segunda-feira', the first word."""
    return name.casefold().rstrip(".").partition("-")[0]

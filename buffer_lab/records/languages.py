"""The words in a column of dates, in English. A column has one language."""

import functools
import re
import unicodedata
from collections import defaultdict

from dateutil import parser

from buffer_env import InputError
from buffer_lab.records.cells import FirstRows

LANGUAGES = "en de de_AT fr es it pt nl pl cs sv da nb fi ro hu el tr ru uk"

_MONTHS = [spellings[0] for spellings in parser.parserinfo.MONTHS]
_WEEKDAY = 0
_NUMERALS = "i ii iii iv v vi vii viii ix x xi xii"
_ROMAN = {numeral: month for month, numeral in enumerate(_NUMERALS.split(), start=1)}
# What spreadsheets write, beside the names in Babel's data.
_MORE_MONTHS = {
    "de": {"mrz": 3},
    "de_AT": {"mrz": 3, "feber": 2},
    "es": {"setiembre": 9},
    "uk": {"квт": 4, "трв": 5},
}
_FILLERS = (  # As in '6 de enero de 2025' and '3. januar 2025 kl. 14.30'.
    "de del den le er um uhr om uur kl klo a as las alle ore feira r roku "
    "\u0433 \u0433\u043e\u0434\u0430 \u0440 \u0440\u043e\u043a\u0443"
)
_FOR_DATEUTIL = "at on and of st nd rd th t z h am pm utc gmt"
_WORD = re.compile(r"([^\W\d_]+)\.?")
_STRAY = re.compile(r"[\u0300-\u036f]|^H ")  # Loose accents, and the Hungarian Monday.
_CLOCK = r"(?<![\d.:])(?P<hour>\d\d?)[:.](?P<minute>\d\d(?:[:.]\d\d)?)"
_ZONE = re.compile(r"(?<=:\d\d)((?: ?[AP]M)? ?\(?)(?:[A-Z]{3,5}|[A-Z]T)\b")


def without_accents(text: str) -> str:
    """In lower case too."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("\u0131", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def with_am_or_pm(text: str) -> str:
    """The text with 'AM' or 'PM' after a time, for words such as the Swedish 'em'."""
    for half, pattern in _halves_of_the_day():
        text = pattern.sub(rf"\g<hour>:\g<minute> {half}", text)
    return text


@functools.cache
def _halves_of_the_day() -> list[tuple[str, re.Pattern[str]]]:
    """A pattern for a time with its word, which Hungarian and Turkish put first."""
    from babel import Locale

    patterns = []
    for half, by_spreadsheets in ("am", "vorm"), ("pm", "nachm"):
        words = {
            code: Locale.parse(code).day_periods["format"]["abbreviated"][half]
            for code in LANGUAGES.split()
        }
        letters = (re.findall(r"\w", word) for word in (*words.values(), by_spreadsheets))
        after = "|".join(r"\.?\s?".join(each) for each in letters)
        before = "|".join(re.escape(words[code]) for code in ("hu", "tr"))
        for pattern in rf"{_CLOCK}\s*(?:{after})\b\.?(?!\s+\d+\s)", rf"\b(?:{before})\s*{_CLOCK}":
            patterns.append((half.upper(), re.compile(pattern, re.IGNORECASE)))
    return patterns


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
    for shortened in False, True:
        readings = [{w: each[w] for w in known if w in each} for each in _languages(shortened)]
        nearest = max(readings, key=lambda each: (len(each), sum(map(bool, each.values()))))
        if len(nearest) < len(known):
            continue
        for word in known:
            months = {each[word] for each in readings if len(each) == len(known)} - {_WEEKDAY}
            if len(months) > 1:
                raise InputError(
                    f"row {rows[words[word]]}: in '{words[word]:.60}', '{word}' could be "
                    f"{' or '.join(_MONTHS[month - 1] for month in sorted(months))}. Write the "
                    "dates as 2026-03-31."
                )
        return {word: month for word, month in nearest.items() if month != _WEEKDAY}
    stray = words[next(word for word in known if word not in nearest)]
    raise InputError(
        f"row {rows[stray]}: '{stray:.60}' is not in the language of the other dates. Write all in "
        "one language, or as 2026-03-31."
    )


def _is_known(word: str) -> bool:
    return any(word in language for language in _languages(shortened=True))


@functools.cache
def _languages(shortened: bool) -> list[dict[str, int]]:
    """Each one's words, with their month or _WEEKDAY. They may be `shortened`, if that is clear."""
    from babel import Locale

    languages = []
    for code in LANGUAGES.split():
        locale = Locale.parse(code)
        # A lone letter is more often a shift, but Romanian spreadsheets write weekdays so.
        widths = "wide", "abbreviated", "narrow" if code == "ro" else "short"
        contexts = "format", "stand-alone"
        days = [day for c in contexts for w in widths for day in locale.days[c][w].values()]
        months = [locale.months[c][w] for c in contexts for w in widths[:2]]
        words = dict.fromkeys(map(_key, days), _WEEKDAY) | _MORE_MONTHS.get(code, {})
        words |= {_key(name): number for names in months for number, name in names.items()}
        words = {without_accents(word): number for word, number in words.items()} | words
        cuts = defaultdict(set)
        for word, number in words.items() if shortened else ():
            for length in range(3 if number else 2, len(word)):
                cuts[word[:length]].add(number)
        words = {cut: max(each) for cut, each in cuts.items() if len(each - {_WEEKDAY}) < 2} | words
        languages.append(words | (_ROMAN if code in ("pl", "cs", "hu") else {}))
    return languages


def _key(name: str) -> str:
    """Of 'segunda-feira', the first word."""
    return name.casefold().rstrip(".").partition("-")[0]

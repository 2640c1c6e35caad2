"""Months in every language that is claimed, and times as other countries write them."""

# ruff: noqa: RUF001 (Greek and Cyrillic letters are meant.)

from datetime import datetime
from pathlib import Path

import pytest
from babel.dates import format_date, format_time

from buffer_env import InputError
from buffer_lab import LogFormat, fit
from buffer_lab.records.dates import read_dates
from buffer_lab.records.languages import LANGUAGES

RECORDS = Path(__file__).parent / "records"
DAYS = [datetime(2025, month, day) for month in range(1, 13) for day in (3, 25)]
# The format 'mmm' in LibreOffice Calc, where that differs from Babel's data.
IN_SPREADSHEETS = {
    "de": "Jan Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez",
    "de_AT": "Jän Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez",
    "fr": "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
    "es": "ene feb mar abr may jun jul ago sep oct nov dic",
    "nb": "jan. feb. mars april mai juni juli aug. sep. okt. nov. des.",
    "ro": "ian febr mar apr mai iun iul aug sept oct nov dec",
    "cs": "I II III IV V VI VII VIII IX X XI XII",
    "hu": "I. II. III. IV. V. VI. VII. VIII. IX. X. XI. XII.",
    "el": "Ιαν Φεβ Μαρ Απρ Μαϊ Ιουν Ιουλ Αυγ Σεπ Οκτ Νοε Δεκ",
    "ru": "янв фев мар апр май июн июл авг сен окт ноя дек",
    "uk": "січ лют бер квт трв чер лип сер вер жов лис гру",
}


def read(*texts):
    moments, _ = read_dates({text: row for row, text in enumerate(texts, start=2)}, None, False)
    return [moments[text] for text in texts]


@pytest.mark.parametrize("language", LANGUAGES.split())
def test_twelve_months_of_each_language(language):
    for pattern in "long", "full", "d MMM y", "dd-MMM-yy", "d. LLLL y", "EEE d LLL y":
        texts = [format_date(day, pattern, language) for day in DAYS]
        assert read(*texts) == DAYS, pattern
        assert read(*map(str.upper, texts)) == DAYS, pattern
        assert [read(text)[0] for text in texts] == DAYS, pattern


@pytest.mark.parametrize("language", LANGUAGES.split())
def test_the_halves_of_the_day_in_each_language(language):
    times = [datetime(2025, 3, 4, hour, 30) for hour in (0, 2, 12, 14)]
    date = format_date(times[0], "long", language)
    assert read(*(f"{date} {format_time(t, 'h:mm a', locale=language)}" for t in times)) == times


@pytest.mark.parametrize("language", IN_SPREADSHEETS)
@pytest.mark.parametrize("pattern", ["{0.day} {1} {0.year}", "{0.day}-{1}-{0:%y}"])
def test_twelve_months_as_spreadsheets_write_them(language, pattern):
    months = IN_SPREADSHEETS[language].split()
    assert read(*(pattern.format(day, months[day.month - 1]) for day in DAYS)) == DAYS


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("3 de jan. de 2025", "2025-01-03"),
        ("2025. ápr. 3.", "2025-04-03"),
        ("3.XII.2025", "2025-12-03"),
        ("1er déc. 2025 à 14h30", "2025-12-01 14:30"),
        ("den 3. maj 2025 kl. 14.30", "2025-05-03 14:30"),
        ("2025-12-31 24:00", "2026-01-01"),
        ("2025-12-31T24:00:00", "2026-01-01"),
        ("31 Dez 2025 24:00", "2026-01-01"),
        ("2025-12-31 14:24:00", "2025-12-31 14:24"),
        ("2025-01-03 2:30 EM", "2025-01-03 14:30"),
        ("2025-01-03 12:30:00 FM", "2025-01-03 00:30"),
        ("2025. 01. 03. du. 2:30", "2025-01-03 14:30"),
        ("3 Jan 2025 2:30 nachm.", "2025-01-03 14:30"),
        ("3 Mär 2025 14:30 MEZ", "2025-03-03 14:30"),
    ],
)
def test_a_spelling(text, moment):
    assert read(text) == [datetime.fromisoformat(moment)]


def test_a_column_has_one_language():
    assert read("3 mar 2025", "3 okt 2025")[0].month == 3
    assert read("3 mar 2025", "3 lok 2025")[0].month == 11  # Finnish, cut to three letters.
    with pytest.raises(InputError, match="row 4: '3 déc. 2025' is not in the language"):
        read("3 Mär 2025", "3 Okt 2025", "3 déc. 2025")


@pytest.mark.parametrize("text", ["3 jui 2025", "2025-01-03 24:30", "2025-01-03 2:30 NM"])
def test_what_could_mean_two_things_or_nothing_is_refused(text):
    with pytest.raises(InputError, match="row 2"):
        read(text)


def test_french_and_german_logs():
    form = LogFormat(subsystem="upstream", period_length="1d")
    french, german = (
        fit(RECORDS / f"{name}-months.csv", "paper", form, assume_load=1)
        for name in ("french", "german")
    )
    assert (french.line, french.rows_used, french.warnings) == (german.line, french.rows, ())
    assert "skipped" not in str(french.notes)

"""A shift's name or number beside a date."""

import re
from collections.abc import Sequence

from buffer_env import InputError
from buffer_lab.records.cells import FirstRows
from buffer_lab.records.dates import ANY_DATE
from buffer_lab.records.languages import without_accents

_IN_ORDER = (
    "morning early first 1st fruh matin manana manha mattina mattino ochtend vroeg",
    "day days tag jour dia giorno dag",
    "afternoon late second 2nd swing spat apres-midi tarde pomeriggio middag laat",
    "evening soir sera avond",
    "night nights third 3rd graveyard nacht nuit noche noite notte",
)
_RANKS = {name: rank for rank, names in enumerate(_IN_ORDER) for name in names.split()}
_SHIFT = re.compile(r"shift|schicht|equipe|poste|turno|ploeg|dienst|\bs(?= ?\d)|[()\[\]#_,]")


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

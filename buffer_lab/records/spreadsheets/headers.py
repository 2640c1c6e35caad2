"""A header of one or two rows, and the role that each of its columns has."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

PERCENT = r"%|\b(?:pct|per ?cent|percentage)\b"
# The words by which a heading or a format names a unit of time.
UNITS = {
    word: unit
    for unit, words in {
        "second": "s sec seconds",
        "minute": "min mins minutes",
        "hour": "h hr hrs hour hours stunden heures horas",
        "day": "d day days tage jours",
        "week": "wk weeks",
        "month": "months",
        "year": "y yr yrs year years jahre",
    }.items()
    for word in words.split()
}
# Ages may count these instead.
USE = "km|kilomet(?:re|er)s|miles|mileage|odometer|distance|cycles|starts|strokes|shots|revolutions"

_PUNCTUATION = re.compile(rf"(?:\bin )?(?:{PERCENT})|[(\[][\W\d]*[)\]]|\W")  # 'Load (%)'
_REMARK = re.compile(r"[(\[].*[)\]]")  # 'Period (hours)'


def fold(text: str) -> str:
    """Text as it is compared: without case, and with single spaces for spaces and underscores."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("_", " ").casefold().split())


@dataclass
class Columns:
    """The roles to read. The first of the `required` holds numbers or dates.

    Each of the `tiers` has patterns for the headings of some roles, which count where no earlier
    one is there. Without tiers, a role is its heading. A heading may have a remark in brackets,
    unless its role is `exact`: 'Load (kW)' is no load. `labels` name roles in messages.
    Beside another heading, any of the `stand_ins` will do for the first of the required.
    `remedy` says what to do about roles that no column has.
    """

    required: Sequence[str]
    tiers: Sequence[Mapping[str, str]] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    exact: Collection[str] = ()
    stand_ins: Collection[str] = ()
    remedy: Callable[[Sequence[str]], str] = lambda missing: ""

    def __post_init__(self) -> None:
        self._tiers = [
            ([*tier], re.compile("|".join(f"(?P<_{i}>{p})" for i, p in enumerate(tier.values()))))
            for tier in filter(None, self.tiers or [{name: fold(name) for name in self.required}])
        ]
        self.claims = functools.cache(self._claims)

    def _claims(self, heading: str) -> list[tuple[int, int, str]]:
        """The roles that a folded heading could fill, each after its tier and how loosely."""
        texts = heading, _plain(heading), _plain(_REMARK.sub(" ", heading[:200]))
        claims = []
        for tier, (roles, pattern) in enumerate(self._tiers):
            for looseness, text in enumerate(texts):
                if found := pattern.fullmatch(text):
                    role = roles[int(str(found.lastgroup)[1:])]
                    claims += [(tier, looseness, role)] * (looseness < 2 or role not in self.exact)
        return claims


class Header:
    """`headings` has each column's text, with an upper row's before the lower's.

    An upper cell spreads to the right over empty ones, as a merged cell does. With `lower_rules`,
    it names a column only where the lower row has no word.
    """

    def __init__(
        self, lower: Sequence[str], upper: Sequence[str] = (), lower_rules: bool = False
    ) -> None:
        self.headings: list[str] = []
        self._spellings: list[tuple[str, str, str]] = []
        spread = ""
        for cells in itertools.zip_longest(upper, lower, fillvalue=""):
            top, bottom = (" ".join(cell.strip("\"' ").split()) for cell in cells)
            spread = top or spread
            above = spread if bottom else top
            heading = bottom if above == bottom else f"{above} {bottom}".strip()
            ruled_out = lower_rules and _plain(fold(bottom))
            self.headings.append(heading)
            self._spellings.append((fold(bottom), fold(heading), "" if ruled_out else fold(top)))

    def find(self, columns: Columns) -> dict[str, list[int]]:
        """The positions that match each role best, the required first. A column has one role."""
        claims = sorted(
            ((tier, looseness, row), role, position)
            for position, spellings in enumerate(self._spellings)
            for row, text in enumerate(spellings)
            for tier, looseness, role in columns.claims(text)
        )
        found: dict[str, list[int]] = {}
        for (_, role), rivals in itertools.groupby(claims, key=lambda claim: claim[:2]):
            taken = {*itertools.chain(*found.values())}
            if role not in found and (free := [i for *_, i in rivals if i not in taken]):
                found[role] = free
        first = *columns.required[:1], *columns.stand_ins, *columns.required, *found
        return {role: found[role] for role in first if role in found}

    def lacks(self, columns: Columns) -> list[str]:
        """The required roles that match no heading."""
        found = self.find(columns)
        stands_in = found.keys() & columns.stand_ins and len(set(self.headings) - {""}) > 1
        return [name for name in columns.required[bool(stands_in) :] if name not in found]


def is_title(cells: Sequence[str]) -> bool:
    """Whether a row holds no text but that of its first cell."""
    return {cell for cell in cells if cell.strip()} <= {*cells[:1]}


def continues_header(cells: Sequence[str], position: int) -> bool:
    """Whether a row holds names or units, where data would have a number at this position."""
    if re.search(r"\d", "".join(cells[position : position + 1])):
        return False
    return any(cells) and not any(re.fullmatch(r"\s*\d+([.,]\d*)?\s*", cell) for cell in cells)


def _plain(text: str) -> str:
    return " ".join(_PUNCTUATION.sub(" ", text[:200]).split())

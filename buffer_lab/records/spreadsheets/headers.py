"""A header of one or two rows, and the column that each name means in it."""

import itertools
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

PERCENT = r"%|\b(?:pct|per ?cent|percentage)\b"

_SCALE = re.compile(rf"(?:\bin )?(?:{PERCENT})|[(\[][\W\d]*[)\]]|[()\[\],:*?]")  # 'Load (%)'
_REMARK = re.compile(r"[(\[].*[)\]]")  # 'Period (hours)'


def fold(text: str) -> str:
    """Text as it is compared: without case, and with single spaces for spaces and underscores."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("_", " ").casefold().split())


@dataclass(frozen=True)
class Columns:
    """The columns to read. The first of the `required` holds numbers or dates.

    Each of `aliases` has other headings for names, which count where no earlier one is there. With
    `remarks`, any heading may have a remark in brackets, and not only a required one.
    """

    required: Sequence[str]
    optional: Sequence[str] = ()
    aliases: Sequence[Mapping[str, Collection[str]]] = ()
    remarks: bool = False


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
            ruled_out = lower_rules and _plain(fold(bottom), _SCALE)
            self.headings.append(heading)
            self._spellings.append((fold(bottom), fold(heading), "" if ruled_out else fold(top)))

    def find(self, columns: Columns) -> dict[str, list[int]]:
        """The positions that match each name best. Names that match none are left out.

        'Load (kW)' is not the optional 'load', but a required name may have any remark.
        """
        every = [*columns.required, *columns.optional]
        with_remark = every if columns.remarks else columns.required
        found: dict[str, list[int]] = {}
        for headings in {name: [fold(name)] for name in every}, *columns.aliases:
            for ignored, names in (None, every), (_SCALE, every), (_REMARK, with_remark):
                for spellings in zip(*self._spellings, strict=True):
                    texts = [_plain(spelling, ignored) for spelling in spellings]
                    for name in names:
                        wanted = headings.get(name, ())
                        taken = {*itertools.chain(*found.values())}
                        places = [i for i, text in enumerate(texts) if text in wanted]
                        if name not in found and (places := [i for i in places if i not in taken]):
                            found[name] = places
        return {name: found[name] for name in every if name in found}

    def lacks(self, columns: Columns) -> list[str]:
        """The required names that match no heading."""
        found = self.find(columns)
        return [name for name in columns.required if name not in found]


def is_title(cells: Sequence[str]) -> bool:
    """Whether a row holds no text but that of its first cell."""
    return {cell for cell in cells if cell.strip()} <= {*cells[:1]}


def continues_header(cells: Sequence[str], position: int) -> bool:
    """Whether a row holds names or units, where data would have a number at this position."""
    if re.search(r"\d", "".join(cells[position : position + 1])):
        return False
    return any(cells) and not any(re.fullmatch(r"\s*\d+([.,]\d*)?\s*", cell) for cell in cells)


def _plain(text: str, ignored: re.Pattern[str] | None) -> str:
    return " ".join(ignored.sub(" ", text[:200]).split()) if ignored else text

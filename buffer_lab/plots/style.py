"""One look for every picture. Colours are Okabe and Ito's, and never carry meaning alone."""

import textwrap
from collections.abc import Sequence
from typing import Any

from anyascii import anyascii
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text

from buffer_lab.text import printable

INK, GREY, PALE = "#1c2430", "#6b7685", "#e9edf2"
BLUE, ORANGE, SKY = "#0072b2", "#d55e00", "#a9d3ef"
GREEN, YELLOW = "#009e73", "#f0e442"
_COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", "#56b4e9", INK)
_MARKERS = "os^DvP"
_DASHES = ("-", "--", ":", "-.")


def series(number: int) -> dict[str, Any]:
    """A colour with a marker and a dash pattern. The first 84 all differ."""
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": _DASHES[number // len(_COLOURS) % len(_DASHES)],
        "markersize": 4.5,
    }


def prepare(ax: Axes | None, grid: Any = None) -> Axes:
    """The axes, or new ones from pyplot, with a light frame and a grid along "x", "y" or "both"."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    if grid:
        ax.grid(axis=grid, color=PALE)
        ax.set_axisbelow(True)
    return ax


def is_narrow(ax: Axes) -> bool:
    """Whether the figure is about as wide as a phone."""
    return ax.figure.bbox.width / ax.figure.dpi < 5


def plain(text: str, most: int = 28) -> str:
    """A user's text as a label: short, and not read as mathematics."""
    text = printable(text)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def make_legible(figure: Figure) -> None:
    """Leave no letter as an empty box: use an installed font that has it, or else spell it out."""
    ticks = {axis: axis.get_ticklabels() for axis in figure.findobj(Axis)}  # This makes them.
    texts = figure.findobj(Text)
    usual = font_manager.findfont(font_manager.FontProperties())
    lacking = _lacking(usual, "".join(text.get_text() for text in texts))
    if not lacking:
        return
    for font in font_manager.fontManager.ttflist:
        if not font.name.startswith("Last Resort") and not _lacking(font.fname, lacking):
            for text in texts:
                text.set_fontfamily([*text.get_fontfamily(), font.name])
            return
    spelling: dict[int, str] = {}
    for letter in lacking:
        latin = anyascii(letter)
        spelling[ord(letter)] = (
            latin if latin and latin not in spelling.values() else ascii(letter)[1:-1]
        )
    for axis, labels in ticks.items():  # Or else drawing would restore them.
        if any(set(label.get_text()) & set(lacking) for label in labels):
            spelt = [label.get_text().translate(spelling) for label in labels]
            axis.set_ticks(axis.get_ticklocs(), spelt)
    for text in texts:
        text.set_text(text.get_text().translate(spelling))


def _lacking(font_file: str, text: str) -> str:
    """The letters that a font has no shape for."""
    font = font_manager.get_font(font_file)
    return "".join(c for c in dict.fromkeys(text) if c != "\n" and not font.get_char_index(ord(c)))


def ranked_bars(
    ax: Axes, names: Sequence[str], values: Sequence[float], labels: Sequence[str], **style: Any
) -> None:
    """Horizontal bars from the top down, each with its label on the right."""
    style.setdefault("color", BLUE)
    ax.barh(range(len(names)), values, height=0.65, **style)
    wrapped = [textwrap.fill(name, 14) if is_narrow(ax) else name for name in names]
    ax.set_yticks(range(len(names)), wrapped, linespacing=0.9)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    column = ax.secondary_yaxis("right")
    column.set_yticks(range(len(names)), labels)
    column.tick_params(length=0)
    column.spines["right"].set_visible(False)

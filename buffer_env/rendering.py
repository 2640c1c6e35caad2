"""A state of the line as text or as a picture."""

import functools
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from buffer_env.dynamics.layout import Layout
from buffer_env.line.units import legible

_MARGIN, _BOX, _GAP, _ROW, _TOP, _TITLE = 24, 176, 240, 64, 48, 22
_NARROW_GAP = 152  # Between the stages of a line that has more than two.
_INK, _WORKING, _FAILED, _PM, _STOCK = "#1c2430", "#e9edf2", "#f3b48c", "#a9d3ef", "#0072b2"
_WAITING, _PAUSED, _QUIET = "#d55e00", "#f7edb0", "#6b7685"
_FONT_FILE = "fonts/ttf/DejaVuSans.ttf"


def render(
    layout: Layout, coordinates: Any, reward: float | None, action: int, mode: str | None
) -> Any:
    """A frame after an action and its reward, or at the start: text, (H, W, 3) or None."""
    paused = [] if reward is None else layout.paused(action)
    caption = ["start" if reward is None else f"reward {reward:,.2f}"]
    if crews := layout.line.crews:
        caption.insert(0, f"crews busy {layout.jobs(coordinates[layout.buffers :])}/{crews}")
    if mode == "ansi":
        state = layout.describe_state(layout.observe(*coordinates))
        return " | ".join([state, *(f"{name} paused" for name in paused), *caption]) + "\n"
    return _picture(layout, coordinates, paused, "     ".join(caption)) if mode else None


def _picture(layout: Layout, coordinates: Any, paused: list[str], caption: str) -> Any:
    stages = layout.line.stages
    gaps = [_gap(layout, b) for b in range(layout.buffers)]
    heights = [
        own.machines * _ROW + _TITLE * len(own.groups) * (len(own.groups) > 1) for own in stages
    ]
    body, width = max(2 * _ROW, *heights), len(stages) * _BOX + sum(gaps) + 2 * _MARGIN
    left = _MARGIN + max(0, 400 - width) // 2
    image = Image.new("RGB", (max(width, 400), _TOP + body + 48), "white")
    draw = ImageDraw.Draw(image)
    draw.font = _font()
    for i, stage in enumerate(stages):
        top, pauses = _TOP + (body - heights[i]) // 2, stage.name in paused
        title = _fitted(stage.name, f"stage {i + 1}", " (paused)" * pauses)
        draw.text((left + _BOX // 2, 26), title, _INK, anchor="mm")
        for number, g in enumerate(layout.find(stage.name), start=1):
            if len(stage.groups) > 1:
                name = _fitted(layout.names[g].partition(".")[2], f"group {number}")
                draw.text((left + _BOX // 2, top + 8), name, _QUIET, anchor="mm")
                top += _TITLE
            for condition in layout.groups[g].conditions[coordinates[layout.buffers + g]]:
                _machine(draw, layout, g, condition, (left, top), pauses)
                top += _ROW
        if i < layout.buffers:
            _buffer(draw, layout, i, int(coordinates[i]), left + _BOX, gaps[i], _TOP + body - 10)
            left += _BOX + gaps[i]
    draw.text((image.width // 2, _TOP + body + 22), caption, _INK, anchor="mm")
    return np.array(image)


@functools.cache
def _font() -> ImageFont.FreeTypeFont:
    """Matplotlib's, without importing it. Pillow's own font has ASCII letters only."""
    spec: Any = find_spec("matplotlib")
    return ImageFont.truetype(str(Path(spec.origin).with_name("mpl-data") / _FONT_FILE), 16)


@functools.lru_cache(256)
def _fitted(name: str, stand_in: str, note: str = "") -> str:
    """A name that fits its box, or the stand-in if the font lacks one of its letters."""
    name, font = "".join(filter(str.isprintable, name)), _font()
    missing = bytes(font.getmask("\U0010ffff"))
    if any(bytes(font.getmask(letter)) == missing for letter in name):
        name = stand_in
    while font.getlength(name + note) > _BOX:
        name = name.removesuffix("...")[:-1] + "..."
    return name + note


def _stock(layout: Layout, b: int, level: int) -> str:
    if not (capacity := layout.shape[b] - 1):
        return "no buffer"
    return "buffer " * (layout.buffers == 1) + " of ".join(
        f"{legible(layout.items(own)):,}" for own in (level, capacity)
    )


def _gap(layout: Layout, b: int) -> int:
    """The room between two stages, which is even and the same in every frame, as videos need."""
    fullest = range(layout.shape[b])[-2:]  # One of them has as many digits as any level.
    text = max(_font().getlength(_stock(layout, b, level)) for level in fullest)
    return max(_GAP if layout.buffers == 1 else _NARROW_GAP, 2 * int(text / 2) + 2 * _MARGIN)


def _machine(
    draw: ImageDraw.ImageDraw,
    layout: Layout,
    g: int,
    condition: int,
    corner: tuple[int, int],
    paused: bool,
) -> None:
    group, (left, top) = layout.groups[g], corner
    label, centre = group.labels[condition], left + _BOX // 2
    stopped = {"PM": ("under PM", _PM, _INK), "CM": ("under repair", _FAILED, _INK)}
    stopped["D"] = (
        ("D: waits for a crew", _WAITING, "white")
        if layout.line.crews
        else ("D: failed", _FAILED, _INK)
    )
    text, colour, ink = stopped.get(
        label, (f"condition {label}", _PAUSED if paused else _WORKING, _INK)
    )
    draw.rounded_rectangle((left, top, left + _BOX, top + _ROW - 10), 8, colour, _INK, 2)
    draw.text((centre, top + (27 if label in stopped else 21)), text, ink, anchor="mm")
    if label not in stopped:
        worn = (_BOX - 32) * condition / group.failed_condition
        draw.rectangle((left + 16, top + 38, left + _BOX - 16, top + 44), "white", _INK)
        draw.rectangle((left + 16, top + 38, left + 16 + worn, top + 44), _INK)


def _buffer(
    draw: ImageDraw.ImageDraw, layout: Layout, b: int, level: int, left: int, gap: int, bottom: int
) -> None:
    capacity, centre, half = layout.shape[b] - 1, left + gap // 2, gap // 6
    draw.text((centre, 26), _stock(layout, b, level), _INK, anchor="mm")
    ends = [left, centre - half, centre + half, left + gap] if capacity else [left, left + gap]
    for start, end in zip(ends[::2], ends[1::2], strict=True):
        tip, middle = end - 10, (_TOP + bottom) // 2
        draw.line((start + 10, middle, tip - 10, middle), _INK, width=2)
        draw.polygon([(tip, middle), (tip - 12, middle - 7), (tip - 12, middle + 7)], _INK)
    if capacity:
        surface = bottom - (bottom - _TOP) * level / capacity
        draw.rectangle((centre - half, surface, centre + half, bottom), _STOCK)
        draw.rectangle((centre - half, _TOP, centre + half, bottom), outline=_INK, width=2)

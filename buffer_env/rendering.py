"""A state of the line as text or as a picture."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from buffer_env.dynamics.layout import Layout

_MARGIN, _BOX, _GAP, _ROW, _TOP, _TITLE = 24, 176, 240, 64, 48, 22
_NARROW_GAP = 152  # Between the stages of a line that has more than two.
_INK, _WORKING, _FAILED, _PM, _STOCK = "#1c2430", "#e9edf2", "#f3b48c", "#a9d3ef", "#0072b2"
_WAITING, _QUIET = "#d55e00", "#6b7685"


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
    gap = _GAP if len(stages) <= 2 else _NARROW_GAP
    heights = [
        own.machines * _ROW + _TITLE * len(own.groups) * (len(own.groups) > 1) for own in stages
    ]
    body, width = max(2 * _ROW, *heights), len(stages) * (_BOX + gap) - gap + 2 * _MARGIN
    margin = _MARGIN + max(0, 400 - width) // 2
    image = Image.new("RGB", (max(width, 400), _TOP + body + 48 + body % 2), "white")
    draw = ImageDraw.Draw(image)
    draw.font = ImageFont.load_default(size=18)
    for i, stage in enumerate(stages):
        left, top = margin + i * (_BOX + gap), _TOP + (body - heights[i]) // 2
        title = _fitted(draw, stage.name, " (paused)" * (stage.name in paused))
        draw.text((left + _BOX // 2, 26), title, _INK, anchor="mm")
        for g in layout.find(stage.name):
            if len(stage.groups) > 1:
                name = _fitted(draw, layout.names[g].partition(".")[2])
                draw.text((left + _BOX // 2, top + 8), name, _QUIET, anchor="mm")
                top += _TITLE
            for condition in layout.groups[g].conditions[coordinates[layout.buffers + g]]:
                _machine(draw, layout, g, condition, left, top)
                top += _ROW
        if i < layout.buffers:
            _buffer(draw, layout, i, coordinates[i], left + _BOX + gap // 2, gap, _TOP + body - 10)
    draw.text((image.width // 2, _TOP + body + 22), caption, _INK, anchor="mm")
    return np.array(image)


def _fitted(draw: ImageDraw.ImageDraw, name: str, note: str = "") -> str:
    name = "".join(filter(str.isprintable, name))
    while draw.textlength(name + note) > _BOX:
        name = name.removesuffix("...")[:-1] + "..."
    return name + note


def _machine(
    draw: ImageDraw.ImageDraw, layout: Layout, g: int, condition: int, left: int, top: int
) -> None:
    group, centre = layout.groups[g], left + _BOX // 2
    label = group.labels[condition]
    stopped = {"PM": ("under PM", _PM, _INK), "CM": ("under repair", _FAILED, _INK)}
    stopped["D"] = (
        ("D: waits for a crew", _WAITING, "white")
        if layout.line.crews
        else ("D: failed", _FAILED, _INK)
    )
    text, colour, ink = stopped.get(label, (f"condition {label}", _WORKING, _INK))
    draw.rounded_rectangle((left, top, left + _BOX, top + _ROW - 10), 8, colour, _INK, 2)
    draw.text((centre, top + (27 if label in stopped else 21)), text, ink, anchor="mm")
    if label not in stopped:
        worn = (_BOX - 32) * condition / group.failed_condition
        draw.rectangle((left + 16, top + 38, left + _BOX - 16, top + 44), "white", _INK)
        draw.rectangle((left + 16, top + 38, left + 16 + worn, top + 44), _INK)


def _buffer(
    draw: ImageDraw.ImageDraw,
    layout: Layout,
    b: int,
    level: int,
    centre: int,
    gap: int,
    bottom: int,
) -> None:
    capacity, half, middle = layout.shape[b] - 1, gap // 6, (_TOP + bottom) // 2
    surface = bottom - (bottom - _TOP) * int(level) / max(capacity, 1)
    draw.rectangle((centre - half, surface, centre + half, bottom), _STOCK)
    draw.rectangle((centre - half, _TOP, centre + half, bottom), outline=_INK, width=2)
    stock = f"{layout.items(int(level)):,} of {layout.items(capacity):,}"
    draw.text((centre, 26), f"buffer {stock}" if gap == _GAP else stock, _INK, anchor="mm")
    length = gap // 2 - half - 20
    for tail in centre - gap // 2 + 10, centre + half + 10:
        tip = tail + length
        draw.line((tail, middle, tip - 10, middle), _INK, width=2)
        draw.polygon([(tip, middle), (tip - 12, middle - 7), (tip - 12, middle + 7)], _INK)

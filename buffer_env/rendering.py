"""A state of the line as text or as a picture."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from buffer_env.layout import Layout
from buffer_env.subsystem_layout import SubsystemLayout

_WIDTH, _ROW, _TOP, _BOX = 640, 64, 48, 176
_INK, _WORKING, _FAILED, _PM, _STOCK = "#1c2430", "#e9edf2", "#f3b48c", "#a9d3ef", "#0072b2"


def render(layout: Layout, state: tuple[int, ...], reward: float | None, mode: str | None) -> Any:
    """A frame for (level, upstream, downstream): a string, an (H, 640, 3) array, or None."""
    caption = "start" if reward is None else f"reward {reward:,.2f}"
    if mode == "ansi":
        return f"{layout.describe_state(layout.observe(*state))} | {caption}\n"
    return _picture(layout, state, caption) if mode == "rgb_array" else None


def _picture(layout: Layout, state: tuple[int, ...], caption: str) -> Any:
    level, up, down = state
    body = max(2, layout.upstream.machines, layout.downstream.machines) * _ROW
    image = Image.new("RGB", (_WIDTH, _TOP + body + 48), "white")
    draw = ImageDraw.Draw(image)
    draw.font = ImageFont.load_default(size=18)
    centre, middle, bottom = _WIDTH // 2, _TOP + body // 2 - 5, _TOP + body - 10

    _machines(draw, layout.upstream, up, "upstream", 24, body)
    _machines(draw, layout.downstream, down, "downstream", _WIDTH - 24 - _BOX, body)
    surface = bottom - (bottom - _TOP) * level / (layout.levels - 1)
    draw.rectangle((centre - 40, surface, centre + 40, bottom), _STOCK)
    draw.rectangle((centre - 40, _TOP, centre + 40, bottom), outline=_INK, width=2)
    draw.text((centre, 26), f"buffer {level} of {layout.levels - 1}", _INK, anchor="mm")
    for tail in centre - 106, centre + 54:
        draw.line((tail, middle, tail + 42, middle), _INK, width=2)
        draw.polygon([(tail + 52, middle), (tail + 40, middle - 7), (tail + 40, middle + 7)], _INK)
    draw.text((centre, bottom + 32), caption, _INK, anchor="mm")
    return np.array(image)


def _machines(
    draw: ImageDraw.ImageDraw, side: SubsystemLayout, state: int, title: str, left: int, body: int
) -> None:
    centre = left + _BOX // 2
    draw.text((centre, 26), title, _INK, anchor="mm")
    for position, condition in enumerate(side.conditions[state]):
        top = _TOP + (body - side.machines * _ROW) // 2 + position * _ROW
        label = side.labels[condition]
        stopped = {"D": ("D: failed", _FAILED), "PM": ("under PM", _PM)}
        text, colour = stopped.get(label, (f"condition {label}", _WORKING))
        draw.rounded_rectangle((left, top, left + _BOX, top + _ROW - 10), 8, colour, _INK, 2)
        draw.text((centre, top + (27 if label in stopped else 21)), text, _INK, anchor="mm")
        if label not in stopped:
            worn = (_BOX - 32) * condition / side.failed_condition
            draw.rectangle((left + 16, top + 38, left + _BOX - 16, top + 44), "white", _INK)
            draw.rectangle((left + 16, top + 38, left + 16 + worn, top + 44), _INK)

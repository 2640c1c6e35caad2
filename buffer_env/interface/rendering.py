"""A state of the line as text, as a picture, or in a window, which needs the extra `render`."""

import functools
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.beliefs import Knowledge, belief_rows
from buffer_env.dynamics.group_layout import UNREAD
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.packing import true_conditions
from buffer_env.line.units import legible

_MARGIN = 24
_BOX = 176
_GAP = 240
_ROW = 64
_TOP = 48
_TITLE = 22
_NARROW_GAP = 152  # Between the stages of a line that has more than two.
_INK, _WORKING, _FAILED, _PM, _STOCK = "#1c2430", "#e9edf2", "#f3b48c", "#a9d3ef", "#0072b2"
_WAITING, _PAUSED, _QUIET = "#d55e00", "#f7edb0", "#6b7685"
_STOPPED = {  # Text, colour and ink.
    "PM": ("under PM", _PM, _INK),
    "CM": ("under repair", _FAILED, _INK),
    "D": ("D: failed", _FAILED, _INK),
    "waits": ("D: waits for a crew", _WAITING, "white"),
}
_FONT_FILE = "fonts/ttf/DejaVuSans.ttf"


class Scene(NamedTuple):
    """One copy's coordinates, and by group the belief and true condition of each hidden machine."""

    layout: Layout
    coordinates: list[int]
    hidden: dict[int, tuple[Floats, int]]

    @classmethod
    def of(cls, layout: Layout, copies: Ints, knowledge: Knowledge | None, copy: int) -> "Scene":
        """From the copies of an environment."""
        hidden = {}
        if knowledge:
            truth = true_conditions(layout, copies[:, [copy]])[0]
            for g, rows in belief_rows(layout).items():
                hidden[g] = knowledge.beliefs[rows, copy], int(truth[layout.first[g]])
        return cls(layout, copies[: len(layout.shape), copy].tolist(), hidden)


def render(scene: Scene, reward: float | None, action: int, mode: str | None) -> Any:
    """A frame after an action and its reward, or at the start: text, (H, W, 3) or None."""
    layout, coordinates, hidden = scene
    paused = [] if reward is None else layout.paused(action)
    caption = ["start" if reward is None else f"reward {reward:,.2f}"]
    if crews := layout.line.crews:
        caption.insert(0, f"crews busy {layout.jobs(coordinates[layout.axes.groups])}/{crews}")
    if mode == "ansi":
        state = layout.describe_state(layout.observe(*coordinates))
        beliefs = [
            f"{layout.names[g]} believed {'/'.join(f'{chance:.0%}' for chance in belief)}, "
            f"truly {truth + 1}"
            for g, (belief, truth) in hidden.items()
            if truth < len(belief)
        ]
        return " | ".join([state, *beliefs, *(f"{s} paused" for s in paused), *caption]) + "\n"
    if layout.exogenous.times > 1:
        caption.insert(0, layout.line.timetable.label(layout.exogenous.split(coordinates)[0]))
    if hidden:
        caption.append("bars: belief     dot: truth")
    return _picture(scene, paused, "     ".join(caption)) if mode else None


def show(frame: Any, title: str, frames_per_second: float) -> None:
    """Show a picture (H, W, 3) once the last one has had its time, shrunk to fit the screen.

    Pygame has one window for a process, so an environment holds none of it, and can be copied.
    """
    import pygame

    pygame.display.init()
    picture = Image.fromarray(frame)
    picture.thumbnail(pygame.display.get_desktop_sizes()[0])
    window = pygame.display.get_surface()
    if window is None or window.get_size() != picture.size:
        window = pygame.display.set_mode(picture.size)
    pygame.display.set_caption("".join(filter(str.isprintable, title)))
    window.blit(pygame.image.frombytes(picture.tobytes(), picture.size, "RGB"), (0, 0))
    pygame.event.pump()
    _clock(pygame).tick(frames_per_second)
    pygame.display.flip()


@functools.cache
def _clock(pygame: Any) -> Any:
    return pygame.time.Clock()


def _picture(scene: Scene, paused: list[str], caption: str) -> Any:
    layout = scene.layout
    stages = layout.line.stages
    gaps = [_gap(layout, b) for b in range(layout.buffers)]
    titles = [len(stage.groups) * (len(stage.groups) > 1) for stage in stages]
    heights = [s.machines * _ROW + count * _TITLE for s, count in zip(stages, titles, strict=True)]
    body = max(2 * _ROW, *heights)
    width = (layout.buffers + 1) * _BOX + sum(gaps) + 2 * _MARGIN
    least_width = 400 + 160 * bool(scene.hidden) + 120 * (layout.exogenous.times > 1)
    kind = layout.exogenous.kinds[layout.exogenous.kind_at(scene.coordinates)]
    left = _MARGIN + max(0, least_width - width) // 2
    image = Image.new("RGB", (max(width, least_width), _TOP + body + 48), "white")
    draw = ImageDraw.Draw(image)
    draw.font = _font()
    for i, stage in enumerate(stages):
        top = _TOP + (body - heights[i]) // 2
        pauses = stage.name in paused or not kind.runs[i]
        note = " (paused)" * pauses if kind.runs[i] else " (off hours)"
        title = _fitted(stage.name, f"stage {i + 1}", note)
        draw.text((left + _BOX // 2, 26), title, _INK, anchor="mm")
        for number, name in enumerate(stage.named_groups, start=1):
            if titles[i]:
                title = _fitted(name.partition(".")[2], f"group {number}")
                draw.text((left + _BOX // 2, top + 8), title, _QUIET, anchor="mm")
                top += _TITLE
            for g in layout.named_groups()[name]:
                state = scene.coordinates[layout.axes.groups][g]
                for condition in layout.groups[g].conditions[state]:
                    _machine(draw, scene, g, condition, (left, top), pauses)
                    top += _ROW
        if i < layout.buffers:
            level = scene.coordinates[layout.axes.levels][i]
            _buffer(draw, layout, i, level, left + _BOX, gaps[i], _TOP + body - 10)
            left += _BOX + gaps[i]
    if layout.line.demand:
        draw.text((left + _BOX // 2, 26), "customers", _INK, anchor="mm")
        orders = f"order {legible(layout.items(kind.orders)):,}"
        draw.text((left + _BOX // 2, _TOP + body // 2 - 5), orders, _INK, anchor="mm")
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
    name = "".join(filter(str.isprintable, name))
    font = _font()
    missing = bytes(font.getmask("\U0010ffff"))
    if any(bytes(font.getmask(letter)) == missing for letter in name):
        name = stand_in
    while font.getlength(name + note) > _BOX:
        name = name.removesuffix("...")[:-1] + "..."
    return name + note


def _stock(layout: Layout, b: int, level: int) -> str:
    word = "store" if b == len(layout.line.stages) - 1 else "buffer"
    if not layout.room[b]:
        return f"no {word}"
    stock, lowest, highest = layout.stock(b, [level, 0, layout.room[b]]).tolist()
    amounts = (-stock, -lowest) if stock < 0 else (stock, highest)
    name = "backlog " if stock < 0 else f"{word} " * (layout.buffers == 1 or word == "store")
    return name + " of ".join(f"{legible(layout.items(lots)):,}" for lots in amounts)


def _gap(layout: Layout, b: int) -> int:
    """The room between two stages, which is even and the same in every frame, as videos need."""
    levels = range(layout.room[b] + 1)
    ends = *levels[:2], *levels[-2:]  # One of them has as many digits as any level.
    text = max(_font().getlength(_stock(layout, b, level)) for level in ends)
    return max(_GAP if layout.buffers == 1 else _NARROW_GAP, 2 * int(text / 2) + 2 * _MARGIN)


def _machine(
    draw: ImageDraw.ImageDraw,
    scene: Scene,
    g: int,
    condition: int,
    corner: tuple[int, int],
    paused: bool,
) -> None:
    group = scene.layout.groups[g]
    label = group.labels[condition]
    left, top = corner
    centre = left + _BOX // 2
    box = left, top, left + _BOX, top + _ROW - 10
    if not group.works[condition]:
        text, colour, ink = _STOPPED["waits" if label == "D" and scene.layout.line.crews else label]
        draw.rounded_rectangle(box, 8, colour, _INK, 2)
        draw.text((centre, top + 27), text, ink, anchor="mm")
        return
    draw.rounded_rectangle(box, 8, _PAUSED if paused else _WORKING, _INK, 2)
    if group.hidden:
        text = "no reading" if label == UNREAD else f"read as {label}"
        draw.text((centre, top + 13), text, _INK, anchor="mm")
        _belief(draw, *scene.hidden[g], left + 16, top + 42)
        return
    draw.text((centre, top + 21), f"condition {label}", _INK, anchor="mm")
    worn = (_BOX - 32) * condition / group.failed_condition
    draw.rectangle((left + 16, top + 38, left + _BOX - 16, top + 44), "white", _INK)
    draw.rectangle((left + 16, top + 38, left + 16 + worn, top + 44), _INK)


def _belief(draw: ImageDraw.ImageDraw, belief: Floats, truth: int, left: int, base: int) -> None:
    """A bar for each working condition, from new on, and a dot under the true one."""
    width = (_BOX - 32) / len(belief)
    gap = min(2, width / 4)
    for condition, chance in enumerate(belief):
        start = left + condition * width
        draw.rectangle((start + gap, base - 18 * chance, start + width - gap, base), _STOCK)
    middle = left + (truth + 0.5) * width
    draw.ellipse((middle - 3, base + 2, middle + 3, base + 8), _WAITING)


def _buffer(
    draw: ImageDraw.ImageDraw, layout: Layout, b: int, level: int, left: int, gap: int, bottom: int
) -> None:
    capacity = layout.room[b]
    centre = left + gap // 2
    half = gap // 6
    draw.text((centre, 26), _stock(layout, b, level), _INK, anchor="mm")
    ends = [left, centre - half, centre + half, left + gap] if capacity else [left, left + gap]
    for start, end in zip(ends[::2], ends[1::2], strict=True):
        tip = end - 10
        middle = (_TOP + bottom) // 2
        draw.line((start + 10, middle, tip - 10, middle), _INK, width=2)
        draw.polygon([(tip, middle), (tip - 12, middle - 7), (tip - 12, middle + 7)], _INK)
    if capacity:
        empty = layout.start[layout.axes.levels][b]
        high, low = sorted(bottom - (bottom - _TOP) * each / capacity for each in (level, empty))
        colour = _WAITING if level < empty else _STOCK
        draw.rectangle((centre - half, high, centre + half, low), colour)
        draw.rectangle((centre - half, _TOP, centre + half, bottom), outline=_INK, width=2)

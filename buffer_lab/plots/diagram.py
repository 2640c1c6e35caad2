"""A picture of a line: its stages and buffers in the order of flow, in as many rows as it takes."""

import functools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyBboxPatch, Rectangle

from buffer_env import Line, load_line
from buffer_env.line import Group, LineLike, Stage
from buffer_env.line.demand import Demand
from buffer_env.line.parts import Buffer
from buffer_env.line.units import format_duration
from buffer_lab.plots.style import GREY, INK, PALE, SKY, plain, prepare
from buffer_lab.text import JOB_NAMES, counted, quantity, span

# Inches.
_STAGE = 1.55
_BUFFER = 0.45
_ARROW = 0.16
_TITLE = 0.26
_TEXT = 0.165
_PADDING = 0.07
_GAP = 0.08
_BUFFER_HEIGHT = 1.0
_MOST_MARKS = 6
_MOST_SHELVES = 12
_SMALL: dict[str, Any] = {"fontsize": 8, "va": "center", "color": INK}


class _Part(NamedTuple):
    subject: Stage | Buffer | Demand
    width: float
    height: float


def line_diagram(line: LineLike, ax: Axes | None = None) -> Axes:
    """Every stage, group and buffer, and any customers, with its main numbers."""
    line = load_line(line)
    ax = prepare(ax)
    inches = ax.figure.bbox.width / ax.figure.dpi
    rows = _rows(line, inches)
    top = 0.0
    widest = max(sum(part.width for part in row) + _ARROW * (len(row) - 1) for row in rows)
    # With room to spare, the arrows grow.
    arrow = _ARROW + np.clip((inches - 0.5 - widest) / (max(map(len, rows)) + 1), 0, 0.4)
    right = 0.0
    margin = _ARROW * (len(rows) > 1)
    for number, row in enumerate(rows):
        left = 0.0
        height = max(part.height for part in row)
        middle = top + _TITLE + height / 2
        for position, part in enumerate(row):
            if position or number:
                _draw_arrow(ax, left - (arrow if position else margin), left, middle)
            if isinstance(part.subject, Stage):
                _draw_stage(ax, line, part.subject, left, middle - part.height / 2)
            elif isinstance(part.subject, Demand):
                _draw_card(ax, "customers", _orders(part.subject), left, middle - part.height / 2)
            else:
                _draw_buffer(ax, line, part.subject, left, middle)
            right = max(right, left + part.width)
            left = left + part.width + arrow
        if number < len(rows) - 1:
            _draw_arrow(ax, left - arrow, left - arrow + margin, middle)
        top += _TITLE + height + _GAP
    spare = max(margin + 0.01, (inches - 0.1 - right) / 2)
    ax.set(xlim=(-spare, right + spare), ylim=(top, 0))
    for text in ax.texts:  # A row that is a little too wide shrinks, and its text with it.
        text.set_fontsize(float(text.get_fontsize()) * min(1, (inches - 0.1) / (right + 2 * spare)))
    ax.set_axis_off()
    return ax


def diagram_height(line: Line, width: float) -> float:
    """The inches that the diagram needs in a figure of this width."""
    return 0.1 + sum(_TITLE + _GAP + max(p.height for p in row) for row in _rows(line, width))


def _rows(line: Line, inches: float) -> list[list[_Part]]:
    parts = []
    for stage in line.stages:
        cards = [_card_height(_facts(line, stage, group)) + _GAP for group in stage.groups]
        parts.append(_Part(stage, _STAGE, sum(cards) - _GAP))
        parts += [_Part(stage.buffer, _BUFFER, _BUFFER_HEIGHT)] if stage.buffer else []
    if line.demand:
        parts.append(_Part(line.demand, _STAGE, _card_height(_orders(line.demand))))
    rows: list[list[_Part]] = [[]]
    for part in parts:
        if (
            rows[-1]
            and sum(placed.width + _ARROW for placed in rows[-1]) + part.width > inches + 0.2
        ):
            rows.append([])
        rows[-1].append(part)
    return rows


def _facts(line: Line, stage: Stage, group: Group) -> list[str]:
    in_words = functools.partial(format_duration, digits=3, days=not line.calendar)
    facts = [f"{counted(group.max_rate, 'item')} a machine"]
    facts += ["no PM"] * (not group.has_pm)
    for kind, job in group.jobs.items():
        speed = in_words(job.duration) if job.duration else f"{100 * job.success:.3g}%"
        cost = f"cost {job.cost:g}" if job.job_cost is None else f"{quantity(job.job_cost)} a job"
        facts.append(f"{JOB_NAMES[kind]}: {speed}, {cost}")
    if group.wear:
        facts.append(f"fails after {in_words(group.wear.mean_life)}")
    if group.inspection_cost:
        facts.append(f"inspection: {quantity(group.inspection_cost)}")
    elif group.hidden:
        facts.append("read by a sensor" if group.sensor else "never inspected")
    if line.calendar:
        runs = line.timetable.runs[:, line.stages.index(stage)]
        facts.append(f"runs {in_words(line.timetable.weekly_time(runs))} a week")
    return facts


def _orders(demand: Demand) -> list[str]:
    facts = [f"order {span(min(demand.rates), max(demand.rates))} a period"]
    if backlog := demand.backlog:
        facts.append(f"{backlog.capacity:,} can wait, cost {backlog.cost:g}")
    return [*facts, f"a lost sale costs {quantity(demand.lost_sale_cost)}"]


def _card_height(facts: list[str]) -> float:
    return _TEXT * (1 + len(facts)) + 2 * _PADDING


def _draw_card(ax: Axes, heading: str, facts: list[str], left: float, top: float) -> None:
    box = "round,pad=0,rounding_size=0.04"
    height = _card_height(facts)
    ax.add_patch(FancyBboxPatch((left, top), _STAGE, height, box, fc=PALE, ec=INK, lw=0.8))
    for i, text in enumerate([heading, *facts]):
        y = top + _PADDING + (i + 0.5) * _TEXT
        ax.text(left + _PADDING, y, text, fontweight="normal" if i else "bold", **_SMALL)


def _draw_stage(ax: Axes, line: Line, stage: Stage, left: float, top: float) -> None:
    title = plain(stage.name, 18 - 8 * stage.can_pause) + " (can pause)" * stage.can_pause
    ax.text(left + _STAGE / 2, top - 0.07, title, ha="center", fontweight="bold", fontsize=9)
    for number, group in enumerate(stage.groups, start=1):
        facts = _facts(line, stage, group)
        y = top + _PADDING + _TEXT / 2
        heading = counted(group.machines, "machine")
        if stage.groups[1:]:
            name = plain(group.name or f"group {number}", 12)
            heading = f"{group.machines} \N{MULTIPLICATION SIGN} {name}"
        _draw_card(ax, heading, facts, left, top)
        for i in range(group.machines * (group.machines <= _MOST_MARKS)):
            corner = left + _STAGE - _PADDING - 0.085 * i - 0.06, y - 0.06
            ax.add_patch(Rectangle(corner, 0.06, 0.1, fc=GREY, lw=0))
        top += _card_height(facts) + _GAP


def _draw_buffer(ax: Axes, line: Line, buffer: Buffer, left: float, middle: float) -> None:
    top = middle - 0.2
    height = 0.4
    centre = left + _BUFFER / 2
    style: Any = {"fc": SKY} if buffer.capacity else {"fc": "none", "ls": ":"}
    ax.add_patch(Rectangle((left, top), _BUFFER, height, ec=INK, lw=0.8, **style))
    shelves = np.linspace(top, top + height, min(line.lots(buffer.capacity), _MOST_SHELVES) + 1)
    ax.hlines(shelves[1:-1], left, left + _BUFFER, color=INK, linewidth=0.4)
    ax.text(centre, top - 0.1, f"holds {buffer.capacity:,}", ha="center", **_SMALL)
    cost = f"cost {buffer.holding_cost:g}\nan item"
    ax.text(centre, top + height + 0.17, cost, ha="center", **_SMALL)


def _draw_arrow(ax: Axes, tail: float, head: float, height: float) -> None:
    style = {"arrowstyle": "-|>", "color": INK, "shrinkA": 1, "shrinkB": 0, "lw": 0.8}
    ax.annotate("", (head, height), (tail, height), arrowprops=style, annotation_clip=False)

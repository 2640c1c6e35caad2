"""The data of the page's policy map: as much of the policy as keeps the page small."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from buffer_env.arrays import Ints
from buffer_env.line.units import legible
from buffer_lab.studies.choices import watched_items
from buffer_lab.studies.decisions import GroupPolicy
from buffer_lab.studies.observed import ObservedPolicy
from buffer_lab.studies.structure import PolicyStructure

_MOST_STATES = 28
_MOST_LEVELS = 101
_MOST_COLUMNS = 100_000  # Of all groups, at all levels.


class _Slider(NamedTuple):
    id: str
    name: str
    plural: str
    labels: Sequence[object]
    weights: Any  # It opens at the greatest.


def map_data(structure: PolicyStructure | ObservedPolicy) -> tuple[dict[str, Any], list[str]]:
    """The data, and sentences on what it leaves out. A policy with no table has no map.

    A column of the map is what a group does in each of its states. Few columns differ, so a group
    has its distinct `columns`, and `which` of them holds for each combination of the `sliders` and
    the other groups' states, the last changing fastest. A cell is a number into the group's
    `cells`. A slider is for the time, the demand rate or a level, and opens at its `usual` place.
    """
    if isinstance(structure, ObservedPolicy):
        return {}, []
    layout = structure.policy.layout
    sliders = list(_sliders(structure))
    groups = [structure.decisions(name) for name in layout.names]
    possible = [np.flatnonzero(group.exists[:, 0]) for group in groups]
    sizes = layout.shape[layout.axes.block]
    counts = _counts(sizes, list(map(len, possible)))
    levels = list(map(_levels, sizes, counts))
    states = list(map(GroupPolicy.usual_states, groups, possible, counts[len(sizes) :]))
    left_out = [
        f"The policy map shows {len(shown)} of the {size:,} {slider.plural}."
        for slider, shown, size in zip(sliders, levels, sizes, strict=True)
        if len(shown) < size
    ] + [
        f"The policy map shows the {len(shown)} most frequent of the {len(every):,} {name} states. "
        "The command advise answers for any state."
        for name, shown, every in zip(layout.names, states, possible, strict=True)
        if len(shown) < len(every)
    ]
    controls = [
        {
            "id": slider.id,
            "name": slider.name,
            "labels": [slider.labels[place] for place in shown],
            "usual": int(np.take(slider.weights, shown).argmax()),
        }
        for slider, shown in zip(sliders, levels, strict=True)
    ]
    data = [_of_a_group(group, levels, states, g) for g, group in enumerate(groups)]
    return {"sliders": controls, "groups": data}, left_out


def _sliders(structure: PolicyStructure) -> Iterator[_Slider]:
    """One for each coordinate of a block. The time opens where PM most often starts."""
    layout = structure.policy.layout
    line = structure.line
    if (times := layout.exogenous.times) > 1:
        timetable = line.timetable
        labels = [timetable.label(t) + " (no jobs)" * (not timetable.jobs[t]) for t in range(times)]
        jobs = sum((own.jobs for own in structure.week.starts.values()), np.zeros(times))
        yield _Slider("time", "Time", "times", labels, jobs)
    if line.demand and layout.exogenous.rates > 1:
        yield _Slider("demand", "Demand", "demand rates", line.demand.rates, line.demand.chances)
    for b, (key, stock) in enumerate(structure.figures.buffers.items()):
        name = "Buffer level" if key == "buffer" else f"Level after {line.stages[b].name}"
        items = [legible(watched_items(layout, b, level)) for level in range(layout.room[b] + 1)]
        id_ = f"level-{b + 1}" if b else "level"
        yield _Slider(id_, name, f"levels of {key}", items, stock.distribution)


def _counts(levels: tuple[int, ...], states: list[int]) -> list[int]:
    """How many levels of each buffer and states of each group to show."""
    counts = [min(count, _MOST_LEVELS) for count in levels]
    counts += [min(count, _MOST_STATES) for count in states]
    while sum(math.prod(counts) // count for count in counts[len(levels) :]) > _MOST_COLUMNS:
        # A level tells less than a state does, so levels are thinned further.
        weights = [count * (3 if i < len(levels) else 1) for i, count in enumerate(counts)]
        counts[max(range(len(counts)), key=lambda i: (counts[i] > 2, weights[i]))] -= 1
    return counts


def _levels(size: int, count: int) -> Ints:
    """A policy changes most near an empty and a full buffer, so those levels are all kept."""
    ends = count // 5
    between = np.linspace(ends, size - 1 - ends, count - 2 * ends).round().astype(int)
    return np.concatenate([np.arange(ends), between, np.arange(size - ends, size)])


def _of_a_group(
    group: GroupPolicy, levels: list[Ints], states: list[list[int]], g: int
) -> dict[str, Any]:
    layout = group.layout
    local = group.local
    rows = np.array([state for state in states[g] if state in group.deciding] or [0])
    level = _combinations(levels, layout.shape[layout.axes.block])
    other = _combinations([states[i] for i in group.others], group.other_shape)
    shown = level[:, None, None], rows, other[:, None]
    moves = (rows * local.states + group.after[shown]) * 2 + group.paused[shown]
    distinct, numbers = np.unique(np.where(group.exists[shown[1:]], moves, -1), return_inverse=True)
    columns, which = np.unique(numbers.reshape(-1, len(rows)), axis=0, return_inverse=True)
    return {
        "name": group.name,
        "machines": local.machines,
        "states": [local.describe(state) for state in states[g]],
        "rows": [local.describe(state) for state in rows],
        "cells": [_cell(group, move) for move in distinct.tolist()],
        "columns": columns.tolist(),
        "which": which.ravel().tolist(),
    }


def _combinations(chosen: list[Any], sizes: Any) -> Ints:
    return np.ravel(np.arange(math.prod(sizes)).reshape(sizes)[np.ix_(*chosen)])


def _cell(group: GroupPolicy, move: int) -> list[Any] | None:
    """The conditions of the machines that start a job, whether any waits, and any pause."""
    if move < 0:
        return None
    state, after = divmod(move // 2, group.local.states)
    return [group.starting(state, after), int(group.local.waiting[after] > 0), move % 2]

"""How a policy uses what the paper's line lacks: whom the crews serve, and when stages pause."""

import itertools
from typing import Any

import numpy as np

from buffer_env.arrays import Bools, Ints
from buffer_lab.studies.choices import Choices
from buffer_lab.studies.conclusions import Finding, first


def dispatch_findings(choices: Choices) -> dict[str, Finding]:
    """Claims on crews, if the line limits them, and on pauses, if a stage can pause."""
    findings = _of_crews(choices) if choices.layout.line.crews else {}
    if choices.layout.pausable:
        claim = "With all else fixed, a stage pauses from some level of the buffer after it on."
        findings[claim] = _pauses_from_a_level(choices)
    return findings


def by_level_of(choices: Choices, buffer: int, values: Ints | Bools) -> Ints | Bools:
    """From (levels, ...) to (one buffer's level, the other buffers' levels, ...)."""
    layout = choices.layout
    shape = layout.shape[: layout.buffers] or (1,)
    split = np.moveaxis(values.reshape(*shape, *values.shape[1:]), buffer, 0)
    return split.reshape(shape[buffer], -1, *values.shape[1:])


def _of_crews(choices: Choices) -> dict[str, Finding]:
    crews = choices.layout.line.crews
    waited = choices.count("waiting", after=False)
    waits = choices.count("waiting")
    could_start = waited.any(axis=0) & (choices.count("jobs", after=False).sum(axis=0) < crews)
    idle = choices.count("jobs").sum(axis=0) < crews
    starts_pm = (choices.count("in_pm") > choices.count("in_pm", after=False)).any(axis=0)
    among = "states with a failed machine and a free crew"
    return {
        "A failed machine never waits while a crew stays free.": (
            _never(choices, waits.any(axis=0) & idle, could_start, among)
        ),
        "No PM starts while a failed machine waits.": (
            _never(choices, waits.any(axis=0) & starts_pm, could_start, among)
        ),
        "Of two subsystems with failed machines, the same one is always repaired first.": (
            _order_of_repairs(choices, waits < waited, waited > 0)
        ),
    }


def _never(choices: Choices, lapses: Any, cases: Any, among: str) -> Finding:
    total = f"{np.count_nonzero(np.broadcast_to(cases, lapses.shape)):,} {among}"
    if not lapses.any():
        return True, f"there is no exception in {total}"
    example = choices.describe(*first(lapses))
    return False, f"it fails in {np.count_nonzero(lapses):,} of {total}, as {example}"


def _order_of_repairs(choices: Choices, served: Bools, failed: Bools) -> Finding:
    """Both arguments are by group, then state."""
    names = choices.layout.names
    sentences = []
    fixed = True
    for pair in itertools.combinations(range(len(names)), 2):
        wins = {
            (a, b): np.count_nonzero(served[a] & failed[b] & ~served[b])
            for a, b in (pair, pair[::-1])
        }
        if contests := sum(wins.values()):
            (a, b), most = max(wins.items(), key=lambda pair: pair[1])
            fixed &= bool(most == contests)
            sentences.append(f"{names[a]} before {names[b]} in {most:,} of {contests:,} states")
    if not sentences:
        return None, "they never compete for a crew"
    return fixed, f"the crews repair {'; '.join(sentences)}"


def _pauses_from_a_level(choices: Choices) -> Finding:
    layout = choices.layout
    cases, lapses = np.zeros((2, *choices.pauses.shape), bool)
    place = np.arange(layout.levels)
    for bit, stage in enumerate(layout.pausable):
        if stage < layout.buffers:
            order = by_level_of(choices, stage, place)
            paused = choices.pauses[order] >> bit & 1 > 0
            above_a_pause = np.logical_or.accumulate(paused) & choices.moves(stage)[order]
            cases[order] |= above_a_pause
            lapses[order] |= above_a_pause & ~paused
    if not cases.any():
        return None, "no stage before a buffer ever pauses"
    return _never(choices, lapses, cases, "states at or above the level of a pause")

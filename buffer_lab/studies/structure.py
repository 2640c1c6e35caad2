"""What a policy looks like: its tables, its PM thresholds, its pauses and the claims it meets."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env import InputError, load_line, tabulate
from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.caching import cached_property
from buffer_env.line import LineLike
from buffer_env.policies import PolicyLike
from buffer_lab.studies import conclusions
from buffer_lab.studies.choices import Choices
from buffer_lab.studies.conclusions import Conclusion
from buffer_lab.studies.decisions import ActionTable, Decisions, Level, table_order
from buffer_lab.studies.dispatch import by_level_of, dispatch_findings
from exact_solver import evaluate, solve
from exact_solver.evaluation import Evaluation
from exact_solver.model import check_size


@dataclass(frozen=True)
class Thresholds:
    """The condition from which a machine starts PM, if a crew is free. D means never.

    It holds over a run of levels, in items, of the `buffer` after the group or, for the last stage,
    before it. `others_new` is with every other machine new: a range such as '2 to 3' if other
    buffers matter. `earliest` and `latest` are over all states of the rest of the line.
    """

    subsystem: str
    first_level: float
    last_level: float
    others_new: str
    earliest: str
    latest: str
    buffer: str | None


@dataclass(frozen=True)
class Pauses:
    """Whether a stage that could move items pauses: 'always', 'sometimes' or 'never'.

    `all_new` is with every machine new, and `any_state` is over all states. The levels are as in
    `Thresholds`. It is '-' where the stage could move nothing anyway.
    """

    stage: str
    first_level: float
    last_level: float
    all_new: str
    any_state: str
    buffer: str | None


class PolicyStructure:
    """The structure of a line's optimal policy, or of another deterministic `policy`.

    A subsystem is a group of machines, and goes by its own name or by its stage's.
    """

    def __init__(self, line: LineLike = "paper", policy: PolicyLike | None = None) -> None:
        self.line = load_line(line)
        check_size(self.line)
        self.policy = solve(self.line).policy if policy is None else tabulate(self.line, policy)
        self._choices = Choices(self.policy)
        self._layout = self.policy.layout
        self._groups = [Decisions(self._choices, g) for g in range(len(self.line.groups))]

    def table(self, subsystem: str, level: Level) -> ActionTable:
        """A subsystem's actions, in the layout of the paper's Tables 3 to 6."""
        return self.decisions(subsystem).table(level)

    def decisions(self, subsystem: str) -> Decisions:
        """The policy as arrays, from one subsystem's side."""
        group, *others = (self._groups[g] for g in self._layout.find(subsystem))
        if others:
            raise InputError(f"{subsystem} has several groups. Name one, as in {group.name}.")
        return group

    def frequent_states(self, subsystem: str, most: int) -> tuple[list[int], list[int]]:
        """Up to `most` of the subsystem's states that leave a choice, and of the others' states."""
        group = self.decisions(subsystem)
        states = group.deciding
        others: Ints = np.flatnonzero(group.exists[0])
        if max(len(states), len(others)) > most:
            shares = self.shares(subsystem)
            states = most_frequent(states, shares.sum(axis=1), most)
            others = most_frequent(others, shares.sum(axis=0), most)
        return table_order(group.local, states), group.in_table_order(others)

    def frequent_columns(self, subsystem: str, level: Level, most: int) -> list[str]:
        """Up to `most` columns of a `table`: those that the line is in most often, at any level."""
        group = self.decisions(subsystem)
        shares = np.bincount(group.others_after(slice(None)).ravel(), self.evaluation.distribution)
        columns = np.unique(group.others_after(group.check_level(level)))
        chosen = group.in_table_order(most_frequent(columns, shares, most))
        return [group.column_label(other) for other in chosen]

    def shares(self, subsystem: str) -> Floats:
        """The long-run share of periods (own state, others' states)."""
        group = self.decisions(subsystem)
        shares = self.evaluation.distribution.reshape(self._layout.levels, -1).sum(axis=0)
        return np.asarray(shares[group.configuration] * group.exists)

    @cached_property
    def evaluation(self) -> Evaluation:
        """The policy's exact gain and long-run figures."""
        return evaluate(self.line, self.policy)

    @cached_property
    def thresholds(self) -> tuple[Thresholds, ...]:
        """The PM thresholds of every subsystem."""
        bands = []
        for group in self._groups:
            labels = group.local.labels
            rows = []
            for thresholds in self._by_level(group.stage, group.thresholds):
                new = thresholds[:, 0, 0]
                every = thresholds[:, group.cases]
                others_new = " to ".join(dict.fromkeys([labels[new.min()], labels[new.max()]]))
                rows.append((others_new, labels[every.min()], labels[every.max()]))
            bands += [Thresholds(group.name, *band) for band in self._bands(group.stage, rows)]
        return tuple(bands)

    @cached_property
    def pauses(self) -> tuple[Pauses, ...]:
        """The pauses of every stage that can pause."""
        bands = []
        for bit, stage in enumerate(self._layout.pausable):
            paused = self._by_level(stage, self._choices.pauses >> bit & 1 > 0)
            moves = self._by_level(stage, self._choices.moves(stage))
            rows = [
                (_how_often(pauses[:, 0][could[:, 0]]), _how_often(pauses[could]))
                for pauses, could in zip(paused, moves, strict=True)
            ]
            name = self.line.stages[stage].name
            bands += [Pauses(name, *band) for band in self._bands(stage, rows)]
        return tuple(bands)

    @cached_property
    def conclusions(self) -> tuple[Conclusion, ...]:
        """The paper's six conclusions, then claims on any crews and pauses, each checked."""
        findings = conclusions.papers_findings(self._groups) | dispatch_findings(self._choices)
        names = tuple(f"{name} " for name in self.line.groups)
        return tuple(
            Conclusion(
                number, claim, holds, f"{text if text.startswith(names) else _opening(text)}."
            )
            for number, (claim, (holds, text)) in enumerate(findings.items(), start=1)
        )

    @property
    def downstream_ignores_upstream_from(self) -> float | None:
        """On a line of two subsystems, the level from which up the second ignores the first."""
        pair = conclusions.is_a_pair(self._groups)
        return conclusions.ignores_other_from(self._groups[1]) if pair else None

    def _watched(self, stage: int) -> int:
        return min(stage, max(self._layout.buffers - 1, 0))

    def _by_level(self, stage: int, values: Any) -> Any:
        return by_level_of(self._choices, self._watched(stage), values)

    def _bands(self, stage: int, rows: Iterable[tuple[str, ...]]) -> Iterator[tuple[Any, ...]]:
        """Runs of equal rows: the first and the last level in items, the row and the buffer."""
        buffer = [*self.line.buffers, None][self._watched(stage)]
        first = 0
        for row, run in itertools.groupby(rows):
            end = first + len(list(run))
            yield self._layout.items(first), self._layout.items(end - 1), *row, buffer
            first = end


def most_frequent(states: Ints, shares: NDArray[Any], most: int) -> Ints:
    """The `most` of `states` with the largest `shares`."""
    return states[np.argsort(-shares[states], kind="stable")[:most]]


def _how_often(paused: Bools) -> str:
    if not paused.size:
        return "-"
    return "always" if paused.all() else "sometimes" if paused.any() else "never"


def _opening(text: str) -> str:
    return text[0].upper() + text[1:]

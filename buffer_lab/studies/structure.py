"""What a policy looks like: its tables, its PM thresholds, its pauses and the claims it meets."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents import get_policy
from agents.scoring import exact_table
from buffer_env import InputError, Line, load_line, tabulate
from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.caching import cached_property
from buffer_env.line import LineLike
from buffer_env.policies import Policy, PolicyLike
from buffer_lab.studies import conclusions
from buffer_lab.studies.choices import PolicyGrid, at_levels
from buffer_lab.studies.conclusions import Conclusion
from buffer_lab.studies.decisions import ActionTable, GroupPolicy, Level, table_order
from buffer_lab.studies.observed import ObservedPolicy
from buffer_lab.studies.tables import Table, Text
from buffer_lab.text import span
from exact_solver import evaluate
from exact_solver.evaluation import Evaluation
from exact_solver.figures import Figures

_MOST_COLUMNS = 12  # Of a table whose columns stand for several subsystems.
_VERDICTS = {True: "Holds", False: "Fails", None: "Does not apply"}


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
        policy = get_policy(self.line, "optimal") if policy is None else policy
        self.policy = tabulate(self.line, policy)
        self._choices = PolicyGrid(self.policy)
        self._layout = self.policy.layout
        self._groups = [GroupPolicy(self._choices, g) for g in range(len(self.line.groups))]

    def table(self, subsystem: str, level: Level) -> ActionTable:
        """A subsystem's actions, in the layout of the paper's Tables 3 to 6."""
        return self.decisions(subsystem).table(level)

    def decisions(self, subsystem: str) -> GroupPolicy:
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
        shares = self.evaluation.distribution.reshape(self._layout.blocks, -1).sum(axis=0)
        return np.asarray(shares[group.configuration] * group.exists)

    @cached_property
    def evaluation(self) -> Evaluation:
        """The policy's exact gain and long-run figures."""
        return evaluate(self.line, self.policy)

    @property
    def figures(self) -> Figures:
        """Where the money and the time go."""
        return self.evaluation.figures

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
        findings = conclusions.papers_findings(self._groups)
        findings |= conclusions.further_findings(self._choices)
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

    def to_dict(self, subsystems: Sequence[str] = (), level: Level = ()) -> dict[str, Any]:
        """Plain data, with the `table` of each of these subsystems at a level."""
        tables = [asdict(table) for table in self._tables(subsystems, level)]
        parts = "thresholds", "pauses", "conclusions"
        found = {key: list(map(asdict, getattr(self, key))) for key in parts}
        ignoring = {"downstream_ignores_upstream_from": self.downstream_ignores_upstream_from}
        return {"tables": tables} | found | ignoring

    def describe(self, subsystems: Sequence[str] = (), level: Level = ()) -> Text:
        """The thresholds, pauses and conclusions. With subsystems or a level, their tables."""
        if tables := self._tables(subsystems, level):
            more = "W waits for a crew, " * bool(self.line.crews)
            more += "S pauses, " * bool(self._layout.pausable)
            letters = f"A letter a machine: C corrective, P preventive, {more}N none."
            return [f"{letters} '-': the pair never arises.", *map(self._shown, tables)]
        several = len(self.line.buffers) > 1
        place = ["buffer"] * several + ["level"]

        def cells(band: Thresholds | Pauses) -> list[Any]:
            name, first, last, *rest, buffer = vars(band).values()
            return [name, *[buffer] * several, span(first, last), *rest]

        free = ", if a crew is free" * bool(self.line.crews)
        header = ["subsystem", *place, "others new", "earliest", "latest"]
        text: Text = [
            f"PM starts from this condition{free} (D: never). The range is over all other states.",
            Table(header, list(map(cells, self.thresholds)), 2 + several),
        ]
        if self.pauses:
            header = ["stage", *place, "all machines new", "any state"]
            title = "Does the stage pause? ('-': it could move nothing anyway)"
            text.append(Table(header, list(map(cells, self.pauses)), 5, title))
        for each in self.conclusions:
            text.append(f"{each.number}. {each.claim}\n   {_VERDICTS[each.holds]}. {each.evidence}")
        return text

    def _tables(self, subsystems: Sequence[str], level: Level) -> list[ActionTable]:
        names = subsystems or self._layout.names * (level != ())
        return [self.table(name, level or [0] * len(self.line.buffers)) for name in names]

    def _shown(self, table: ActionTable) -> Table:
        group = self.decisions(table.subsystem)
        columns = list(table.columns)
        place = at_levels(group.layout, group.check_level(table.level)).strip().capitalize()
        title = f"{place}. " if place else ""
        if others := " | ".join(name for name, _, _ in group.other_states(0)):
            title += f"Columns: {others} after the decision."
        if group.others[1:] and len(columns) > _MOST_COLUMNS:
            title += f" These are the most frequent of {len(columns):,}, and --json gives all."
            columns = self.frequent_columns(table.subsystem, table.level, _MOST_COLUMNS)
        rows = [[state, *map(cells.get, columns)] for state, cells in table.cells.items()]
        return Table([table.subsystem, *columns], rows, title=title)

    def _watched(self, stage: int) -> int:
        return min(stage, max(self._layout.buffers - 1, 0))

    def _by_level(self, stage: int, values: Any) -> Any:
        return self._choices.by_level_of(self._watched(stage), values)

    def _bands(self, stage: int, rows: Iterable[tuple[str, ...]]) -> Iterator[tuple[Any, ...]]:
        """Runs of equal rows: the first and the last level in items, the row and the buffer."""
        buffer = [*self.line.buffers, None][self._watched(stage)]
        first = 0
        for row, run in itertools.groupby(rows):
            end = first + len(list(run))
            yield self._layout.items(first), self._layout.items(end - 1), *row, buffer
            first = end


def structure_of(line: Line, policy: Policy) -> PolicyStructure | ObservedPolicy:
    """What a policy does: in every state if it has a table, and else in a long simulation."""
    table = exact_table(policy, line)
    return PolicyStructure(line, table) if table else ObservedPolicy(policy)


def most_frequent(states: Ints, shares: NDArray[Any], most: int) -> Ints:
    """The `most` of `states` with the largest `shares`."""
    return states[np.argsort(-shares[states], kind="stable")[:most]]


def _how_often(paused: Bools) -> str:
    if not paused.size:
        return "-"
    return "always" if paused.all() else "sometimes" if paused.any() else "never"


def _opening(text: str) -> str:
    return text[0].upper() + text[1:]

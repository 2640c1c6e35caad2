"""What a policy looks like: its tables, its PM thresholds, its pauses and the claims it meets."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from agents import get_policy
from agents.scoring import exact_table
from buffer_env import InputError, Line, load_line, tabulate
from buffer_env.arrays import Bools
from buffer_env.caching import cached_property
from buffer_env.line import LineLike
from buffer_env.policies import Policy, PolicyLike
from buffer_lab.studies.choices import PolicyGrid, watched_buffer, watched_items
from buffer_lab.studies.conclusions import Conclusion, check_claims
from buffer_lab.studies.decisions import ActionTable, GroupPolicy, Level
from buffer_lab.studies.observed import ObservedPolicy
from buffer_lab.studies.week import Week
from buffer_lab.text import Table, Text, span
from exact_solver.figures import Figures

_VERDICTS = {True: "Holds", False: "Fails", None: "Does not apply"}
_NEGLIGIBLE = 1e-8  # A long-run share that may be rounding noise.


@dataclass(frozen=True)
class Thresholds:
    """The condition from which a machine starts PM, if a crew is free. D means never.

    It holds over a run of levels, in items, of the `buffer` after the group or, for the last stage,
    before it. `others_new` is with every other machine new: a range such as '2 to 3' if other
    buffers matter. `earliest` and `latest` are over all states of the rest of the line. With a
    calendar or several demand rates, `when` names the periods, such as 'off hours, demand 3'.
    """

    subsystem: str
    first_level: float
    last_level: float
    others_new: str
    earliest: str
    latest: str
    buffer: str | None
    when: str | None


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
    when: str | None


class PolicyStructure:
    """The structure of a line's optimal policy, or of another deterministic `policy`.

    A subsystem is a group of machines, and goes by its own name or by its stage's. The
    keywords `at` and `demand`, as in `Layout.encode_state`, keep thresholds and pauses to that time
    or rate. Tables are for it too, and otherwise for the first.
    """

    def __init__(
        self, line: LineLike = "paper", policy: PolicyLike | None = None, **when: Any
    ) -> None:
        self.line = load_line(line)
        policy = get_policy(self.line, "optimal") if policy is None else policy
        self.policy = tabulate(self.line, policy)
        self._grid = PolicyGrid(self.policy, when)
        self._layout = self.policy.layout
        self._groups = [GroupPolicy(self._grid, g) for g in range(len(self.line.groups))]

    def table(self, subsystem: str, level: Level) -> ActionTable:
        """A subsystem's actions, in the layout of the paper's Tables 3 to 6."""
        return self.decisions(subsystem).table(level)

    def decisions(self, subsystem: str) -> GroupPolicy:
        """The policy as arrays, from one subsystem's side."""
        group, *others = (self._groups[g] for g in self._layout.find(subsystem))
        if others:
            raise InputError(f"{subsystem} has several groups. Name one, as in {group.name}.")
        return group

    @property
    def figures(self) -> Figures:
        """Where the money and the time go."""
        return self._grid.evaluation.figures

    @cached_property
    def week(self) -> Week:
        """When PM starts, in the long run."""
        mass = self._grid.evaluation.distribution.reshape(self._layout.blocks, -1)
        return Week.of(self._grid, mass, _NEGLIGIBLE, {})

    @cached_property
    def thresholds(self) -> tuple[Thresholds, ...]:
        """The PM thresholds of every subsystem."""
        bands = []
        for group in self._groups:
            labels = group.local.labels
            for when, moments in self._grid.moments(group.stage, for_jobs=True).items():
                rows = []
                for thresholds in self._grid.by_level(group.stage, group.thresholds, moments):
                    new = thresholds[:, 0, 0]
                    every = thresholds[:, group.cases]
                    others_new = " to ".join(dict.fromkeys([labels[new.min()], labels[new.max()]]))
                    rows.append((others_new, labels[every.min()], labels[every.max()]))
                runs = self._bands(group.stage, rows, when)
                bands += [Thresholds(group.name, *band) for band in runs]
        return tuple(bands)

    @cached_property
    def pauses(self) -> tuple[Pauses, ...]:
        """The pauses of every stage that can pause."""
        bands = []
        for stage in self._layout.pausable:
            name = self.line.stages[stage].name
            tables = self._grid.paused(stage), self._grid.moves(stage)
            for when, moments in self._grid.moments(stage, for_jobs=False).items():
                paused, moves = (self._grid.by_level(stage, table, moments) for table in tables)
                rows = [
                    (_how_often(pauses[:, 0][could[:, 0]]), _how_often(pauses[could]))
                    for pauses, could in zip(paused, moves, strict=True)
                ]
                bands += [Pauses(name, *band) for band in self._bands(stage, rows, when)]
        return tuple(bands)

    @cached_property
    def conclusions(self) -> tuple[Conclusion, ...]:
        """The paper's six conclusions, then claims on any crews, each checked."""
        return check_claims(self._grid, self._groups)

    def to_dict(self, subsystems: Sequence[str] = (), level: Level = ()) -> dict[str, Any]:
        """Plain data, with the `table` of each of these subsystems at a level."""
        parts: dict[str, Any] = {"tables": self._tables(subsystems, level)}
        parts |= {key: getattr(self, key) for key in ("thresholds", "pauses", "conclusions")}
        data = {key: list(map(asdict, part)) for key, part in parts.items()}
        return data | (
            {"pm_starts": self.week.to_dict()} if self.line.timetable.periods > 1 else {}
        )

    def describe(self, subsystems: Sequence[str] = (), level: Level = ()) -> Text:
        """The thresholds, pauses and conclusions. With subsystems or a level, their tables."""
        if tables := self._tables(subsystems, level):
            more = "W waits for a crew, " * bool(self.line.crews)
            more += "S pauses, " * bool(self._layout.pausable)
            letters = f"A letter a machine: C corrective, P preventive, {more}N none."
            shown = (self.decisions(table.subsystem).shown(table) for table in tables)
            return [f"{letters} '-': the pair never arises.", *shown]
        several = len(self.line.buffers) > 1
        varies = bool(self._layout.exogenous.shape)
        place = ["when"] * varies + ["buffer"] * several + ["level"]

        def cells(band: Thresholds | Pauses) -> list[Any]:
            name, first, last, *rest, buffer, when = vars(band).values()
            return [name, *[when] * varies, *[buffer] * several, span(first, last), *rest]

        free = ", if a crew is free" * bool(self.line.crews)
        header = ["subsystem", *place, "others new", "earliest", "latest"]
        text: Text = [
            f"PM starts from this condition{free} (D: never). The range is over all other states.",
            Table(header, list(map(cells, self.thresholds)), 1 + len(place)),
        ]
        if not self.thresholds:
            text = ["No job can start at that time."]
        if self.pauses:
            header = ["stage", *place, "all machines new", "any state"]
            title = "Does the stage pause? ('-': it could move nothing anyway)"
            text.append(Table(header, list(map(cells, self.pauses)), len(header), title))
        text += self.week.describe() if self.line.calendar else []
        for each in self.conclusions:
            text.append(f"{each.number}. {each.claim}\n   {_VERDICTS[each.holds]}. {each.evidence}")
        return text

    def _tables(self, subsystems: Sequence[str], level: Level) -> list[ActionTable]:
        names = subsystems or self._layout.names * (level != ())
        return [self.table(name, level or 0) for name in names]

    def _bands(self, stage: int, rows: Iterable[Any], when: str | None) -> Iterator[Any]:
        """Runs of equal rows: the first and last level in items, the row, the buffer and `when`."""
        buffer = watched_buffer(self.line, stage)
        first = 0
        for row, run in itertools.groupby(rows):
            end = first + len(list(run))
            ends = (watched_items(self._layout, stage, level) for level in (first, end - 1))
            yield *ends, *row, buffer, when
            first = end


def structure_of(
    line: Line, policy: Policy, settled: int | None = None, **when: Any
) -> PolicyStructure | ObservedPolicy:
    """What a policy does: in every state if it has a table, and else in a long simulation."""
    table = exact_table(policy, line)
    if when and not table:
        raise InputError(
            f"The policy '{policy.name}' has no table of states to print at one time or demand. "
            "Leave out --at and --demand, or ask advise for one state."
        )
    return PolicyStructure(line, table, **when) if table else ObservedPolicy(policy, settled)


def _how_often(paused: Bools) -> str:
    if not paused.size:
        return "-"
    return "always" if paused.all() else "sometimes" if paused.any() else "never"

"""What a policy looks like: its tables, its PM thresholds and the paper's conclusions."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from buffer_env import load_line, tabulate
from buffer_env.errors import check_choice
from buffer_env.line import LineLike
from buffer_env.policies import PolicyLike
from buffer_env.two_stage import SIDES
from buffer_lab.studies.conclusions import Conclusion, check_conclusions, ignores_other_from
from buffer_lab.studies.decisions import ActionTable, Decisions, table_order
from exact_solver import evaluate, solve
from exact_solver.evaluation import Evaluation


@dataclass(frozen=True)
class Thresholds:
    """The condition from which a machine starts PM, over a run of levels. D means never.

    `others_new` is with every other machine new. `earliest` and `latest` are over all their states.
    """

    subsystem: str
    first_level: int
    last_level: int
    others_new: str
    earliest: str
    latest: str


class PolicyStructure:
    """The structure of a line's optimal policy, or of another deterministic `policy`."""

    def __init__(self, line: LineLike = "paper", policy: PolicyLike | None = None) -> None:
        self.line = load_line(line)
        self.policy = solve(self.line).policy if policy is None else tabulate(self.line, policy)
        self._sides = [Decisions(self.policy, side) for side in SIDES]

    def table(self, subsystem: str, level: int) -> ActionTable:
        """The actions of "upstream" or "downstream", in the layout of the paper's Tables 3 to 6."""
        return self.decisions(subsystem).table(level)

    def decisions(self, subsystem: str) -> Decisions:
        """The policy as arrays, from one subsystem's side."""
        check_choice("subsystem", subsystem, SIDES)
        return self._sides[SIDES.index(subsystem)]

    def frequent_states(self, subsystem: str, most: int) -> tuple[list[int], list[int]]:
        """Up to `most` of the subsystem's states with a working machine, and of the other's."""
        side, chosen = self.decisions(subsystem), []
        for name, layout, states in (
            (side.name, side.own, np.flatnonzero(side.own.running)),
            (side.other_name, side.other, np.arange(side.other.states)),
        ):
            if len(states) > most:
                by_state = self.evaluation.distribution.reshape(self.policy.layout.shape)
                shares = by_state.sum(axis=(0, 2 - SIDES.index(name)))[states]
                states = states[np.argsort(-shares, kind="stable")[:most]]
            chosen.append(table_order(layout, states))
        return chosen[0], chosen[1]

    @functools.cached_property
    def evaluation(self) -> Evaluation:
        """The policy's exact gain and long-run figures."""
        return evaluate(self.line, self.policy)

    @functools.cached_property
    def thresholds(self) -> tuple[Thresholds, ...]:
        """The PM thresholds of both subsystems."""
        bands = []
        for side in self._sides:
            by_level = ((own[0, 0], own.min(), own.max()) for own in side.thresholds)
            first = 0
            for conditions, run in itertools.groupby(by_level):
                end = first + len(list(run))
                labels = (side.own.labels[condition] for condition in conditions)
                bands.append(Thresholds(side.name, first, end - 1, *labels))
                first = end
        return tuple(bands)

    @functools.cached_property
    def conclusions(self) -> tuple[Conclusion, ...]:
        """The paper's six conclusions, each checked."""
        return check_conclusions(*self._sides)

    @property
    def downstream_ignores_upstream_from(self) -> int | None:
        """The level from which up the downstream action ignores the upstream state, if any."""
        return ignores_other_from(self._sides[1])

"""The states and decisions of one subsystem, numbered. It holds no costs or probabilities.

A machine's condition counts from 0: 0 is new, N - 1 failed and N under PM. A state is the machines'
conditions sorted worst first. States are numbered in lexicographic order, so 0 is all new and
starting PM always leads to a higher number.
"""

import functools
import itertools
import math

import numpy as np

from buffer_env.arrays import Bools, Ints
from buffer_env.compiled import kernel
from buffer_env.errors import InputError

# The paper's seven actions for a pair. Bit 0 is the worse machine, and bit 1 the better.
_THETA_ASKS = np.array([0b00, 0b10, 0b01, 0b11, 0b00, 0b10, 0b00])
# The legal theta for each kind of pair (rows) and each set of machines that start PM (columns).
_THETA = np.array(
    [
        [0, 2, 1, 3],  # working, working
        [4, 4, 5, 5],  # D, working
        [6, 6, 6, 6],  # D, D
        [2, 2, 3, 3],  # PM, working
        [5, 5, 5, 5],  # PM, D
        [3, 3, 3, 3],  # PM, PM
    ],
    dtype=np.int32,
)
_THETA_LEGAL = (_THETA[:, :, None] == np.arange(7)).any(axis=1)


class SubsystemLayout:
    """Index tables for M machines with N conditions: S states and A local actions.

    Attributes:
        conditions: (S, M) each state's conditions.
        running, failed, in_pm: (S,) counts of machines.
        place: (S, N + 1) the state with its best machine replaced by one in a given condition.
            From state 0, M lookups build any state one machine at a time, without sorting.
        asks: (A,) the machines that an action asks PM for, as bits.
        action_for: (2 ** M,) an action that asks PM for the given bits.
        after: (S, A) the post-decision state.
        applied: (S, A) the legal action that means the same, worst machines first among equals.
        kind: (S,) states of one kind have the same legal actions.
        legal: (kinds, A).
    """

    def __init__(self, machines: int, conditions: int, paper_actions: bool) -> None:
        self.machines = machines
        self.failed_condition = conditions - 1
        self.pm_condition = conditions
        self.labels = (*map(str, range(1, conditions)), "D", "PM")

        worst_first = itertools.combinations_with_replacement(range(conditions, -1, -1), machines)
        self.conditions = np.array(list(worst_first)[::-1], dtype=np.int32)
        self.states = len(self.conditions)
        self.failed = (self.conditions == self.failed_condition).sum(axis=1)
        self.in_pm = (self.conditions == self.pm_condition).sum(axis=1)
        stopped = self.failed + self.in_pm
        self.running = machines - stopped

        # The combinatorial number system: a state's number is the sum of its machines' ranks.
        self._ranks = np.array(
            [
                [math.comb(condition + left - 1, left) for condition in range(conditions + 1)]
                for left in range(machines, 0, -1)
            ]
        )
        self.place = _placements(self.conditions, self._ranks)

        self.asks = _THETA_ASKS if paper_actions else np.arange(2**machines)
        self.actions = len(self.asks)
        self.after, started = _decisions(self.conditions, self.place, self.asks)
        if paper_actions:
            self.action_for = _THETA[0]
            self.kind = self.failed + np.array([0, 3, 5])[self.in_pm]
            self.legal = _THETA_LEGAL
            self.applied = _THETA[self.kind[:, None], started]
        else:
            self.action_for = self.asks.astype(np.int32)
            self.kind = stopped
            self.legal = self.asks % 2 ** np.arange(machines + 1)[:, None] == 0
            self.applied = started

    def index(self, conditions: Ints) -> Ints:
        """State numbers (...) of conditions (..., M) in any order."""
        worst_first = np.sort(conditions)[..., ::-1]
        numbers: Ints = self._ranks[np.arange(self.machines), worst_first].sum(axis=-1)
        return numbers

    def start_pm(self, conditions: Ints, asked: Bools) -> Ints:
        """The machines' conditions once those of `asked` that work have started PM."""
        return np.where(asked & (conditions < self.failed_condition), self.pm_condition, conditions)

    def parse(self, labels: str, side: str) -> list[int]:
        """Conditions, worst first, from the paper's labels such as '2,PM'."""
        words = [word.strip().upper() for word in labels.split(",")]
        if len(words) != self.machines:
            raise InputError(
                f"{side} has {self.machines} machine(s), but '{labels}' gives {len(words)} "
                "condition(s). Give one for each machine, separated by commas."
            )
        for word in words:
            if word not in self.labels:
                raise InputError(
                    f"{side} has no condition '{word}'. Choose from: {', '.join(self.labels)}."
                )
        return sorted(map(self.labels.index, words), reverse=True)

    def describe(self, state: int) -> str:
        """A state in the paper's labels, such as 'PM,2'."""
        return ",".join(self.labels[condition] for condition in self.conditions[state])

    def letters(self, post_state: int) -> str:
        """What happens to the machines of a post-decision state: C, then P, then N."""
        counts = self.failed[post_state], self.in_pm[post_state], self.running[post_state]
        return ",".join("".join(c * int(count) for c, count in zip("CPN", counts, strict=True)))


subsystem_layout = functools.lru_cache(maxsize=8)(SubsystemLayout)


@kernel
def _placements(conditions: Ints, ranks: Ints) -> Ints:
    states, machines = conditions.shape
    place = np.empty((states, ranks.shape[1]), np.int32)
    for state in range(states):
        for newcomer in range(ranks.shape[1]):
            number, carried = 0, newcomer
            for i in range(machines - 1):  # One pass of an insertion sort.
                number += ranks[i, max(carried, conditions[state, i])]
                carried = min(carried, conditions[state, i])
            place[state, newcomer] = number + ranks[machines - 1, carried]
    return place


@kernel
def _decisions(conditions: Ints, place: Ints, asks: Ints) -> tuple[Ints, Ints]:
    """For each state and action: the post-decision state, and the bits that start PM."""
    states, machines = conditions.shape
    pm = place.shape[1] - 1
    after = np.empty((states, len(asks)), np.int32)
    started = np.empty((states, len(asks)), np.int32)
    for state in range(states):
        for action in range(len(asks)):
            post, bits, first_free = 0, 0, 0
            for i in range(machines):
                condition = conditions[state, i]
                if i > 0 and condition != conditions[state, i - 1]:
                    first_free = i
                if asks[action] >> i & 1 and condition < pm - 1:
                    bits |= 1 << first_free
                    first_free += 1
                    condition = pm
                post = place[post, condition]
            after[state, action], started[state, action] = post, bits
    return after, started

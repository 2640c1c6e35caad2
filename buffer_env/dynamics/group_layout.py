"""The states and decisions of one group of machines, numbered. It holds no costs or chances.

A machine's condition counts from 0: 0 is new, N - 1 failed and N under PM. On a line with crews a
failed machine waits, and N + 1 is under repair (CM). A state is the machines' conditions from the
highest down. States are numbered in lexicographic order, so 0 is all new and starting a job always
leads to a higher number.
"""

import functools
import itertools
import math

import numpy as np

from buffer_env.arrays import Bools, Ints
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
    ]
)
_THETA_LEGAL = (_THETA[:, :, None] == np.arange(7)).any(axis=1)


class GroupLayout:
    """Index tables for M machines with C conditions in all: S states and A local actions.

    Attributes:
        conditions: (S, M) each state's conditions.
        started: (C,) the condition that a request for maintenance puts a machine in.
        running, in_pm, repairing, waiting: (S,) counts of machines, which sum to M.
        failed, jobs: (S,) those that wait or are under repair, and those under PM or repair.
        place: (S, C) the state with its best machine replaced by one in a given condition.
            From state 0, M lookups build any state one machine at a time, without sorting.
        asks: (A,) the machines that an action names, as bits.
        action_for: (2 ** M,) an action that names the given bits.
        after: (S, A) the post-decision state, given enough crews.
        applied: (S, A) the legal action that means the same, the first machines among equals.
        kind: (S,) states of one kind have the same legal actions.
        legal: (kinds, A), given enough crews.
    """

    def __init__(self, machines: int, conditions: int, has_crews: bool, thetas: bool) -> None:
        self.machines = machines
        self.failed_condition = failed = conditions - 1
        self.pm_condition = conditions
        self.repair_condition = conditions + 1 if has_crews else failed
        self.labels = (*map(str, range(1, conditions)), "D", "PM", *["CM"] * has_crews)
        every = range(len(self.labels))
        self.started = np.array(
            [conditions] * failed + [self.repair_condition, *every[conditions:]]
        )

        highest_first = itertools.combinations_with_replacement(every[::-1], machines)
        self.conditions = np.array(list(highest_first)[::-1])
        self.states = len(self.conditions)
        self.running = (self.conditions < failed).sum(axis=1)
        self.in_pm = (self.conditions == self.pm_condition).sum(axis=1)
        self.repairing = (self.conditions == self.repair_condition).sum(axis=1)
        self.jobs = self.in_pm + self.repairing
        self.waiting = machines - self.running - self.jobs
        self.failed = self.waiting + self.repairing

        # The combinatorial number system: a state's number is the sum of its machines' ranks.
        self._ranks = np.array(
            [[math.comb(own + left - 1, left) for own in every] for left in range(machines, 0, -1)]
        )
        if thetas:
            self.asks, self.action_for, self.legal = _THETA_ASKS, _THETA[0], _THETA_LEGAL
            self.kind = self.failed + np.array([0, 3, 5])[self.in_pm]
        else:  # The machines that cannot start a job come first.
            self.asks = self.action_for = np.arange(2**machines)
            self.kind = self.jobs
            self.legal = self.asks % 2 ** np.arange(machines + 1)[:, None] == 0
        self.actions = len(self.asks)
        self.place = self._placements()
        self.after, bits = self._decisions()
        self.applied = _THETA[self.kind[:, None], bits] if thetas else bits

    def index(self, conditions: Ints) -> Ints:
        """State numbers (...) of conditions (..., M) in any order."""
        highest_first = np.sort(conditions)[..., ::-1]
        numbers: Ints = self._ranks[np.arange(self.machines), highest_first].sum(axis=-1)
        return numbers

    def start(self, conditions: Ints, asked: Bools) -> Ints:
        """The machines' conditions once those of `asked` that can have started a job."""
        return np.where(asked, self.started[conditions], conditions)

    def bits(self, chosen: Bools) -> Ints:
        """Flags (..., M) for the machines, as one number (...)."""
        return np.asarray(chosen @ (1 << np.arange(self.machines)))

    def parse(self, words: list[str], name: str) -> list[int]:
        """Conditions, the highest first, from the paper's labels such as '2' and 'PM'."""
        for word in words:
            if word not in self.labels:
                raise InputError(
                    f"{name} has no condition '{word}'. Choose from: {', '.join(self.labels)}."
                )
        return sorted(map(self.labels.index, words), reverse=True)

    def describe(self, state: int) -> str:
        """A state in the paper's labels, such as 'PM,2'."""
        return ",".join(self.labels[condition] for condition in self.conditions[state])

    def letters(self, post_state: int) -> str:
        """What the machines of a post-decision state do: C, P, W (wait for a crew), then N."""
        counts = (
            own[post_state] for own in (self.repairing, self.in_pm, self.waiting, self.running)
        )
        return ",".join("".join(c * int(count) for c, count in zip("CPWN", counts, strict=True)))

    def _placements(self) -> Ints:
        """One pass of an insertion sort, for every state and newcomer at once."""
        number, carried = np.zeros((self.states, 1), np.int32), np.arange(len(self.labels))
        for ranks, own in zip(self._ranks, self.conditions.T[:-1, :, None], strict=False):
            number, carried = number + ranks[np.maximum(carried, own)], np.minimum(carried, own)
        return np.asarray(number + self._ranks[-1, carried], np.int32)

    def _decisions(self) -> tuple[Ints, Ints]:
        """For each state and action: the post-decision state, and the bits that start a job."""
        post: Ints = np.zeros((self.states, 1), np.int32)
        bits = next_bit = np.zeros((self.states, 1), np.int32)
        previous = np.array(-1)
        for i, own in enumerate(self.conditions.T[:, :, None]):
            starts = (self.started[own] != own) & (self.asks >> i & 1 > 0)
            next_bit = np.where(own == previous, next_bit, np.int32(1 << i))
            bits, next_bit = bits + next_bit * starts, next_bit << starts
            post, previous = self.place[post, self.start(own, starts)], own
        return post, bits


group_layout = functools.lru_cache(maxsize=32)(GroupLayout)

"""The states and decisions of one group of machines, numbered. It holds no costs or chances.

A machine's condition counts from 0: 0 is new, N - 1 failed and N under PM. On a line with crews a
failed machine waits, and N + 1 is under repair (CM). A state is the machines' conditions from the
highest down. States are numbered in lexicographic order, so 0 is all new and starting a job always
leads to a higher number.

A hidden machine is a group of its own. Its "condition" here is what is seen of it: a working one
is the grade just read, or N + 2 for no reading.
"""

import functools
import itertools
import math
from typing import Literal

import numpy as np

from buffer_env.arrays import Bools, Ints
from buffer_env.errors import InputError

UNREAD = "?"
Sight = Literal["known", "hidden", "sensor"]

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


class GroupLayout:
    """Index tables for M machines with C conditions in all: S states and A local actions.

    Attributes:
        labels: (C,) the conditions' names.
        occurring: the conditions that a machine can be in, in the order of the states. The others
            (such as PM where there is none) only keep the later conditions' numbers in place.
        works: (C,) whether a machine in this condition can produce.
        started: (C,) the condition that a request for maintenance puts a machine in.
        conditions: (S, M) each state's conditions.
        running, in_pm, repairing, waiting: (S,) counts of machines, which sum to M.
        failed, jobs: (S,) those that wait or are under repair, and those under PM or repair.
        repairable, serviceable: (S,) the machines that can start a repair, or PM, as bits.
        place: (S, C) the state with its best machine replaced by one in a given condition.
            From state 0, M lookups build any state one machine at a time, without sorting.
        asks: (A,) the machines that an action names, as bits.
        action_for: (2 ** M,) an action that names the given bits.
        after: (S, A) the post-decision state, given enough crews.
        applied: (S, A) the legal action that means the same, the first machines among equals.
        kind: (S,) states of one kind have the same legal actions.
        example: (kinds,) a state of each kind.
        legal: (kinds, A), given enough crews.
    """

    def __init__(
        self,
        machines: int,
        conditions: int,
        has_crews: bool,
        thetas: bool,
        has_pm: bool = True,
        sight: Sight = "known",
    ) -> None:
        self.machines = machines
        self.has_pm = has_pm
        self.hidden = sight != "known"
        self.failed_condition = conditions - 1
        self.pm_condition = conditions
        self.repair_condition = conditions + 1 if has_crews else self.failed_condition
        self.unread_condition = conditions + 2
        self._name_conditions(has_crews, sight)
        self._list_states()
        if thetas:
            self._list_thetas()
        else:
            self._list_bits()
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
        known = [self.labels[condition] for condition in sorted(self.occurring)]
        for word in words:
            if word not in known:
                raise InputError(
                    f"{name} has no condition '{word}'. Choose from: {', '.join(known)}."
                )
        return sorted(map(self.labels.index, words), reverse=True)

    def describe(self, state: int) -> str:
        """A state in the paper's labels, such as 'PM,2'."""
        return ",".join(self.labels[condition] for condition in self.conditions[state])

    def letters(self, post_state: int) -> str:
        """What the machines of a post-decision state do: C, P, W (wait for a crew), then N."""
        counts = {"C": self.repairing, "P": self.in_pm, "W": self.waiting, "N": self.running}
        letters = "".join(letter * int(count[post_state]) for letter, count in counts.items())
        return ",".join(letters)

    def _name_conditions(self, has_crews: bool, sight: Sight) -> None:
        working = list(range(self.failed_condition))
        stopped = [self.failed_condition]
        if self.has_pm:
            stopped.append(self.pm_condition)
        if has_crews:
            stopped.append(self.repair_condition)
        # A new machine comes first: it is read at once by a sensor, and otherwise not.
        if sight == "hidden":
            working.insert(0, self.unread_condition)
        elif sight == "sensor":
            working.append(self.unread_condition)
        self.occurring = np.array(working + stopped)

        labels = [str(grade + 1) for grade in range(self.failed_condition)]
        labels += ["D", "PM", "CM", UNREAD]
        self.labels = tuple(labels[: self.occurring.max() + 1])
        self.works = np.array([condition in working for condition in range(len(self.labels))])
        self.started = np.arange(len(self.labels))
        self.started[self.failed_condition] = self.repair_condition
        if self.has_pm:
            self.started[working] = self.pm_condition

    def _list_states(self) -> None:
        machines = self.machines
        highest_first = itertools.combinations_with_replacement(self.occurring[::-1], machines)
        self.conditions = np.array(list(highest_first)[::-1])
        self.states = len(self.conditions)
        self.running = self.works[self.conditions].sum(axis=1)
        self.in_pm = (self.conditions == self.pm_condition).sum(axis=1)
        self.repairing = (self.conditions == self.repair_condition).sum(axis=1)
        self.jobs = self.in_pm + self.repairing
        self.waiting = machines - self.running - self.jobs
        self.failed = self.waiting + self.repairing

        can_start = self.started[self.conditions] != self.conditions
        self.repairable = self.bits(can_start & ~self.works[self.conditions])
        self.serviceable = self.bits(can_start & self.works[self.conditions])

        # The combinatorial number system: a state's number is the sum of its machines' ranks.
        self._ranks = np.zeros((machines, len(self.labels)), int)
        for position in range(machines):
            left = machines - position
            for order, condition in enumerate(self.occurring):
                self._ranks[position, condition] = math.comb(order + left - 1, left)

    def _list_thetas(self) -> None:
        self.asks = _THETA_ASKS
        self.action_for = _THETA[0]
        self._set_kinds(self.failed + np.array([0, 3, 5])[self.in_pm])
        choices = _THETA[: len(self.example), : 4 if self.has_pm else 1]
        self.legal = (choices[:, :, None] == np.arange(7)).any(axis=1)

    def _list_bits(self) -> None:
        self.asks = self.action_for = np.arange(2**self.machines)
        # A machine that waits differs from one that works if that has no PM, or may be inspected.
        waiting_differs = self.hidden or not self.has_pm
        self._set_kinds(self.jobs + waiting_differs * (self.machines + 1) * self.waiting)
        startable = (self.repairable | self.serviceable)[self.example]
        self.legal = self.asks & ~startable[:, None] == 0

    def _set_kinds(self, keys: Ints) -> None:
        _, self.example, self.kind = np.unique(keys, return_index=True, return_inverse=True)

    def _placements(self) -> Ints:
        """One pass of an insertion sort, for every state and newcomer at once."""
        number = np.zeros((self.states, 1), np.int32)
        carried = np.arange(len(self.labels))
        for position in range(self.machines - 1):
            resident = self.conditions[:, position, None]
            number = number + self._ranks[position, np.maximum(carried, resident)]
            carried = np.minimum(carried, resident)
        return np.asarray(number + self._ranks[-1, carried], np.int32)

    def _decisions(self) -> tuple[Ints, Ints]:
        """For each state and action: the post-decision state, and the bits that start a job."""
        post: Ints = np.zeros((self.states, 1), np.int32)
        bits = next_bit = np.zeros((self.states, 1), np.int32)
        previous = np.array(-1)
        for position, condition in enumerate(self.conditions.T[:, :, None]):
            starts = (self.started[condition] != condition) & (self.asks >> position & 1 > 0)
            next_bit = np.where(condition == previous, next_bit, np.int32(1 << position))
            bits = bits + next_bit * starts
            next_bit = next_bit << starts
            post = self.place[post, self.start(condition, starts)]
            previous = condition
        return post, bits


group_layout = functools.lru_cache(maxsize=32)(GroupLayout)

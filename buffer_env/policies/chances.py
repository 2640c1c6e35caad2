"""The chance with which a policy drew each of its actions, on a line of any size.

Where the policy has a table, that is the table's entry for the flat action.
"""

from typing import Any

import numpy as np

from buffer_env.arrays import Floats, Ints, Rows
from buffer_env.policies.copies import Copies, Player
from buffer_env.policies.rules import CHOOSE, MachineRule, UniformPolicy
from buffer_env.policies.tables import Policy, PolicyTable
from buffer_env.policies.user.outputs import Reader
from buffer_env.policies.user.policy import UserPolicy


def chances_of(policy: Policy, coordinates: Rows, actions: Ints) -> Floats | None:
    """For actions (n,) that a policy took, and a rule's as legal ones. None if it cannot tell."""
    if policy.is_pure or (policy.is_stock and not getattr(policy, "stochastic", False)):
        return np.ones(len(actions))
    layout = policy.layout
    if isinstance(policy, MachineRule) and not policy.has_memory:
        if layout.line.hidden or layout.states * layout.actions > 2 * len(actions):
            return _of_a_rule(policy, coordinates, actions)
        policy = policy.to_table()
    if isinstance(policy, PolicyTable):
        return np.asarray(policy.table[layout.number(coordinates), actions])
    if isinstance(policy, UniformPolicy) and not layout.thetas:
        states = coordinates[layout.axes.groups]
        able = np.bitwise_count(sum(layout.startable(coordinates)))
        jobs = CHOOSE.cumsum(axis=1)[able, layout.crews - layout.jobs(states)]
        inspections = np.bitwise_count(layout.open_to_inspection(states, actions))
        return np.asarray(0.5**inspections / (jobs * layout.patterns))
    return None


def _of_a_rule(rule: MachineRule, coordinates: Rows, actions: Ints) -> Floats:
    """A product over *twins*: machines of one group in one condition, or any other bit alone.

    The legal action serves the first k of n twins. Just k of them asked or, if one more request
    would have changed nothing (the crews were taken), at least k.
    """
    layout = rule.layout
    bits = layout.to_bits(actions) & (sum(layout.startable(coordinates)) | -1 << layout.machines)
    conditions = layout.observe(*coordinates)[:, layout.entries.conditions].T
    joint = np.ones(len(actions))
    twins: Any = 0
    served: Any = 0
    for bit, chance in enumerate(rule.bit_chances(coordinates)):
        twins += 1
        served += bits >> bit & 1
        is_last: Any = np.True_
        if bit + 1 < layout.machines and bit + 1 not in layout.first:
            is_last = conditions[bit] != conditions[bit + 1]
        is_moot = layout.legal_action(coordinates, bits | 1 << bit, rule.turns) == actions
        factor = 0
        for asked in range(np.max(twins) + 1):
            ways = CHOOSE[twins, asked]
            fits = np.where(is_moot, asked >= served, asked == served)
            factor += fits * ways * chance**asked * (1 - chance) ** np.maximum(twins - asked, 0)
        joint *= np.where(is_last, factor, 1)
        twins = twins * ~is_last
        served = served * ~is_last
    return joint


class Weighed(Policy):
    """A policy that returns probabilities. `chances` gains those (copies,) of each period's draw.

    They are noted as it goes, because it may have memory, or act on beliefs.
    """

    def __init__(self, policy: UserPolicy) -> None:
        super().__init__(policy.layout, policy.name)
        self.side_by_side = policy.side_by_side
        self.chances: list[Floats] = []
        self._subs = policy.subs

    def start(self, runs: int, rng: np.random.Generator) -> Player:
        asks = [(sub.reader, sub.start(along_runs=True)) for sub in self._subs]

        def play(copies: Copies) -> Ints:
            parts, chances = zip(*(_draw(own, ask(copies), rng) for own, ask in asks), strict=True)
            self.chances.append(np.prod(chances, axis=0))
            return np.asarray(sum(parts))

        return play


def _draw(reader: Reader, choices: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """A role's part of the flat action, and its chance. A bit that the role lacks adds nothing."""
    role = reader.role
    part = role.part(reader.draw(choices, rng))
    if not reader.per_bit:
        local, chances = reader.distribution(choices)
        return part, np.sum(chances, axis=1, where=role.part(local) == part[:, None])
    line_bits = role.layout.to_bits(role.part(role.from_bits(1 << np.arange(role.bits))))
    is_set = role.layout.to_bits(part)[:, None] & line_bits > 0
    return part, np.prod(np.where(is_set, choices, 1 - choices), axis=1, where=line_bits > 0)

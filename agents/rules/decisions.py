"""What a threshold rule decides in every state, for searches that try hundreds of rules.

In any block, a rule is no more than a threshold and a pause for each stage, and a queue. Few such
*stances* occur in a whole search, so each one's decisions are worked out once.
"""

from collections.abc import Hashable

import numpy as np

from agents.rules.thresholds import ThresholdRule
from buffer_env import Layout, MachineRule
from buffer_env.arrays import Ints
from buffer_env.policies.calendars import CalendarRule


class RuleDecisions:
    """Call it with a rule of the layout, for the number of the decision (states,) in each state."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        per_level = layout.states // layout.blocks * layout.patterns
        self._first = np.arange(layout.blocks, dtype=np.int32)[:, None] * per_level
        self._may_start = np.broadcast_to(layout.may_start(layout.every_state()), self._first.shape)
        self._of_stance: dict[Hashable, Ints] = {}  # (configurations,), counted within a level.

    def __call__(self, rule: ThresholdRule | CalendarRule) -> Ints:
        rows = np.column_stack([rule.by_level(), self._may_start]).tolist()
        stances = [(rule.turns.tobytes(), *row) for row in rows]
        new = {each: level for level, each in enumerate(stances) if each not in self._of_stance}
        if new:
            self._of_stance |= zip(new, self._at(rule, list(new.values())), strict=True)
        return np.ravel(self._first + [self._of_stance[each] for each in stances])

    def _at(self, rule: MachineRule, levels: list[int]) -> Ints:
        layout = self._layout
        coordinates = *layout.every_block()[:, levels], *layout.configurations
        decisions = layout.decision(coordinates, rule.act(coordinates, np.random.default_rng(0)))
        return np.asarray(decisions - self._first[levels], np.int32)

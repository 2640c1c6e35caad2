"""The stationarity check: a policy's answers, once asking again shows that the state fixes them.

The second round has at least 20,000 questions. It misses draws that change one answer in 1,000 with
chance e^-20, and those that change one in 7,000 with chance 6%. Another order shows memory.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.policies.copies import Copies

Ask = Callable[[Copies], NDArray[Any]]  # Actions (copies,), or chances (copies, n).

FOR_MEMORY = (
    "A policy with memory has no exact score. agents.simulated_score and buffer_env.simulate ask "
    "it along runs, in order."
)
_FOR_DRAWS = (
    "If it draws at random, give its probabilities: buffer_env.as_policy(line, f, "
    'returns="probabilities"), or an array (states, actions). If it remembers, add memory=True.'
)

_QUESTIONS = 20_000
_SHUFFLED = 4096
_ALONE = 32
_BATCH_ENTRIES = 2**20
_ROUNDING = 1e-2  # Of a probability, which a network may compute in 16 bits.


class NoTableError(InputError):
    """The policy has no table of states, and so no exact score. It can be simulated."""


class NotStationaryError(NoTableError):
    """The policy draws at random or has memory, and was not declared so."""


def stationary_answers(
    layout: Layout, ask: Ask, name: str, states: Ints, width: int, batched: bool
) -> NDArray[Any]:
    """The answers in these states. `width` is about how many numbers one of them takes."""
    batch_size = max(1, _BATCH_ENTRIES // width)

    def answers_at(positions: Ints, at_once: int = batch_size) -> NDArray[Any]:
        batches = np.split(states[positions], range(at_once, len(positions), at_once))
        return np.concatenate([ask(Copies.in_states(layout, batch)) for batch in batches])

    def ask_again(
        positions: Ints, at_once: int = batch_size, slack: float = 0, near_ties: int = 0
    ) -> None:
        differences = np.abs(answers_at(positions, at_once) - answers[positions])
        changed = positions[differences.reshape(len(positions), -1).max(axis=1) > slack + 1e-6]
        if len(changed) > near_ties:
            observation = layout.observation(states[changed[0]]).tolist()
            raise NotStationaryError(
                f"The policy {name} gave two different actions for the observation {observation}. "
                f"{_FOR_DRAWS} {FOR_MEMORY}"
            )

    in_order = np.arange(len(states))
    answers = answers_at(in_order)
    shuffled = np.random.default_rng(0).permutation(max(len(states), _QUESTIONS)) % len(states)
    if not batched:
        ask_again(shuffled)
        return answers
    for _ in range(0, _QUESTIONS, len(states)):
        ask_again(in_order)
    # In another batch a network rounds differently, which may turn a near tie.
    ask_again(shuffled[:_SHUFFLED], slack=_ROUNDING, near_ties=2)
    ask_again(shuffled[:_ALONE], at_once=2, slack=_ROUNDING, near_ties=1)
    return answers

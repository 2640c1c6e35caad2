"""Differential Q-learning (Wan, Naik and Sutton, 2021) on post-decision states.

An action matters only through the decision p that it makes, so one table V[p] stands for all of Q.
After a period with reward r that ends in state s:

    delta = r - gain + max over p' open to s of V[p'] - V[p]
    V[p] += alpha * delta,      gain += eta * alpha * delta

with alpha = patience / (patience + visits to p). The behaviour is epsilon-greedy.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from buffer_env import Layout, Line, PolicyTable
from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.dynamics import sampling
from buffer_env.dynamics.physics import Physics

_CHUNK = 20_000
_MASK_ENTRIES_AT_ONCE = 2**22


class _Options(NamedTuple):
    """The distinct decisions of configuration c are rows first[c]:first[c + 1]."""

    first: Ints
    decision: Ints  # Its number within a level.
    action: Ints


class DifferentialQ:
    """See `Learner`. The line's tables go to the sampler alone."""

    def __init__(
        self, line: Line, seed: np.random.SeedSequence, options: Mapping[str, Any]
    ) -> None:
        epsilon, patience, eta = (float(options[key]) for key in ("epsilon", "patience", "eta"))
        self._settings = epsilon, patience, eta
        physics = Physics(line)
        self._layout = layout = physics.layout
        self._world, self._options = sampling.pack(physics), _options(layout)
        self._rng = np.random.default_rng(seed)
        shape = layout.levels, layout.states // layout.levels * layout.patterns
        self._values, self._visits = np.zeros(shape), np.zeros(shape)
        self.steps = 0

    def learn(self, steps: int, pause: Callable[[], None]) -> None:
        layout, gain = self._layout, 0.0
        copy, report = sampling.new_copies(layout, 1), sampling.new_report(layout, 1)
        line = self._world, layout.compiled_numbering(), copy, np.zeros(1, np.int64), report
        while self.steps < steps:
            count = min(_CHUNK, steps - self.steps)
            draws = self._rng.random((count, sampling.draws_per_period(layout) + 1))
            gain = _learn(
                line, self._options, self._values, self._visits, self._settings, gain, draws
            )
            self.steps += count
            pause()

    def policy(self) -> PolicyTable:
        actions = np.empty(self._layout.states, np.int32)
        _fill_greedy(self._options, self._values, actions)
        return PolicyTable(self._layout, actions)


def _options(layout: Layout) -> _Options:
    every, found = np.arange(layout.configurations.shape[1]), []
    for own in np.array_split(every, 1 + len(every) * layout.actions // _MASK_ENTRIES_AT_ONCE):
        which, action = np.nonzero(layout.masks(*layout.configurations[:, own]))
        states = layout.configurations[:, own[which]]
        distinct = layout.legal_action(states, layout.to_bits(action)) == action
        decision = layout.decision((*[0] * layout.buffers, *states), action)
        found.append(np.array([own[which], decision, action], np.uint32)[:, distinct])
    configuration, decision, action = np.hstack(found).copy()
    first = np.searchsorted(configuration, np.arange(len(every) + 1)).astype(np.uint32)
    return _Options(first, decision, action)


@kernel(lean=True)
def _greedy(options: _Options, values: Floats, state: int) -> tuple[float, int, int, int]:
    """The best value open to a state, its option, and the state's level and configuration."""
    level, own = divmod(int(state), len(options.first) - 1)
    best, chosen = -np.inf, options.first[own]
    for option in range(options.first[own], options.first[own + 1]):
        value = values[level, options.decision[option]]
        if value > best:
            best, chosen = value, option
    return best, int(np.int64(chosen)), level, own


@kernel(lean=True)
def _learn(
    line: tuple[sampling.Sampler, tuple[Ints, Ints], Ints, Ints, sampling.Report],
    options: _Options,
    values: Floats,
    visits: Floats,
    settings: tuple[float, float, float],
    gain: float,
    draws: Floats,
) -> float:
    (epsilon, patience, eta), (world, numbering, copy, action, report) = settings, line
    _, option, level, own = _greedy(options, values, sampling.state_number(numbering, copy, 0))
    for t in range(len(draws)):
        coin = draws[t, -1] / epsilon  # One draw decides whether to explore, and how.
        if coin < 1:
            option = options.first[own] + int(coin * (options.first[own + 1] - options.first[own]))
        made, action[0] = (level, options.decision[option]), options.action[option]
        sampling.advance(world, copy, 1, action, draws[t : t + 1], report)
        state = sampling.state_number(numbering, copy, 0)
        best, option, level, own = _greedy(options, values, state)
        delta = report[1][sampling.REWARD, 0] - gain + best - values[made]
        change = delta * patience / (patience + visits[made])
        values[made] += change
        visits[made] += 1
        gain += eta * change
    return gain


@kernel(lean=True)
def _fill_greedy(options: _Options, values: Floats, actions: Ints) -> None:
    for state in range(len(actions)):
        actions[state] = options.action[_greedy(options, values, state)[1]]

"""Differential Q-learning (Wan, Naik and Sutton, 2021) on post-decision states.

An action matters only through the post-decision state p that it leads to, so one table V[p] stands
for all of Q. After a period with reward r that ends in state s:

    delta = r - gain + max over p' open to s of V[p'] - V[p]
    V[p] += alpha * delta,      gain += eta * alpha * delta

with alpha = patience / (patience + visits to p). The behaviour is epsilon-greedy.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from buffer_env import Line, PolicyTable
from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.physics import Physics
from buffer_env.sampling import Sampler, advance, draws_per_period, pack
from buffer_env.subsystem_layout import SubsystemLayout

_CHUNK = 20_000


class _Options(NamedTuple):
    """The distinct decisions of a subsystem: those of state s are rows first[s]:first[s + 1]."""

    first: Ints
    post: Ints
    action: Ints  # Its part of the joint action.


class DifferentialQ:
    """See `Learner`. The line's tables go to the sampler alone."""

    def __init__(
        self, line: Line, seed: np.random.SeedSequence, options: Mapping[str, Any]
    ) -> None:
        epsilon, patience, eta = (float(options[key]) for key in ("epsilon", "patience", "eta"))
        self._settings = epsilon, patience, eta
        physics = Physics(line)
        self._layout, self._world = physics.layout, pack(physics)
        self._options = tuple(map(_options, self._layout.sides, self._layout.action_strides))
        self._rng = np.random.default_rng(seed)
        self._values, self._visits = np.zeros(self._layout.shape), np.zeros(self._layout.shape)
        self.steps = 0

    def learn(self, steps: int, pause: Callable[[], None]) -> None:
        state, gain = (0, 0, 0), 0.0
        outcomes = np.empty(len(self._layout.observation_sizes) - 1, np.int8)
        width = draws_per_period(self._layout) + 1
        while self.steps < steps:
            draws = self._rng.random((min(_CHUNK, steps - self.steps), width))
            tables = self._world, self._options, self._values, self._visits
            state, gain = _learn(*tables, self._settings, state, gain, draws, outcomes)
            self.steps += len(draws)
            pause()

    def policy(self) -> PolicyTable:
        actions = np.empty(self._layout.shape, np.int32)
        _fill_greedy(self._options, self._values, actions)
        return PolicyTable(self._layout.line, actions.ravel())


def _options(side: SubsystemLayout, stride: int) -> _Options:
    state, action = np.nonzero(side.applied == np.arange(side.actions))
    first = np.searchsorted(state, np.arange(side.states + 1))
    return _Options(first, side.after[state, action], action * stride)


@kernel(lean=True)
def _greedy(
    options: tuple[_Options, ...], values: Floats, state: tuple[int, int, int]
) -> tuple[float, int, int]:
    """The best value open to a state, and the upstream and downstream options that give it."""
    (level, u, d), (up, down) = state, options
    best, best_up, best_down = -np.inf, up.first[u], down.first[d]
    for i in range(up.first[u], up.first[u + 1]):
        for j in range(down.first[d], down.first[d + 1]):
            value = values[level, up.post[i], down.post[j]]
            if value > best:
                best, best_up, best_down = value, i, j
    return best, best_up, best_down


@kernel(lean=True)
def _any_option(side: _Options, state: int, draw: float) -> int:
    return int(side.first[state] + int(draw * (side.first[state + 1] - side.first[state])))


@kernel(lean=True)
def _learn(
    world: Sampler,
    options: tuple[_Options, ...],
    values: Floats,
    visits: Floats,
    settings: tuple[float, float, float],
    state: tuple[int, int, int],
    gain: float,
    draws: Floats,
    outcomes: Ints,
) -> tuple[tuple[int, int, int], float]:
    (epsilon, patience, eta), (up, down) = settings, options
    _, i, j = _greedy(options, values, state)
    for t in range(len(draws)):
        # One draw decides whether to explore, and its leading and later digits decide how.
        coin = draws[t, -1] / epsilon
        if coin < 1:
            i, j = _any_option(up, state[1], coin), _any_option(down, state[2], coin * 2**20 % 1)
        post = state[0], up.post[i], down.post[j]
        state, reward, _, _ = advance(
            world, state, up.action[i] + down.action[j], draws[t], outcomes
        )
        best, i, j = _greedy(options, values, state)
        change = (reward - gain + best - values[post]) * patience / (patience + visits[post])
        values[post] += change
        visits[post] += 1
        gain += eta * change
    return state, gain


@kernel(lean=True)
def _fill_greedy(options: tuple[_Options, ...], values: Floats, actions: Ints) -> None:
    for level in range(actions.shape[0]):
        for u in range(actions.shape[1]):
            for d in range(actions.shape[2]):
                _, i, j = _greedy(options, values, (level, u, d))
                actions[level, u, d] = options[0].action[i] + options[1].action[j]

"""Differential Q-learning (Wan, Naik and Sutton, 2021) on post-decision states.

An action matters only through the decision p that it makes, so one table V[p] stands for all of Q.
After a period with reward r that ends in state s:

    delta = r - gain + max over p' open to s of V[p'] - V[p]
    V[p] += alpha * delta,      gain += eta * alpha * delta

with alpha = patience / (patience + visits to p). The behaviour is epsilon-greedy.

The policy that comes out is greedy, but it idles (pauses a stage, or lets a machine wait beside a
free crew) only where that has been tried often. Idling can last for ever, so one such mistake, in a
state however rare, would stop the line for good and cost the whole gain.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from buffer_env import Layout, Line, PolicyTable
from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import packing, sampling
from buffer_env.dynamics.physics import Physics

_COPIES = 32  # Of the line. They share the table, and sampling them together is faster.
_CHUNK = 625 * _COPIES
_TRUSTED = 300  # Visits.
_MASK_ENTRIES_AT_ONCE = 2**22


class _Options(NamedTuple):
    """The distinct decisions of case c are rows first[c]:first[c + 1].

    A state's case is its configuration, after its block's `first_case`: the hours for jobs matter.
    """

    first: Ints
    decision: Ints  # Its number within a block.
    action: Ints
    first_case: Ints
    configurations: int
    per_block: int  # Decisions.


class DifferentialQ:
    """See `Learner`. The line's tables go to the sampler alone."""

    def __init__(
        self, line: Line, seed: np.random.SeedSequence, options: Mapping[str, Any]
    ) -> None:
        epsilon, patience, eta = (float(options[key]) for key in ("epsilon", "patience", "eta"))
        self._settings = epsilon, patience, eta
        physics = Physics(line)
        self._layout = layout = physics.layout
        self._world = packing.pack(physics)
        self._options = _options(layout)
        self._rng = np.random.default_rng(seed)
        self._values, self._visits = np.zeros((2, layout.states * layout.patterns))
        self._state_visits = np.zeros(layout.states)
        self.steps = 0

    def learn(self, steps: int, pause: Callable[[], None]) -> None:
        layout = self._layout
        gain = 0.0
        copies = packing.new_copies(layout, _COPIES)
        report = packing.new_report(layout, _COPIES)
        actions = np.zeros(_COPIES, np.int64)
        first = layout.start_state, int(layout.decision(layout.start, 0))
        made = np.outer(first, np.ones(_COPIES, np.int64))
        line = self._world, layout.compiled_numbering(), copies, actions, report
        tables = self._options, self._values, self._visits, self._state_visits
        while self.steps < steps:
            count = min(_CHUNK, steps - self.steps)
            draws = self._rng.random((count, packing.draws_per_period(layout) + 1))
            gain = _learn(line, *tables, made, self._settings, gain, draws)
            self.steps += count
            pause()

    def periods_sampled(self) -> tuple[Floats, Floats]:
        """How many began in each state, and made each decision. No environment saw them."""
        return self._state_visits, self._visits

    def policy(self) -> PolicyTable:
        layout = self._layout
        actions = np.empty(self._layout.states, np.int32)
        doubted = _idles(layout) & (self._visits < _TRUSTED)
        _fill_greedy(self._options, np.where(doubted, -np.inf, self._values), actions)
        return PolicyTable(layout, actions)


def _idles(layout: Layout) -> Bools:
    """Which decisions pause a stage, or let a machine wait beside a free crew."""
    has_crew = layout.jobs(layout.configurations) < (layout.line.crews or 0)
    waits = (layout.startable(layout.every_state())[0] > 0) & has_crew
    waits = np.broadcast_to(waits, (layout.blocks, len(has_crew)))
    return np.ravel(waits[..., None] | (np.arange(layout.patterns) > 0))


def _options(layout: Layout) -> _Options:
    size = layout.states // layout.blocks
    may_start = np.broadcast_to(layout.may_start(layout.every_state()), (layout.blocks, 1)).ravel()
    _, blocks, kinds = np.unique(may_start, return_index=True, return_inverse=True)
    examples = np.ravel(blocks[:, None] * size + np.arange(size))  # A state of each case.
    every = np.arange(len(examples))
    found = []
    for part in np.array_split(every, 1 + len(every) * layout.actions // _MASK_ENTRIES_AT_ONCE):
        coordinates = np.array(layout.coordinates(examples[part]))
        which, action = np.nonzero(layout.masks(*coordinates))
        states = coordinates[:, which]
        distinct = layout.legal_action(states, layout.to_bits(action)) == action
        decision = layout.decision_within_block(states, action)
        found.append(np.array([part[which], decision, action], np.uint32)[:, distinct])
    case, decision, action = np.hstack(found).copy()
    first = np.searchsorted(case, np.arange(len(every) + 1)).astype(np.uint32)
    first_case = (kinds * size).astype(np.uint32)
    return _Options(first, decision, action, first_case, size, size * layout.patterns)


@kernel(lean=True)
def _greedy(options: _Options, values: Floats, state: int) -> tuple[float, int, int, int]:
    """A state's best value and its option, its block's first decision, and its case."""
    block, configuration = divmod(np.uint32(state), np.uint32(options.configurations))
    case = np.uint32(options.first_case[block] + configuration)
    base = np.uint64(block * options.per_block)
    best = -np.inf
    chosen = options.first[case]
    for option in range(options.first[case], options.first[case + 1]):
        value = values[base + options.decision[option]]
        chosen = option if value > best else chosen
        best = max(best, value)
    return best, int(np.int64(chosen)), int(np.int64(base)), int(case)


@kernel(lean=True)
def _learn(
    line: tuple[packing.Sampler, tuple[Ints, Ints], Ints, Ints, packing.Report],
    options: _Options,
    values: Floats,
    visits: Floats,
    state_visits: Floats,
    made: Ints,
    settings: tuple[float, float, float],
    gain: float,
    draws: Floats,
) -> float:
    """A step for each row of `draws`. `made` holds each copy's state and next decision."""
    epsilon, patience, eta = settings
    world, numbering, copies, actions, report = line
    for start in range(0, len(draws), len(actions)):
        own_draws = draws[start : start + len(actions)]
        sampling.advance(world, copies, None, actions, own_draws, report)
        for i in range(len(own_draws)):
            state = sampling.state_number(numbering, copies, i)
            best, option, base, case = _greedy(options, values, state)
            p = np.uint64(made[1, i])
            delta = report[1][packing.REWARD, i] - gain + best - values[p]
            change = delta * (patience / (patience + visits[p]))
            values[p] += change
            visits[p] += 1
            state_visits[np.uint64(made[0, i])] += 1
            gain += eta * change
            uniform = own_draws[i, -1] / epsilon  # One draw decides whether to explore, and how.
            if uniform < 1:
                first = options.first[case]
                option = first + int(uniform * (options.first[case + 1] - first))
            made[0, i] = state
            made[1, i] = base + options.decision[option]
            actions[i] = options.action[option]
    return gain


@kernel(lean=True)
def _fill_greedy(options: _Options, values: Floats, actions: Ints) -> None:
    for state in range(len(actions)):
        actions[state] = options.action[_greedy(options, values, state)[1]]

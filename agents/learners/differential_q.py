"""Differential Q-learning (Wan, Naik and Sutton, 2021) on post-decision states.

An action matters only through the decision p that it makes, so one table V[p] stands for all of Q.
After a period with reward r that ends in state s:

    delta = r - gain + max over p' open to s of V[p'] - V[p]
    V[p] += alpha * delta,      gain += eta * alpha * delta

with alpha = patience / (patience + visits to p). The behaviour is epsilon-greedy.

Those step sizes carry a value over only some fifty periods, and such play maintains a slow machine
before it wears. So on a line that wears slowly, a step of the learner is a `stride` of n periods:
- A copy explores only as a stride begins, or when a machine's condition has changed. It holds such
  a decision until one of those happens again.
- In delta, the rewards run on to the stride's end, or to the next new exploratory decision, as in
  Watkins's Q(1). A held wait is valued as held, which widens its gap to the best decision.
- The gain moves 1 / n as far.

The policy that comes out is greedy, but it idles (pauses a stage, or lets a machine wait beside a
free crew) only where that has been tried often. Idling can last for ever, so one such mistake, in a
state however rare, would stop the line for good and cost the whole gain.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from agents.time_scale import stride
from buffer_env import Layout, Line, PolicyTable
from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import packing, sampling
from buffer_env.dynamics.physics import Physics

_COPIES = 32  # Of the line. They share the table, and sampling them together is faster.
_CHUNK = 625 * _COPIES
_TRUSTED = 300  # Strides' worth of visits.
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
    patterns: int  # Of pauses: the decisions of one configuration.


class _Trail(NamedTuple):
    """The current stride, by copy and period."""

    states: Ints
    decisions: Ints
    is_greedy: Bools
    goes_on: Bools  # An earlier return runs on through it: it is greedy, or held.
    rewards: Floats
    best: Floats  # max V, in the state that follows.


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
        self._stride = min(options.get("stride", stride(line)), _CHUNK // _COPIES)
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
        shape = _COPIES, self._stride
        first = layout.start_state, int(layout.decision(layout.start, 0)), True, False, 0.0, 0.0
        trail = _Trail(*(np.full(shape, value) for value in first))
        line = self._world, layout.compiled_numbering(), copies, actions, report
        tables = self._options, self._values, self._visits, self._state_visits
        while self.steps < steps:
            count = min(_CHUNK, steps - self.steps)
            draws = self._rng.random((count, packing.draws_per_period(layout) + 1))
            gain = _learn(line, *tables, trail, self._settings, gain, draws)
            self.steps += count
            pause()

    def periods_sampled(self) -> tuple[Floats, Floats]:
        """How many began in each state, and made each decision. No environment saw them."""
        return self._state_visits, self._visits

    def policy(self) -> PolicyTable:
        layout = self._layout
        actions = np.empty(self._layout.states, np.int32)
        doubted = _idles(layout, self._stride > 1) & (self._visits < _TRUSTED * self._stride)
        _fill_greedy(self._options, np.where(doubted, -np.inf, self._values), actions)
        return PolicyTable(layout, actions)


def _idles(layout: Layout, is_slow: bool) -> Bools:
    """Which decisions pause a stage, or let a machine wait beside a free crew.

    On a slow line, a crew that does PM while nothing is repaired counts as free. Two failures at
    once are so rare there that PM after PM could look better than a repair.
    """
    has_crew = layout.jobs(layout.configurations) < (layout.line.crews or 0)
    if is_slow:
        groups = zip(layout.groups, layout.configurations, strict=True)
        has_crew |= sum(group.repairing[states] for group, states in groups) == 0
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
    patterns = layout.patterns
    return _Options(first, decision, action, first_case, size, size * patterns, patterns)


@kernel(inner=True)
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
    trail: _Trail,
    settings: tuple[float, float, float],
    gain: float,
    draws: Floats,
) -> float:
    """A period for each row of `draws`. The last ones end a stride, however short."""
    epsilon, patience, eta = settings
    world, numbering, copies, actions, report = line
    n = trail.rewards.shape[1]
    for start in range(0, len(draws), len(actions)):
        own_draws = draws[start : start + len(actions)]
        sampling.advance(world, copies, None, actions, own_draws, report)
        k = np.uint32(start // len(actions) % n)
        for i in range(len(own_draws)):
            state = sampling.state_number(numbering, copies, i)
            best, greedy, base, case = _greedy(options, values, state)
            trail.rewards[i, k] = report[1][packing.REWARD, i]
            trail.best[i, k] = best
            ends = k == n - 1 or start + len(actions) + i >= len(draws)
            is_quiet = False
            option = greedy
            first = options.first[case]
            if ends:
                gain += eta / n * _update(trail, i, k, values, visits, state_visits, gain, patience)
            else:
                last = np.uint32(trail.decisions[i, k]) % np.uint32(options.per_block)
                is_quiet = last // options.patterns == state % options.configurations
                if is_quiet and not trail.is_greedy[i, k]:
                    option = first
                    while options.decision[option] != last:
                        option += 1
            uniform = own_draws[i, -1] / epsilon  # One draw decides whether to explore, and how.
            if uniform < 1 and not is_quiet:
                option = first + int(uniform * (options.first[case + 1] - first))
            following = np.uint32(0 if ends else k + 1)
            trail.states[i, following] = state
            trail.decisions[i, following] = base + options.decision[option]
            trail.is_greedy[i, following] = option == greedy
            trail.goes_on[i, following] = option == greedy or is_quiet
            actions[i] = options.action[option]
    return gain


@kernel(inner=True)
def _update(
    trail: _Trail,
    i: int,
    last: np.uint32,
    values: Floats,
    visits: Floats,
    state_visits: Floats,
    gain: float,
    patience: float,
) -> float:
    """Move each decision of copy i's stride toward its return. Tell the sum of the changes."""
    total = 0.0
    onward = trail.best[i, last]
    for back in range(last + 1):
        k = np.uint32(last - back)
        if back and not trail.goes_on[i, k + 1]:
            onward = trail.best[i, k]
        onward = trail.rewards[i, k] - gain + onward
        p = np.uint64(trail.decisions[i, k])
        change = (onward - values[p]) * (patience / (patience + visits[p]))
        values[p] += change
        visits[p] += 1
        state_visits[np.uint64(trail.states[i, k])] += 1
        total += change
    return total


@kernel(lean=True)
def _fill_greedy(options: _Options, values: Floats, actions: Ints) -> None:
    for state in range(len(actions)):
        actions[state] = options.action[_greedy(options, values, state)[1]]

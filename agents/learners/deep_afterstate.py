"""Relative value iteration on post-decision states, with a neural network and samples.

An action matters only through the post-decision state p that it makes, so one network V(p) stands
for all of Q (Powell, 2011, chapter 4). After a period with reward r that ends in state s:

    V(p) <- r + max over p' open to s of V(p') - gain

The learner knows what an action does at once: which jobs start, and which stages pause. Of flows,
wear and prices it knows only what it samples. Where conditions are hidden, it is shown the beliefs.
The search for the best p' gives the target and the next action together, so each sample costs one
search.

The targets are about a hundred times as noisy as the differences that decide. Hence:
- V is the sum of two outputs, for r and for the rest, and further outputs predict how the levels
  move. Those and r have no noise, and teach the hidden layers when the line is blocked or starved.
- The replay window grows. Early on, fresh targets carry values far. Later, many average the noise.
- The result is an average of the weights over the run.

A run carries a value over only some fifty targets in a row. So on a line that wears slowly, a step
of the learner is a *stride* of n periods, a tenth of a life, and a target sums the rewards to the
stride's end. Also, to put a job off for one period then costs next to nothing, though to do so for
ever may stop the line. So an exploratory wait is held, and valued as held, which widens its gap to
the best decision up to n / 2 times (compare the consistent operator of Bellemare and others, 2016).
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from agents.time_scale import life
from buffer_env import Family, InputError, Layout, Line
from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.line.family import base_of
from buffer_env.policies.networks import (
    LARGEST_WEIGHT,
    Chosen,
    DecisionSearch,
    NetworkPolicy,
    Singles,
    weight_shapes,
)
from buffer_env.vector_env import BufferLineVectorEnv

_LEAST_PERIODS = 1000  # A short run uses fewer copies, so that it still has this many updates.
_LEAST_STRIDES = 100  # And a shorter stride, so that it has this many.
_SURVEY = 16  # Periods of random actions, which set the units.
_NOISELESS_WEIGHT = 16  # In the loss, beside 1 for the noisy output.
_MOST_REPLAY_BYTES = 2**29
_FOLLOW = 0.05  # How fast the weights that act follow those that learn.
_RECENCY = 5  # The result weighs update t as t ** (_RECENCY - 1).
_WHIM = 0.3
_WHIM_STRIDES = 8
_STRIDES_IN_A_LIFE = 10
_DECAY = 0.36  # Of the hidden weights, at most.


class _Period(NamedTuple):
    """What a period of a stride showed, by copy.

    Attributes:
        best: max V, in the state that follows.
        goes_on: a return may run on through the decision that follows.
        gain: the mean of r + max V after - max V before, over the copies that were greedy.
    """

    reward: Floats
    best: Singles
    goes_on: Bools
    gain: float


class DeepAfterstate:
    """See `Learner`. On a family, each copy keeps one line, and no context is seen."""

    def __init__(
        self, line: Line | Family, seed: np.random.SeedSequence, options: Mapping[str, Any]
    ) -> None:
        self._line = line
        self._layout = Layout(base_of(line))
        self._options = options
        self._search = DecisionSearch(self._layout)
        self._rng = np.random.default_rng(seed)
        pauses = range(self._layout.machines, self._layout.first_inspection)
        self._is_pause = np.isin(range(self._search.switches), pauses)
        self._starts = ~sum(1 << bit for bit in pauses)  # The bits of jobs and inspections.
        # The outputs are the value that follows, the reward, and each level's change.
        *hidden, (width, _) = weight_shapes(self._layout.line)
        shapes = [*hidden, (width, 2 + self._layout.buffers)]
        self._weights = [
            self._rng.standard_normal(shape, np.float32) * (size / shape[0] ** 0.5)
            for shape, size in zip(shapes, (2, 2, 0.2), strict=True)
        ]
        self._acting = [matrix.copy() for matrix in self._weights]
        self._result = [matrix.copy() for matrix in self._weights]
        self._optimisers = [_Soap(matrix) for matrix in self._weights]
        self.steps = 0

    def policy(self) -> NetworkPolicy:
        return NetworkPolicy(self._layout, _values_only(self._result))

    def learn(self, steps: int, pause: Callable[[], None]) -> None:
        # One thread is the fastest for such small matrices, and sums alike on any number of cores.
        with threadpool_limits(1):
            self._learn(steps, pause)

    def _learn(self, steps: int, pause: Callable[[], None]) -> None:
        options = self._options
        rng = self._rng
        switches = self._search.switches
        copies = min(options["n_envs"], max(1, steps // _LEAST_PERIODS))
        env = BufferLineVectorEnv(copies, self._line, actions="per-machine", context=False)
        observations, _ = env.reset(seed=int(rng.integers(2**63)))

        def step(bits: Ints) -> Floats:
            """Run a period, and return each copy's reward and changes of level."""
            nonlocal observations
            before = observations
            observations, rewards, *_ = env.step(bits[:, None] >> np.arange(switches) & 1)
            self.steps += copies
            changes = (observations - before)[:, self._layout.entries.levels]
            return np.column_stack([rewards, changes])

        # Each switch is on with chance 1/4.
        draws = rng.integers(1 << switches, size=(min(_SURVEY, steps), 2, copies))
        survey = np.vstack([step(first & second) for first, second in draws])
        centre = survey.mean(axis=0)
        unit = 3 * survey.std(axis=0)
        unit[unit <= 1e-9 * np.abs(centre)] = 1

        periods = (steps - self.steps) // copies
        n = options.get("stride", int(life(self._line) / _STRIDES_IN_A_LIFE))
        n = max(1, min(n, periods // _LEAST_STRIDES))
        periods -= periods % n
        unit[0] *= n**0.5  # As the noise of a return grows.
        # That noise is mostly the luck of later periods and other machines, and must not be fitted.
        decay = _DECAY * (1 - 1 / n) * (1 - 1 / self._layout.machines)
        columns = len(self._weights[0]), 1 + len(unit)
        slots = min(periods * options["replay"], _MOST_REPLAY_BYTES / (4 * copies * sum(columns)))
        inputs, targets = (np.empty((int(slots + n) * copies, k), np.float32) for k in columns)
        whims, held = np.zeros((2, copies, switches), np.float32)
        chosen = self._search(_values_only(self._acting), observations, env.knowledge)
        for end in range(n, periods + 1, n):
            acting = _values_only(self._acting)
            rows = np.arange((end - n) * copies, end * copies).reshape(n, copies) % len(inputs)
            trail = []
            for k in range(n):
                made, before = chosen, observations
                inputs[rows[k]] = made.inputs
                targets[rows[k], 1:] = outcome = (step(made.bits) - centre) / unit
                bonus, held = (held, held) if k < n - 1 else self._explore(whims, n)
                chosen = self._search(acting, observations, env.knowledge, bonus)
                trail.append(self._period(made, outcome[:, 0], observations == before, chosen))
            targets[rows, 0] = _returns(trail)

            window = copies * min(end, int(slots * (end / periods) ** 2) + _SURVEY + n - 1)
            for t in range(end - n + 1, end + 1):
                back = rng.integers(min(window, len(inputs)), size=options["batch_size"])
                batch = (rows[-1, -1] - back) % len(inputs)
                rate = options["learning_rate"] * min(t / 50, 1 - (t - 1) / periods)
                self._update(inputs.take(batch, 0), targets.take(batch, 0), rate, t)
                for weights in self._weights[:-1]:
                    weights *= 1 - rate * decay
            pause()

    def _period(self, made: Chosen, reward: Floats, unchanged: Bools, chosen: Chosen) -> _Period:
        """A return runs on through greedy decisions, and through an exploratory one that is held.

        `unchanged` compares the observations before and after the period.
        """
        was_greedy = made.bits == made.greedy
        is_quiet = unchanged[:, self._layout.entries.conditions].all(axis=1)
        is_held = ~was_greedy & is_quiet & (chosen.bits & self._starts == 0)
        gain = np.sum((reward + chosen.best - made.best)[was_greedy]) / max(1, was_greedy.sum())
        return _Period(reward, chosen.best, (chosen.bits == chosen.greedy) | is_held, gain)

    def _explore(self, whims: Singles, n: int) -> tuple[Singles, Singles]:
        """A random bonus for each switch: in a stride's first period, and in the rest of its n.

        It mostly decides between near ties. A bonus for starting a job counts once. One for waiting
        or pausing is held, and counts n times, as does the gap that it has to bridge.

        A part of it, the whim, lasts several strides and has heavy tails. So some copies neglect
        their machines, and the network learns the way back from states that good play avoids.
        """
        rng = self._rng
        renewed = rng.random(len(whims)) < 1 / _WHIM_STRIDES
        whims[renewed] = _WHIM * rng.standard_cauchy((renewed.sum(), whims.shape[1]))
        size: float = self._options["exploration"] * min(1, 4 / whims.shape[1])
        bonus = (size / n**0.5 * (rng.logistic(size=whims.shape) + whims)).astype(np.float32)
        idles = (bonus > 0) == self._is_pause
        bonus[idles] *= n
        return bonus, bonus * idles

    def _update(self, inputs: Singles, targets: Singles, rate: float, t: int) -> None:
        """One step down the squared error, by backpropagation."""
        layers = [inputs]
        roots = []
        for weights in self._weights[:-1]:
            z = layers[-1] @ weights
            roots.append(np.sqrt(z * z + 1))
            layers.append((z + roots[-1]) * 0.5)
        error = (layers[-1] @ self._weights[-1] - targets) / len(inputs)
        error[:, 1:] *= _NOISELESS_WEIGHT
        for i, weights in reversed(list(enumerate(self._weights))):
            gradient = layers[i].T @ error
            if i:
                error = error @ weights.T * layers[i] / roots[i - 1]
            weights -= rate * self._optimisers[i].direction(gradient, t)
            if not np.abs(weights).max() < LARGEST_WEIGHT / 2:
                raise InputError("The network has diverged. Give a smaller learning_rate.")
            self._acting[i] += _FOLLOW * (weights - self._acting[i])
            self._result[i] += min(1, _RECENCY / t) * (weights - self._result[i])


def _returns(trail: list[_Period]) -> Floats:
    """For each period of a stride and each copy: the value that follows the period's reward."""
    following = np.empty((len(trail), len(trail[0].reward)))
    onward = trail[-1].best.astype(float)
    for k, period in reversed(list(enumerate(trail))):
        following[k] = np.where(period.goes_on, onward, period.best) - period.gain
        onward = period.reward + following[k]
    # Less their mean, the values stay near 0.
    return np.asarray(following - np.mean(following + [period.reward for period in trail]))


def _values_only(weights: list[Singles]) -> list[Singles]:
    """The network whose one output is V."""
    return [*weights[:-1], weights[-1][:, :2].sum(axis=1, keepdims=True)]


class _Soap:
    """Adam along the principal axes of a matrix's gradients (SOAP: Vyas and others, 2024)."""

    def __init__(self, weights: Singles) -> None:
        self._mean = np.zeros_like(weights)
        self._square = np.zeros_like(weights)
        self._moments = [np.zeros((size, size)) for size in weights.shape]

    def direction(self, gradient: Singles, t: int) -> Singles:
        """The step for update t, which counts from 1."""
        if t % 4 == 1:
            for moment, side in zip(self._moments, (gradient, gradient.T), strict=True):
                moment += 0.04 * (side @ side.T - moment)
        if t % 100 == 1 or t == 21:
            self._axes = [np.linalg.eigh(each)[1].astype(np.float32) for each in self._moments]
        left, right = self._axes
        self._mean += 0.1 * (gradient - self._mean)
        self._square += 0.01 * ((left.T @ gradient @ right) ** 2 - self._square)
        spread = np.sqrt(self._square / (1 - 0.99**t)) + 1e-7
        return np.asarray(left @ (left.T @ self._mean @ right / spread) @ right.T)

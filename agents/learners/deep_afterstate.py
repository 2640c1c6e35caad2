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
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from buffer_env import Family, InputError, Layout, Line
from buffer_env.arrays import Floats, Ints
from buffer_env.line.family import base_of
from buffer_env.policies.networks import (
    LARGEST_WEIGHT,
    DecisionSearch,
    NetworkPolicy,
    Singles,
    weight_shapes,
)
from buffer_env.vector_env import BufferLineVectorEnv

_LEAST_PERIODS = 1000  # A short run uses fewer copies, so that it still has this many updates.
_SURVEY = 16  # Periods of random actions, which set the units.
_NOISELESS_WEIGHT = 16  # In the loss, beside 1 for the noisy output.
_MOST_REPLAY_BYTES = 2**29
_FOLLOW = 0.05  # How fast the weights that act follow those that learn.
_RECENCY = 5  # The result weighs update t as t ** (_RECENCY - 1).
_WHIM = 0.3
_WHIM_PERIODS = 8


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
        columns = len(self._weights[0]), 1 + len(unit)
        slots = min(periods * options["replay"], _MOST_REPLAY_BYTES / (4 * copies * sum(columns)))
        inputs, targets = (np.empty((int(slots + 1) * copies, n), np.float32) for n in columns)
        whims = np.zeros((copies, switches), np.float32)
        chosen = self._search(_values_only(self._acting), observations, env.knowledge)
        for t in range(1, periods + 1):
            rows = np.arange((t - 1) * copies, t * copies) % len(inputs)
            inputs[rows] = chosen.inputs
            targets[rows, 1:] = outcome = (step(chosen.bits) - centre) / unit
            acting = _values_only(self._acting)
            chosen = self._search(acting, observations, env.knowledge, self._explore(whims))
            # The mean stands for the gain, and keeps the values near 0.
            targets[rows, 0] = chosen.best - np.mean(outcome[:, 0] + chosen.best)

            window = copies * min(t, int(slots * (t / periods) ** 2) + _SURVEY)
            back = rng.integers(min(window, len(inputs)), size=options["batch_size"])
            batch = (rows[-1] - back) % len(inputs)
            rate = options["learning_rate"] * min(t / 50, 1 - (t - 1) / periods)
            self._update(inputs.take(batch, 0), targets.take(batch, 0), rate, t)
            pause()

    def _explore(self, whims: Singles) -> Singles:
        """A random bonus for each switch, which mostly decides between near ties.

        A part of it, the whim, lasts several periods and has heavy tails. So some copies neglect
        their machines, and the network learns the way back from states that good play avoids.
        """
        rng = self._rng
        renewed = rng.random(len(whims)) < 1 / _WHIM_PERIODS
        whims[renewed] = _WHIM * rng.standard_cauchy((renewed.sum(), whims.shape[1]))
        size: float = self._options["exploration"] * min(1, 4 / whims.shape[1])
        return (size * (rng.logistic(size=whims.shape) + whims)).astype(np.float32)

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

"""What each step cost: regret = max Q*(state, .) - Q*(state, action), in money.

The mean regret of a policy in the long run is its gap, g* - gain. Unlike g* - reward, it holds no
luck of the period itself, and it is 0 for every optimal action.
"""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorEnv, VectorWrapper

from agents.learners.protocol import Learner
from buffer_env import Family, InputError, Line
from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics.packing import ACTION
from buffer_env.interface.base import WATCHERS, LineCopies
from buffer_env.simulation.rollout import decided_rows
from exact_solver import NotConverged, solve
from exact_solver.criteria import check_criterion
from exact_solver.model import check_size

_METERS: weakref.WeakValueDictionary[tuple[Line, float | None], "Meter"]
_METERS = weakref.WeakValueDictionary()


class Meter:
    """A line's optimal value of each state and of each decision. No table has an action's axis."""

    def __init__(self, line: Line, discount: float | None) -> None:
        check_size(line)
        optimum = solve(line, discount=discount)
        layout = optimum.policy.layout
        optimal = optimum.policy.table.reshape(layout.blocks, -1)
        self.best: Floats = optimum.values_of(layout.every_state(), optimal).ravel()
        self.decision_values: Floats = optimum.decision_values
        shape, listed = layout.compiled_numbering()
        numbering = np.array([shape, decided_rows(layout)]), listed
        pauses = layout.machines, layout.patterns
        self.tables: Any = self.best, self.decision_values, *numbering, *pauses

    @staticmethod
    def of(line: Line, discount: float | None = None) -> "Meter":
        """One for all who use it at a time, so that many environments need one solve."""
        key = line, check_criterion(discount, None)[0]
        return _METERS.get(key) or _METERS.setdefault(key, Meter(*key))


class _Listener:
    """It adds up the regrets of some environments' copies, whatever wrappers lie above those."""

    def __init__(self, bases: Sequence[Any], discount: float | None) -> None:
        for base in bases:
            if not isinstance(base, LineCopies):
                raise InputError(
                    "Regret takes BufferLine-v0, from gym.make or gym.make_vec in this process, "
                    f"and not {type(base).__name__}. Wrap each copy instead: gym.make_vec(..., "
                    "wrappers=[agents.Regret]), or make_vec_env(..., wrapper_class=agents.Regret)."
                )
            if isinstance(base, VectorEnv) and base.family:
                raise InputError(
                    "The copies of a family each have a line of their own. Wrap each copy: "
                    'gym.make_vec(..., vectorization_mode="sync", wrappers=[agents.Regret]).'
                )
        self._discount = discount
        self._meters = {
            base: (base.line, Meter.of(base.line, discount), first)
            for first, base in enumerate(bases)
        }
        self._regrets: Floats = np.zeros(0)

    def step(self, env: Any, action: Any, regrets: Floats) -> Any:
        """The step of a wrapped environment. It adds to `regrets` (copies,)."""
        self._regrets = regrets
        token = WATCHERS.set((self._watch, *WATCHERS.get()))
        try:
            return env.step(action)
        finally:
            WATCHERS.reset(token)

    def _watch(self, env: LineCopies, before: Ints, after: Ints, counts: Ints, ran: Ints) -> None:
        if known := self._meters.get(env):
            line, meter, first = known
            if env.line is not line:  # A family's environment has drawn another.
                meter = Meter.of(env.line, self._discount)
                self._meters[env] = env.line, meter, first
            _add_regrets(self._regrets, first, before, after, counts, ran, *meter.tables)


class Regret(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Add `info["regret"]`: max Q* - Q*(state, action), which is 0 after a reset.

    It goes by what the line did, so any form of actions and observations and any wrapper may lie
    in between. A step of several periods has their sum. Q* is that of the long-run average, or of
    a `discount`. Given a vector environment, it gives a `VectorRegret`.
    """

    def __new__(cls, env: Any = None, discount: float | None = None, *_: Any, **__: Any) -> Any:
        if cls is Regret and isinstance(env, VectorEnv):
            return VectorRegret(env, discount)
        return super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any], discount: float | None = None) -> None:
        self._listener = _Listener([env.unwrapped if isinstance(env, gym.Env) else env], discount)
        self._regret = np.zeros(1)
        gym.utils.RecordConstructorArgs.__init__(self, discount=discount)
        gym.Wrapper.__init__(self, env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"regret": 0.0}

    def step(self, action: Any) -> Any:
        self._regret[0] = 0.0
        result = self._listener.step(self.env, action, self._regret)
        result[-1]["regret"] = self._regret.item()
        return result


class VectorRegret(VectorWrapper):
    """A step that only resets a copy has 0. With a reset in the same step, see `final_info`."""

    def __init__(self, env: VectorEnv[Any, Any, Any], discount: float | None = None) -> None:
        super().__init__(env)
        base = env.unwrapped
        bases = [each.unwrapped for each in base.envs] if type(base) is SyncVectorEnv else [base]
        self._listener = _Listener(bases, discount)
        self._everyone = np.ones(self.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        chosen = np.array((options or {}).get("reset_mask", self._everyone))
        observations, info = self.env.reset(seed=seed, options=options)
        if not isinstance(info, dict):
            raise InputError("Regret adds to a dict of infos. Put DictInfoToList around it.")
        return observations, info | {"regret": np.zeros(self.num_envs), "_regret": chosen}

    def step(self, actions: Any) -> Any:
        regrets = np.zeros(len(self._everyone))
        result = self._listener.step(self.env, actions, regrets)
        info = result[-1]
        if "final_info" in info:
            ended = info["_final_info"]
            info["final_info"] |= {"regret": regrets * ended, "_regret": ended.copy()}
            regrets[ended] = 0
        info["regret"] = regrets
        info["_regret"] = self._everyone.copy()
        return result


class LearnersRegret:
    """The regret of all periods that a learner samples of a line. The learner is told nothing.

    Attributes:
        curve: the total by the learner's steps, at each `mark`. None where Q* is out of reach, or
            once the periods that were seen are not those that the learner counts.
    """

    def __init__(self, line: Line | Family) -> None:
        self.curve: dict[int, float] | None = None
        with suppress(InputError, NotConverged):
            if isinstance(line, Line):
                self._meter = Meter.of(line)
                self.curve = {}
        self._line = line
        self._regrets = np.zeros(0)
        self._periods = self._steps = 0  # A step may only reset a copy.

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Count what the line's environments do in this thread."""
        token = WATCHERS.set(WATCHERS.get() + (self._watch,) * (self.curve is not None))
        try:
            yield
        finally:
            WATCHERS.reset(token)

    def mark(self, learner: Learner) -> None:
        """Add a point to the curve."""
        if self.curve is None:
            return
        slack = len(self._regrets)  # A learner may count the latest step in part, or later.
        if hasattr(learner, "periods_sampled"):
            by_state, by_decision = learner.periods_sampled()
            made = by_decision > 0
            values = self._meter.decision_values[made]
            total = np.sum(by_state * self._meter.best) - np.sum(by_decision[made] * values)
            self.curve[int(learner.steps)] = float(total)
        elif self._periods - slack <= learner.steps <= self._steps + slack:
            self.curve[int(learner.steps)] = float(self._regrets.sum())
        else:
            self.curve = None

    def _watch(self, env: LineCopies, before: Ints, after: Ints, counts: Ints, ran: Ints) -> None:
        if env.family:
            return
        if env.line is self._line or env.line == self._line:
            self._line = env.line  # So that the next comparison is quick.
            if (more := len(ran) - len(self._regrets)) > 0:
                self._regrets = np.pad(self._regrets, (0, more))
            period = before, after, counts, ran
            self._periods += _add_regrets(self._regrets, 0, *period, *self._meter.tables)
            self._steps += len(ran)


@kernel(lean=True, brief=True)
def _add_regrets(
    regrets: Floats,
    first: int,
    before: Ints,
    after: Ints,
    counts: Ints,
    ran: Ints,
    best: Floats,
    decision_values: Floats,
    axes: Ints,
    listed: Ints,
    first_pause: int,
    patterns: int,
) -> int:
    """Add a period that a `Watcher` is told of, from entry `first` on. It gives how many ran.

    `axes` has each coordinate's size, and its row of the copies once the decision is made. Numba
    takes arrays one by one far sooner than in a tuple.
    """
    periods = 0
    for i in range(len(ran)):
        if not ran[i]:
            continue
        state = post = 0
        for axis in range(axes.shape[1]):
            row = np.uint32(axes[1, axis])
            state = state * axes[0, axis] + before[axis, i]
            post = post * axes[0, axis] + (before[axis, i] if row == axis else after[row, i])
        if len(listed):
            state = listed[state]
            post = listed[post]
        decision = post * patterns + (counts[ACTION, i] >> first_pause & patterns - 1)
        # The optimal policy's action may lose a tie by rounding.
        regrets[first + i] += max(best[state] - decision_values[decision], 0.0)
        periods += 1
    return periods

"""Short runs that show what wrappers do. They use copies, so training goes on undisturbed."""

import copy
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from buffer_env.arrays import Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.env import BufferLineEnv
from buffer_env.forms import MachineActions

_EPISODES, _STEPS = 64, 12


class _Witness(BufferLineEnv):
    """A line that starts where it is told to, and remembers the actions that it was given."""

    start: Ints
    received: list[Any]

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.received = []
        return super().reset(seed=seed, options={"state": self.start})

    def step(self, action: Any) -> Any:
        self.received.append(np.ravel(action).tolist())
        return super().step(action)


class Trial:
    """Random play through the `custom` ones of a line's `layers`, which start with the line."""

    def __init__(self, layers: list[Any], custom: list[Any], masked: bool) -> None:
        copies: dict[int, Any] = {}
        self._line = self._env = copy.deepcopy(layers[0], copies)
        self._line.strict, self._line.render_mode = False, None
        own = type(self._line)  # A subclass's changes count as a wrapper's do.
        self._line.__class__ = _Witness if own is BufferLineEnv else type("", (own, _Witness), {})
        for layer in layers[1:]:
            if layer in custom:
                self._env = copy.deepcopy(layer, copies)
            copies[id(layer)] = self._env
        layout, rng = self._line.layout, np.random.default_rng(0)
        self.changes_actions = False
        self._mask_at = functools.lru_cache(4096)(self._mask_after_reset)
        self._played: list[tuple[Ints, Any, Any]] = []
        for episode, start in enumerate(_some_observations(layout, rng)):
            self._line.start = start
            self._note(self._env.reset(seed=episode)[0])
            for _ in range(_STEPS):
                action = self._choose(self._played[-1][2] | (not masked), rng)
                sent = np.ravel(action).tolist()
                self._line.received = []
                seen, _, terminated, truncated, _ = self._env.step(action)
                self.changes_actions |= self._line.received != [sent]
                self._note(seen)
                if terminated or truncated:
                    break

    def shows(self, encode: Callable[[Ints], Any]) -> bool:
        """Whether the wrappers always showed this function of a batch of observations."""
        observations, seen, _ = zip(*self._played, strict=True)
        return all(map(np.array_equal, encode(np.array(observations)), seen))

    def masks_follow_state(self) -> bool:
        """Whether `mask` gives the masks that came up in play.

        One that never changes may be reading the original environment, not this copy.
        """
        varied = len({mask.tobytes() for _, _, mask in self._played}) > 1
        return varied and all(np.array_equal(self.mask(at), mask) for at, _, mask in self._played)

    def mask(self, observation: Ints) -> Any:
        """The mask at the start of an episode in this state."""
        return self._mask_at(tuple(observation.tolist()))

    def _choose(self, mask: Any, rng: np.random.Generator) -> Any:
        if not isinstance(self._line.action_form, MachineActions):
            return rng.choice(np.flatnonzero(mask))
        return (mask * rng.random(len(mask))).reshape(-1, 2).argmax(axis=1).astype(np.int8)

    def _mask_after_reset(self, observation: tuple[int, ...]) -> Any:
        self._line.start = np.array(observation)
        self._env.reset()
        return self._mask_now()

    def _mask_now(self) -> Any:
        return np.array(self._env.get_wrapper_attr("action_masks")(), bool).ravel()

    def _note(self, seen: Any) -> None:
        self._played.append((self._line.plain_observation(), copy.deepcopy(seen), self._mask_now()))


def _some_observations(layout: Layout, rng: np.random.Generator) -> Ints:
    """States from all over a line, which may have too many to number."""
    observations = rng.integers(
        layout.observation_sizes, size=(_EPISODES, len(layout.observation_sizes))
    )
    if crews := layout.line.crews:
        failed = np.array([g.failed_condition for g in layout.groups for _ in range(g.machines)])
        for conditions in observations[:, : layout.machines]:
            unserved = rng.permutation(np.flatnonzero(conditions > failed))[
                rng.integers(crews + 1) :
            ]
            conditions[unserved] = rng.integers(failed[unserved] + 1)
    return observations


def passes_through(wrapper: Any) -> tuple[bool | None, bool | None]:
    """Whether a `VecEnvWrapper` leaves observations alone, and actions. None if it cannot run."""
    inner, count, received = wrapper.venv, wrapper.num_envs, []
    space, action_space = copy.deepcopy((inner.observation_space, wrapper.action_space))
    space.seed(0)
    action_space.seed(0)
    shown: Any = None
    stand_in = SimpleNamespace(num_envs=count, observation_space=space)
    stand_in.step_async = lambda actions: received.append(np.array(actions))
    stand_in.step_wait = lambda: (shown.copy(), np.ones(count), np.zeros(count, bool), infos)
    stand_in.reset = lambda: shown.copy()
    try:
        twin = object.__new__(type(wrapper))  # Its __getattr__ defeats a plain deepcopy.
        kept = vars(wrapper)["class_attributes"]
        vars(twin).update(copy.deepcopy(vars(wrapper), {id(inner): stand_in, id(kept): kept}))
        shown = np.array([space.sample() for _ in range(count)])
        observations, actions = np.array_equal(twin.reset(), shown), True
        for _ in range(max(4, 256 // count)):
            shown = np.array([space.sample() for _ in range(count)])
            infos: list[dict[str, Any]] = [{} for _ in range(count)]
            chosen = np.array([action_space.sample() for _ in range(count)])
            received.clear()
            observations &= np.array_equal(twin.step(chosen.copy())[0], shown)
            actions &= np.array_equal(received, [chosen])
    except Exception:  # Copying and running the user's wrapper can raise anything.
        return None, None
    return observations, actions

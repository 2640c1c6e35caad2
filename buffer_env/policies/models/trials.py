"""Short runs that show what wrappers do. They use copies, so training goes on undisturbed."""

import copy
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from buffer_env.arrays import Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.env import BufferLineEnv
from buffer_env.interface.forms import MachineActions

_EPISODES = 64
_STEPS = 12


class _Witness(gym.Wrapper[Any, Any, Any, Any]):
    """Beneath the user's wrappers, it starts the line where it is told to, and notes each step."""

    def __init__(self, line: BufferLineEnv) -> None:
        super().__init__(line)
        self.start = line.plain_observation()
        self.applied: list[int] = []
        self.shown: Any = None

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["env"], name)  # The wrappers take it for the line itself.

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return self.env.reset(seed=seed, options={"state": self.start})

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.applied.append(result[-1]["action"])
        self.shown = result[0].copy()
        return result


class Trial:
    """Random play through the `custom` ones of a line's `layers`, which start with the line."""

    def __init__(self, layers: list[Any], custom: list[Any], masked: bool) -> None:
        copies: dict[int, Any] = {}
        self._line = copy.deepcopy(layers[0], copies)
        self._line.strict = False
        self._line.render_mode = None
        self._env = self._witness = _Witness(self._line)
        for layer in layers:
            if layer in custom and layer is not layers[0]:
                self._env = copy.deepcopy(layer, copies)
            copies[id(layer)] = self._env
        self._mask_at = functools.lru_cache(4096)(self._mask_after_reset)
        self._played: list[tuple[Ints, Any, Any]] = []
        self.changes_actions = False
        self._passes_observations = True
        rng = np.random.default_rng(0)
        for episode, start in enumerate(_some_observations(self._line.layout, rng)):
            self._witness.start = start
            self._note(self._env.reset(seed=episode)[0])
            for _ in range(_STEPS):
                if self._step(self._choose(self._played[-1][2] | (not masked), rng)):
                    break

    def shows(self, encode: Callable[[Ints], Any] | None) -> bool:
        """Whether the wrappers always showed this function of a batch, or what the line showed."""
        if encode is None:
            return self._passes_observations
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

    def _step(self, action: Any) -> bool:
        """Run a period, and tell whether the episode has ended."""
        layout = self._line.layout
        states = layout.locate(self._line.plain_observation())[layout.buffers :]
        meant = layout.legal_action(states, layout.to_bits(self._line.action_form.flat(action)))
        self._witness.applied.clear()
        seen, _, terminated, truncated, _ = self._env.step(action)
        self.changes_actions |= self._witness.applied != [meant]
        self._passes_observations &= np.array_equal(seen, self._witness.shown)
        self._note(seen)
        return bool(terminated or truncated)

    def _choose(self, mask: Any, rng: np.random.Generator) -> Any:
        if not isinstance(self._line.action_form, MachineActions):
            return rng.choice(np.flatnonzero(mask))
        return (mask * rng.random(len(mask))).reshape(-1, 2).argmax(axis=1).astype(np.int8)

    def _mask_after_reset(self, observation: tuple[int, ...]) -> Any:
        self._witness.start = np.array(observation)
        self._env.reset()
        return self._mask_now()

    def _mask_now(self) -> Any:
        return np.array(self._env.get_wrapper_attr("action_masks")(), bool).ravel()

    def _note(self, seen: Any) -> None:
        self._played.append((self._line.plain_observation(), copy.deepcopy(seen), self._mask_now()))


def _some_observations(layout: Layout, rng: np.random.Generator) -> Ints:
    """States from all over a line, which may have too many to number."""
    levels = rng.integers(layout.shape[: layout.buffers], size=(_EPISODES, layout.buffers)).T
    states = np.array([rng.integers(group.states, size=_EPISODES) for group in layout.groups])
    for g in rng.permutation(len(states)):
        states[g, layout.jobs(states) > (layout.line.crews or layout.machines)] = 0
    return layout.observe(*levels, *states)


def passes_through(wrapper: Any) -> tuple[bool | None, bool | None]:
    """Whether a `VecEnvWrapper` leaves observations alone, and actions. None if it cannot run."""
    inner = wrapper.venv
    count = wrapper.num_envs
    received = []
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
        observations = np.array_equal(twin.reset(), shown)
        actions = True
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

"""The native vector environment behind `gym.make_vec`."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.compiled import lean_kernel
from buffer_env.env import METADATA, chosen_state, illegal_action
from buffer_env.errors import InputError, check_choice, whole_number
from buffer_env.line_files import LineLike, load_line
from buffer_env.physics import Physics
from buffer_env.sampling import COUNTS, REWARD_PARTS, Sampler, advance, observe, pack


class BufferLineVectorEnv(VectorEnv[Any, Any, Any]):
    """Many copies of `BufferLineEnv`, stepped in one compiled loop.

    It behaves as `SyncVectorEnv` does in each autoreset mode, with two differences. All copies
    draw from one generator, so runs seeded 0 and 1 share no stream. And `action_mask` is there for
    every copy, also after a partial reset. `reset` takes the options `reset_mask` and `state` (one
    observation, or one for each copy).
    """

    def __init__(
        self,
        num_envs: int = 1,
        line: LineLike = "paper",
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        strict: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1)
        self.line = load_line(line)
        physics = Physics(self.line)
        self.layout = physics.layout
        self.strict = strict
        check_choice("render mode", render_mode, METADATA["render_modes"])
        self.render_mode = render_mode
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = METADATA | {"autoreset_mode": self.autoreset_mode}
        self.single_observation_space = gym.spaces.MultiDiscrete(self.layout.observation_sizes)
        self.single_action_space = gym.spaces.Discrete(self.layout.actions)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        self._time_limit = np.iinfo(np.int64).max
        if max_episode_steps not in (None, -1):
            self._time_limit = whole_number("max_episode_steps", max_episode_steps, 1)
        self._tables = pack(physics)
        self._machines = sum(side.machines for side in self.line.subsystems)
        self._state = np.zeros((3, self.num_envs), np.int64)  # Level, upstream, downstream.
        self._elapsed = np.zeros(self.num_envs, np.int64)
        self._rewards = np.zeros(self.num_envs)
        self._started = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Ints, dict[str, Any]]:
        """Reset every copy, or those of `options["reset_mask"]`."""
        options = dict(options or {})
        chosen = np.array(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, one for each copy.")
        start = np.zeros((3, 1), np.int64)
        if (state := chosen_state(options)) is not None:
            start = np.transpose([self.layout.locate(row) for row in np.atleast_2d(state)])
            if start.shape[1] not in (1, self.num_envs):
                raise InputError(f"state must be one observation, or {self.num_envs} of them.")
        if seed is not None:  # A list of seeds, as SyncVectorEnv takes, seeds the one generator.
            self.np_random = np.random.default_rng(seed)
            self._np_random_seed = seed
        np.copyto(self._state, start, where=chosen)
        self._elapsed[chosen] = 0
        self._started = True
        info = _present({"action_mask": self.action_masks().view(np.int8)}, chosen | True)
        return self.layout.observe(*self._state), info

    def step(self, actions: Any) -> tuple[Ints, Floats, Bools, Bools, dict[str, Any]]:
        """Run one period in every copy."""
        ended = self._elapsed >= self._time_limit
        actions = self._checked(actions, ended)
        draws = self.np_random.random((self.num_envs, self._machines))
        observations: Ints = np.empty((self.num_envs, self._machines + 1), np.int64)
        rewards = np.zeros(self.num_envs)
        counts = np.zeros((len(COUNTS), self.num_envs), np.int64)
        parts = np.zeros((len(REWARD_PARTS), self.num_envs))
        _step_all(
            self._tables, self._state, ended, actions, draws, observations, rewards, counts, parts
        )
        self._rewards[:] = rewards
        self._elapsed += 1
        self._elapsed[ended] = 0
        truncated = self._elapsed >= self._time_limit

        info = _present({"action_mask": self.action_masks().view(np.int8)}, ended | True)
        if not ended.all():
            info |= _present(
                dict(zip(COUNTS + REWARD_PARTS, [*counts, *parts], strict=True)), ~ended
            )
        if self.autoreset_mode is AutoresetMode.SAME_STEP and truncated.any():
            observations, info = self._reset_in_same_step(observations, info, truncated)
        return observations, rewards, np.zeros(self.num_envs, bool), truncated, info

    def action_masks(self) -> Bools:
        """Which actions are legal now, of shape (copies, actions)."""
        return self.layout.masks(self._state[1], self._state[2])

    def render(self) -> tuple[Any, ...]:
        """One frame for each copy."""
        from buffer_env.rendering import render

        return tuple(
            render(self.layout, tuple(state), reward if elapsed else None, self.render_mode)
            for state, reward, elapsed in zip(
                self._state.T, self._rewards, self._elapsed, strict=True
            )
        )

    def _checked(self, given: Any, ended: Bools) -> Ints:
        if not self._started or (self.autoreset_mode is AutoresetMode.DISABLED and ended.any()):
            raise gym.error.ResetNeeded(
                "Call reset first, with a reset_mask for copies that ended."
            )
        actions = np.asarray(given)
        if actions.shape != (self.num_envs,) or actions.dtype.kind not in "iu":
            raise InputError(
                f"Give {self.num_envs} whole-number actions, one for each copy, not an array of "
                f"{actions.dtype} with shape {actions.shape}."
            )
        self.layout.check_action(actions.min())
        self.layout.check_action(actions.max())
        if self.strict:
            legal = self.action_masks()[np.arange(self.num_envs), actions] | ended
            if not legal[copy := legal.argmin()]:
                raise illegal_action(self.layout, tuple(self._state[:, copy]), actions[copy])
        return np.ascontiguousarray(actions, np.int64)

    def _reset_in_same_step(
        self, observations: Ints, info: dict[str, Any], ended: Bools
    ) -> tuple[Ints, dict[str, Any]]:
        final_observations = np.full(self.num_envs, None, object)
        for copy in np.flatnonzero(ended):
            final_observations[copy] = observations[copy]
        final_info = _only(info, ended)
        observations, fresh = self.reset(options={"reset_mask": ended})
        info = _only(info, ~ended) if not ended.all() else {}
        info |= fresh
        info |= _present({"final_obs": final_observations, "final_info": final_info}, ended)
        return observations, info


def _present(values: dict[str, Any], where: Bools) -> dict[str, Any]:
    """Gymnasium's convention: `_key` tells which copies have `key`."""
    return values | {f"_{key}": where.copy() for key in values}


def _only(info: dict[str, Any], where: Bools) -> dict[str, Any]:
    kept = {key: (value.T * where).T for key, value in info.items() if not key.startswith("_")}
    return _present(kept, where)


@lean_kernel
def _step_all(
    tables: Sampler,
    states: Ints,
    ended: Bools,
    actions: Ints,
    draws: Floats,
    observations: Ints,
    rewards: Floats,
    counts: Ints,
    parts: Floats,
) -> None:
    for i in range(len(actions)):
        state = (0, 0, 0)
        if not ended[i]:
            state, rewards[i], own_counts, own_parts = advance(
                tables,
                (states[0, i], states[1, i], states[2, i]),
                actions[i],
                draws[i],
                observations[i],
            )
            counts[0, i], counts[1, i], counts[2, i] = own_counts
            parts[0, i], parts[1, i], parts[2, i], parts[3, i] = own_parts
        states[0, i], states[1, i], states[2, i] = state
        observe(tables, state, observations[i])

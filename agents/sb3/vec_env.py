"""The native vector environment as a Stable-Baselines3 `VecEnv`, and its rewards for training."""

import copy
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv, VecMonitor, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from agents import time_scale
from agents.centring import MEMORY, RecentMean
from buffer_env import Family, InputError
from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.caching import cached_property
from buffer_env.errors import whole_number
from buffer_env.interface.base import EPISODE
from buffer_env.interface.forms import MachineActions
from buffer_env.line import LineLike
from buffer_env.policies.user.roles import rows_of
from buffer_env.vector_env import BY_COPY, BufferLineVectorEnv


class BufferLineVecEnv(VecEnv):
    """Behaves as a `DummyVecEnv` of `BufferLine-v0` does, with true rewards and masks.

    A step lasts `stride` periods. The action's jobs and inspections are for the first, and its
    pauses hold in all. The reward, and the amounts in `info`, are their sums.
    """

    def __init__(
        self,
        line: LineLike | Family = "paper",
        n_envs: int = 1,
        *,
        actions: str = "flat",
        observations: str = "plain",
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        cost: str | None = None,
        context: bool = True,
        stride: int = 1,
    ) -> None:
        self.stride = whole_number("stride", stride, 1)
        limit = EPISODE if max_episode_steps is None else max_episode_steps
        if limit != -1:
            limit = whole_number("max_episode_steps", limit, 1) * self.stride
        self.envs = BufferLineVectorEnv(
            n_envs,
            line,
            actions=actions,
            observations=observations,
            max_episode_steps=limit,
            autoreset_mode=AutoresetMode.DISABLED,
            render_mode=render_mode,
            cost=cost,
            context=context,
        )
        self._numbers = [key for key in self.envs.reset_info(0) if key != "action_mask"]
        super().__init__(n_envs, self.envs.single_observation_space, self.envs.single_action_space)
        self._next_seed: int | None = None
        self._next_options: list[dict[str, Any]] = []

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        seeds = super().seed(seed)
        self._next_seed = seeds[0]
        return seeds

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        by_copy = options if isinstance(options, list) else [options or {}] * self.num_envs
        self._next_options = copy.deepcopy(by_copy)

    def reset(self) -> Any:
        observations, _ = self.envs.reset(seed=self._next_seed)
        for i, options in enumerate(self._next_options):
            if options:
                chosen = {"reset_mask": np.arange(self.num_envs) == i}
                observations, _ = self.envs.reset(options=options | chosen)
        self.reset_infos = list(map(self.envs.reset_info, self.envs.action_masks().view(np.int8)))
        self._next_seed = None
        self._next_options = []
        return observations

    def step_async(self, actions: Ints) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, info = self._step(self._actions)
        keys = (*self._numbers, "action_mask", "TimeLimit.truncated")
        columns = [*(info[key].tolist() for key in keys[:-2]), info["action_mask"], ended.tolist()]
        infos = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
        if ended.any():
            final = rows_of(observations)
            observations, fresh = self.envs.reset(options={"reset_mask": ended})
            for i in np.flatnonzero(ended):
                infos[i]["terminal_observation"] = final[i]
                self.reset_infos[i] = self.envs.reset_info(fresh["action_mask"][i])
        return observations, rewards.astype(np.float32), ended, infos

    def get_images(self) -> list[Any]:
        return list(self.envs.render())

    def close(self) -> None:
        self.envs.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in BY_COPY:
            return [functools.partial(self._of_copy, attr_name, i) for i in self._chosen(indices)]
        if attr_name == "line":
            return [self.envs.lines[i] for i in self._chosen(indices)]
        shared = f"single_{attr_name}" if attr_name.endswith("_space") else attr_name
        return [getattr(self.envs, shared) for _ in self._chosen(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if indices is not None:
            raise InputError("The copies share their attributes. Set one for all, without indices.")
        setattr(self.envs, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name not in BY_COPY:
            raise AttributeError(f"Only {', '.join(BY_COPY)} work by copy, not {method_name}.")
        results = self.envs.call(method_name, *args, **kwargs)
        return [results[i] for i in self._chosen(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._chosen(indices)]

    def _step(self, actions: Any) -> tuple[Any, Floats, Bools, dict[str, Any]]:
        """The copies begin together, and an episode is whole steps, so none ends within one."""
        observations, rewards, _, ended, info = self.envs.step(actions)
        layout = self.envs.layout
        pauses = layout.pattern(info["action"]) << layout.machines
        if isinstance(self.envs.action_form, MachineActions):
            pauses = pauses[:, None] >> np.arange(layout.bits) & 1
        for _ in range(self.stride - 1):
            observations, more, _, ended, later = self.envs.step(pauses)
            rewards = rewards + more
            info |= {key: info[key] + later[key] for key in self._numbers if key != "action"}
            info["action_mask"] = later["action_mask"]
        return observations, rewards, ended, info

    def _of_copy(self, method_name: str, index: int) -> Any:
        return self.envs.call(method_name)[index]

    def _chosen(self, indices: VecEnvIndices) -> Iterable[int]:
        if indices is None:
            return range(self.num_envs)
        return [indices] if isinstance(indices, int) else indices


class VecCentreAndScale(VecNormalize):
    """A `VecNormalize` that first subtracts the recent mean reward. See `agents.centring`.

    Its switches govern both, and `save` keeps both. `get_original_reward` is always true.
    """

    @cached_property
    def recent(self) -> RecentMean:
        """The mean, which moves while `training`."""
        return RecentMean()

    def set_venv(self, venv: VecEnv) -> None:
        """Loaded onto a new training environment, it takes the place of that one's own."""
        super().set_venv(venv.venv if isinstance(venv, VecCentreAndScale) else venv)

    def step_wait(self) -> VecEnvStepReturn:
        observations, self.old_reward, ended, infos = self.venv.step_wait()
        self.old_obs = copy.copy(observations)  # type: ignore[assignment]
        if self.training:
            centred = self.old_reward - self.recent.update(self.old_reward)
            self.returns = self.returns * self.gamma + centred
            self.ret_rms.update(self.returns)
        self.returns[ended] = 0
        return observations, self.normalize_reward(self.old_reward), ended, infos

    def normalize_reward(self, reward: Any) -> Any:
        return super().normalize_reward(reward - self.recent.mean * self.norm_reward)

    def unnormalize_reward(self, reward: Any) -> Any:
        return super().unnormalize_reward(reward) + self.recent.mean * self.norm_reward


def make_training_env(
    line: LineLike | Family = "paper",
    n_envs: int = 64,
    gamma: float = 0.98,
    *,
    training: bool = True,
    actions: str = "flat",
    observations: str = "plain",
    cost: str | None = None,
    context: bool = True,
    stride: int | None = None,
) -> VecEnv:
    """A vector environment with centred, scaled rewards. Logged episode returns stay true.

    A step lasts `stride` periods, as in `BufferLineVecEnv`, and `gamma` is the discount of a step.
    The default is `agents.stride(line)`, which is 1 unless machines live for 50 periods or more.

    Without `training`, it has the same wrappers and true rewards, as `EvalCallback` needs. The
    default step is then one period, as in a score.
    """
    if stride is None:
        stride = time_scale.stride(line) if training else 1
    form: dict[str, Any] = {"actions": actions, "observations": observations, "context": context}
    native = BufferLineVecEnv(line, n_envs, cost=cost, stride=stride, **form)
    envs = VecCentreAndScale(
        VecMonitor(native), training, norm_obs=False, norm_reward=training, gamma=gamma
    )
    envs.recent.memory = MEMORY // native.stride
    return envs

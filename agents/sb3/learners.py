"""MaskablePPO, PPO and DQN as learners. Their defaults are in `agents.registry`."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from functools import partial
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule

from agents import time_scale
from agents.dispatch import forms_for_networks
from agents.registry import AGENTS, DQN_SIZES, PPO_SIZES
from agents.sb3.models import ModelPolicy
from agents.sb3.vec_env import make_training_env
from agents.scoring import exact_table
from buffer_env import Family, InputError, Line
from buffer_env.errors import check_choice, whole_number
from buffer_env.line.family import base_of
from buffer_env.policies import Policy
from exact_solver import NotConverged

_OF_THE_ENV = "n_envs", "context", "stride"
_OURS_TO_SET = {"env", "seed", "_init_setup_model"}


class DeepLearner:
    """See `Learner`. Options are the algorithm's own keywords, `n_envs`, `context` and `stride`.

    The library's steps last `stride` periods, and our `steps` count periods. A number as
    `learning_rate` is the first one: it falls linearly to 0. It observes the features on a line
    that is large, hidden or slow. On a family it observes them too, and the context unless that
    option is False.
    """

    def __init__(
        self,
        algorithm: Any,
        sizes: Mapping[str, int],
        line: Line | Family,
        seed: np.random.SeedSequence,
        options: Mapping[str, Any],
    ) -> None:
        self._name = algorithm.__name__
        known = sorted({*_OF_THE_ENV, *inspect.signature(algorithm).parameters} - _OURS_TO_SET)
        for name in options:
            check_choice(f"{self._name} option", name, known)
        self._stride = whole_number("stride", options.get("stride", time_scale.stride(line)), 1)
        settings = {"device": "cpu", "context": True, **_shrunk(sizes, self._stride), **options}
        settings["stride"] = self._stride
        sees_context = isinstance(line, Family) and settings["context"]
        settings.setdefault("policy", "MultiInputPolicy" if sees_context else "MlpPolicy")
        if (
            sees_context
            and algorithm is DQN
            and settings["n_steps"] == AGENTS["dqn"].options["n_steps"]
        ):
            settings["n_steps"] = 1  # The library has no longer returns for a Dict.
        if isinstance(settings["learning_rate"], int | float):
            settings["learning_rate"] = LinearSchedule(settings["learning_rate"], 0.0, 1.0)
        self._line = line
        self._options = dict(options)
        form = {key: settings.pop(key) for key in _OF_THE_ENV}
        form |= forms_for_networks(base_of(line))
        if isinstance(line, Family) or self._stride > 1:
            form["observations"] = "features"
        with self._blaming_the_options():
            env = make_training_env(line, gamma=float(settings["gamma"]), **form)
            self._model = algorithm(env=env, seed=int(seed.generate_state(1)[0]), **settings)
        if not settings.keys() & {"verbose", "tensorboard_log"}:
            self._model.set_logger(Logger(None, []))  # SB3's default leaves a folder behind.

    @property
    def steps(self) -> int:
        return int(self._model.num_timesteps) * self._stride

    def learn(self, steps: int, pause: Callable[[], None]) -> None:
        def on_step(*_: object) -> bool:
            pause()
            return True

        # PPO learns from whole rollouts. Stop at the last one within the budget.
        on_policy = hasattr(self._model, "rollout_buffer")
        rollout = self._model.n_envs * (self._model.n_steps if on_policy else 1)
        rollouts = max(1, steps // (rollout * self._stride))
        with self._blaming_the_options():
            self._model.learn(rollouts * rollout, callback=on_step)

    def policy(self) -> Policy:
        policy = ModelPolicy(self._line, self._model)
        if isinstance(self._line, Family):
            return policy
        with _one_thread():
            return exact_table(policy, self._line) or policy

    @contextmanager
    def _blaming_the_options(self) -> Iterator[None]:
        """The library finds some bad options only once it learns. What it prints is no result."""
        try:
            with _one_thread(), redirect_stdout(sys.stderr):
                yield
        except (InputError, NotConverged):
            raise
        except (AssertionError, ImportError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"{self._name} refuses the options {self._options}: {error}") from None


MaskablePPOLearner = partial(DeepLearner, MaskablePPO, PPO_SIZES)
PPOLearner = partial(DeepLearner, PPO, PPO_SIZES)
DQNLearner = partial(DeepLearner, DQN, DQN_SIZES)


def _shrunk(sizes: Mapping[str, int], stride: int) -> dict[str, int]:
    """By about the square root of the stride. A power of 2 keeps a rollout whole batches."""
    divisor = 2 ** (stride.bit_length() // 2)
    return {name: max(1, size // divisor) for name, size in sizes.items()}


@contextmanager
def _one_thread() -> Iterator[None]:
    """Networks this small gain nothing from threads, and a seed then repeats on any core count."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)

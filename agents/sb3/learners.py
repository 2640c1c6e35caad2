"""MaskablePPO, PPO and DQN with defaults that suit this problem.

The defaults were tuned on `paper` and `costly-stock` with seeds from 100 up. Rewards are noisy and
a decision's effect is short-lived, hence a low GAE lambda, large batches and a falling step size.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule

from agents.learner import check_option_names
from agents.sb3.vec_env import make_training_env
from buffer_env import InputError, Line, PolicyTable, tabulate

_PPO = {
    "n_envs": 256,
    "n_steps": 32,
    "batch_size": 1024,
    "n_epochs": 4,
    "gamma": 0.98,
    "gae_lambda": 0.6,
    "learning_rate": 0.002,
    "ent_coef": 0.0,
}
_DQN = {
    "n_envs": 64,
    "batch_size": 512,
    "train_freq": 1,
    "gamma": 0.95,
    "learning_rate": 0.001,
    "learning_starts": 5000,
    "target_update_interval": 5000,
    "exploration_fraction": 0.3,
    "exploration_final_eps": 0.1,
}
ALGORITHMS: dict[str, tuple[Any, dict[str, Any]]] = {
    "maskable-ppo": (MaskablePPO, _PPO),
    "ppo": (PPO, _PPO),
    "dqn": (DQN, _DQN),
}


class DeepLearner:
    """See `Learner`. Options are the algorithm's own keywords, and `n_envs`.

    A number as `learning_rate` is the first one: it falls linearly to 0.
    """

    def __init__(
        self, agent: str, line: Line, seed: np.random.SeedSequence, options: Mapping[str, Any]
    ) -> None:
        algorithm, defaults = ALGORITHMS[agent]
        keywords = set(inspect.signature(algorithm).parameters) - {
            "env",
            "seed",
            "_init_setup_model",
        }
        check_option_names(options, sorted(keywords | {"n_envs"}))
        settings = {"policy": "MlpPolicy", "device": "cpu", **defaults, **options}
        if isinstance(settings["learning_rate"], int | float):
            settings["learning_rate"] = LinearSchedule(settings["learning_rate"], 0.0, 1.0)
        try:
            env = make_training_env(line, settings.pop("n_envs"), float(settings["gamma"]))
            with _one_thread():
                self._model = algorithm(env=env, seed=int(seed.generate_state(1)[0]), **settings)
        except (AssertionError, TypeError, ValueError) as error:
            raise InputError(f"{agent} refuses the options {dict(options)}: {error}") from None
        if not settings.keys() & {"verbose", "tensorboard_log"}:
            self._model.set_logger(Logger(None, []))  # SB3's default leaves a folder in /tmp.
        self._line = line

    @property
    def steps(self) -> int:
        return int(self._model.num_timesteps)

    def learn(self, steps: int, pause: Callable[[], None]) -> None:
        def on_step(*_: object) -> bool:
            pause()
            return True

        # PPO learns from whole rollouts. Stop at the last one within the budget.
        on_policy = hasattr(self._model, "rollout_buffer")
        rollout = self._model.n_envs * (self._model.n_steps if on_policy else 1)
        with _one_thread():
            self._model.learn(max(1, steps // rollout) * rollout, callback=on_step)

    def policy(self) -> PolicyTable:
        with _one_thread():
            return tabulate(self._line, self._model)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Networks this small gain nothing from threads, and a seed then repeats on any core count."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)

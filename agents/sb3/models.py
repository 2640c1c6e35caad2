"""A user's own Stable-Baselines3 model as a policy."""

import contextlib
from pathlib import Path
from typing import Any

from sb3_contrib import ARS, QRDQN, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.save_util import load_from_zip_file

from buffer_env import InputError, Layout, Line, PolicyTable, as_policy
from buffer_env.files import PathLike, replacing
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, Policy
from buffer_env.policies.asking.members import AskedPolicy
from buffer_env.policies.asking.seats import WholeLine
from buffer_env.policies.asking_twice import NoTableError
from buffer_env.policies.models.predictors import Predictor
from exact_solver.model import is_solvable

# PPO is last, because RecurrentPPO's policy derives from its own. A2C and TRPO share it.
_LOADERS: list[Any] = [MaskablePPO, RecurrentPPO, QRDQN, ARS, DQN, PPO]


class ModelPolicy(AskedPolicy):
    """A model where no table can stand for it. Its file is Stable-Baselines3's own zip."""

    def __init__(
        self,
        line: Line,
        model: Any,
        name: str = "model",
        observe: OfObservation | None = None,
        mask: OfObservation | None = None,
    ) -> None:
        layout = Layout(line)
        super().__init__(layout, [Predictor(model, WholeLine(layout), observe, mask)], name)
        self.model = model

    def save(self, path: PathLike) -> None:
        """Write the zip atomically."""
        with replacing(path) as scratch, scratch.open("wb") as file:
            self.model.save(file)


def action_probabilities(
    line: LineLike,
    model: Any,
    *,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
) -> PolicyTable:
    """The stochastic policy that an actor-critic model samples from, masked if it takes masks.

    `observe` and `mask` are as in `agents.score`.
    """
    return as_policy(line, model, "probabilities", observe=observe, mask=mask).to_table()


def load_model_policy(
    line: Line, path: PathLike, observe: OfObservation | None, mask: OfObservation | None
) -> Policy:
    """The greedy policy of a saved model. Loading unpickles, so the caller must trust the file."""
    try:
        data: Any = load_from_zip_file(Path(path), device="cpu")[0]
        loader = next(
            algorithm
            for algorithm in _LOADERS
            if issubclass(data["policy_class"], tuple(algorithm.policy_aliases.values()))
        )
        model = loader.load(Path(path), device="cpu")
    except Exception as error:  # Unpickling can raise anything.
        raise InputError(
            f"{path}: does not load as a model with discrete actions from Stable-Baselines3 or "
            f"sb3-contrib ({error!r}). Load it in Python, and pass the model to agents.score."
        ) from None
    try:
        policy = ModelPolicy(line, model, Path(path).stem, observe, mask)
        with contextlib.suppress(NoTableError):
            return policy.to_table() if is_solvable(line) else policy
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return policy

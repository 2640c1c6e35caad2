"""A user's own Stable-Baselines3 model as a policy table."""

from pathlib import Path
from typing import Any

from sb3_contrib import ARS, QRDQN, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.save_util import load_from_zip_file

from buffer_env import InputError, Line, PolicyTable, as_policy, tabulate
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation

# PPO is last, because RecurrentPPO's policy derives from its own. A2C and TRPO share it.
_LOADERS: list[Any] = [MaskablePPO, RecurrentPPO, QRDQN, ARS, DQN, PPO]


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
) -> PolicyTable:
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
        table = tabulate(line, model, observe=observe, mask=mask).table
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return PolicyTable(line, table, Path(path).stem)

"""A user's own Stable-Baselines3 model as a policy table."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO

from buffer_env import InputError, Layout, Line, PolicyTable, tabulate
from buffer_env.files import PathLike
from buffer_env.line_files import LineLike
from buffer_env.policies import check_table_size

_LOADERS: dict[str, Any] = {
    "sb3_contrib.common.maskable": MaskablePPO,
    "stable_baselines3.dqn": DQN,
    "stable_baselines3.common.policies": PPO,  # A2C has the same policy.
}
_BATCH = 8192


def action_probabilities(line: LineLike, model: Any) -> PolicyTable:
    """The stochastic policy that an actor-critic model samples from, masked if it takes masks."""
    layout = Layout(line)
    check_table_size(layout, stochastic=True)
    if not hasattr(model.policy, "get_distribution"):
        raise InputError(f"{type(model).__name__} has no action probabilities. Score the model.")
    rows = []
    for batch in np.split(np.arange(layout.states), range(_BATCH, layout.states, _BATCH)):
        level, up, down = np.unravel_index(batch, layout.shape)
        observations, _ = model.policy.obs_to_tensor(layout.observe(level, up, down))
        masks = [layout.masks(up, down)] if isinstance(model, MaskablePPO) else []
        with torch.no_grad():
            logits = model.policy.get_distribution(observations, *masks).distribution.logits
        rows.append(logits.cpu().double().softmax(dim=1).numpy())
    return PolicyTable(layout.line, np.concatenate(rows), type(model).__name__)


def load_model_policy(line: Line, path: PathLike) -> PolicyTable:
    """The greedy policy of a saved model. Loading unpickles, so the caller must trust the file."""
    try:
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"]
        loader = next(kind for prefix, kind in _LOADERS.items() if module.startswith(prefix))
        model = loader.load(Path(path), device="cpu")
    except Exception as error:  # Unpickling can raise anything.
        raise InputError(
            f"{path}: does not load as MaskablePPO, PPO, A2C or DQN ({error!r}). Load it in "
            "Python, and pass the model to agents.score."
        ) from None
    return PolicyTable(line, tabulate(line, model).table, Path(path).stem)

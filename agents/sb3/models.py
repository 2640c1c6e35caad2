"""A user's own Stable-Baselines3 model as a policy table."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from sb3_contrib import ARS, QRDQN, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.save_util import load_from_zip_file

from buffer_env import InputError, Layout, Line, PolicyTable, tabulate
from buffer_env.arrays import Floats
from buffer_env.files import PathLike
from buffer_env.forms import MachineActions
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, check_table_size
from buffer_env.policies.asking.actors import CentralActor
from buffer_env.policies.asking.stationarity import stationary_actions
from buffer_env.policies.asking.views import stacked

# PPO is last, because RecurrentPPO's policy derives from its own. A2C and TRPO share it.
_LOADERS: list[Any] = [MaskablePPO, RecurrentPPO, QRDQN, ARS, DQN, PPO]
_BATCH = 8192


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
    layout = Layout(line)
    check_table_size(layout, stochastic=True)
    network = getattr(model, "policy", model)
    if not hasattr(network, "get_distribution"):
        raise InputError(f"{type(model).__name__} has no action probabilities. Score the model.")
    actor = CentralActor(layout, model, observe, mask)
    stationary_actions(actor)  # Refuses memory, and takes the network out of training mode.
    rows = []
    for batch in np.split(np.arange(layout.states), range(_BATCH, layout.states, _BATCH)):
        observations = layout.observation(batch)
        seen, _ = network.obs_to_tensor(stacked(actor.view.seen(observations)))
        masks = [actor.view.masks(observations)] if actor.takes_masks else []
        with torch.no_grad():
            distribution = network.get_distribution(seen, *masks)
        if isinstance(actor.view.form, MachineActions):
            rows.append(_from_independent_bits(layout, distribution))
        else:
            rows.append(distribution.distribution.logits.cpu().double().softmax(dim=1).numpy())
    return PolicyTable(layout.line, np.concatenate(rows), type(model).__name__)


def _from_independent_bits(layout: Layout, distribution: Any) -> Floats:
    """The chances (rows, actions) of the flat actions, when each bit is drawn by itself."""
    if hasattr(distribution, "distributions"):  # MaskablePPO has a pair of logits for each bit.
        logits = torch.stack([own.logits for own in distribution.distributions])
    else:
        ones = distribution.distribution.logits.T
        logits = torch.stack([torch.zeros_like(ones), ones], dim=2)
    joint = np.ones((logits.shape[1], 1))
    for bit in logits.cpu().double().softmax(dim=2).numpy():
        joint = np.hstack([joint * bit[:, :1], joint * bit[:, 1:]])
    chances = np.zeros((len(joint), layout.actions))
    chances[:, layout.from_bits(np.arange(joint.shape[1]))] = joint
    return chances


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

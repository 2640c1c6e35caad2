"""A user's own Stable-Baselines3 model as a policy."""

import json
import zipfile
from pathlib import Path
from typing import Any

from sb3_contrib import ARS, QRDQN, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.save_util import load_from_zip_file

from buffer_env import Family, InputError, Layout, Line, PolicyTable, as_policy, load_family
from buffer_env.errors import check_version
from buffer_env.files import PathLike, replacing
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, Policy, adopt
from buffer_env.policies.user.inputs import FEATURES
from buffer_env.policies.user.models import check_exogenous, layout_for
from buffer_env.policies.user.policy import UserPolicy

# PPO is last, because RecurrentPPO's policy derives from its own. A2C and TRPO share it.
_LOADERS: list[Any] = [MaskablePPO, RecurrentPPO, QRDQN, ARS, DQN, PPO]
_RECORD = "buffer-line.json"  # In a zip that we wrote. Stable-Baselines3 passes over it.
_RECORD_VERSION = 2  # It may have a family. A record without one stays at 1.


class ModelPolicy(UserPolicy):
    """A model in its own environment, where no table can stand for it."""

    def __init__(self, line: Line | Family, model: Any) -> None:
        policy: Any = as_policy(line, model)
        super().__init__(policy.subs, "model")
        self.of_family = policy.of_family
        self.model = model

    def save(self, path: PathLike) -> None:
        """Write Stable-Baselines3's own zip atomically, with a record of how to score it."""
        declared = self.subs[0].declared
        record = {"format_version": 1, "line": self.line.to_dict()}
        record |= {"observe": declared.observe, "mask": declared.mask}
        if own := self.of_family:
            record |= own.family.to_dict() | {"context": own.context, "format_version": 2}
        with replacing(path) as scratch:
            with scratch.open("wb") as file:
                self.model.save(file)
            with zipfile.ZipFile(scratch, "a") as archive:
                archive.writestr(_RECORD, json.dumps(record))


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
        member = zipfile.Path(path, _RECORD)
        record = json.loads(member.read_bytes()) if member.exists() else {}
    except Exception as error:  # Unpickling can raise anything.
        raise InputError(
            f"{path}: does not load as a model with discrete actions from Stable-Baselines3 or "
            f"sb3-contrib ({error!r}). Load it in Python, and pass the model to agents.score."
        ) from None
    try:
        layout = Layout(line)
        if record:
            check_version(record["format_version"], _RECORD_VERSION)
        family = load_family({"family": record["family"]}) if "family" in record else None
        if record and not family:
            trained = Line.model_validate(record["line"])
            check_exogenous(trained, line, observe)
            if observe is None:
                layout = Layout(trained)
            elif observe == FEATURES:
                layout = layout_for(trained, layout, sees_features=True)
        declared = observe or record.get("observe"), mask or record.get("mask")
        policy = adopt(layout, model, *declared, family, record.get("context", False))
        policy.name = Path(path).stem
        policy.check_fits(line)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return policy

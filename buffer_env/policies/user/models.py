"""An object with Stable-Baselines3's `predict` as a sub-policy."""

import copy
import dataclasses
import inspect
import sys
from collections.abc import Callable, Mapping, Sized
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.interface.forms import flattened
from buffer_env.line import Line
from buffer_env.line.reading import resized
from buffer_env.line.shapes import exogenous_differences
from buffer_env.policies.copies import Copies
from buffer_env.policies.stationarity import FOR_MEMORY, Ask, NoTableError
from buffer_env.policies.tables import as_array
from buffer_env.policies.user import outputs
from buffer_env.policies.user.functions import evaluating, is_module, reset
from buffer_env.policies.user.inputs import FEATURES, LEGAL, NO_MASK, Declaration, Inputs, stacked
from buffer_env.policies.user.policy import SubPolicy
from buffer_env.policies.user.roles import Role
from buffer_env.policies.user.training_envs import TrainingEnv, is_from_library, training_env

# For a line, and whether the model sees features: the model's role.
Casting = Callable[[Layout, bool], Role]


class Predictor(SubPolicy):
    """The model's greedy choice or, if it is declared to return probabilities, its chances."""

    def __init__(
        self, model: Any, layout: Layout, cast: Casting, name: str, declared: Declaration
    ) -> None:
        env = training_env(model)
        self._model = model
        self._normalisers = env.normalisers
        self._is_flat = env.is_flat and env.context
        self._keywords = _keywords(model)
        takes_masks = "action_masks" in self._keywords
        declared = _completed(declared, env, name, takes_masks)
        if env.line:
            check_exogenous(env.line, layout.line, declared.observe)
        if env.line and declared.observe in (env.observe, FEATURES):
            layout = layout_for(env.line, layout, declared.observe == FEATURES)
        role = cast(layout, declared.observe == FEATURES)
        sampled = str(declared.returns).endswith(outputs.PROBABILITIES)
        if sampled and not hasattr(getattr(model, "policy", model), "get_distribution"):
            raise InputError(f"{name} has no action probabilities. Score the model.")
        kind = _kind_of_output(role, getattr(model, "action_space", None), sampled)
        self.reader = outputs.Reader(role, kind, name, NO_MASK)  # The model applies its own.
        self._inputs = Inputs(role, declared)
        is_library = is_from_library(model.predict)
        self.side_by_side = (is_library or bool(declared.batched)) and not self._inputs.by_row
        self.is_stock = is_library and not any(map(callable, (declared.observe, declared.mask)))
        self.declared = dataclasses.replace(declared, batched=True)

    def start(self, along_runs: bool) -> Ask:
        model = _untouched(self._model)
        reader = self.reader
        carried: dict[str, Any] = {}  # A recurrent model's state, once the runs have begun.
        if self.declared.memory:
            reset(self._model, self.declared.observe)

        def ask(copies: Copies) -> NDArray[Any]:
            seen = self._seen(copies)
            masks = self._inputs.masks(copies, reader.per_bit)
            offered = {"deterministic": True, "action_masks": masks, "state": carried.get("state")}
            offered["episode_start"] = np.full(copies.size, not carried)
            options = {key: value for key, value in offered.items() if key in self._keywords}
            answer = model.predict(seen, **options)
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise InputError(
                    f"The predict of {reader.name} does not return (actions, state), as that of "
                    "Stable-Baselines3 does. If it gives an action for each row, pass "
                    'buffer_env.as_policy(line, model.predict, returns="action", batched=True).'
                )
            actions, state = answer
            is_empty = "state" not in options or (isinstance(state, Sized) and not len(state))
            carried["state"] = None if is_empty else state
            if carried["state"] is not None and (reader.stochastic or not along_runs):
                raise NoTableError(f"The model {reader.name} is recurrent. {FOR_MEMORY}")
            found = _chances(model, seen, masks) if reader.stochastic else actions
            return reader.read(as_array(found), copies, None)

        return ask

    def _seen(self, copies: Copies) -> Any:
        seen = stacked(self._inputs.seen(copies))
        seen = flattened(seen) if self._is_flat else seen
        space = getattr(self._model, "observation_space", None)
        wants_context = isinstance(space, spaces.Dict) and "context" in space.spaces
        if space is not None and wants_context != (isinstance(seen, Mapping) and "context" in seen):
            raise InputError(
                "The model observes a family's context. Name the family, as in "
                "agents.family_score(family, model) or buffer_env.as_policy(family, model)."
                if wants_context
                else "The model observes no context. Pass context=False."
            )
        if isinstance(space, spaces.Box | spaces.MultiDiscrete | spaces.Discrete):
            seen = as_array(seen)
            fits = seen.shape[1:] == space.shape
            if fits and isinstance(space, spaces.MultiDiscrete):
                fits = bool(np.all((seen < space.nvec) & (seen == seen.round())))
            if not fits:
                own = f"Box{space.shape}" if isinstance(space, spaces.Box) else space
                raise InputError(
                    f"The model observes {own}, and would be shown rows of shape {seen.shape[1:]}, "
                    f"up to {seen.max(axis=0).tolist()!r:.60}. Use a line like the one that it was "
                    "trained on, or give observe= what it was trained to see."
                )
        for normaliser in self._normalisers:
            seen = normaliser.normalize_obs(seen)
        return seen


def _completed(
    declared: Declaration, env: TrainingEnv, name: str, takes_masks: bool
) -> Declaration:
    """What the user has said, and what the model's environment says of the rest."""
    observe = declared.observe or env.observe
    mask = declared.mask or (LEGAL if takes_masks and not env.has_own_mask else None)
    if not takes_masks and mask not in (None, NO_MASK):
        raise InputError(f"The model {name} takes no masks, so mask= would do nothing.")
    needs = []
    if observe is None:
        needs.append(
            'what it was trained to see: observe="plain", "features" or "one-hot" (--observe), or '
            "a function of the observation, which must include any VecNormalize that is gone. If "
            "that keeps past frames, pass as_policy(line, model, observe=f, memory=True)"
        )
    if takes_masks and mask is None:
        needs.append(
            'its mask in training: mask="legal" for the line\'s own or "none" (--mask), or a '
            "function of the observation"
        )
    if needs:
        reason = env.doubt or "was trained under an ActionMasker"
        raise InputError(f"The model {name} {reason}. Declare {'. Declare '.join(needs)}.")
    if env.normalisers and callable(observe):
        raise InputError(
            f"The model {name} holds a VecNormalize, which observe= may or may not include. Pass "
            "model.policy, with an observe= that ends in the VecNormalize's normalize_obs."
        )
    return dataclasses.replace(declared, observe=observe, mask=mask)


def check_exogenous(trained: Line, line: Line, observe: object) -> None:
    """Refuse a line whose times or demand rates a model would take for others, as files do."""
    if not callable(observe) and (found := exogenous_differences(trained, line)):
        raise InputError(
            f"The model was trained on a line with {found}. Use a line like that one, or give "
            "observe= a function that translates the observation."
        )


def layout_for(trained: Line, layout: Layout, sees_features: bool) -> Layout:
    """The line to show a model. Features suit any capacities, but beliefs stay the model's own."""
    if trained == layout.line:
        return layout
    sizes = Layout(trained).observation_sizes
    compared = slice(layout.machines if sees_features else None)
    if len(sizes) != len(layout.observation_sizes) or (
        sizes[compared] != layout.observation_sizes[compared]
    ):
        raise InputError(
            f"The model observes a line of the sizes {sizes}, and this one has "
            f"{layout.observation_sizes}. Use a line like the one that it was trained on, or give "
            "observe= a function."
        )
    if not (sees_features and trained.hidden):
        return layout
    pairs = zip(trained.buffers, layout.line.buffers.values(), strict=True)
    capacities = {f"{key}.capacity": new.capacity for key, new in pairs}
    return Layout(resized(trained, capacities) or trained)


def _kind_of_output(role: Role, space: Any, sampled: bool) -> str | None:
    """What a model's action space declares. Without one, its output is read by shape."""
    if not isinstance(space, spaces.Space):
        return outputs.PROBABILITIES if sampled else None
    if isinstance(space, spaces.Discrete) and (space.start, space.n) == (0, role.actions):
        return outputs.PROBABILITIES if sampled else outputs.ACTION
    is_pairs = isinstance(space, spaces.MultiDiscrete) and space.nvec.tolist() == [2] * role.bits
    if is_pairs or space == spaces.MultiBinary(role.bits):
        return outputs.BIT_PROBABILITIES if sampled else outputs.BITS
    raise InputError(
        f"The model acts in {space}, and here there are {role.actions} actions, or {role.bits} "
        "bits. Use a line like the one that it was trained on, or pass a function that asks the "
        "model and returns the line's action. For a model that the agents of parallel_env share, "
        "pass buffer_env.as_policy(line, model, team=True)."
    )


def _keywords(model: Any) -> set[str]:
    """The parameters of `predict`, and of each inherited one that it hands `**kwargs` to."""
    inherited = [vars(kind)["predict"] for kind in type(model).__mro__ if "predict" in vars(kind)]
    names: set[str] = set()
    for method in filter(callable, [model.predict, *inherited]):
        parameters = inspect.signature(method).parameters
        names |= set(parameters)
        if all(each.kind is not each.VAR_KEYWORD for each in parameters.values()):
            break
    return names


def _untouched(model: Any) -> Any:
    """A library's `predict` changes its network's mode, so a twin is asked in its place."""
    if is_from_library(model.predict) and is_module(model):
        return evaluating(model)
    if is_from_library(model.predict) and is_module(getattr(model, "policy", None)):
        model = copy.copy(model)
        model.policy = evaluating(model.policy)
    return model


def _chances(model: Any, seen: Any, masks: Any) -> Any:
    """Of each action, or of each bit's 0 and 1."""
    torch = sys.modules["torch"]
    network = getattr(model, "policy", model)
    given = [] if masks is None else [masks]
    with torch.no_grad():
        found = network.get_distribution(network.obs_to_tensor(seen)[0], *given)
    parts = getattr(found, "distributions", None) or found.distribution
    if isinstance(parts, torch.distributions.Bernoulli):
        return parts.logits.double().sigmoid()
    if isinstance(parts, list):
        return torch.stack([part.logits for part in parts], 1).double().softmax(-1)
    return parts.logits.double().softmax(-1)

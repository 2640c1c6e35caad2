"""What a policy is shown of an observation: what it was trained to see, and its mask."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from buffer_env.arrays import Bools, Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.forms import ActionForm, FlatActions, MachineActions
from buffer_env.policies.asking.encodings import ENCODINGS, certain_encoding
from buffer_env.policies.asking.training_envs import TrainingEnv

OfObservation = Callable[[Ints], Any]

_MOST_STATES_SEARCHED = 2**16
_FOR_FRAMES = (
    "A policy with memory has no exact score. For an estimate, use buffer_env.simulate(line, "
    "model, observe=f), which calls f once a period, in order, so that f can keep the past frames."
)


class View:
    """The user's `observe` and `mask`, or else those that the model makes certain.

    `memory` says why the policy has no exact score, if its environment shows that. `form` is that
    of its actions and masks.
    """

    def __init__(
        self,
        layout: Layout,
        policy: Any,
        observe: OfObservation | None,
        mask: OfObservation | None,
        takes_masks: bool,
    ) -> None:
        for name, given in ("observe", observe), ("mask", mask):
            if given is not None and not callable(given):
                raise InputError(f"{name} must be a function of an observation, not {given!r:.60}.")
        self.layout, self._observe, self.mask_given = layout, observe, mask is not None
        self._space = _space(policy, "observation_space")
        self.form = _action_form(layout, _space(policy, "action_space"))
        env = TrainingEnv(policy, takes_masks)
        self.memory = env.memory and f"The model sees the past through {env.memory}. {_FOR_FRAMES}"
        self._steps: list[Callable[[Any], Any]] = []  # Each changes a whole batch.
        if observe is None:
            if self.memory:
                raise InputError(self.memory)
            if self._space is not None:
                self._steps = [certain_encoding(layout, policy, self._space, env)]
                self._steps += [wrapper.normalize_obs for wrapper in env.normalisers]
        elif not self.memory and _stops_before_normalising(layout, policy, observe, env):
            self._steps = [wrapper.normalize_obs for wrapper in env.normalisers]
        self._mask = env.own_mask(layout) if mask is None and takes_masks else mask

    def seen(self, observations: Ints) -> Any:
        """What the policy sees, as a batch or as a list of rows."""
        seen: Any = observations.copy()
        if self._observe is not None:
            # The function may fill the same array each time.
            seen = [each_array(copy.copy, self._observe(row)) for row in seen]
            self._check(seen[0])
        for step in self._steps:
            seen = step(stacked(seen))
        return seen

    def masks(self, observations: Ints) -> Bools:
        """What the policy may choose from, a row for each observation."""
        layout, size = self.layout, self.form.mask_size
        if self._mask is None:
            return self.form.masks(*layout.split(observations)[layout.buffers :])
        masks = np.empty((len(observations), size), bool)
        choices = self.form.size if isinstance(self.form, MachineActions) else 1
        for row, observation in zip(masks, observations, strict=True):
            given = np.asarray(self._mask(observation.copy()))
            if given.size == size:
                row[:] = given = given.ravel()
            if (
                given.size != size
                or not row.reshape(choices, -1).any(1).all()
                or np.any(row != given)
            ):
                raise InputError(
                    f"mask must give {size} booleans, at least one of them true"
                    f"{' in each pair' * (choices > 1)}. For the "
                    f"observation {observation.tolist()} it gave {given.tolist()!r:.60}."
                )
        return masks

    def _check(self, row: Any) -> None:
        space = self._space
        if space is None or space.shape is None:
            return
        if np.shape(row) != space.shape or not (isinstance(space, spaces.Box) or row in space):
            raise InputError(
                f"The model observes {space}, but observe= gave {row!r:.60}, of shape "
                f"{tuple(np.shape(row))}. It must turn one observation into what the model saw."
            )


def each_array(change: Callable[[Any], Any], seen: Any) -> Any:
    """Change an array, or each array of a dict."""
    if isinstance(seen, Mapping):
        return {key: each_array(change, value) for key, value in seen.items()}
    return change(seen)


def stacked(seen: Any) -> Any:
    """A batch from a list of arrays, tensors or dicts. A batch stays as it is."""
    if not isinstance(seen, list):
        return seen
    if isinstance(seen[0], Mapping):
        return {key: stacked([row[key] for row in seen]) for key in seen[0]}
    batch = np.stack(seen)
    return seen[0].new_tensor(batch) if hasattr(seen[0], "new_tensor") else batch


def _space(policy: Any, name: str) -> spaces.Space[Any] | None:
    space = getattr(policy, name, None)
    return space if isinstance(space, spaces.Space) else None


def _action_form(layout: Layout, space: spaces.Space[Any] | None) -> ActionForm:
    """The form that a policy's space declares. Without a space, masks are flat."""
    flat, machines = FlatActions(layout), MachineActions(layout)
    if space == machines.space:
        return machines
    if space is None or (
        isinstance(space, spaces.Discrete) and (space.start, space.n) == (0, layout.actions)
    ):
        return flat
    raise InputError(
        f"The model acts in {space}, and this line has {layout.actions} actions, or "
        f"{machines.space} per machine. Use a line of the shape that it was trained on, or pass a "
        "function that asks the model and returns the line's action. observe= changes only what a "
        "model sees."
    )


def _stops_before_normalising(
    layout: Layout, model: Any, observe: OfObservation, env: TrainingEnv
) -> bool:
    """Whether `observe` gives what went into the model's VecNormalize, rather than what came out.

    It does if it gives, in some state, an observation that is known to have gone in.
    """
    went_in = [getattr(model, "_last_original_obs", None)]
    went_in += [vars(wrapper).get("old_obs") for wrapper in env.normalisers[:1]]
    went_in = [batch for batch in went_in if batch is not None]
    came_out = getattr(model, "_last_obs", None)
    if not went_in or not (env.normalisers or came_out is not None):
        return False
    whole = layout.states <= _MOST_STATES_SEARCHED
    states = (
        layout.observation(np.arange(layout.states)) if whole else _sources(layout, went_in, env)
    )
    given = _flat(stacked([each_array(np.array, observe(row)) for row in states]))

    def gives(batch: Any) -> bool:
        row = _flat(batch)[0]
        return given.shape[1] == len(row) and bool(np.isclose(given, row).all(axis=1).any())

    before = any(map(gives, went_in))
    if before and not env.normalisers and not gives(came_out):
        raise InputError(
            "The model was trained under a VecNormalize, and observe= gives what went into that. "
            "Load its statistics with VecNormalize.load, and end observe= with their normalize_obs."
        )
    if env.normalisers and not (before or whole):
        for wrapper in env.normalisers:
            went_in = [wrapper.normalize_obs(batch) for batch in went_in]
        if not any(map(gives, went_in)):
            raise InputError(
                "The model holds a VecNormalize, and on a line this large it is unclear whether "
                "observe= includes it. Pass model.policy, and end observe= with its normalize_obs."
            )
    return before


def _sources(layout: Layout, batches: list[Any], env: TrainingEnv) -> list[Ints]:
    """The plain observations that the first rows of these batches are likeliest to come from."""
    sources = [kind(layout).source(_flat(batch)[0]) for kind in ENCODINGS for batch in batches]
    if env.layout and env.layout.observation_sizes == layout.observation_sizes:
        sources.append(env.latest)
    return [layout.encode_state(), *(source for source in sources if source is not None)]


def _flat(batch: Any) -> Any:
    if isinstance(batch, Mapping):
        return np.hstack([_flat(batch[key]) for key in sorted(batch)])
    return np.reshape(batch, (len(batch), -1))

"""What a policy is shown of an observation: what it was trained to see, and its mask."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from buffer_env.arrays import Bools, Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.policies.training_envs import TrainingEnv

OfObservation = Callable[[Ints], Any]

_MOST_STATES_SEARCHED = 2**16
_FOR_FRAMES = (
    "A policy with memory has no exact score. For an estimate, use buffer_env.simulate(line, "
    "model, observe=f), which calls f once a period, in order, so that f can keep the past frames."
)


class View:
    """The user's `observe` and `mask`, or else those that the model makes certain.

    `memory` says why the policy has no exact score, if its environment shows that.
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
        self._layout, self._observe = layout, observe
        self._space = _space(policy, "observation_space")
        _check_actions(layout, _space(policy, "action_space"))
        env = TrainingEnv(policy, takes_masks)
        self.memory = env.memory and f"The model sees the past through {env.memory}. {_FOR_FRAMES}"
        self._steps: list[Callable[[Any], Any]] = []  # Each changes a whole batch.
        if observe is None:
            if self.memory:
                raise InputError(self.memory)
            if self._space is not None:
                self._steps = [_certain_encoding(layout, policy, self._space, env)]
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
        """The actions (rows, actions) that the policy may choose from."""
        layout = self._layout
        if self._mask is None:
            return layout.masks(*layout.split(observations)[layout.buffers :])
        masks = np.empty((len(observations), layout.actions), bool)
        for row, observation in zip(masks, observations, strict=True):
            given = np.asarray(self._mask(observation.copy()))
            if given.size == layout.actions:
                row[:] = given = given.ravel()
            if given.size != layout.actions or not row.any() or (row != given).any():
                raise InputError(
                    f"mask must give {layout.actions} booleans, at least one of them true. For "
                    f"the observation {observation.tolist()} it gave {given.tolist()!r:.60}."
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


def _check_actions(layout: Layout, space: spaces.Space[Any] | None) -> None:
    own = isinstance(space, spaces.Discrete) and (space.start, space.n) == (0, layout.actions)
    if space is not None and not own:
        raise InputError(
            f"The model acts in {space}, and this line has {layout.actions} actions. Use a line of "
            "the shape that it was trained on, or pass a function that asks the model and returns "
            "the line's action. observe= changes only what a model sees."
        )


def _certain_encoding(
    layout: Layout, model: Any, space: spaces.Space[Any], env: TrainingEnv
) -> Callable[[Any], Any]:
    """The line's observations as they are or one-hot, if that is what the model saw."""
    sizes = layout.observation_sizes
    starts = np.cumsum([0, *sizes[:-1]])
    one_hot = space.shape == (sum(sizes),)

    def encode(observations: Ints) -> Any:
        if not one_hot:
            return observations.astype(space.dtype)
        encoded = np.zeros((len(observations), sum(sizes)), space.dtype)
        np.put_along_axis(encoded, observations + starts, 1, axis=1)
        return encoded

    def is_encoded(seen: Any) -> bool:
        try:
            observation = np.flatnonzero(seen) - starts if one_hot else seen
            return np.array_equal(encode(layout.observation([layout.index(observation)]))[0], seen)
        except ValueError:
            return False

    if isinstance(space, spaces.MultiDiscrete):
        declared = space.nvec.tolist() == sizes and not space.start.any()
    else:
        declared = space == spaces.flatten_space(spaces.MultiDiscrete(sizes))
    cast = isinstance(space, spaces.Box) and space.shape in ((len(sizes),), (sum(sizes),))
    last = getattr(model, "_last_obs", None)  # Stable-Baselines3 saves it with the model.
    was_normalised = getattr(model, "_last_original_obs", None) is not None and cast
    if was_normalised and not env.normalisers and (last is None or not all(map(is_encoded, last))):
        cause = "It was trained under a VecNormalize, whose statistics a saved model does not hold."
    elif env.sizes not in (None, sizes) or not (declared or (cast and env.trial)):
        cause = f"The model observes {space}, and this line gives {sizes}."
    elif env.opaque or (env.trial and not env.trial.shows(encode)):
        cause = f"The model's environment may change observations, in {env.opaque or env.custom}."
    elif not env.normalisers and last is not None and not all(map(is_encoded, last)):
        cause = "The model's last observations in training are not this line's."
    else:
        return encode
    raise InputError(
        f"{cause} Pass observe=, a function from the line's observation to what the model was "
        "trained to see, or use the line that it was trained on. If it saw stacked frames, it has "
        "memory: estimate its gain with buffer_env.simulate, whose observe= may keep them."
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
    whole = layout.states <= _MOST_STATES_SEARCHED
    lost = whole and came_out is not None and not env.normalisers
    if not went_in or not (env.normalisers or lost):
        return False
    states = np.arange(0, layout.states, -(-layout.states // _MOST_STATES_SEARCHED))
    given = _flat(
        stacked([each_array(np.array, observe(row)) for row in layout.observation(states)])
    )

    def gives(batch: Any) -> bool:
        row = _flat(batch)[0]
        return given.shape[1] == len(row) and bool(np.isclose(given, row).all(axis=1).any())

    before = any(map(gives, went_in))
    if before and lost and not gives(came_out):
        raise InputError(
            "The model was trained under a VecNormalize, and observe= gives what went into that. "
            "Load its statistics with VecNormalize.load, and end observe= with their normalize_obs."
        )
    return before


def _flat(batch: Any) -> Any:
    if isinstance(batch, Mapping):
        return np.hstack([_flat(batch[key]) for key in sorted(batch)])
    return np.reshape(batch, (len(batch), -1))

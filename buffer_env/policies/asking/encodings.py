"""The encodings of an observation that a model can be shown to have been trained on."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from buffer_env.arrays import Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.forms import Features
from buffer_env.policies.asking.training_envs import TrainingEnv, is_from_library

_LOST_STATISTICS = "It was trained under a VecNormalize, whose statistics its zip does not hold."


class Plain:
    """Observations as they are. The other encodings replace `space`, `encode` and `_decode`."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.sizes = layout, layout.observation_sizes
        self.starts = np.cumsum([0, *self.sizes[:-1]])

    @property
    def space(self) -> spaces.Space[Any]:
        """The space that declares this encoding."""
        return spaces.MultiDiscrete(self.sizes)

    def declares(self, space: spaces.Space[Any]) -> bool:
        """Whether this is the encoding's own space."""
        if isinstance(space, spaces.MultiDiscrete) and type(self) is Plain:  # Of any dtype.
            return space.nvec.tolist() == self.sizes and not space.start.any()
        return space == self.space

    def suits(self, other: Layout) -> bool:
        """Whether a model that saw this encoding can be shown that of another line."""
        return other.observation_sizes == self.sizes

    def encode(self, observations: Ints) -> Any:
        """A batch, encoded."""
        return observations

    def source(self, seen: Any) -> Ints | None:
        """The observation whose encoding this is, if there is one."""
        try:
            observation: Ints = np.asarray(self._decode(seen)).astype(np.int64)
            if np.any((observation < 0) | (observation >= self.sizes)):
                return None
            observation = self.layout.observe(*self.layout.split(observation))
            # A model that was saved on another machine may have rounded logarithms differently.
            same = np.allclose(self.encode(observation[None])[0], seen, rtol=0, atol=1e-6)
        except (IndexError, TypeError, ValueError):
            return None
        return observation if same else None

    def _decode(self, seen: Any) -> Any:
        return seen


class OneHot(Plain):
    """As Gymnasium's `FlattenObservation` gives them."""

    @property
    def space(self) -> spaces.Space[Any]:
        return spaces.flatten_space(super().space)

    def encode(self, observations: Ints) -> Any:
        encoded = np.zeros((len(observations), sum(self.sizes)), np.int8)
        np.put_along_axis(encoded, observations + self.starts, 1, axis=1)
        return encoded

    def _decode(self, seen: Any) -> Any:
        return np.flatnonzero(seen) - self.starts


class AsFeatures(Plain):
    """As `observations="features"` gives them. They carry over to buffers of other capacities."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._features = Features(layout)

    @property
    def space(self) -> spaces.Space[Any]:
        return self._features.space

    def suits(self, other: Layout) -> bool:
        machines = self.layout.machines
        same_machines = self.sizes[:machines] == other.observation_sizes[:machines]
        return same_machines and self.declares(Features(other).space)

    def encode(self, observations: Ints) -> Any:
        return self._features(observations)

    def _decode(self, seen: Any) -> Any:
        return self._features.plain(seen)


ENCODINGS = AsFeatures, Plain, OneHot


def certain_encoding(
    layout: Layout, model: Any, space: spaces.Space[Any], env: TrainingEnv
) -> Callable[[Ints], Any]:
    """The function of a batch that gives what the model saw, if all the evidence agrees on one."""
    known = [kind(env.layout or layout) for kind in ENCODINGS]
    fitting = [each for each in known if each.declares(space)]
    if isinstance(space, spaces.Box) and env.trial:  # It may be one of them in another Box.
        fitting += [each for each in known if each.space.shape == space.shape]
    doubts = []
    for encoding in fitting:
        if encoding.suits(layout):
            doubts.append(_doubt(encoding, model, space, env))
            if not doubts[-1]:
                return functools.partial(_encode, type(encoding)(layout), space.dtype)
    if _lost_statistics(known, model, space, env):
        doubts.append(_LOST_STATISTICS)
    shape = f"{type(space).__name__}{space.shape}" if isinstance(space, spaces.Box) else space
    doubts.append(f"The model observes {shape}, and this line gives {layout.observation_sizes}.")
    raise InputError(
        f"{doubts[0]} Pass observe=, a function from the line's observation to what the model was "
        "trained to see, such as buffer_env.Features(line), or use the line that it was trained "
        "on. If it saw stacked frames, it has memory: estimate its gain with buffer_env.simulate, "
        "whose observe= may keep them."
    )


def _encode(encoding: Plain, dtype: Any, observations: Ints) -> Any:
    return encoding.encode(observations).astype(dtype)


def _doubt(encoding: Plain, model: Any, space: spaces.Space[Any], env: TrainingEnv) -> str:
    """Why the model may have seen something else than this encoding."""
    if _lost_statistics([encoding], model, space, env):
        return _LOST_STATISTICS
    if env.opaque or (env.trial and not env.trial.shows(encoding.encode)):
        return f"The model's environment may change observations, in {env.opaque or env.custom}."
    if not env.normalisers and _last_seen_fits([encoding], model) is False:
        return "The model's last observations in training are not this line's."
    bare = is_from_library(type(model)) and not hasattr(model, "get_env")
    if bare and isinstance(encoding, AsFeatures):
        return "Unlike its model, a bare policy does not tell whether its features were normalised."
    return ""


def _lost_statistics(
    encodings: list[Plain], model: Any, space: spaces.Space[Any], env: TrainingEnv
) -> bool:
    was_wrapped = getattr(model, "_last_original_obs", None) is not None
    if not was_wrapped or not isinstance(space, spaces.Box) or env.normalisers:
        return False
    fits = _last_seen_fits(encodings, model)
    return not (env.has_vec_normalize if fits is None else fits)


def _last_seen_fits(encodings: list[Plain], model: Any) -> bool | None:
    """Stable-Baselines3 saves the last observations with the model. None if there are none."""
    if (last := getattr(model, "_last_obs", None)) is None:
        return None
    return any(all(each.source(row) is not None for row in last) for each in encodings)

"""What a model can be shown to have observed in training.

A model keeps its last batch of observations, also in its zip. Under a VecNormalize it keeps two:
as they went in, and as they came out. They are found by their shape, and told apart by `set_env`,
which drops the one that the model would act on next.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from buffer_env.arrays import Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.interface.features import Features
from buffer_env.policies.asking.batches import flattened
from buffer_env.policies.asking.seats import Seat
from buffer_env.policies.asking.stations import Station
from buffer_env.policies.asking.views import FEATURES, OfObservation, View
from buffer_env.policies.copies import Copies
from buffer_env.policies.models.training_envs import TrainingEnv, is_from_library

Step = Callable[[Any], Any]  # It changes a whole batch.

_LOST_STATISTICS = "It was trained under a VecNormalize, whose statistics its zip does not hold."
_MOST_STATES_SEARCHED = 2**16


class Plain:
    """Observations as they are. The other encodings replace `space`, `encode` and `_decode`."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.sizes = layout.observation_sizes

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

    def gives(self, batch: NDArray[Any]) -> bool:
        """Whether each row encodes some observation."""
        return all(self.source(row) is not None for row in batch)

    def _decode(self, seen: Any) -> Any:
        return seen


class OneHot(Plain):
    """As Gymnasium's `FlattenObservation` gives them."""

    @property
    def space(self) -> spaces.Space[Any]:
        return spaces.flatten_space(super().space)

    def encode(self, observations: Ints) -> Any:
        encoded = np.zeros((len(observations), sum(self.sizes)), np.int8)
        np.put_along_axis(encoded, observations + self._starts, 1, axis=1)
        return encoded

    def _decode(self, seen: Any) -> Any:
        return np.flatnonzero(seen) - self._starts

    @property
    def _starts(self) -> Ints:
        return np.cumsum([0, *self.sizes[:-1]])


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

    def gives(self, batch: NDArray[Any]) -> bool:
        if not self.layout.line.hidden:
            return super().gives(batch)
        # Beliefs cannot be found again. But a machine's entries sum to 1, or 2 with its age.
        sums = np.add.reduceat(batch, np.cumsum([0, *self._features.widths]), axis=1)[:, :-1]
        in_space = all(row.astype(np.float32) in self.space for row in batch)
        return in_space and bool(np.all((sums > 0.999) & (sums <= 2)))

    def _decode(self, seen: Any) -> Any:
        return self._features.plain(seen)


ENCODINGS = AsFeatures, Plain, OneHot


def trained_view(
    seat: Seat, model: Any, observe: OfObservation | None, env: TrainingEnv
) -> tuple[OfObservation | None, list[Step]]:
    """The `observe` to use, and the steps after it that give what the model saw."""
    space = getattr(model, "observation_space", None)
    normalise: list[Step] = [wrapper.normalize_obs for wrapper in env.normalisers]
    if not isinstance(space, spaces.Space) or env.memory:
        return observe, []
    kept = _Kept.by(model, space)
    if observe is not None:
        stops_before = _stops_before_normalising(View(seat, observe, None, True), kept, env)
        return observe, normalise if stops_before else []
    if isinstance(seat, Station):
        _check_agents_features(seat, space, kept, env)
        return FEATURES, normalise
    encoding = type(_certain_encoding(seat.layout, model, space, kept, env))(seat.layout)
    if isinstance(encoding, AsFeatures):
        return FEATURES, [lambda seen: seen.astype(space.dtype), *normalise]
    return None, [lambda seen: encoding.encode(seen).astype(space.dtype), *normalise]


class _Kept(NamedTuple):
    """A model's last batch of observations, and one that went into a VecNormalize: [] or [it]."""

    shown: list[NDArray[Any]]
    unnormalised: list[NDArray[Any]]

    @classmethod
    def by(cls, model: Any, space: spaces.Space[Any]) -> "_Kept":
        if not hasattr(model, "set_env") or not (before := _batches(model, space)):
            return cls([], [])
        stand_in: gym.Env[Any, Any] = gym.Env()
        stand_in.observation_space = space
        stand_in.action_space = model.action_space
        twin = copy.copy(model)
        twin.n_envs = 1
        twin.verbose = 0
        twin.set_env(stand_in)
        after = _batches(twin, space)
        return cls([before[key] for key in before.keys() - after.keys()], list(after.values()))


def _batches(model: Any, space: spaces.Space[Any]) -> dict[str, NDArray[Any]]:
    """The batches of observations among the model's attributes."""

    def is_batch(value: Any) -> bool:
        if isinstance(value, dict) and isinstance(space, spaces.Dict):
            return value.keys() == space.keys()
        return isinstance(value, np.ndarray) and value.shape[1:] == space.shape

    return {key: flattened(value) for key, value in vars(model).items() if is_batch(value)}


def _certain_encoding(
    layout: Layout, model: Any, space: spaces.Space[Any], kept: _Kept, env: TrainingEnv
) -> Plain:
    """The encoding that the model saw, if all the evidence agrees on one."""
    known = [kind(env.layout or layout) for kind in ENCODINGS]
    fitting = [encoding for encoding in known if encoding.declares(space)]
    if isinstance(space, spaces.Box) and env.trial:  # It may be one of them in another Box.
        fitting += [encoding for encoding in known if encoding.space.shape == space.shape]
    doubts = [_LOST_STATISTICS] if _lost_statistics(fitting, space, kept, env) else []
    for encoding in fitting:
        if encoding.suits(layout):
            doubt = _doubt(encoding, model, kept, env)
            if not doubt:
                return encoding
            doubts.append(doubt)
    shape = f"{type(space).__name__}{space.shape}" if isinstance(space, spaces.Box) else space
    doubts.append(f"The model observes {shape}, and this line gives {layout.observation_sizes}.")
    raise InputError(
        f"{doubts[0]} Pass observe=, a function from the line's observation to what the model was "
        'trained to see, or observe="features", or use the line that it was trained on. If it '
        "saw stacked frames, it has memory: estimate its gain with buffer_env.simulate, whose "
        "observe= may keep them."
    )


def _doubt(encoding: Plain, model: Any, kept: _Kept, env: TrainingEnv) -> str:
    """Why the model may have seen something else than this encoding."""
    if _lost_statistics([encoding], model.observation_space, kept, env):
        return _LOST_STATISTICS
    is_believed = isinstance(encoding, AsFeatures) and encoding.layout.line.hidden
    if env.opaque or (env.trial and not env.trial.shows(None if is_believed else encoding.encode)):
        return f"The model's environment may change observations, in {env.opaque or env.custom}."
    if not env.normalisers and not all(map(encoding.gives, kept.shown)):
        return "The model's last observations in training are not this line's."
    bare = is_from_library(type(model)) and not hasattr(model, "get_env")
    if bare and isinstance(encoding, AsFeatures):
        return "Unlike its model, a bare policy does not tell whether its features were normalised."
    return ""


def _lost_statistics(
    encodings: list[Plain], space: spaces.Space[Any], kept: _Kept, env: TrainingEnv
) -> bool:
    """Whether a VecNormalize that is gone changed the observations, and not only the rewards."""
    if not kept.unnormalised or env.normalisers or not isinstance(space, spaces.Box):
        return False
    if not kept.shown:
        return not env.has_vec_normalize
    return not any(all(map(encoding.gives, kept.shown)) for encoding in encodings)


def _check_agents_features(
    station: Station, space: spaces.Space[Any], kept: _Kept, env: TrainingEnv
) -> None:
    if space != station.feature_space:
        doubt = f"The model observes {space}, not the features that the agents share."
    elif kept.unnormalised and not env.has_vec_normalize:
        doubt = _LOST_STATISTICS
    elif env.opaque:
        doubt = f"The model's environment may change observations, in {env.opaque}."
    else:
        return
    raise InputError(
        f"{doubt} Pass buffer_env.as_policy(line, model, team=True, observe=...), with "
        '"features", or with a function from an agent\'s observation to what the model saw.'
    )


def _stops_before_normalising(view: View, kept: _Kept, env: TrainingEnv) -> bool:
    """Whether `observe` gives what went into the model's VecNormalize, rather than what came out.

    It does if it gives, in some state, an observation that is known to have gone in.
    """
    went_in = [vars(wrapper).get("old_obs") for wrapper in env.normalisers[:1]]
    went_in = [batch for batch in went_in if batch is not None]
    samples = [*map(flattened, went_in), *kept.unnormalised]
    if not samples:
        return False
    layout = view.seat.layout
    whole = layout.states <= _MOST_STATES_SEARCHED and not layout.line.hidden
    if whole:
        copies = Copies.in_states(layout, np.arange(layout.states))
    else:
        copies = _likely_sources(layout, samples, env)
    given = flattened(view.seen(copies))

    def gives(batch: Any) -> bool:
        row = flattened(batch)[0]
        return given.shape[1] == len(row) and bool(np.isclose(given, row).all(axis=1).any())

    before = any(map(gives, samples))
    if before and not env.normalisers and not any(map(gives, kept.shown)):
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


def _likely_sources(layout: Layout, batches: list[Any], env: TrainingEnv) -> Copies:
    """The states that the first rows of these batches are likeliest to come from."""
    sources = [kind(layout).source(batch[0]) for kind in ENCODINGS for batch in batches]
    if env.layout and env.layout.observation_sizes == layout.observation_sizes:
        sources.append(env.latest)
    observations = [layout.encode_state(), *(source for source in sources if source is not None)]
    return Copies.at(layout, np.array(layout.split(np.array(observations))))

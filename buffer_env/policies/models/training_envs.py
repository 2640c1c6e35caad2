"""What a Stable-Baselines3 model's environment puts between the line and the model.

Wrappers are recognised by name, so that nothing here imports Stable-Baselines3 or PyTorch.
"""

import re
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from buffer_env.arrays import Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.env import BufferLineEnv
from buffer_env.errors import InputError
from buffer_env.policies.models.trials import Trial, passes_through
from buffer_env.sources import PACKAGES
from buffer_env.vector_env import BufferLineVectorEnv

_LIBRARIES = {"gymnasium", "sb3_contrib", "stable_baselines3", "supersuit"}
_REMEMBERING = {
    "DelayObservation",
    "FrameStackObservation",
    "TimeAwareObservation",
    "VecFrameStack",
}
# These leave observations, actions and masks alone.
_HARMLESS = {
    *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit"),
    *("CentreReward", "ClipReward", "NormalizeReward", "TransformReward"),
    *("HumanRendering", "Monitor", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"),
    *("SB3VecEnvWrapper", "VecCentreAndScale", "VecCentreReward"),
    *("VecCheckNan", "VecMonitor", "VecNormalize", "VecVideoRecorder"),
}


def is_from_library(thing: Any) -> bool:
    """Whether one of the libraries that we know defines this class or method."""
    return str(getattr(thing, "__module__", "")).partition(".")[0] in _LIBRARIES


class TrainingEnv:
    """The evidence in a model's environment. A policy that holds none gives none.

    `normalisers`: each VecNormalize of observations, innermost first. `memory`: a wrapper that
    shows the past. `custom`: the wrappers that `trial` tried. `opaque`: those that may change
    observations and could not be tried. `layout`: that of the line beneath. `latest`: the plain
    observation of its first copy.
    """

    def __init__(self, model: Any, takes_masks: bool) -> None:
        self.normalisers: list[Any] = []
        self.has_vec_normalize = False  # Even one of rewards alone.
        self.memory = self.custom = self.opaque = self._masker = ""
        self.trial: Trial | None = None
        self.layout: Layout | None = None
        self.latest: Ints | None = None
        env: Any = model.get_env() if hasattr(model, "get_env") else None
        while hasattr(env, "venv"):
            self._read_vector_wrapper(env)
            env = env.venv
        if isinstance(copies := getattr(env, "envs", None), list):
            self._read_wrappers(copies[0], takes_masks)
        elif isinstance(copies, BufferLineVectorEnv):
            self.layout = copies.layout
            self.latest = copies.plain_observations()[0]
        elif hasattr(env, "remotes") and not env.closed:
            self._read_workers(env)

    def own_mask(self, layout: Layout) -> Callable[[Ints], Any] | None:
        """The environment's mask for an observation, or None if it leaves masks to the line."""
        if not self._masker:
            return None
        alike = self.layout and self.layout.observation_sizes == layout.observation_sizes
        if self.trial and alike and self.trial.masks_follow_state():
            return self.trial.mask
        raise InputError(
            f"The model may have been trained with a mask of its own, from {self._masker}, which "
            "cannot be read for each state. Pass mask=, a function from an observation to the "
            "mask. The line's own flat one is Layout(line).action_mask."
        )

    def _read_vector_wrapper(self, wrapper: Any) -> None:
        kinds = {kind.__name__ for kind in type(wrapper).__mro__}
        self.memory = self.memory or ", ".join(kinds & _REMEMBERING)
        self.has_vec_normalize |= "VecNormalize" in kinds
        if "VecNormalize" in kinds and wrapper.norm_obs:
            self.normalisers.insert(0, wrapper)
        elif not _is_harmless(wrapper) and not self.memory:
            observations, actions = passes_through(wrapper)
            if actions is False:
                raise _changed_actions(type(wrapper).__name__)
            if not observations:
                self.opaque = type(wrapper).__name__
        if "env_method" in vars(type(wrapper)) or "action_masks" in vars(type(wrapper)):
            self._masker = type(wrapper).__name__

    def _read_wrappers(self, env: Any, takes_masks: bool) -> None:
        layers = [env]
        while isinstance(layers[0], gym.Wrapper):
            layers.insert(0, layers[0].env)
        base = layers[0]
        custom = [x for x in layers if type(x) is not BufferLineEnv and not _is_harmless(x)]
        kinds = {kind.__name__ for layer in layers for kind in type(layer).__mro__}
        self.memory = self.memory or ", ".join(kinds & _REMEMBERING)
        self.custom = ", ".join(type(layer).__name__ for layer in custom)
        for layer in custom:
            if hasattr(layer, "action_masks"):
                self._masker = type(layer).__name__
        if not isinstance(base, BufferLineEnv):  # Nothing to compare its wrappers with.
            self.opaque = self.opaque or (self.custom if len(custom) > 1 else "")
            return
        self.layout = base.layout
        self.latest = base.plain_observation()
        if not custom:
            return
        if type(env.action_space) is not type(base.action_form.space):
            raise _changed_actions(self.custom)
        try:
            self.trial = Trial(layers, custom, takes_masks)
        except Exception:  # Copying and running the user's wrappers can raise anything.
            self.opaque = self.custom
        if self.trial.changes_actions if self.trial else "ActionWrapper" in kinds:
            raise _changed_actions(self.custom)

    def _read_workers(self, env: Any) -> None:
        """Ask for names only: a worker ends if it is asked for what cannot be pickled."""
        names = set(re.findall(r"<(\w+)", env.env_method("__str__", indices=0)[0]))
        names -= {*_HARMLESS, "FlattenObservation", "BufferLineEnv", "BufferLine"}
        self.memory = self.memory or ", ".join(names & _REMEMBERING)
        if env.env_is_wrapped(gym.ActionWrapper, indices=0)[0]:
            raise _changed_actions(", ".join(sorted(names)))
        if unknown := names - {"ActionMasker"}:
            self.opaque = f"{', '.join(sorted(unknown))} in another process"
        if names:
            self._masker = f"{', '.join(sorted(names))} in another process"


def _is_harmless(wrapper: Any) -> bool:
    kind = type(wrapper)
    is_ours = kind.__module__.partition(".")[0] in PACKAGES
    return (is_ours or is_from_library(kind)) and kind.__name__ in _HARMLESS


def _changed_actions(names: str) -> InputError:
    return InputError(
        f"The model's environment changes its actions, in {names}. Pass a function that asks the "
        "model and returns the line's action; observe= changes only what a model sees. If the "
        "change depends on the past, give that function to buffer_env.simulate."
    )

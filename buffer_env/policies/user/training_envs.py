"""What a Stable-Baselines3 model's own environment declares for it.

It does so only if each of its layers is on the short list below. Nothing in it is run.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym

from buffer_env.errors import InputError
from buffer_env.line import Line
from buffer_env.line.family import Family, base_of
from buffer_env.policies.user.inputs import OBSERVATIONS, ONE_HOT, PLAIN
from buffer_env.sources import PACKAGES

_LIBRARIES = {"gymnasium", "sb3_contrib", "stable_baselines3", "supersuit"}
_LINES = {"BufferLineEnv", "BufferLineVectorEnv", "ParallelLineEnv"}
_KNOWN = {
    *_LINES,
    *("FlattenObservation", "VecNormalize", "VecCentreAndScale"),  # We apply these.
    "ActionMasker",  # It changes masks alone.
    # These leave observations, actions and masks as they are.
    *("BufferLineVecEnv", "DummyVecEnv", "SubprocVecEnv"),
    *("ConcatVecEnv", "MarkovVectorEnv", "SB3VecEnvWrapper"),
    *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "VecCheckNan"),
    *("CentreReward", "ClipReward", "NormalizeReward", "TransformReward"),
    *("Monitor", "RecordEpisodeStatistics", "Regret", "VecMonitor"),
    *("HumanRendering", "RecordVideo", "RenderCollection", "VecVideoRecorder"),
}
_INNER = "venv", "envs", "vec_envs", "par_env", "env"  # Where a layer keeps the next ones.


class TrainingEnv(NamedTuple):
    """What stands between the line and a model.

    Attributes:
        doubt: why it declares nothing, if so.
        observe: what it shows, before any normaliser.
        has_own_mask: whether its masks may be others than the line's.
        normalisers: each `VecNormalize` of observations, innermost first.
        line: the line beneath or its family's base, if all copies have one that can be seen.
        family, context: that family, and whether its context is shown.
        is_flat: whether a `FlattenObservation` joins that to the rest.
    """

    doubt: str
    observe: str | None = None
    has_own_mask: bool = True
    normalisers: tuple[Any, ...] = ()
    line: Line | None = None
    family: Family | None = None
    context: bool = False
    is_flat: bool = False


def training_env(model: Any) -> TrainingEnv:
    """That of a model. One whose environment changes its actions is refused."""
    env = model.get_env() if hasattr(model, "get_env") else None
    layers = [] if env is None else list(_layers(env))
    if not layers or any(vars(layer).get("closed") for layer in layers if _has_workers(layer)):
        return TrainingEnv("holds no open environment")
    names = {type(layer).__name__ for layer in layers}
    unknown = {type(layer).__name__ for layer in layers if not _is_known(layer)}
    changes_actions = any(isinstance(layer, gym.ActionWrapper) for layer in layers)
    for workers in filter(_has_workers, layers[:]):
        # Ask for names first: a worker ends if it is asked for what cannot be pickled.
        remote = set(re.findall(r"<(\w+)(?=<| instance)", "".join(workers.env_method("__str__"))))
        names |= remote
        unknown |= remote - _KNOWN
        changes_actions |= any(workers.env_is_wrapped(gym.ActionWrapper))
        layers += [] if unknown else workers.get_attr("unwrapped")
    if changes_actions:
        raise InputError(
            "The model's environment changes its actions, in an ActionWrapper. Pass a function "
            "that asks the model and returns the line's action."
        )
    bases = [layer for layer in layers if type(layer).__name__ in _LINES]
    normalisers = tuple(layer for layer in reversed(layers) if vars(layer).get("norm_obs"))
    found = TrainingEnv("", normalisers=normalisers)
    if len(sources := {getattr(base, "family", None) or base.line for base in bases}) == 1:
        found = found._replace(line=base_of(source := sources.pop()))
        if isinstance(source, Family):
            found = found._replace(family=source, context=bases[0].shows_context)
    if unknown or not bases:
        doubt = f"was trained in {', '.join(sorted(unknown or names))}, which we cannot see through"
        return found._replace(doubt=doubt)
    # A model that was loaded has no logger until it learns again.
    has_learnt_here = hasattr(model, "logger") and any(base.started for base in bases)
    if getattr(model, "num_timesteps", 0) and not has_learnt_here:
        doubt = "was not trained in the environment that it holds, but loaded or moved there"
        return found._replace(doubt=doubt)
    if (form := bases[0].observation_form) not in OBSERVATIONS:
        return found._replace(doubt=f'was trained with observations="{form}"')
    is_flat = "FlattenObservation" in names
    observe = ONE_HOT if form == PLAIN and is_flat else form
    return found._replace(observe=observe, has_own_mask="ActionMasker" in names, is_flat=is_flat)


def is_from_library(thing: Any) -> bool:
    """Whether this package, or a library that we know, defines this class or method."""
    return str(getattr(thing, "__module__", "")).partition(".")[0] in {*_LIBRARIES, *PACKAGES}


def _layers(env: Any) -> Iterator[Any]:
    """The environment and all that it wraps, from the outside in."""
    yield env
    for name in _INNER:
        inner = getattr(env, "__dict__", {}).get(name)
        for each in inner if isinstance(inner, list) else [] if inner is None else [inner]:
            yield from _layers(each)


def _has_workers(layer: Any) -> bool:
    return "remotes" in vars(layer)


def _is_known(layer: Any) -> bool:
    """Whether it is on the list, or is a `RewardWrapper` that defines nothing but its reward."""
    kind = type(layer)
    if isinstance(layer, gym.RewardWrapper) and not hasattr(layer, "action_masks"):
        return kind.step is gym.RewardWrapper.step and kind.reset is gym.RewardWrapper.reset
    return is_from_library(kind) and kind.__name__ in _KNOWN

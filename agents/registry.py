"""Every agent, by name. A new learner is one file in `agents.learners`, and one entry here.

Each agent has one set of defaults for all lines, tuned with seeds from 100 up.
"""

import importlib.util
import inspect
import pkgutil
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import numpy as np

from agents.extras import require_rl
from agents.learners.protocol import Learner
from buffer_env import Family, InputError, Line
from buffer_env.errors import check_choice, whole_number

Check = Callable[[str, Any], Any]  # From an option's name and value to the value to use.


Factory = Callable[[Any, np.random.SeedSequence, Mapping[str, Any]], Learner]  # Of a line.
AgentLike = str | Factory | Learner

_OWN_STEPS = 100_000


@dataclass(frozen=True)
class Agent:
    """How to make a learner, and its default budget of steps and options.

    Attributes:
        learner: a factory, or "module:name" of one, which is imported when it first runs.
        checks: one for each option, or None where the learner knows and checks them.
        needs_rl: it needs the extra `rl`.
        lines: those that it works on: "exact" ones, those with few "flat" actions, or "any".
    """

    name: str
    learner: str | Factory
    steps: int
    options: Mapping[str, Any]
    checks: Mapping[str, Check] | None = None
    needs_rl: bool = False
    lines: str = "exact"

    def make(
        self, line: Line | Family, seed: np.random.SeedSequence, options: Mapping[str, Any]
    ) -> Learner:
        """A fresh learner, given all its options."""
        factory = _imported(self.learner) if isinstance(self.learner, str) else self.learner
        try:
            inspect.signature(factory).bind(line, seed, options)
        except TypeError:
            raise InputError(f"The agent '{self.name}' must take (line, seed, options).") from None
        learner: Learner = factory(line, seed, options)
        if missing := [name for name in _OF_A_LEARNER if not hasattr(learner, name)]:
            raise InputError(
                f"The agent '{self.name}' lacks {' and '.join(missing)}. A learner has the count "
                "steps, and the methods learn(steps, pause) and policy()."
            )
        return learner


def _up_to(most: float) -> Check:
    def check(name: str, value: Any) -> Any:
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value <= most:
            raise InputError(f"{name} must be above 0 and at most {most:g}, not {value!r}.")
        return value

    return check


def _count(name: str, value: Any) -> int:
    return whole_number(name, value, 1, 2**16)


# Rewards are noisy and a decision's effect is short-lived: hence a low GAE lambda, large batches
# and a step size that falls to 0.
_PPO = {
    "n_steps": 32,
    "n_epochs": 4,
    "gamma": 0.98,
    "gae_lambda": 0.6,
    "learning_rate": 0.002,
    "ent_coef": 0.0,
}
_DQN = {
    "train_freq": 1,
    "gamma": 0.98,
    "n_steps": 3,
    "learning_rate": 0.001,
    "exploration_fraction": 0.3,
    "exploration_final_eps": 0.1,
}
# These defaults are for steps of one period. Longer steps are fewer, so these sizes then shrink.
PPO_SIZES = {"n_envs": 256, "batch_size": 1024}
DQN_SIZES = {
    "n_envs": 64,
    "batch_size": 512,
    "learning_starts": 5000,
    "target_update_interval": 5000,
}
_SB3: dict[str, Any] = {"needs_rl": True, "lines": "any"}
_BUILT_IN = (
    Agent("maskable-ppo", "agents.sb3.learners:MaskablePPOLearner", 3_000_000, _PPO, **_SB3),
    Agent("ppo", "agents.sb3.learners:PPOLearner", 3_000_000, _PPO, **_SB3),
    Agent("dqn", "agents.sb3.learners:DQNLearner", 1_000_000, _DQN, needs_rl=True, lines="flat"),
    Agent(
        "deep-afterstate",
        "agents.learners.deep_afterstate:DeepAfterstate",
        steps=3_000_000,
        options={
            "n_envs": 512,
            "batch_size": 1024,
            "learning_rate": 0.008,
            "exploration": 0.1,
            "replay": 0.33,
        },
        checks={
            "n_envs": _count,
            "batch_size": _count,
            "learning_rate": _up_to(1),
            "exploration": _up_to(100),
            "replay": _up_to(1),
            "stride": _count,
        },
        lines="any",
    ),
    Agent(
        "differential-q",
        "agents.learners.differential_q:DifferentialQ",
        steps=100_000_000,
        options={"epsilon": 0.4, "patience": 4, "eta": 0.01},
        checks={"epsilon": _up_to(1), "patience": _up_to(1e12), "eta": _up_to(1), "stride": _count},
    ),
    Agent(
        "model-based",
        "agents.learners.model_based:ModelBased",
        steps=100_000,
        options={"epsilon": 0.3},
        checks={"epsilon": _up_to(1)},
    ),
)
AGENTS = {entry.name: entry for entry in _BUILT_IN}
_OF_A_LEARNER = ("steps", "learn", "policy")


def find_agent(agent: AgentLike) -> Agent:
    """The entry of a built-in agent's name, or one for a user's learner."""
    if isinstance(agent, str) and ":" not in agent:
        check_choice("agent", agent, [*AGENTS, "module:name"])
        return AGENTS[agent]
    given: Any = _imported(agent) if isinstance(agent, str) else agent
    name = getattr(given, "name", None) or getattr(given, "__name__", type(given).__name__)
    steps = getattr(given, "default_steps", _OWN_STEPS)
    if is_a_learner(given):
        return Agent(str(name), lambda *_: given, steps, {}, {}, lines="any")
    if not callable(given):
        raise InputError(
            f"{given!r:.60} is not an agent. Give a name, or a class that takes (line, seed, "
            "options) and has steps, learn(steps, pause) and policy()."
        )
    return Agent(str(name), given, steps, {}, lines="any")


def is_a_learner(given: object) -> bool:
    """Whether it is one run that is already made, rather than a way to make runs."""
    return not isinstance(given, type) and hasattr(given, "learn")


def settle(
    agent: AgentLike, steps: int | None, options: Mapping[str, Any]
) -> tuple[int, dict[str, Any]]:
    """The steps and all the options of a run, once it is sure that the agent can run here."""
    entry = find_agent(agent)
    given = dict(options)
    if entry.needs_rl:
        require_rl(f"The agent '{entry.name}'")
    if entry.checks is not None:
        for name, value in options.items():
            check_choice(f"{entry.name} option", name, entry.checks)
            given[name] = entry.checks[name](name, value)
    budget = whole_number("steps", entry.steps if steps is None else steps, 1)
    return budget, {**entry.options, **given}


def _imported(path: str) -> Any:
    """What "module:name" stands for. The module may also be a file in the current folder."""
    module, _, name = path.partition(":")
    try:
        spec = None if module in sys.modules else PathFinder.find_spec(module, [str(Path.cwd())])
        if spec and spec.loader and "." not in module and not importlib.util.find_spec(module):
            loaded = importlib.util.module_from_spec(spec)
            sys.modules[module] = loaded  # As an import does. Dataclasses and pickle look there.
            spec.loader.exec_module(loaded)
        return pkgutil.resolve_name(f"{module}:{name}")
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"The agent '{path}' cannot be imported ({error}). Write module:name, where the module "
            "is installed or is a file in the current folder."
        ) from None

"""Every agent, by name. A new learner is one file in `agents.learners`, and one entry in AGENTS.

Each agent has one set of defaults for all lines, tuned with seeds from 100 up.
"""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.extras import require_rl
from agents.learners.protocol import Learner
from buffer_env import InputError, Line
from buffer_env.errors import check_choice, whole_number
from exact_solver.model import is_solvable

Check = Callable[[str, Any], Any]  # From an option's name and value to the value to use.


@dataclass(frozen=True)
class Agent:
    """How to make a learner, and its default budget of steps and options.

    `learner` is "module:class", imported when it first runs. `checks` has an entry for each
    option, or is None where a library knows and checks them. `needs_rl` asks for the extra `rl`.
    `any_size` says that it keeps no table of the states, and so runs past the exact size.
    """

    learner: str
    steps: int
    options: Mapping[str, Any]
    checks: Mapping[str, Check] | None = None
    needs_rl: bool = False
    any_size: bool = False

    def make(self, line: Line, seed: np.random.SeedSequence, options: Mapping[str, Any]) -> Learner:
        """A fresh learner, given all its options."""
        learner: Learner = pkgutil.resolve_name(self.learner)(line, seed, options)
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
    "n_envs": 256,
    "n_steps": 32,
    "batch_size": 1024,
    "n_epochs": 4,
    "gamma": 0.98,
    "gae_lambda": 0.6,
    "learning_rate": 0.002,
    "ent_coef": 0.0,
}
_DQN = {
    "n_envs": 64,
    "batch_size": 512,
    "train_freq": 1,
    "gamma": 0.98,
    "n_steps": 3,
    "learning_rate": 0.001,
    "learning_starts": 5000,
    "target_update_interval": 5000,
    "exploration_fraction": 0.3,
    "exploration_final_eps": 0.1,
}
AGENTS = {
    "maskable-ppo": Agent("agents.sb3.learners:MaskablePPOLearner", 3_000_000, _PPO, needs_rl=True),
    "ppo": Agent("agents.sb3.learners:PPOLearner", 3_000_000, _PPO, needs_rl=True),
    "dqn": Agent("agents.sb3.learners:DQNLearner", 1_000_000, _DQN, needs_rl=True),
    "deep-afterstate": Agent(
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
        },
        any_size=True,
    ),
    "differential-q": Agent(
        "agents.learners.differential_q:DifferentialQ",
        steps=100_000_000,
        options={"epsilon": 0.4, "patience": 4, "eta": 0.01},
        checks={"epsilon": _up_to(1), "patience": _up_to(1e12), "eta": _up_to(1)},
    ),
    "model-based": Agent(
        "agents.learners.model_based:ModelBased",
        steps=100_000,
        options={"epsilon": 0.3},
        checks={"epsilon": _up_to(1)},
    ),
}


def check_line(agent: str, line: Line) -> None:
    """Refuse a line that is too large for the agent."""
    if not (AGENTS[agent].any_size or is_solvable(line)):
        able = " or ".join(name for name, entry in AGENTS.items() if entry.any_size)
        raise InputError(
            f"The agent '{agent}' gives a table of all states, and the line '{line.name}' has "
            f"{line.states:,}: too many for the memory. Use {able}, or train a model of your own "
            "and pass it to agents.simulated_score."
        )


def settle(agent: str, steps: int | None, options: Mapping[str, Any]) -> tuple[int, dict[str, Any]]:
    """The steps and all the options of a run, once it is sure that the agent can run here."""
    check_choice("agent", agent, AGENTS)
    entry, given = AGENTS[agent], dict(options)
    if entry.needs_rl:
        require_rl(f"The agent '{agent}'")
    if entry.checks is not None:
        for name, value in options.items():
            check_choice(f"{agent} option", name, entry.checks)
            given[name] = entry.checks[name](name, value)
    budget = entry.steps if steps is None else whole_number("steps", steps, 1)
    return budget, {**entry.options, **given}

"""Each agent's budget and options, tuned on `paper` and `costly-stock` with seeds from 100 up."""

from collections.abc import Mapping
from typing import Any

from agents.extras import require_rl
from buffer_env import InputError
from buffer_env.errors import check_choice, whole_number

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
DEFAULTS: dict[str, tuple[int, dict[str, Any]]] = {
    "maskable-ppo": (3_000_000, _PPO),
    "ppo": (3_000_000, _PPO),
    "dqn": (1_000_000, _DQN),
    "differential-q": (100_000_000, {"epsilon": 0.4, "patience": 4, "eta": 0.01}),
    "model-based": (100_000, {"epsilon": 0.3}),
}
_TABULAR = ("differential-q", "model-based")


def settle(agent: str, steps: int | None, options: Mapping[str, Any]) -> tuple[int, dict[str, Any]]:
    """The steps and all the options of a run, once it is sure that the agent can run here."""
    check_choice("agent", agent, DEFAULTS)
    default_steps, defaults = DEFAULTS[agent]
    if agent not in _TABULAR:
        require_rl(f"The agent '{agent}'")
    for name, value in options.items() if agent in _TABULAR else ():
        check_choice(f"{agent} option", name, defaults)
        most = 1e12 if name == "patience" else 1
        if not isinstance(value, int | float) or not 0 < value <= most:
            raise InputError(f"{name} must be above 0 and at most {most:g}, not {value!r}.")
    budget = default_steps if steps is None else whole_number("steps", steps, 1)
    return budget, {**defaults, **options}

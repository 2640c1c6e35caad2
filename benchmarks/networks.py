"""A torch module on `factory`: scored by the product, and run by hand on the vector environment."""

import gymnasium as gym
import torch
from common_works import Work

import agents
import buffer_env

LINE = "factory"
COPIES = 250  # As many as `simulated_score` runs.
PERIODS = 2000


def _network() -> torch.nn.Module:
    """Two values for each bit of the action."""
    layout = buffer_env.Layout(LINE)
    inputs = layout.machines + layout.buffers
    outputs = 2 * (layout.actions.bit_length() - 1)
    torch.manual_seed(0)
    return torch.nn.Sequential(
        torch.nn.Linear(inputs, 64), torch.nn.Tanh(), torch.nn.Linear(64, outputs)
    )


def scoring() -> Work:
    policy = buffer_env.as_policy(LINE, _network(), returns="bit-values", batched=True)

    def work() -> int:
        score = agents.simulated_score(LINE, policy)
        return score.periods + score.warm_up

    return work


def by_hand() -> Work:
    network = _network()
    options = {"vectorization_mode": "vector_entry_point", "actions": "per-machine"}
    envs = gym.make_vec("BufferLine-v0", COPIES, line=LINE, **options)

    @torch.no_grad()
    def work() -> int:
        observations, _ = envs.reset(seed=0)
        for _ in range(PERIODS):
            values = network(torch.as_tensor(observations, dtype=torch.float32))
            observations, *_ = envs.step(values.reshape(COPIES, -1, 2).argmax(-1).numpy())
        return PERIODS

    return work

"""Give each stage its own policy, play them in PettingZoo, and score them exactly."""

import agents
import buffer_env

FAILED = 4  # An observation counts conditions from 0.


def start_pm(conditions, limit):
    """The action with a bit for each working machine that has reached the limit."""
    return sum(1 << i for i, condition in enumerate(conditions) if limit <= condition < FAILED)


def upstream(seen):
    """Maintain earlier while the stock can feed the next stage."""
    *conditions, level = seen["observation"]
    return start_pm(conditions, 2 if level >= 6 else 3)


def downstream(seen):
    return start_pm(seen["observation"][:2], 2)


team = {"upstream": upstream, "downstream": downstream}

env = buffer_env.multi_agent.parallel_env("paper")
observations, _ = env.reset(seed=0)
total = 0
while env.agents:
    actions = {agent: team[agent](observations[agent]) for agent in env.agents}
    observations, rewards, *_ = env.step(actions)
    total += rewards["upstream"]
print(f"one simulated episode: {total / env.max_cycles:.2f} a period")

score = agents.score("paper", team)
print(f"exact: gain {score.gain:.2f}, {score.gap_percent:.2f}% below the central optimum")

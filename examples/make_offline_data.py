"""Store a log as a Minari dataset. In a clone, it needs: pip install ".[offline]" """

import agents
import buffer_env

policy = agents.get_policy("paper", "epsilon:0.1")  # Or your own.
log = buffer_env.collect("paper", policy, periods=10_000, seed=0)
data = log.to_minari("buffer-line/epsilon-v0")

print(f"{data.total_episodes} episodes, {data.total_steps:,} simulated steps")
print(f"exact gain of their policy: {agents.score('paper', policy).gain:.2f}")

"""Write a policy as a function, and score it exactly."""

import agents
from buffer_env import Layout

layout = Layout("paper")


def maintain_early_when_stocked(observation):
    """PM from condition 3 on, and upstream from condition 2 while the buffer is nearly full."""
    upstream, downstream, level = observation[:2], observation[2:4], observation[4]
    upstream_limit = 1 if level >= 6 else 2  # An observation counts conditions from 0.
    return layout.encode_action(
        upstream=[i for i, condition in enumerate(upstream) if condition >= upstream_limit],
        downstream=[i for i, condition in enumerate(downstream) if condition >= 2],
    )


for name, policy in ("mine", maintain_early_when_stocked), ("threshold:3,3", "threshold:3,3"):
    score = agents.score("paper", policy)
    print(f"{name}: gain {score.gain:.3f}, {score.gap_percent:.2f}% below the optimum")

"""Write a policy as a function or a torch network, and score it exactly."""

from importlib.util import find_spec

import agents
from buffer_env import Layout, as_policy

layout = Layout("paper")


def maintain_early_when_stocked(observation):
    """PM from condition 3 on, and upstream from condition 2 while the buffer is nearly full."""
    upstream, downstream, level = observation[:2], observation[2:4], observation[4]
    upstream_limit = 1 if level >= 6 else 2  # An observation counts conditions from 0.
    return layout.encode_action(
        upstream=[i for i, condition in enumerate(upstream) if condition >= upstream_limit],
        downstream=[i for i, condition in enumerate(downstream) if condition >= 2],
    )


def declared_network():
    """Two numbers for each machine, "run" and "start PM". It starts PM from condition 3."""
    import torch

    network = torch.nn.Linear(5, 8)
    with torch.no_grad():
        network.weight.zero_()
        network.bias.zero_()
        network.weight[1::2, :4] = torch.eye(4)
        network.bias[1::2] = -1.5
    return as_policy("paper", network, returns="bit-values", batched=True)


policies = {"mine": maintain_early_when_stocked, "threshold:3,3": "threshold:3,3"}
if find_spec("torch"):
    policies["network"] = declared_network()
else:
    print('For the network, install PyTorch: pip install ".[rl]"')

for name, policy in policies.items():
    score = agents.score("paper", policy)
    print(f"{name}: gain {score.gain:.3f}, {score.gap_percent:.2f}% below the optimum")

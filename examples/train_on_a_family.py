"""Train on `varied`, with and without the context. Usage: python train_on_a_family.py [STEPS]

It draws the exact gap on each test line, inside the family's ranges and beyond them.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import agents
import buffer_env
import exact_solver

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 3_000_000
varied = buffer_env.load_family("varied")
tests = min(varied.tests, 1 + steps // 10_000)  # A short trial takes fewer lines.
lines = {"inside": varied.test_lines[:tests], "beyond": varied.test_lines_beyond[:tests]}

policies = {"the centre's\noptimum": exact_solver.solve(varied.centre).policy}
quick = buffer_env.Family(varied.base, varied.ranges, tests=1)  # The curve takes one line.
for name, context in ("PPO without\nthe context", False), ("PPO with\nthe context", True):
    options = {"context": context, "n_envs": min(256, steps)}
    policies[name] = agents.train(quick, "maskable-ppo", steps, options=options).policy

figure, panels = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for panel, (where, own) in zip(panels, lines.items(), strict=True):
    for x, (name, policy) in enumerate(policies.items()):
        found = agents.family_score(varied, policy, own)
        gaps = [score.gap_percent for score in found.by_line]
        panel.scatter(x + np.linspace(-0.2, 0.2, tests), gaps, s=16, alpha=0.7)
        panel.hlines(found.mean_gap_percent, x - 0.3, x + 0.3, color="black")
        print(
            f"{where}, {' '.join(name.split())}: mean gap {found.mean_gap_percent:.2f}%, "
            f"interquartile mean {found.iqm_gap_percent:.2f}%, worst {found.worst_gap_percent:.1f}%"
        )
    panel.set_xticks(range(len(policies)), list(policies))
    panel.set_title(f"{tests} lines {where} the ranges")
panels[0].set(ylabel="exact gap on each line, and their mean (%)", ylim=0)
figure.savefig("family.png", dpi=110)

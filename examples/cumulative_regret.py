"""What two learners pay for learning. Usage: python cumulative_regret.py [STEPS]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import agents

LINE = "paper"
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for agent, style in ("model-based", "o-"), ("deep-afterstate", "s-"):
    training = agents.train(LINE, agent, steps, seed=0)
    done, regret = np.transpose(training.regret)
    gaps = [training.score.optimal_gain - gain for _, gain in training.curve]
    print(f"{agent}: regret {regret[-1] / done[-1]:.2f} a step, and a final gap of {gaps[-1]:.2f}")
    left.plot(done / 1000, regret / 1e6, style, markersize=4, label=agent)
    right.plot(done / 1000, gaps, style, markersize=4)

left.set(xlabel="thousand steps", ylabel="millions", title="Cumulative regret of what it tried")
left.legend(frameon=False)
right.set(xlabel="thousand steps", ylabel="a period", title="Gap of what it has learned")
right.set_yscale("symlog", linthresh=0.01)
figure.savefig("cumulative-regret.png", dpi=110)

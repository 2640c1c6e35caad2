"""Three estimates from one log, and the truth. Usage: python off_policy_estimates.py [PERIODS]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import agents
import buffer_env
import exact_solver

LINE, DISCOUNT, LENGTH = "paper", 0.9, 100  # An episode leaves out 0.003% of the value.
periods = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000

behaviour = agents.get_policy(LINE, "epsilon:0.2")
target = exact_solver.solve(LINE).policy.table
exact = exact_solver.evaluate(LINE, target, discount=DISCOUNT).value
log = buffer_env.collect(LINE, behaviour, periods - periods % LENGTH, 0, max_episode_steps=LENGTH)

# Each is (episodes, LENGTH).
index = buffer_env.Layout(LINE).index
states = index(log.observations).reshape(-1, LENGTH)
following = index(log.next_observations).reshape(-1, LENGTH)
rewards = log.rewards.reshape(-1, LENGTH)
agrees = log.actions.reshape(-1, LENGTH) == target[states]
ratios = agrees / log.probabilities.reshape(-1, LENGTH)
weights = ratios.cumprod(axis=1) * DISCOUNT ** np.arange(LENGTH)


def fitted_q(episodes):
    """A table of Q(state, the target's action). A state with no such row gets the mean."""
    rows = agrees[episodes]
    now, reward, after = (column[episodes][rows] for column in (states, rewards, following))
    counts = np.bincount(now, minlength=len(target))
    q = np.zeros(len(target))
    for _ in range(LENGTH):
        targets = reward + DISCOUNT * q[after]
        sums = np.bincount(now, targets, len(target))
        q = np.where(counts, sums / np.maximum(counts, 1), targets.mean())
    return q


def doubly_robust(episodes, q):
    """Jiang and Li (2016): the fitted value, and importance weights on its errors alone."""
    errors = rewards[episodes] + DISCOUNT * q[following[episodes]] - q[states[episodes]]
    return q[states[0, 0]] + np.mean(np.sum(weights[episodes] * errors, axis=1))


def estimates(count):
    halves = slice(0, count, 2), slice(1, count, 2)  # Each corrects the other's fit.
    robust = [doubly_robust(own, fitted_q(other)) for own, other in (halves, halves[::-1])]
    return {
        "importance sampling": np.mean(np.sum(weights[:count] * rewards[:count], axis=1)),
        "doubly robust": np.mean(robust),
        "fitted Q": fitted_q(slice(count))[states[0, 0]],
    }


counts = np.geomspace(10, len(states), 13).round().astype(int)
found = list(map(estimates, counts))
figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
ax.axhline(exact, color="black", linewidth=0.8, label="exact")
print(f"exact: {exact:.1f}")
for name, style in zip(found[-1], ("o-", "s-", "^-"), strict=True):
    ax.plot(counts, [row[name] for row in found], style, markersize=4, label=name)
    print(f"{name}: {found[-1][name]:.1f}")
ax.set(xscale="log", xlabel="simulated episodes in the log", ylabel="the target policy's value")
ax.legend(frameon=False)
figure.savefig("off-policy-estimates.png", dpi=110)

"""A PPO critic against the true values of its own policy. Usage: python critic_error.py [STEPS]"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
from sb3_contrib import MaskablePPO

import buffer_env
import exact_solver
from agents.sb3 import action_probabilities, make_training_env

LINE, DISCOUNT, ROLLOUT = "paper", 0.95, 64 * 32
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
torch.set_num_threads(1)

env = make_training_env(LINE, n_envs=64, gamma=DISCOUNT, stride=1)  # Values go by the period.
options = {"n_steps": 32, "batch_size": 512, "n_epochs": 4, "gae_lambda": 0.6}
model = MaskablePPO(
    "MlpPolicy", env, gamma=DISCOUNT, learning_rate=1e-3, device="cpu", seed=0, **options
)
layout = buffer_env.Layout(LINE)
every_state = layout.observation(np.arange(layout.line.states))


def critic():
    """Its values in money. It learns them from rewards that are centred and scaled."""
    with torch.no_grad():
        scaled = model.policy.predict_values(torch.as_tensor(every_state)).numpy().ravel()
    return env.unnormalize_reward(scaled) + env.unnormalize_reward(0) * DISCOUNT / (1 - DISCOUNT)


rows = []
while model.num_timesteps < steps:
    more = min(model.num_timesteps // 4, steps - model.num_timesteps)
    model.learn(max(ROLLOUT, more), reset_num_timesteps=False)
    policy = action_probabilities(LINE, model)  # The critic is of the policy that samples.
    values = exact_solver.evaluate(LINE, policy, discount=DISCOUNT).values
    shares = exact_solver.evaluate(LINE, policy).distribution  # Where the policy spends its time.
    errors = critic() - values
    spreads = [np.sqrt(shares @ (x - shares @ x) ** 2) for x in (errors, values)]
    rows.append((model.num_timesteps, np.sqrt(shares @ errors**2), *spreads))

done, error, centred, spread = np.transpose(rows)
print(f"{done[-1]:,.0f} steps: the critic's error is {error[-1]:.0f}, or {centred[-1]:.0f} centred")
print(f"The true values spread by {spread[-1]:.0f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(done / 1000, error, "o-", markersize=4, label="the critic's error")
left.plot(done / 1000, centred, "s-", markersize=4, label="the same, less its mean")
left.plot(done / 1000, spread, "--", color="grey", label="the spread of the true values")
left.set(
    xlabel="thousand steps",
    ylabel="root mean square",
    ylim=(0, 1.45 * spread.max()),
    title="As it trains",
)
left.legend(frameon=False, loc="upper right")
right.scatter(values, critic(), s=2, color="lightgrey", label="every state")
right.scatter(values, critic(), s=2000 * shares, alpha=0.6, lw=0, label="area: share of the time")
right.axline((values[0], values[0]), slope=1, color="black", linewidth=0.8)
right.set(xlabel="true value", ylabel="the critic's value", title="At the end")
right.legend(frameon=False)
figure.savefig("critic-error.png", dpi=110)

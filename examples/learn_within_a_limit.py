"""A Lagrangian learner against the exact front. Usage: python learn_within_a_limit.py [STEPS]"""

import sys

import numpy as np
from matplotlib.figure import Figure
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecEnvWrapper

import agents
import exact_solver
from agents.sb3 import action_probabilities, make_training_env

LINE, COST, LIMIT = "paper", "failed", 0.55
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000


class Lagrangian(VecEnvWrapper):
    """Charges for the cost. The price climbs while the cost is over the limit, and else falls."""

    price = 0.0

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        observations, _, ended, infos = self.venv.step_wait()
        excess = np.array([info["cost"] for info in infos]) - LIMIT
        self.price = max(0.0, self.price + 2 * excess.mean())
        rewards = self.venv.get_original_reward() - self.price * excess
        return observations, self.venv.normalize_reward(rewards), ended, infos


envs = Lagrangian(make_training_env(LINE, n_envs=64, gamma=0.98, cost=COST))
options = {"n_steps": 32, "batch_size": 512, "n_epochs": 4, "gamma": 0.98, "gae_lambda": 0.6}
model = MaskablePPO("MlpPolicy", envs, learning_rate=0.001, device="cpu", seed=0, **options)
rows = []
while model.num_timesteps < steps:
    model.learn(steps // 25, reset_num_timesteps=False)
    policy = action_probabilities(LINE, model, observe="plain", mask="legal")
    score = agents.score(LINE, policy, cost=COST, limit=LIMIT)
    rows.append((model.num_timesteps, envs.price, score.cost, score.gain))
done, prices, costs, gains = np.transpose(rows)
print(f"gap {score.gap:.2f} to the best within the limit, with an excess of {score.excess:.4f}")

best = exact_solver.solve(LINE, cost=COST, limit=LIMIT)
limits = np.linspace(min(costs.min(), 0.5), max(costs.max(), 0.65), 15)
front = [exact_solver.solve(LINE, cost=COST, limit=limit).gain for limit in limits]

figure = Figure((10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(limits, front, color="black", label="the exact front")
left.axvline(LIMIT, color="grey", linestyle="--", label="the limit")
left.plot(best.cost, best.gain, "*", color="tab:orange", markersize=14, label="the best within it")
left.plot(costs, gains, ".-", color="tab:blue", linewidth=0.7, label="the learner, scored exactly")
left.plot(costs[-1], gains[-1], "o", color="tab:blue", markersize=9, label="its last policy")
left.set(xlabel="machines failed, on average", ylabel="gain")
left.legend()
right.axhline(best.price, color="black", label="exact")
right.plot(done / 1000, prices, ".-", label="the learner's")
right.set(xlabel="thousands of steps", ylabel="price of a failed machine")
right.legend()
figure.savefig("lagrangian-front.png", dpi=110)
print("Wrote lagrangian-front.png.")

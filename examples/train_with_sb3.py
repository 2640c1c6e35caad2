"""Train MaskablePPO and watch its exact gap. Usage: python train_with_sb3.py [STEPS]"""

import sys

from sb3_contrib import MaskablePPO
from stable_baselines3.common.utils import LinearSchedule

import agents
from agents.sb3 import ExactScoreCallback, action_probabilities, make_training_env

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000

model = MaskablePPO(
    "MlpPolicy",
    make_training_env("paper", n_envs=64, gamma=0.98),
    n_steps=32,
    batch_size=512,
    n_epochs=4,
    gamma=0.98,
    gae_lambda=0.6,
    learning_rate=LinearSchedule(0.002, 0, 1),
    device="cpu",
    seed=0,
)
callback = ExactScoreCallback("paper", every=steps // 5)
model.learn(steps, callback=callback)

for done, gain in callback.curve:
    print(f"{done:>9,} steps: gain {gain:8.2f}")
for name, policy in ("greedy", model), ("sampling", action_probabilities("paper", model)):
    print(f"{name}: {agents.score('paper', policy).gap_percent:.2f}% below the optimum")

"""Train one PPO model for all the stages of a line, with SuperSuit, and score the team exactly.

It needs the extras `rl` and `multi-agent`, and the package supersuit. An argument sets the steps.
"""

import sys

import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import agents
import buffer_env

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 600_000

# Each agent of each copy becomes one row of a vector environment.
team = buffer_env.multi_agent.parallel_env("workshop", observations="features")
rows = supersuit.pettingzoo_env_to_vec_env_v1(team)
env = supersuit.concat_vec_envs_v1(rows, 8, num_cpus=0, base_class="stable_baselines3")
env = VecNormalize(env, norm_obs=False, gamma=0.97)

model = PPO("MlpPolicy", env, n_steps=128, batch_size=512, gamma=0.97, gae_lambda=0.7, device="cpu")
model.learn(steps)

policy = buffer_env.as_policy("workshop", model, team=True)
score = agents.score("workshop", policy)
print(f"gain {score.gain:.3f}, {score.gap_percent:.2f}% below the central optimum")

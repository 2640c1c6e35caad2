"""Train RLlib's PPO with action masks, and score it. Usage: python train_with_rllib.py [STEPS]

It needs `pip install "ray[rllib]"`, and samples and learns in this one process.
"""

import sys

import gymnasium as gym
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.examples.rl_modules.classes.action_masking_rlm import ActionMaskingTorchRLModule
from ray.tune import register_env

import agents
import buffer_env

LINE = "paper"
BATCH = 4096
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000


def make_env(config):
    env = gym.make("buffer_env:BufferLine-v0", line=LINE, observations="masked")
    return gym.wrappers.TransformReward(agents.CentreReward(env), lambda reward: reward / 1000)


register_env("line", make_env)
network = {"fcnet_hiddens": [64, 64]}
algorithm = (
    PPOConfig()
    .environment("line")
    .env_runners(num_env_runners=0, num_envs_per_env_runner=32)
    .rl_module(rl_module_spec=RLModuleSpec(ActionMaskingTorchRLModule, model_config=network))
    .training(gamma=0.98, lambda_=0.6, lr=0.002, train_batch_size_per_learner=BATCH)
    .training(minibatch_size=512, num_epochs=4)
    .debugging(seed=0)
    .build_algo()
)


def logits(features):
    """The score applies the line's mask, so the module is given one that allows everything."""
    module = algorithm.get_module()
    seen = {
        "observations": torch.as_tensor(features),
        "action_mask": torch.ones(len(features), module.action_space.n),
    }
    return module.forward_inference({"obs": seen})["action_dist_inputs"]


policy = buffer_env.as_policy(
    LINE, logits, "values", batched=True, observe="features", mask="legal"
)
print(f"untrained: {agents.score(LINE, policy).gap_percent:.2f}% below the optimum")
for _ in range(max(1, steps // BATCH)):
    algorithm.train()
print(f"trained: {agents.score(LINE, policy).gap_percent:.2f}% below the optimum")
algorithm.stop()

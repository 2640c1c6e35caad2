"""Train one PPO model for all the stages of a line, with SuperSuit, and score the team exactly.

It needs the extras `rl` and `multi-agent`, and the package supersuit. An argument sets the periods.
In this folder, `buffer-line compare --agents train_a_team:Team` ranks it on several seeds.
"""

import sys

import numpy as np
import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule, set_random_seed
from stable_baselines3.common.vec_env import VecNormalize

import agents
import buffer_env

COPIES, ROLLOUT, DISCOUNT = 8, 125, 0.97


class Team:
    """A learner for `agents.train`. Each agent sees only its own stage."""

    name = "team-ppo"
    default_steps = 100_000

    def __init__(self, line, seed, options):
        self.line = line
        # Each agent of each copy becomes one row of a vector environment.
        team = buffer_env.multi_agent.parallel_env(line, observations="features")
        rows = supersuit.pettingzoo_env_to_vec_env_v1(team)
        env = supersuit.concat_vec_envs_v1(rows, COPIES, num_cpus=0, base_class="stable_baselines3")
        of_copies, of_network = seed.generate_state(2).tolist()
        env.venv.reset(seed=of_copies)  # SuperSuit's wrapper cannot take PPO's `seed`.
        set_random_seed(of_network)
        self.model = PPO(
            "MlpPolicy",
            VecNormalize(env, norm_obs=False, gamma=DISCOUNT),
            learning_rate=LinearSchedule(0.002, 0, 1),
            n_steps=ROLLOUT,
            batch_size=500,
            n_epochs=4,
            gamma=DISCOUNT,
            gae_lambda=0.7,
            device="cpu",
            **options,
        )
        self.model.set_logger(Logger(None, []))

    @property
    def steps(self):
        """Periods. The library counts a step for each agent."""
        return self.model.num_timesteps // len(self.line.stages)

    def learn(self, steps, pause):
        self.model.learn(steps * len(self.line.stages), callback=lambda *_: pause() or True)

    def policy(self):
        return buffer_env.as_policy(self.line, self.model, team=True)


if __name__ == "__main__":
    learner = Team(buffer_env.load_line("workshop"), np.random.SeedSequence(0), {})
    learner.learn(int(sys.argv[1]) if len(sys.argv) > 1 else Team.default_steps, lambda: None)
    score = agents.score("workshop", learner.policy())
    print(f"gain {score.gain:.3f}, {score.gap_percent:.2f}% below the central optimum")

"""Record any policy as a Minari data set. It needs: pip install "minari[create,hdf5]" """

import gymnasium as gym
import minari

import agents
import buffer_env

line = buffer_env.load_line("paper")
policy = buffer_env.tabulate(line, agents.get_policy(line, "threshold:3,3"))  # Or your own.

env = minari.DataCollector(gym.make("BufferLine-v0", line=line), record_infos=True)
for seed in range(3):
    observation, _ = env.reset(seed=seed)
    truncated = False
    while not truncated:
        observation, _, _, truncated, _ = env.step(policy(observation))

name = "buffer-line/threshold-v0"
env.create_dataset(name, algorithm_name=policy.name, description="Simulated maintenance.")
data = minari.load_dataset(name)
print(f"{data.total_episodes} episodes, {data.total_steps:,} simulated steps")
print(f"exact gain of their policy: {agents.score(line, policy).gain:.2f}")

"""Simulate the optimal policy, and compare its mean reward with the exact gain."""

import buffer_env
import exact_solver

line = buffer_env.load_line("paper")
solution = exact_solver.solve(line)
run = buffer_env.simulate(line, solution.policy, periods=1_000_000, seed=0)

layout = buffer_env.Layout(line)
for observation, action in zip(
    run.trajectory.observations[:5], run.trajectory.actions, strict=False
):
    print(layout.describe_state(observation), "->", layout.describe_action(action, observation))
print(f"simulated {run.mean_reward:.2f} +/- {run.half_width:.2f}, exact {solution.gain:.2f}")

"""Running policies on a line: rollouts, estimates of a gain, and trajectories."""

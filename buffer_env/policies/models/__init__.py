"""A Stable-Baselines3 model as a policy. Its spaces and its environment declare what it saw.

`predictors` asks it. `encodings`, `training_envs` and `trials` weigh the evidence, and refuse a
model whose observations, actions or masks are not certain. Nothing here imports the library.
"""

"""Policies that are someone else's code, and so have to be asked for their actions.

`actors` and `teams` ask them, `views` decides what they are shown, and `answers` reads what they
say. `encodings`, `training_envs` and `trials` find out what a model saw in training.
`stationarity` tests that the answers depend on the state alone.
"""

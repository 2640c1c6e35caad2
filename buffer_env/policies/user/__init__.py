"""The one way in for a user's policy. What we cannot see is declared, and never found by trial.

    declaring       `as_policy` and `adopt` make a `UserPolicy` of whatever is handed in
    policy          it joins its sub-policies: one for the line, or one for each member of a team
    functions       a sub-policy that is a function or a torch module
    models          one that has Stable-Baselines3's `predict`
    training_envs   what such a model's own environment declares for it
    inputs          what a sub-policy is shown: `observe=` and `mask=`
    outputs         what its numbers mean: `returns=`
    roles           what it may see and decide: the whole line, or one stage

Nothing here imports PyTorch or Stable-Baselines3. Whoever hands in their objects has done so.
"""

"""Many independent copies of a line under one policy, for a mean reward with an honest interval."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.dynamics import sampling
from buffer_env.dynamics.physics import Physics
from buffer_env.dynamics.sampling import REWARD, Sampler
from buffer_env.policies.asking.actors import Actor
from buffer_env.policies.rules import MachineRule
from buffer_env.policies.runs import Decider, apply_rule, decider_of
from buffer_env.policies.tables import Policy

_CHUNK = 250


def mean_rewards(
    physics: Physics,
    policy: Policy | Actor,
    seed: np.random.SeedSequence,
    copies: int,
    stretches: Sequence[int],
    start: tuple[int, ...] = (),
) -> Floats:
    """Each copy's mean reward (stretches, copies), over consecutive stretches of these lengths.

    A copy draws its own stream of `seed`, which is the same under any policy: the random numbers
    are common. A user's function may have memory, so it gets one copy after the other.
    """
    streams = [np.random.default_rng([*seed.generate_state(4), copy]) for copy in range(copies + 1)]
    coins = streams.pop()
    together = isinstance(policy, Policy) or policy.is_stock
    batches = [streams] if together else [[stream] for stream in streams]
    return np.hstack([_run(physics, policy, own, coins, stretches, start) for own in batches])


def _run(
    physics: Physics,
    policy: Policy | Actor,
    streams: list[np.random.Generator],
    coins: np.random.Generator,
    stretches: Sequence[int],
    start: tuple[int, ...],
) -> Floats:
    layout, tables, count = physics.layout, sampling.pack(physics), len(streams)
    copies, report = sampling.new_copies(layout, count), sampling.new_report(layout, count)
    copies[: len(start)] = np.reshape(start, (-1, 1))
    coordinates, actions = copies[: len(layout.shape)], np.zeros(count, np.int64)
    compiled = isinstance(policy, MachineRule) and not policy.stochastic
    rule = decider_of(policy) if compiled else Decider()
    fields, sums = (tuple(tables), tuple(rule)), np.zeros((len(stretches), count))
    for total, length in zip(sums, stretches, strict=True):
        for done in range(0, length, _CHUNK):
            shape = min(_CHUNK, length - done), sampling.draws_per_period(layout)
            chunk = np.stack([stream.random(shape) for stream in streams], axis=1)
            for draws in [chunk] if compiled else chunk[:, None]:
                if isinstance(policy, Actor):
                    actions[:] = policy(layout.observe(*coordinates))
                elif not compiled:
                    actions[:] = policy.act(coordinates.astype(int), coins)
                _play(*fields, copies, actions, draws, report, total)
    return np.asarray(sums / np.reshape(stretches, (-1, 1)))


@kernel
def _play(
    table_fields: tuple[Any, ...],
    rule_fields: tuple[Any, ...],
    copies: Ints,
    actions: Ints,
    draws: Floats,
    report: sampling.Report,
    total: Floats,
) -> None:
    """Run a period for each of `draws` (periods, copies, draws), under the rule or `actions`."""
    tables, rule = Sampler(*table_fields), Decider(*rule_fields)
    no_coins = np.zeros(rule.coins)  # Below a chance of 1, and not below one of 0.
    for period in range(len(draws)):
        for i in range(len(actions) if rule.chances.size else 0):
            actions[i] = apply_rule(tables, rule, copies, i, no_coins)
        sampling.advance(tables, copies, len(actions), actions, draws[period], report)
        for i in range(len(actions)):
            total[i] += report[1][REWARD, i]

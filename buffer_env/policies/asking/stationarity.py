"""A policy's action in every state, once tests show that it depends on the state alone.

The policy is asked again, in another order. That finds memory, and draws that change an action one
time in 1,000 (20,000 questions miss them with chance e^-20). Rarer draws are found at their source:
a generator that the policy uses is made to give its least and its greatest number.
"""

import gc
import random
import sys
from typing import Any

import numpy as np

from buffer_env.arrays import Ints
from buffer_env.errors import InputError
from buffer_env.policies.asking.actors import Actor

_QUESTIONS = 20_000
_SAMPLE = 4096
_BATCH_ENTRIES = 2**20
_GENERATORS = {random.Random, np.random.MT19937, np.random.PCG64}
_TWISTER_WORDS = 0, 0x12DD9BB3  # The Mersenne Twister tempers these to all zeros and all ones.

_FOR_DRAWS = (
    "If it draws at random, pass its probabilities as an array (states, actions), or "
    "agents.sb3.action_probabilities(line, model) for a model."
)
_FOR_MEMORY = (
    "A policy with memory has no exact score. For an estimate, use buffer_env.simulate(line, "
    "policy), which asks it once a period, in order, and carries a recurrent model's state."
)


class NotStationaryError(InputError):
    """The policy draws at random or has memory, so it can only be simulated."""


def stationary_actions(actor: Actor, states: Ints | None = None) -> Ints:
    """The action in each of some states, or else in all."""
    if actor.memory:
        raise NotStationaryError(actor.memory)
    states = np.arange(actor.layout.states) if states is None else states
    shuffled = np.random.default_rng(0).permutation(np.resize(states, max(len(states), _QUESTIONS)))
    generators = [each for each in gc.get_objects() if type(each) in _GENERATORS]
    before, torch_before = list(map(_state, generators)), _torch_state()
    table = np.zeros(actor.layout.states, np.int64)
    table[states] = _ask(actor, states)

    def compare(asked: Ints, actions: Ints, allowed: int = 0) -> None:
        if len(changed := asked[actions != table[asked]]) > allowed:
            raise NotStationaryError(
                f"The policy {actor.name} gave two different actions for the observation "
                f"{actor.layout.observation(changed[0]).tolist()}. {_FOR_DRAWS} {_FOR_MEMORY}"
            )

    if actor.takes_batches:
        for _ in range(-(-_QUESTIONS // len(states))):
            compare(states, _ask(actor, states))
        # In another batch a network rounds differently, which may turn a near tie.
        compare(shuffled[:_SAMPLE], _ask(actor, shuffled[:_SAMPLE]), allowed=2)
        compare(shuffled[:32], _ask(actor, shuffled[:32], at_once=1), allowed=1)
    else:
        compare(shuffled, _ask(actor, shuffled))
    if _torch_state() != torch_before:
        raise NotStationaryError(
            f"The policy {actor.name} draws random numbers from PyTorch. Switch off its sampling "
            f"or dropout. {_FOR_DRAWS} {_FOR_MEMORY}"
        )
    for generator, state in zip(generators, before, strict=True):
        if _state(generator) != state:  # It may still be harmless, as exploring at a rate of 0 is.
            for extreme in 0, 1:
                asked = shuffled[:_SAMPLE]
                compare(asked, _ask_at_extreme(actor, asked, generator, extreme))
    if not actor.takes_batches:
        _check_one_reading(actor, shuffled[:101], table)
    return table[states]


def _ask(actor: Actor, states: Ints, at_once: int | None = None) -> Ints:
    size = at_once or max(1, _BATCH_ENTRIES // actor.width)
    answers = []
    for first in range(0, len(states), size):
        answers.append(actor(actor.layout.observation(states[first : first + size])))
        if actor.state is not None:
            raise NotStationaryError(f"The model {actor.name} is recurrent. {_FOR_MEMORY}")
    return np.concatenate(answers)


def _check_one_reading(actor: Actor, states: Ints, table: Ints) -> None:
    """Refuse a function that answers both for one observation and for a batch, but not alike."""
    actions = actor.as_batch(actor.layout.observation(states))
    if actions is not None and np.sum(actions != table[states]) > 1:
        raise InputError(
            f"The policy {actor.name} gives other actions for a batch than for its observations "
            "one by one. If it takes batches, pass lambda observation: policy(observation[None]). "
            "If it takes one observation, make it return an int (see Layout.encode_action)."
        )


def _ask_at_extreme(actor: Actor, states: Ints, generator: Any, extreme: int) -> Ints:
    """The actions when the generator's next number is always its least (0) or its greatest (1)."""
    python = isinstance(generator, random.Random)
    original = generator.getstate() if python else generator.state
    words, actions = [_TWISTER_WORDS[extreme]] * 2, []
    try:
        for turn, observation in enumerate(actor.layout.observation(states)):
            place = turn % 600  # The numbers after the first still vary.
            if python:
                key = list(original[1])
                key[place : place + 2], key[-1] = words, place
                generator.setstate((original[0], tuple(key), None))
            elif isinstance(generator, np.random.MT19937):
                key = original["state"]["key"].copy()
                key[place : place + 2] = words
                generator.state = original | {"state": {"key": key, "pos": place}}
            else:  # PCG64 steps, and then gives the exclusive or of its state's halves, rotated.
                state = turn << 64 | turn ^ extreme * (2**64 - 1)
                generator.state = original | {"state": original["state"] | {"state": state}}
                generator.advance(-1)
            actions.append(actor(observation[None]))
    finally:
        if python:
            generator.setstate(original)
        else:
            generator.state = original
    return np.concatenate(actions)


def _state(generator: Any) -> object:
    if isinstance(generator, random.Random):
        return generator.getstate()
    return [np.asarray(part).tolist() for part in generator.state["state"].values()]


def _torch_state() -> bytes | None:
    torch = sys.modules.get("torch")
    return None if torch is None else bytes(torch.get_rng_state().numpy())

import itertools
import random

import numpy as np
import pytest
from small_lines import tiny

from agents import score
from buffer_env import InputError, Layout, as_policy, load_line, simulate, tabulate
from exact_solver import evaluate

LINE = load_line(tiny(capacity=2))
LAYOUT = Layout(LINE)
SEEN = LAYOUT.observation(np.arange(LAYOUT.states))
TABLE = (SEEN[:, 2] == 2).astype(int)  # PM upstream while the buffer is full.


def rule(observation):
    return int(observation[2] == 2)


def test_observe_gives_a_function_what_it_was_trained_on():
    def scaled(seen):
        return int(seen[2] > 0.75)

    options = {"observe": lambda observation: observation / 2}
    gain = evaluate(LINE, TABLE).gain
    assert score(LINE, scaled, **options).gain == evaluate(LINE, scaled, **options).gain == gain
    assert score(LINE, scaled).gain != gain
    runs = simulate(LINE, scaled, 200, 0, **options), simulate(LINE, TABLE, 200, 0)
    assert runs[0].mean_reward == runs[1].mean_reward


@pytest.mark.parametrize(
    "policy",
    [
        lambda batch: (batch[:, 2] == 2).astype(int),
        lambda batch: np.array([np.ravel(row)[-1] == 2 for row in batch], int),
        lambda batch: np.where(batch[:, 2:] == 2, 1.0, 0.0),
    ],
    ids=["batch", "batch that answers for each entry of one observation", "column"],
)
def test_a_function_of_batches_is_refused_until_it_is_declared(policy):
    with pytest.raises(InputError, match="as_policy"):
        tabulate(LINE, policy)
    policy = as_policy(LINE, policy, "action", batched=True)
    np.testing.assert_array_equal(tabulate(LINE, policy).table, TABLE)
    assert simulate(LINE, policy, 99, 0).mean_reward == simulate(LINE, TABLE, 99, 0).mean_reward


def test_a_function_is_given_just_what_observe_gave():
    table = tabulate(LINE, lambda seen: int(seen * 2 == [2, 2]), observe=lambda o: [o[2]])
    np.testing.assert_array_equal(table.table, TABLE)


def test_mask_limits_action_values_and_reaches_predict():
    class LastAllowed:
        def predict(self, observations, action_masks):
            return 3 - action_masks[:, ::-1].argmax(axis=1), None

    declared = {"observe": "plain", "mask": lambda seen: [True, seen[2] == 2, False, False]}
    for policy in LastAllowed(), lambda _: [1, 2, 3, 4]:
        table = tabulate(LINE, as_policy(LINE, policy, **declared))
        np.testing.assert_array_equal(table.table, TABLE)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (rule, {"mask": LAYOUT.action_mask}, "mask= would do nothing"),
        (TABLE, {"observe": np.sqrt}, "Leave out observe="),
        (rule, {"observe": 2}, "or a function"),
        (lambda _: [1, 2, 3, 4], {"mask": lambda _: [False] * 4}, "at least one of them true"),
        (lambda _: [1, 2, 3, 4], {"mask": lambda _: [0, 1, 2, 3]}, "4 booleans"),
        (lambda batch: batch[:, 0], {}, "batched=True"),
        (lambda _: None, {}, "gave None"),
        (lambda _: 0.5, {}, "whole number"),
    ],
)
def test_what_is_unclear_is_refused(policy, options, message):
    with pytest.raises(InputError, match=message):
        tabulate(LINE, policy, **options)


@pytest.mark.parametrize("make", [random.Random, np.random.default_rng, np.random.RandomState])
def test_rare_exploring_is_refused_unless_it_is_off(make):
    rng = make(0)
    for explores in (lambda: rng.random() < 0.002), (lambda: rng.random() > 0.998):
        with pytest.raises(InputError, match="two different actions.*probabilities"):
            tabulate(LINE, lambda seen, explores=explores: 3 if explores() else rule(seen))
    greedy = tabulate(LINE, lambda seen: 3 if rng.random() < 0 else rule(seen))
    np.testing.assert_array_equal(greedy.table, TABLE)


class Sampler:
    """Explores one time in 1,000."""

    def __init__(self):
        self.rng = np.random.Generator(np.random.Philox(0))

    def predict(self, observations):
        explores = self.rng.random(len(observations)) < 0.001
        return np.where(explores, 3, observations[:, 2] == 2), None


def test_a_predict_that_samples_is_refused_and_is_simulated_draw_by_draw():
    with pytest.raises(InputError, match="probabilities"):
        score(LINE, Sampler(), observe="plain")
    model, asked = Sampler(), []
    model.predict = lambda seen, own=model.predict: asked.append(seen[0]) or own(seen)
    run = simulate(LINE, model, 500, seed=0, observe="plain")
    np.testing.assert_array_equal(asked, run.trajectory.observations)


def test_hidden_state_is_refused_and_can_be_simulated():
    def calendar():
        clock = itertools.count(1)
        return lambda _: 3 * (next(clock) % 300 == 0)

    with pytest.raises(InputError, match="memory.*buffer_env.simulate"):
        evaluate(LINE, calendar())
    never_fails = tiny(failure=0, capacity=2)
    assert np.flatnonzero(simulate(never_fails, calendar(), 700).trajectory.actions).tolist() == [
        299,
        599,
    ]


def test_a_predict_that_keeps_its_own_frames_is_refused():
    class Rising:
        def predict(self, observations, episode_start):
            if episode_start.all():
                self.before = observations[:, 2]
            rising = observations[:, 2] > np.resize(self.before, len(observations))
            self.before = observations[:, 2]
            return rising.astype(int), None

    with pytest.raises(InputError, match="memory"):
        tabulate(LINE, Rising(), observe="plain")

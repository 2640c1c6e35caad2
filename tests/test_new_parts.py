"""A part of the state that the product lacks, added in one place. It is a clock that nothing reads,
so every answer must stay as it was, though all other parts now lie elsewhere."""

import gymnasium as gym
import numpy as np
import pytest

from agents import get_policy, plan, train
from buffer_env import Features, Layout, load_line, simulate
from buffer_env.dynamics import numbering
from buffer_env.dynamics.parts import Exogenous
from exact_solver import bound, evaluate, solve

SMALL = {"buffer.capacity": 3, "downstream.machines": 1}
CHANGES = [SMALL, SMALL | {"crews": 1, "upstream.can_pause": True}]


@pytest.fixture
def add_clock(monkeypatch):
    clock = Exogenous("clock", np.array([1, 2, 0]))
    return lambda: monkeypatch.setattr(numbering, "EXOGENOUS", [lambda line: clock])


@pytest.fixture(params=CHANGES)
def line(request):
    return load_line("paper", request.param)


@pytest.mark.parametrize("periods", [200, 50_000], ids=["rollout", "walk"])
@pytest.mark.parametrize("name", ["buffer-aware", "random"])
def test_runs_are_the_same_and_show_the_clock(line, add_clock, name, periods):
    before = simulate(line, get_policy(line, name), periods, seed=0).trajectory
    add_clock()
    after = simulate(line, get_policy(line, name), periods, seed=0).trajectory
    np.testing.assert_array_equal(after.observations[:, :-1], before.observations)
    np.testing.assert_array_equal(after.observations[:, -1], np.arange(periods) % 3)
    np.testing.assert_array_equal(after.rewards, before.rewards)


def test_exact_answers_and_bounds_are_the_same(line, add_clock):
    def answers():
        best = solve(line)
        level = evaluate(line, best.policy).figures.mean_level
        at_random = evaluate(line, get_policy(line, "random")).gain
        return best.gain, level, at_random, bound(line, exact=False, effort=0.05).upper

    before = answers()
    add_clock()
    assert Layout(line).states == 3 * line.states
    assert answers() == pytest.approx(before, abs=1e-6)


def test_a_plan_and_a_learner_still_do_well(add_clock):
    line = load_line("paper", CHANGES[1])
    add_clock()
    planned = plan(line, method="plan", effort=0.2, tighten=False).policy
    for policy in planned, train(line, "differential-q", 1_000_000).policy:
        assert evaluate(line, policy).gain == pytest.approx(solve(line).gain, rel=0.1)


@pytest.mark.parametrize("name", ["workshop", "inspected"])
def test_the_environment_is_the_same(name, add_clock):
    def run():
        env = gym.make("BufferLine-v0", line=name, observations="features", render_mode="ansi")
        env.reset(seed=0)
        steps = [env.step(action % 3) for action in range(50)]
        return [step[1] for step in steps], Features(name).plain(steps[-1][0]), env.render()

    rewards, last, text = run()
    add_clock()
    after = run()
    assert (after[0], after[1].tolist(), after[2]) == (rewards, [*last, 50 % 3], text)

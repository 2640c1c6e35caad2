import numpy as np
import pytest

from agents import get_policy, score
from agents.dispatch import reference_policies
from buffer_env import (
    InputError,
    MachineRule,
    as_policy,
    load_line,
    load_policy,
    save_policy,
    simulate,
)
from buffer_env.policies.rules import MemorylessRule
from buffer_lab.studies.rule_cards import card_of

UNREAD = 7
PM, INSPECTION = {UNREAD: 0.1, 0: 0, 1: 0.5}, {UNREAD: 0.6, 0: 0.3, 1: 1}


@pytest.fixture
def rule():
    like = MachineRule("inspected")
    asks = np.zeros((2, *like.chances.shape))
    for shown in PM:
        asks[..., shown] = np.reshape([PM[shown], INSPECTION[shown]], (2, 1, 1))
    return MemorylessRule(like, asks, "mine")


@pytest.mark.parametrize("is_compiled", [True, False])
def test_a_machine_goes_by_what_it_shows_now(rule, is_compiled):
    run = simulate("inspected", rule, 40_000, seed=0).trajectory
    actions = run.actions
    if not is_compiled:
        actions = rule.act(rule.layout.locate_batch(run.observations), np.random.default_rng(0))
    for shown, pm in PM.items():
        own = actions[run.observations[:, 0] == shown]
        assert np.mean(own & 1) == pytest.approx(pm, abs=0.03)
        assert np.mean(own >> 4 & 1) == pytest.approx((1 - pm) * INSPECTION[shown], abs=0.03)


def test_the_rule_comes_back_from_its_file(rule):
    save_policy(rule, "rule.npz")
    runs = (simulate("inspected", own, 300, seed=0) for own in (rule, load_policy("rule.npz")))
    np.testing.assert_array_equal(*(run.trajectory.actions for run in runs))


def test_inspections_are_not_left_off_a_card(rule):
    assert not card_of(MemorylessRule(rule, rule.asks * [[[[0]]], [[[1]]]], "watchful")).text


def test_the_best_chance_of_pm_is_that_of_the_renewal_formula():
    ages = np.arange(5000)
    survival = np.exp(-(((ages + 0.5) / 1000) ** 2.5))

    def cost(chance):
        running = (survival * (1 - chance) ** ages).sum()
        return (5000 - 4000 * chance * running) / (running + 1)

    least = min(map(cost, np.geomspace(1e-4, 0.1, 200)))
    found = get_policy("pump", "best-memoryless").chances[0, 0, -1]
    assert cost(found) == pytest.approx(least, rel=0.02)
    assert least < 0.9 * cost(0)


def test_memory_is_worth_over_a_tenth_on_the_noisy_sensor():
    def by_belief(features):
        return 4 * (features[:, 5] > 0.7)  # The chance that the last machine is worn.

    line = load_line("noisy-sensor")
    policy = as_policy(line, by_belief, "action", batched=True, observe="features")
    assert 0.85 * score(line, policy, periods=1000).gain > 266.47  # See benchmarks/memory.py.


def test_a_tuned_rule_does_without_readings_that_only_mislead():
    tuned, plain = (score("noisy-sensor", name) for name in ("best-inspection", "run-to-failure"))
    assert tuned.gain >= plain.gain


def test_only_hidden_lines_have_the_rule(paper):
    assert "best-memoryless" in reference_policies(load_line("pump"))
    assert "best-memoryless" not in reference_policies(paper)
    with pytest.raises(InputError, match="hides no condition"):
        get_policy(paper, "best-memoryless")

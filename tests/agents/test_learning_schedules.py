"""The learners on lines with a calendar or demand."""

import numpy as np
import pytest
from scheduled_lines import scheduled_line

from agents import get_policy, score, train
from agents.learners.estimation import estimate_line
from buffer_env import Layout, collect, load_line, load_policy, save_policy
from buffer_env.dynamics.physics import Physics
from buffer_env.policies.networks import DecisionSearch, NetworkPolicy, weight_shapes
from exact_solver import evaluate

SEEDS = 2, 3, 4, 5, 8


def line_of(seed):
    return load_line(scheduled_line(seed, 400)[0])


@pytest.mark.parametrize("seed", SEEDS)
def test_the_estimated_line_has_the_true_lines_rewards_and_moves(seed):
    layout = Layout(line := line_of(seed))
    policy = get_policy(line, "epsilon:0.5")
    log = collect(line, policy, 50_000, 0)
    coordinates = layout.split(log.observations)
    posts = layout.after(coordinates, log.actions)
    running = [group.running[post] for group, post in zip(layout.groups, posts, strict=True)]
    made = Physics(line).produce(
        coordinates[layout.axes.block], running, layout.pattern(log.actions)
    )
    sample = log.observations, log.actions, made.flow[0], log.rewards, log.next_observations
    estimate = estimate_line(layout, [sample])
    for horizon, tolerance in (1, 1e-6), (8, 0.03):
        found, true = (evaluate(x, policy.table, horizon=horizon).values for x in (estimate, line))
        errors = (found - true)[layout.index(log.observations)]
        assert np.abs(errors).mean() < tolerance * np.ptp(true)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_network_sees_the_whole_state_and_chooses_among_the_legal_decisions(seed):
    layout, rng = Layout(line := line_of(seed)), np.random.default_rng(0)
    policy = NetworkPolicy(line, [rng.normal(size=shape) for shape in weight_shapes(line)])
    states = np.arange(layout.states)
    observations, actions = layout.observation(states), policy.to_table().table
    assert layout.action_mask(observations)[states, actions].all()
    inputs = DecisionSearch(layout)(policy.weights, observations).inputs
    decisions = layout.decision(layout.coordinates(states), actions)
    assert len(np.unique(inputs, axis=0)) == len(np.unique(decisions))
    save_policy(policy, "network.npz")
    assert load_policy("network.npz").to_table().table.tolist() == actions.tolist()


@pytest.mark.parametrize("seed", [2, 5])
def test_differential_q_learns_and_its_regret_is_counted(seed):
    layout = Layout(line := line_of(seed))
    training = train(line, "differential-q", 400_000, options={"epsilon": 1})
    states = [axis[:, None] for axis in layout.coordinates(np.arange(layout.states))]
    actions = np.arange(layout.actions)
    distinct = layout.legal_action(states, layout.to_bits(actions)) == actions
    gap = score(line, distinct / distinct.sum(axis=1, keepdims=True)).gap
    assert training.regret[-1][1] == pytest.approx(400_000 * gap, rel=0.02)
    assert training.score.gap < 0.05 * gap

"""Biases, action values and occupancies, against dense algebra on the plain model."""

import pickle

import numpy as np
import pytest
from oracle import Oracle
from scheduled_lines import scheduled_line
from small_lines import any_line, clockwork, tiny

import agents
from buffer_env import InputError, Layout, MachineRule, as_policy, load_line
from exact_solver import Plan, evaluate, solve


def backed_up(oracle, values):
    """r + P v (states, actions)."""
    by_action = (oracle.chain([action] * len(values)) for action in range(oracle.actions))
    return np.transpose([rewards + moves @ values for moves, rewards in by_action])


def gains_and_bias(oracle, table):
    moves, rewards = oracle.chain(table)
    limit = (moves + np.eye(len(moves))) / 2
    for _ in range(60):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    gains = limit @ rewards
    return gains, np.linalg.solve(np.eye(len(moves)) - moves + limit, rewards - gains)


def some_policy(seed):
    line, rng = any_line(seed, most_states=60), np.random.default_rng(seed)
    oracle = Oracle(line)
    states, actions = len(oracle.states), oracle.actions
    tables = rng.integers(actions, size=states), rng.dirichlet(np.ones(actions), states)
    return line, oracle, [*tables, np.zeros(states, int)][seed % 3], rng.integers(states)


@pytest.mark.parametrize("seed", range(18))
def test_the_bias_and_action_values_of_any_policy(seed):
    line, oracle, table, start = some_policy(seed)
    gains, bias = gains_and_bias(oracle, table)
    bias -= bias[start]
    truth = evaluate(line, table, start=oracle.states[start])
    np.testing.assert_allclose(truth.bias, bias, atol=1e-5)
    np.testing.assert_allclose(truth.action_values(), backed_up(oracle, bias - gains), atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_values_with_a_calendar_or_demand(seed):
    oracle = Oracle(*scheduled_line(seed, 150))
    table = np.random.default_rng(seed).integers(oracle.actions, size=len(oracle.states))
    gains, bias = gains_and_bias(oracle, table)
    expected = backed_up(oracle, bias - bias[oracle.start] - gains)
    np.testing.assert_allclose(evaluate(oracle.line, table).action_values(), expected, atol=1e-5)
    visits = np.linalg.inv(np.eye(len(table)) - 0.9 * oracle.chain(table)[0])
    found = evaluate(oracle.line, table, discount=0.9).distribution
    np.testing.assert_allclose(found, 0.1 * visits[oracle.start], atol=1e-9)


@pytest.mark.parametrize("holding_cost", [0, 1])
def test_classes_with_equal_and_unequal_gains(holding_cost):
    line = tiny(capacity=3) | {"crews": 1}  # Nothing is repaired, so the line stops at any level.
    line["buffer"]["holding_cost"] = holding_cost
    oracle = Oracle(line)
    idle = [0] * len(oracle.states)
    gains, bias = gains_and_bias(oracle, idle)
    assert (np.ptp(gains) > 1) == holding_cost
    np.testing.assert_allclose(evaluate(line, idle).bias, bias - bias[0], atol=1e-6)


def test_the_bias_of_a_periodic_chain():
    oracle = Oracle(line := clockwork() | {"buffer": {"capacity": 2, "holding_cost": 1}})
    table = [0] * len(oracle.states)
    _, bias = gains_and_bias(oracle, table)
    np.testing.assert_allclose(evaluate(line, table).bias, bias - bias[0], atol=1e-6)


def test_a_huge_price_blurs_no_bias_and_stays_in_it(paper):
    dear = load_line(paper, {"upstream.preventive.cost": 1e9})
    usual, found = (evaluate(x, MachineRule(x)).bias for x in (paper, dear))
    under_pm = Layout(paper).observation(np.arange(3969))[:, 0] == 5
    np.testing.assert_allclose(found[~under_pm], usual[~under_pm], atol=1e-3)
    assert found[under_pm].min() > -1e10
    assert found[under_pm].max() < -1e9 + 1e4


@pytest.mark.parametrize(
    ("seed", "discount"), list(enumerate([0.9, 0.5, 0.999, 0, 0.98, 1 - 1e-7]))
)
def test_discounted_action_values_and_occupancy(seed, discount):
    line, oracle, table, start = some_policy(seed)
    moves, rewards = oracle.chain(table)
    visits = np.linalg.inv(np.eye(len(moves)) - discount * moves)
    truth = evaluate(line, table, start=oracle.states[start], discount=discount)
    truth = pickle.loads(pickle.dumps(truth))
    np.testing.assert_allclose(truth.distribution, (1 - discount) * visits[start], atol=1e-8)
    expected = backed_up(oracle, discount * visits @ rewards)
    np.testing.assert_allclose(truth.action_values(), expected, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize(("horizon", "discount"), [(1, None), (2, 0.5), (7, None), (None, 0.8)])
def test_the_action_values_of_an_optimal_total(horizon, discount):
    oracle = Oracle(line := tiny(capacity=2))
    later = oracle.optimal_values((horizon or 200) - 1, discount or 1)
    expected = backed_up(oracle, (discount or 1) * later)
    best = solve(line, horizon=horizon, discount=discount)
    truth = evaluate(line, best.policy, horizon=horizon, discount=discount)
    np.testing.assert_allclose([best.action_values(), truth.action_values()], [expected] * 2)


def test_one_observation_a_batch_or_all(optimum):
    truth = evaluate("paper", optimum.policy)
    np.testing.assert_allclose(truth.bias, optimum.bias, atol=1e-5)
    states = np.array([[0, 7, 3968], [5, 5, 100]])
    batch = Layout("paper").observation(states)
    for found in truth, optimum, evaluate("paper", optimum.policy, horizon=3):
        np.testing.assert_array_equal(found.action_values(batch), found.action_values()[states])
        np.testing.assert_array_equal(found.action_values(batch[0, 1]), found.action_values()[7])
        assert found.action_values(batch[0, :0]).shape == (0, 49)
        with pytest.raises(InputError, match="not a state"):
            found.action_values([9, 0, 0, 0, 0])
    with pytest.raises(InputError, match="Leave out the horizon"):
        _ = found.distribution


def test_the_values_are_of_the_policy_as_it_was_when_evaluated():
    line, action = tiny(), [0]
    truth = evaluate(line, as_policy(line, lambda _: action[0], "action"), discount=0.9)
    action[0] = 3
    expected = evaluate(line, MachineRule(line), discount=0.9).distribution
    np.testing.assert_allclose(truth.distribution, expected)


# A calendar and demand, demand alone, and a calendar alone.
LINES = ["paper", "one-crew", *(scheduled_line(seed, 400)[0] for seed in (2, 4, 3, 5))]


@pytest.mark.parametrize("name", ["run-to-failure", "epsilon:0.2"])
@pytest.mark.parametrize("line", LINES)
def test_a_policys_mean_regret_is_its_gap(line, name):
    policy = agents.get_policy(line, name).to_table()
    best, truth = solve(line), evaluate(line, policy)
    values = best.action_values()
    chances = policy.table if policy.stochastic else np.eye(values.shape[1])[policy.table]
    regrets = np.sum(chances * (values.max(axis=1, keepdims=True) - values), axis=1)
    assert truth.distribution @ regrets == pytest.approx(best.gain - truth.gain, abs=1e-6)


@pytest.mark.parametrize("discount", [None, 0.95])
@pytest.mark.parametrize("line", LINES)
def test_occupancy_times_action_values_is_the_gradient(line, discount):
    layout, rng = Layout(line), np.random.default_rng(0)
    table = rng.dirichlet(np.full(layout.actions, 50), layout.states)
    direction = rng.dirichlet(np.full(layout.actions, 0.1), layout.states) - table

    def earned(step):
        found = evaluate(line, table + step * direction, discount=discount)
        return (1 - discount) * found.value if discount else found.gain

    truth = evaluate(line, table, discount=discount)
    gradient = truth.distribution[:, None] * truth.action_values()
    slope = (earned(1e-3) - earned(-1e-3)) / 2e-3
    assert abs(slope) > 0.01
    assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-3)


def test_a_plan_has_action_values_or_says_why_not(paper):
    best = solve(paper)
    np.testing.assert_array_equal(Plan.exact(best, "").action_values(), best.action_values())
    with pytest.raises(InputError, match="hidden conditions"):
        solve("pump").action_values()


def policy_on_a_larger_line(seed):
    oracle = Oracle(line := any_line(seed, most_states=120))
    drawn = np.random.default_rng(seed).integers(oracle.actions, size=len(oracle.states))
    return line, oracle, drawn * (seed % 3 == 0)


@pytest.mark.parametrize("seed", [26, 72, 102, 156])
def test_unequal_gains_at_a_discount_near_1(seed):
    line, oracle, table = policy_on_a_larger_line(seed)
    discount = 1 - 1e-7
    for policy in table, solve(line, discount=discount).policy.table:
        moves, rewards = oracle.chain(policy)
        expected = np.linalg.solve(np.eye(len(moves)) - discount * moves, rewards)
        found = evaluate(line, policy, discount=discount).values
        np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("seed", [54, 222])
def test_a_bias_that_the_preconditioners_miss(seed):
    line, oracle, table = policy_on_a_larger_line(seed)
    _, bias = gains_and_bias(oracle, table)
    np.testing.assert_allclose(evaluate(line, table).bias, bias - bias[oracle.start], atol=1e-5)

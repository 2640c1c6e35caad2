import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Oracle
from small_lines import any_line

from buffer_env import (
    InputError,
    MachineRule,
    load_line,
    load_policy,
    save_line,
    save_policy,
    simulate,
)
from exact_solver import evaluate, solve
from exact_solver.methods import METHODS

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize(
    ("criterion", "optimal", "of_the_rule"),
    [
        ({"discount": 0.98}, 10504.111703, 10455.042843),
        ({"horizon": 1000}, 201717.558882, 200148.39462),
    ],
)
def test_the_reference_values(criterion, optimal, of_the_rule):
    solution = solve("paper", **criterion)
    assert solution.lower <= solution.value <= solution.upper <= solution.lower + 1e-6
    assert solution.value == pytest.approx(optimal, abs=1e-6)
    assert evaluate("paper", solution.policy, **criterion).value == pytest.approx(optimal, abs=1e-6)
    rule = MachineRule("paper", [0, 0, 1, 1], [0, 0, 1, 1])
    assert evaluate("paper", rule, **criterion).value == pytest.approx(of_the_rule, abs=1e-6)


@given(seeds, st.sampled_from([0, 0.5, 0.97]), st.sampled_from(METHODS))
def test_the_discounted_optimum_is_the_oracles(seed, discount, method):
    line = any_line(seed)
    expected = Oracle(line).optimal_values(1200, discount)
    solution = solve(line, discount=discount, method=method)
    assert solution.lower - 1e-9 <= expected[0] <= solution.upper + 1e-9
    np.testing.assert_allclose(solution.values, expected, atol=1e-6)


@given(seeds, st.sampled_from([1, 2, 9, 400]), st.sampled_from([1, 1, 0, 0.6, 0.99, 1 - 1e-12]))
def test_the_finite_optimum_is_the_oracles_and_its_schedule_earns_it(seed, horizon, discount):
    line = any_line(seed)
    expected = Oracle(line).optimal_values(horizon, discount)
    solution = solve(line, horizon=horizon, discount=discount)
    np.testing.assert_allclose(solution.values, expected, atol=1e-6)
    earned = evaluate(line, solution.policy, horizon=horizon, discount=discount)
    np.testing.assert_allclose(earned.values, expected, atol=1e-5)


@given(seeds)
def test_any_policys_values_are_the_oracles(seed):
    line, rng = any_line(seed, most_states=150), np.random.default_rng(seed)
    oracle = Oracle(line)
    table = rng.dirichlet(np.full(oracle.actions, 0.05), len(oracle.states))
    (moves, rewards), start = oracle.chain(table), rng.integers(len(oracle.states))
    discounted = np.linalg.solve(np.eye(len(moves)) - 0.99 * moves, rewards)
    total = sum(np.linalg.matrix_power(moves, t) @ rewards for t in range(7))
    both = sum(np.linalg.matrix_power(0.9 * moves, t) @ rewards for t in range(60))
    for criterion, expected in (
        ({"discount": 0.99}, discounted),
        ({"horizon": 7}, total),
        ({"discount": 0.9, "horizon": 60}, both),
    ):
        found = evaluate(line, table, start=oracle.states[start], **criterion)
        assert found.lower - 1e-8 <= expected[start] <= found.upper + 1e-8
        assert found.value == pytest.approx(expected[start], abs=1e-6)


def test_a_schedule_depends_on_the_periods_left_and_is_saved_and_simulated():
    solution = solve("paper", horizon=20)
    assert solution.value == pytest.approx(4802.533614, abs=1e-6)
    save_policy(solution.policy, "plan.npz")
    plan, worn = load_policy("plan.npz"), [3, 3, 3, 3, 4]
    assert plan(worn, periods_left=20) != plan(worn, periods_left=1)
    totals = [20 * simulate("paper", plan, 20, seed).mean_reward for seed in range(100)]
    assert np.mean(totals) == pytest.approx(solution.value, abs=3 * np.std(totals) / 100**0.5)
    run = simulate("paper", plan, 20, seed=0).trajectory
    assert run.actions.tolist() == [plan(seen, 20 - t) for t, seen in enumerate(run.observations)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plan: solve(discount=1), "below 1"),
        (lambda plan: solve(discount=float("nan")), "below 1"),
        (lambda plan: solve(discount=1.1, horizon=5), "from 0 to 1"),
        (lambda plan: solve(horizon=0), "horizon must be a whole number"),
        (lambda plan: evaluate("paper", plan), "depends on the periods left"),
        (lambda plan: evaluate("paper", plan, horizon=4), "run of 3 periods, not 4"),
        (lambda plan: simulate("paper", plan), "run of 3 periods, not 1,000"),
    ],
)
def test_a_criterion_that_does_not_fit_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(solve("paper", horizon=3).policy)


def test_the_commands_take_a_discount_with_a_horizon(run):
    line = any_line(3)
    save_line(load_line(line), "line.toml")
    expected = Oracle(line).optimal_values(20, 0.9)[0]
    options = "line.toml --discount 0.9 --horizon 20 --json"
    assert run(f"solve {options} --out plan.npz").json["value"] == pytest.approx(expected)
    assert run(f"evaluate {options} --policy plan.npz").json["value"] == pytest.approx(expected)

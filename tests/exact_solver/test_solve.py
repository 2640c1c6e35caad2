import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Oracle
from small_lines import clockwork, random_line, tiny

from buffer_env import InputError, Layout, load_line
from exact_solver import NotConverged, evaluate, solve
from exact_solver.algorithms.certificate import Tolerance, ignore
from exact_solver.algorithms.policy_iteration import policy_iteration
from exact_solver.methods import METHODS
from exact_solver.model import LineModel

SIDES = "upstream", "downstream"


@pytest.mark.parametrize(
    ("name", "states", "gain"),
    [
        ("paper", 3969, 200.928885),
        ("paper-as-written", 3969, 212.187642),
        ("costly-stock", 8379, 151.808156),
        ("long-buffer", 35721, 201.046432),
        ("triple", 65856, 321.634177),
        ("quad", 492156, 434.708090),
    ],
)
def test_the_named_lines_have_their_reference_gains(name, states, gain):
    solution = solve(name)
    assert solution.gain == pytest.approx(gain, abs=1e-6)
    assert solution.lower <= solution.gain <= solution.upper <= solution.lower + 1e-6
    assert solution.bias.shape == (states,)


def maintenance(side, success=0.7, cost=50):
    return {
        f"{side}.preventive": {"success": success, "cost": cost},
        f"{side}.corrective": {"success": success / 4, "cost": 2 * cost},
    }


@pytest.mark.parametrize(
    ("changes", "gain"),
    [
        ({}, 207.240709),
        (maintenance("upstream", cost=70), 188.151967),
        (maintenance("downstream", cost=70), 186.532433),
        (maintenance("upstream", success=0.9), 228.983730),
        (maintenance("downstream", success=0.9), 233.085980),
    ],
)
def test_the_reference_gains_of_section_4_4(changes, gain):
    line = load_line("paper", maintenance("upstream") | maintenance("downstream") | changes)
    assert solve(line).gain == pytest.approx(gain, abs=1e-6)


def test_other_reference_values(optimum):
    single = load_line("paper", {"upstream.machines": 1, "downstream.machines": 1})
    assert solve(single).gain == pytest.approx(99.002103, abs=1e-6)
    assert optimum.bias[0] == 0
    assert optimum.bias[Layout().index([0, 0, 0, 0, 8])] == pytest.approx(528.956379, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_solves_the_papers_line(optimum, method):
    solution = solve("paper", method=method)
    assert solution.gain == pytest.approx(optimum.gain, abs=1e-7)
    np.testing.assert_array_equal(solution.policy.table, optimum.policy.table)


@pytest.mark.parametrize("failure", [0, 0.25, 1])
def test_a_closed_form(failure):
    # With one place and certain repair, the sides take turns, and a failed machine is repaired
    # while it would wait anyway. Two periods bring one item, which is held for one of them.
    cycle = 100 - 2 * 2 - 1 - 2 * failure * 10
    assert solve(tiny(failure=failure, success=1)).gain == pytest.approx(cycle / 2, abs=1e-8)


def test_no_policy_of_a_tiny_line_is_better():
    line = tiny(failure=0.4)
    line["upstream"] |= {
        "wear_idle": [[0.5, 0.5], [0, 1]],
        "corrective": {"success": 0.1, "cost": 9},
    }
    line["upstream"]["preventive"]["success"] = line["downstream"]["preventive"]["success"] = 1
    oracle = Oracle(line)
    options = [oracle.choices(state).values() for state in oracle.states]
    # PM that always succeeds is never seen under way, so those states need no alternatives.
    options = [[0] if 2 in s[:2] else own for s, own in zip(oracle.states, options, strict=True)]
    gains = [oracle.long_run(table)[0] for table in itertools.product(*options)]
    assert len(gains) == 256
    assert max(gains) > oracle.long_run([0] * 18)[0] + 1
    assert solve(line).gain == pytest.approx(max(gains), abs=1e-8)


@given(st.integers(0, 10**6))
def test_the_three_methods_agree_with_a_linear_program(seed):
    line = random_line(seed, most_states=200)
    oracle = Oracle(line)
    expected = oracle.optimal_gain()
    for method in METHODS:
        solution = solve(line, method=method)
        assert solution.lower - 1e-7 <= expected <= solution.upper + 1e-7
        assert evaluate(line, solution.policy).gain == pytest.approx(expected, abs=1e-6)


def free_of_charge():
    line = tiny(revenue=0)
    line["buffer"]["holding_cost"] = 0
    for side in SIDES:
        line[side]["operating_cost"] = [0]
        line[side]["preventive"]["cost"] = line[side]["corrective"]["cost"] = 0
    return line


def with_a_cheaper_condition_out_of_reach():
    line = tiny(capacity=2)
    line["upstream"] |= {"operating_cost": [9, 0], "wear_loaded": np.eye(3), "wear_idle": np.eye(3)}
    return line


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "line",
    [
        clockwork(),
        free_of_charge(),
        tiny(failure=0, capacity=4),
        tiny(revenue=0, capacity=3),
        with_a_cheaper_condition_out_of_reach(),
    ],
    ids=["periodic", "zero rewards", "no wear", "only costs", "unreachable"],
)
def test_degenerate_lines_solve(line, method):
    assert solve(line, method=method).gain == pytest.approx(Oracle(line).optimal_gain(), abs=1e-7)


def test_an_unbalanced_line_with_slow_wear_solves(paper):
    changes = {"buffer.capacity": 150, "upstream.corrective.success": 0.02}
    changes |= {"upstream.nominal_rate": 15, "upstream.max_rate": 10}
    for key in "wear_loaded", "wear_idle":
        changes[f"upstream.{key}"] = 0.99 * np.eye(5) + 0.01 * np.array(
            getattr(paper.upstream, key)
        )
    solution = solve(load_line(paper, changes))
    assert evaluate(solution.line, solution.policy).gain == pytest.approx(solution.gain, abs=1e-6)


@pytest.mark.parametrize("factor", [1e-6, 1e9])
def test_the_unit_of_money_does_not_matter(paper, optimum, factor):
    changes = {"revenue_per_item": 150 * factor, "buffer.holding_cost": factor}
    for name, side in zip(SIDES, paper.groups.values(), strict=True):
        changes[f"{name}.operating_cost"] = np.array(side.operating_cost) * factor
        changes[f"{name}.preventive.cost"] = side.preventive.cost * factor
        changes[f"{name}.corrective.cost"] = side.corrective.cost * factor
    solution = solve(load_line(paper, changes))
    assert solution.gain / factor == pytest.approx(optimum.gain, rel=1e-9)
    np.testing.assert_array_equal(solution.policy.table, optimum.policy.table)


def test_action_values_satisfy_the_oracles_bellman_equation():
    line = random_line(4)
    oracle, solution = Oracle(line), solve(line)
    values = solution.action_values()
    for action in range(oracle.actions):
        moves, rewards = oracle.chain([action] * len(oracle.states))
        expected = rewards - solution.gain + moves @ solution.bias
        np.testing.assert_allclose(values[:, action], expected, atol=1e-8)
    np.testing.assert_allclose(values.max(axis=1), solution.bias, atol=1e-6)
    np.testing.assert_array_equal(solution.action_values(oracle.states[7]), values[7])


def test_the_policy_is_legal(optimum):
    layout = Layout()
    assert all(layout.action_mask(s)[optimum.policy(s)] for s in layout.observation(range(3969)))


def test_a_tie_keeps_the_current_choice():
    model = LineModel(free_of_charge())
    states = np.arange(18)
    always_pm = model.layout.decision(model.layout.coordinates(states), 3)
    assert np.any(always_pm != states)
    np.testing.assert_array_equal(model.process.greedy(np.zeros(18), always_pm, 0.0)[1], always_pm)


def test_the_iteration_limit_raises():
    with pytest.raises(NotConverged, match="did not converge in 2 iterations"):
        policy_iteration(LineModel("paper").process, ignore, Tolerance(1), max_iterations=2)


def test_progress_reports_true_bounds(optimum):
    seen = []
    solve("paper", progress=lambda *report: seen.append(report))
    assert [i for i, _, _ in seen] == list(range(1, optimum.iterations + 1))
    assert all(low <= optimum.gain <= high for _, low, high in seen)


def test_a_line_past_a_limit_is_refused():
    huge = {"upstream.machines": 8, "downstream.machines": 8, "buffer.capacity": 100}
    with pytest.raises(InputError, match="167,293,269 states.*GiB of memory"):
        solve(load_line("paper", huge))
    with pytest.raises(InputError, match="explicit matrix"):
        solve("quad", method="paper")


def test_the_thread_count_changes_only_the_rounding(python, monkeypatch):
    program = (
        "import buffer_env as b, exact_solver as e; s = e.solve('triple');"
        "print(s.gain, b.simulate('triple', s.policy, 9999, 0).mean_reward)"
    )
    results = []
    for threads in "1", "2":
        monkeypatch.setenv("OPENBLAS_NUM_THREADS", threads)
        results.append(list(map(float, python(program).stdout.split())))
    assert results[0][0] == pytest.approx(results[1][0], abs=1e-9)
    assert results[0][1] == results[1][1]

"""Lines whose states have unequal gains."""

from pathlib import Path

import numpy as np
import pytest
from oracle import Oracle
from small_lines import general_line, tiny

from buffer_env import Layout, load_line
from exact_solver import evaluate, solve
from exact_solver.hidden.one_by_one import bound_one_by_one, solve_one_by_one

LINES = Path(__file__).parent / "lines"


def settling(seed, pace=1):
    """A random line on which some conditions last for ever, and jobs lead to any of them."""
    line, rng = general_line(seed, 150), np.random.default_rng(seed)
    for group in (group for stage in line["stages"] for group in stage["groups"]):
        size = len(group["wear_loaded"])
        moves = pace * (rng.random((size, 1)) < 0.5)
        for key in "wear_loaded", "wear_idle":
            group[key] = (moves * np.array(group[key]) + (1 - moves) * np.eye(size)).tolist()
        for kind in "preventive", "corrective":
            group[kind]["restores"] = np.eye(size - 1)[rng.integers(size - 1)].tolist()
    return line


def gamble():
    line = tiny(capacity=2)
    wear = [[0, 0.5, 0.5, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    line["upstream"] |= {"operating_cost": [5, 0, 9], "wear_loaded": wear, "wear_idle": wear}
    for kind in "preventive", "corrective":
        line["upstream"][kind]["restores"] = [0, 0, 1]
    return line


@pytest.mark.parametrize(
    "line", [gamble(), *map(settling, range(20)), *(settling(seed, 0.003) for seed in range(10))]
)
def test_the_bounds_and_the_policy_hold_from_every_state(line):
    oracle, best = Oracle(line), solve(line)
    gains = oracle.optimal_gains()
    bounds = np.array([best.bounds_from(state) for state in oracle.states])
    np.testing.assert_allclose(bounds.T, [gains, gains], atol=1e-6)
    assert best.gain == pytest.approx(gains[0], abs=1e-6)
    assert best.bounds_from() == pytest.approx((gains.min(), gains.max()), abs=1e-6)
    for start in gains.argmin(), gains.argmax(), len(gains) // 2:
        earned, _ = oracle.long_run(best.policy.table, start)
        assert earned == pytest.approx(gains[start], abs=1e-6)


@pytest.mark.parametrize(("seed", "pace"), [(531, 1e-4), (542, 1e-4), (3, 1e-5), (15, 1e-5)])
def test_gains_are_proven_where_they_take_very_long_to_settle(seed, pace):
    line = settling(seed, pace)
    best = solve(line)
    assert best.upper - best.lower < 1e-5
    assert Oracle(line).long_run(best.policy.table)[0] == pytest.approx(best.gain, abs=1e-5)


@pytest.mark.parametrize(("seed", "share"), [(5, 1e-6), (47, 1e-5)])
def test_unequal_gains_stay_precise_beside_a_huge_price(seed, share):
    line = settling(seed)
    line["stages"][0]["groups"][0]["preventive"]["cost"] = 1e9
    best = solve(line)
    assert best.upper - best.lower < share * best.gain
    assert Oracle(line).long_run(best.policy.table)[0] == pytest.approx(best.gain, rel=share)


def test_a_better_condition_is_waited_for():
    line = load_line(LINES / "unequal.toml", {"m.operating_cost": [5, 0, 30]})
    best, state = solve(line), Layout(line).encode_state(m="3")
    assert (best.gain, best.policy(state)) == (pytest.approx(5), 0)
    assert evaluate(line, best.policy, start=state).gain == pytest.approx(10)
    run_on, start_pm = best.action_values(state)
    assert start_pm < run_on == pytest.approx(best.bias[Layout(line).index(state)])


def test_chance_decides_whether_a_machine_ever_fails():
    assert solve(LINES / "never-wears.json").gain == pytest.approx(-0.476190, abs=1e-6)


def test_a_lone_machine_may_rest_only_where_chance_left_it_dear():
    job = {"success": 1, "cost": 1, "restores": [0, 0, 1]}
    wear = [[0, 0.5, 0.5, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    stage = {"name": "m", "machines": 1, "nominal_rate": 1, "operating_cost": [0, 0, 14]}
    stage |= {"can_pause": True, "wear_loaded": wear, "corrective": job}
    line = load_line({"revenue_per_item": 10, "stages": [stage]})
    assert solve(line).gain == pytest.approx(5)  # Running on for ever would earn 3.
    assert bound_one_by_one(line, 1).upper >= 5
    assert solve_one_by_one(line) is None

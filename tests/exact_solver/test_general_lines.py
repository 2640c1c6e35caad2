"""Lines beyond the paper's shape. Reference values are from an implementation of its own."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from oracle import Oracle
from small_lines import general_line, tiny

from agents import get_policy
from buffer_env import InputError, MachineRule, load_line, simulate
from exact_solver import evaluate, solve
from exact_solver.methods import METHODS

seeds = st.integers(0, 10**6)
IMPERFECT = {f"{side}.preventive.restores": [0.7, 0.3, 0, 0] for side in ("upstream", "downstream")}


@pytest.mark.parametrize(
    ("name", "changes", "gains"),
    [
        ("one-crew", {}, (88.467783, 48.051040, 27.449702)),
        ("paper", {"crews": 2}, (187.471208, 174.522913, 55.328914)),
        ("paper", {"crews": 4}, (200.928885,)),
        ("pausable", {}, (166.955669, 109.769217, -46.855744)),
        ("paper", {"flow": "through"}, (211.301290, 210.905524, 66.270780)),
        ("paper", {"flow": "through", "buffer.capacity": 0}, (191.443597,)),
        ("paper", {"callout_cost": 100}, (121.901946, 118.638094, -27.218353)),
        ("paper", {"callout_cost": 100, "crews": 2}, (104.287754,)),
        ("paper", IMPERFECT, (185.925571, 185.396264)),
        ("workshop", {}, (239.818802, 224.219942, 65.802393)),
        ("three-stage", {}, (146.634315, 145.601029, -9.918537)),
        ("plant", {}, (82.957917, 82.942040, 59.818850)),
    ],
)
def test_the_reference_gains(name, changes, gains):
    line = load_line(name, changes)
    rules = "threshold:" + ",".join("3" * len(line.stages)), "run-to-failure"
    found = [evaluate(line, get_policy(line, rule)).gain for rule in rules[: len(gains) - 1]]
    assert [solve(line).gain, *found] == pytest.approx(gains, abs=1e-6)


def test_the_reference_sizes():
    sizes = [load_line(name).states for name in ("workshop", "three-stage", "plant")]
    assert sizes == [33_375, 231_525, 7595]


def test_a_stage_alone(paper):
    line = {"revenue_per_item": 150, "stages": [{"name": "a", **paper.to_dict()["upstream"]}]}
    assert solve(line).gain == pytest.approx(345.536784, abs=1e-6)


def test_tijms_example_6_1_1():
    # Tijms, A First Course in Stochastic Models (2003): the two costs a period that it prints.
    wear = [
        [0.9, 0.1, 0, 0, 0],
        [0, 0.8, 0.1, 0.05, 0.05],
        [0, 0, 0.7, 0.1, 0.2],
        [0, 0, 0, 0.5, 0.5],
    ]
    machine = {"name": "machine", "machines": 1, "nominal_rate": 1, "operating_cost": [0] * 4}
    machine |= {"preventive": {"success": 1, "cost": 5}, "corrective": {"success": 0.5, "cost": 5}}
    line = {"revenue_per_item": 0, "stages": [machine | {"wear_loaded": [*wear, [0, 0, 0, 0, 1]]}]}
    costs = [
        -evaluate(line, get_policy(line, own)).gain for own in ("run-to-failure", "threshold:4")
    ]
    assert costs == pytest.approx([0.5128, 0.4338], abs=5e-5)


@given(seeds)
def test_each_method_agrees_with_a_linear_program(seed):
    line = general_line(seed)
    expected = Oracle(line).optimal_gain()
    for method in METHODS:
        solution = solve(line, method=method)
        assert solution.lower - 1e-7 <= expected <= solution.upper + 1e-7
        assert evaluate(line, solution.policy).gain == pytest.approx(expected, abs=1e-6)


@given(seeds)
def test_another_crew_or_the_right_to_pause_never_lowers_the_gain(seed):
    line = load_line(general_line(seed), {"crews": 1, "a.can_pause": False})
    gain = solve(line).gain
    for change in {"crews": 2}, {"a.can_pause": True}:
        assert solve(load_line(line, change)).gain >= gain - 1e-7


@given(seeds)
def test_the_figures_add_up(seed):
    line = load_line(general_line(seed))
    evaluation = evaluate(line, get_policy(line, "random"))
    figures = evaluation.figures
    costs = figures.maintenance + figures.operating + figures.holding
    assert figures.revenue - costs == pytest.approx(evaluation.gain, abs=1e-6)
    jobs = 0
    for stage, time in zip(line.stages, figures.stages.values(), strict=True):
        assert time.running + time.in_pm + time.failed == pytest.approx(1)
        assert time.paused == pytest.approx(0.5 * stage.can_pause)
        jobs += stage.machines * (time.in_pm + time.failed - time.waiting)
    assert figures.busy_crews == pytest.approx(jobs)


@pytest.mark.parametrize("name", ["workshop", "plant"])
def test_the_figures_match_a_simulation(name):
    policy = solve(name).policy
    figures, run = evaluate(name, policy).figures, simulate(name, policy, 2_000_000, seed=0)
    levels = run.trajectory.observations[:, policy.layout.machines :].mean(axis=0) * policy.line.lot
    assert [own.mean_level for own in figures.buffers.values()] == pytest.approx(levels, rel=0.02)
    assert figures.throughput == pytest.approx(run.throughput, rel=0.005)
    assert figures.maintenance == pytest.approx(run.maintenance, rel=0.02)


def test_a_machine_left_failed_for_good_is_a_class_of_its_own():
    line = load_line(tiny(capacity=2), {"crews": 1})
    never_repair = MachineRule(line, repairs={"upstream": 0, "downstream": 0})
    # The line ends with a failed machine, and holds whatever was in the buffer by then.
    gain, _ = Oracle(line.to_dict()).long_run(never_repair.to_table().table)
    assert -2 < gain < 0
    assert evaluate(line, never_repair).gain == pytest.approx(gain, abs=1e-8)
    assert evaluate(line, never_repair, start=[1, 1, 2]).gain == pytest.approx(-2)


def with_two_everlasting_conditions(costs, restores):
    line = tiny(capacity=2)
    line["upstream"] |= {"operating_cost": costs, "wear_loaded": np.eye(3), "wear_idle": np.eye(3)}
    for kind in "preventive", "corrective":
        line["upstream"][kind]["restores"] = restores
    return line


@pytest.mark.parametrize(
    "line",
    [
        with_two_everlasting_conditions([9, 0], [1, 0]),
        with_two_everlasting_conditions([0, 9], [0, 1]),
    ],
    ids=["a better condition out of reach", "a worse one that there is no way back from"],
)
def test_the_gain_is_the_starts_within_a_few_iterations(line):
    iterations = []
    solution = solve(line, progress=lambda i, *_: iterations.append(i))
    assert solution.gain == pytest.approx(Oracle(line).optimal_gain(), abs=1e-7)
    assert len(iterations) < 25


@given(seeds, st.sampled_from([0.02, 0.003]))
def test_slow_wear_satisfies_the_oracles_bellman_equation(seed, pace):
    line = general_line(seed)
    for group in (group for stage in line["stages"] for group in stage["groups"]):
        size = len(group["wear_loaded"])
        group["wear_idle"] = np.eye(size).tolist()
        ageing = np.triu(np.ones((size, size))) / np.arange(size, 0, -1)[:, None]
        group["wear_loaded"] = ((1 - pace) * np.eye(size) + pace * ageing).tolist()
    assume(len(line["stages"]) > 1)
    oracle, solution = Oracle(line), solve(line)
    (state, rewards, moves), best = oracle.pairs, np.full(len(oracle.states), -np.inf)
    np.maximum.at(best, state, rewards + moves @ solution.bias)
    np.testing.assert_allclose(best - solution.bias, solution.gain, atol=1e-6)
    distribution = oracle.long_run(solution.policy.table)[1]
    np.testing.assert_allclose(
        evaluate(line, solution.policy).distribution, distribution, atol=1e-7
    )


def test_slow_wear_and_a_long_buffer_take_few_iterations():
    line = load_line("plant", {"lot_size": 2.5, "buffer.capacity": 1000})
    assert solve(line).iterations <= 20


def test_a_line_that_is_best_left_to_stop_takes_few_iterations():
    # Policies on the way strand items for good, which sends the bias towards 1 / (1 - c).
    solution = solve(Path(__file__).parent / "lines" / "unprofitable.toml")
    assert solution.gain == pytest.approx(0, abs=1e-7)
    assert solution.iterations <= 25


def test_a_better_policy_may_take_an_iteration_for_each_level():
    def stage(name, machines, rate, staying, cost, pm, repair):
        return {
            "name": name,
            "machines": machines,
            "nominal_rate": rate,
            "operating_cost": [cost],
            "preventive": dict(zip(("success", "cost"), pm, strict=True)),
            "corrective": dict(zip(("success", "cost"), repair, strict=True)),
            "wear_loaded": [[staying, 1 - staying], [0, 1]],
            "wear_idle": [[1, 0], [0, 1]],
        }

    first = stage("first", 1, 1, 0.12, 1, (1, 120), (0.39, 178))
    first["buffer"] = {"capacity": 300, "holding_cost": 0.009}
    second = stage("second", 3, 2, 0.26, 6, (0.6, 5), (0.39, 200))
    line = load_line({"revenue_per_item": 90, "stages": [first, second]})
    solution = solve(line)
    assert solution.iterations > 200
    assert evaluate(line, solution.policy).gain == pytest.approx(solution.gain, abs=1e-6)


def test_a_line_too_large_to_solve_is_refused_with_what_still_works():
    line = load_line("three-stage", {"first.buffer.capacity": 900, "second.buffer.capacity": 900})
    with pytest.raises(InputError, match="7,518,089,061 states.*environment and the simulator"):
        solve(line)
    assert simulate(line, get_policy(line, "threshold:3,3,3"), 1000, seed=0).throughput > 1

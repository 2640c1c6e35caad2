"""Simulated gains and plans on lines that are slow, or whose dear events are rare."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from agents import get_policy, plan, rules, score, simulated_score
from agents.rules.search import Space
from buffer_env import InputError, Layout, as_policy, load_line, simulate
from buffer_env.approximation.places import Places
from buffer_env.approximation.sites import sites_of
from buffer_env.approximation.values import Values
from buffer_env.compiling import threads
from buffer_env.dynamics.physics import Physics
from buffer_env.policies.planned import KEEP_GOING, NO_DEADLOCK, PlannedPolicy
from buffer_env.simulation.estimate import estimate_gain, estimate_gains
from buffer_env.simulation.leaps import LeapingRollout
from buffer_env.simulation.replications import Runs
from exact_solver import evaluate

ROOT = Path(__file__).parents[2]


def line_of(name, changes=None):
    return load_line(ROOT / "tests" / "support" / "lines" / f"{name}.toml", changes)


@pytest.fixture
def short_trials(monkeypatch, own_tuning):
    monkeypatch.setattr("agents.rules.simulated._CHANGES", 1000)
    monkeypatch.setattr("agents.rules.simulated._MOST_STEPS", 20_000)


def test_intervals_hold_on_seeded_lines():
    lines = runpy.run_path(str(ROOT / "benchmarks" / "plant_lines.py"))
    misses = []
    for seed in range(2000, 2004):
        line = lines["plant_line"](seed)
        for name in lines["three_rules"](line)[:2]:
            found = simulated_score(line, name, seed=seed)
            exact = evaluate(line, get_policy(line, name)).gain
            misses.append(abs(found.gain - exact) / found.half_width)
    assert sum(miss > 1 for miss in misses) <= 1
    assert max(misses) < 3


@pytest.mark.parametrize(
    ("name", "policy", "exact", "widest"),
    [
        ("slow-buffer", "threshold:3,3", 5.6602, 0.1),
        ("slow-wear", "threshold:3,3", 6.6737, 0.001),
        ("rare-failure", "threshold:2", 6.8182, 0.001),
        ("dear-grade", "run-to-failure", 2.0, 0.01),
        ("low-load", "run-to-failure", 6.8, 0.05),
    ],
)
def test_a_default_run_is_as_long_as_the_line_needs(name, policy, exact, widest):
    found = simulated_score(line_of(name), policy)
    assert found.settled
    assert found.half_width < widest
    assert found.gain == pytest.approx(exact, abs=found.half_width + 1e-4)


@pytest.mark.parametrize(
    ("name", "policy", "reason"),
    [
        ("slow-buffer", "threshold:3,3", "the level of 'buffer'"),
        ("slow-wear", "threshold:3,3", "too s"),
        ("dear-grade", "run-to-failure", "'a' wears too seldom"),
    ],
)
def test_a_run_that_is_too_short_has_no_interval(name, policy, reason):
    line = line_of(name)
    found = simulated_score(line, policy, periods=2000, copies=30)
    assert (found.half_width, found.settled, found.periods) == (None, False, 2000)
    assert reason in found.doubt
    assert found.minus(found).half_width is None
    run = simulate(line, get_policy(line, policy), 20_000, seed=0)
    assert (run.half_width, run.settled, run.periods) == (None, False, 20_000)


def test_an_interval_allows_for_stops_that_never_met():
    # Two of its machines are hardly ever down together, so h fits all that the runs see.
    line = runpy.run_path(str(ROOT / "benchmarks" / "plant_lines.py"))["plant_line"](175)
    found = simulated_score(line, "threshold:3,3")
    assert found.gain == pytest.approx(8.88489025, abs=2 * found.half_width)


def test_one_run_that_met_no_dear_failure_has_no_interval():
    line = line_of("rare-failure")
    run = simulate(line, get_policy(line, "threshold:2"), 20_000, seed=0)
    assert (run.half_width, run.doubt) == (None, "'a' fails too seldom to show what that costs")


@pytest.mark.parametrize("name", ["pump", "plant"])
def test_one_short_run_has_no_interval(name):
    rule = rules.run_to_failure(name)
    assert not any(simulate(name, rule, seed=seed).settled for seed in range(20))
    assert simulate(name, rule, 100_000, seed=0).settled


def test_a_cycle_that_all_copies_share_is_averaged_out():
    def by_the_clock(observations, hour):
        hour = hour or 0
        return np.full((len(observations), 1), hour % 1460 == 1459), hour + 1

    found = simulated_score(
        "pump", as_policy("pump", by_the_clock, "bits", batched=True, memory=True)
    )
    assert found.gain == pytest.approx(-4.945, abs=found.half_width)


def test_a_timer_that_outlasts_the_run_is_waited_for():
    never_fails = [[0.5, 0.5, 0], [0, 1, 0], [0, 0, 1]]
    changes = {"a.wear_loaded": never_fails, "a.preventive": {"success": 1, "cost": 600}}
    found = simulated_score(line_of("dear-grade", changes), "age:12000")
    assert found.gain == pytest.approx((2 * 12_000 + 2 * 8 - 600) / 12_001, abs=found.half_width)
    assert found.half_width < 0.02


def test_an_interval_widens_smoothly_as_the_run_gets_shorter():
    short, long = (simulated_score("inspected", "run-to-failure", periods=n) for n in (300, 400))
    assert long.half_width < short.half_width < 2 * long.half_width


def test_a_hopeless_line_is_refused_with_the_reason():
    wear = np.eye(4) + 1e-10 * (np.eye(4, k=1) - np.diag([1, 1, 1, 0]))
    line = line_of(
        "slow-wear", {"a.wear.mtbf": "20h", "a.corrective.job_cost": 1, "b.wear_loaded": wear}
    )
    with pytest.raises(InputError, match="too long.*'b' (wears|fails) too seldom.*longer period"):
        simulated_score(line, "run-to-failure")


def test_a_gain_above_a_bound_is_not_settled(paper):
    rule = rules.run_to_failure(paper)
    found = estimate_gain(Physics(paper), rule, periods=500, upper=60)
    assert (found.half_width, found.doubt) == (None, "the gain is above the line's proven bound")


def test_policies_that_are_compared_share_their_length():
    line = line_of("slow-wear", {"buffer.capacity": 10})
    policies = [get_policy(line, name) for name in ("threshold:2,3", "run-to-failure")]
    alone = [estimate_gain(Physics(line), policy) for policy in policies]
    one, other = estimate_gains(Physics(line), policies)
    assert min(each.periods for each in alone) < one.periods == other.periods
    exact = score(line, policies[0]).gain - score(line, policies[1]).gain
    for lead in (
        one.minus(other),
        alone[0].minus(simulated_score(line, policies[1], copies=90).estimate),
    ):
        assert lead.mean == pytest.approx(exact, abs=2 * lead.half_width)


def test_leaps_have_the_law_of_periods():
    # Machines that often change together, a crew, and waits that the end of the run cuts short.
    line = load_line("one-crew", {"buffer.capacity": 4})
    rule = get_policy(line, "threshold:4,4")
    *streams, uniform = np.random.default_rng(0).spawn(4001)
    rollout = LeapingRollout(Physics(line), rule, streams, uniform)
    record, durations = rollout.leap(30, np.full(4000, 30.0))
    assert (durations.sum(axis=0) == 30).all()
    assert durations.max() > 5
    totals = (durations * record.money[:, -1]).sum(axis=0)
    exact = evaluate(line, rule, horizon=30).value
    assert totals.mean() == pytest.approx(exact, abs=3 * totals.std() / np.sqrt(4000))


def test_leaps_do_not_depend_on_the_threads():
    line = line_of("slow-buffer")
    runs = Runs(np.random.SeedSequence(0), 40, [100] * 200)
    shared = runs.play(Physics(line), rules.run_to_failure(line))
    with threads.alone():
        alone = runs.play(Physics(line), rules.run_to_failure(line))
    assert np.allclose(shared.means, alone.means, rtol=1e-12)
    assert np.array_equal(shared.states, alone.states)


def test_hidden_machines_without_pm_keep_their_narrow_interval():
    stage = {"machines": 1, "nominal_rate": 1, "operating_cost": [1, 2], "inspection": "never"}
    stage |= {"wear": {"mtbf": "30h"}, "corrective": {"duration": "5h", "job_cost": 50}}
    keys = {"period": "1h", "revenue_per_item": 10, "crews": 1, "stages": [stage | {"name": "a"}]}
    line = load_line(keys)
    found = simulated_score(line, "run-to-failure", periods=1000)
    exact = score(line.with_known_conditions(), "run-to-failure").gain
    assert abs(found.gain - exact) < found.half_width < 0.002


@pytest.mark.parametrize(
    ("pm", "repair", "best_rule"), [(8000, 60_000, 6.6737), (200, 3000, 7.912)]
)
@pytest.mark.usefixtures("short_trials")
def test_a_plan_for_slow_wear_is_as_good_as_the_best_rule(pm, repair, best_rule):
    costs = {"preventive.job_cost": pm, "corrective.job_cost": repair}
    line = line_of("slow-wear", {f"{s}.{key}": cost for s in "ab" for key, cost in costs.items()})
    found = plan(line, method="plan", effort=0.2, tighten=False)
    exact = score(line, found.policy).gain
    assert exact > best_rule - 1e-3
    assert found.gain == pytest.approx(exact, abs=2 * found.half_width)


@pytest.mark.usefixtures("short_trials")
def test_a_plan_keeps_a_slow_buffer_low():
    line = line_of("slow-buffer", {"buffer.capacity": 40, "buffer.holding_cost": 0.05})
    found = plan(line, method="plan", effort=0.2, tighten=False)
    exact = score(line, found.policy)
    assert exact.gap_percent < 1 < score(line, "best-threshold").gap_percent
    assert found.gain == pytest.approx(exact.gain, abs=2 * found.half_width)


def test_no_rule_that_a_search_may_try_stops_the_line_for_good():
    line = load_line("one-crew", {"buffer.capacity": 4, "upstream.can_pause": True})
    space = Space(Layout(line))
    moves = [*space.orders(), *space.pauses(), *space.ends()]
    rng = np.random.default_rng(0)
    stopped = {False: 0, True: 0}
    for _ in range(60):
        settings = space.constant([2, 2])
        for move in rng.choice(moves, 3):
            settings = move(settings)
        if settings.paused[0] < 5 and all(max(row) > 1 for row in settings.thresholds):
            revenue = evaluate(line, space.rule(settings)).figures.revenue
            stopped[space.may_deadlock(settings)] += revenue < 1e-6
    assert stopped[False] == 0 < stopped[True]


def test_no_values_make_a_plan_stop_the_line_for_good():
    line = load_line("one-crew", {"buffer.capacity": 4})
    values = Values(Places(sites_of(Physics(line))))
    revenues = {KEEP_GOING: [], NO_DEADLOCK: []}
    for seed in range(6):
        values.h[:] = np.random.default_rng(seed).normal(0, 1e4, values.h.shape)
        values.look_ahead()
        for caution, found in revenues.items():
            found.append(evaluate(line, PlannedPolicy(values, caution, gain=100)).figures.revenue)
    assert min(revenues[KEEP_GOING]) < 1e-6 < min(revenues[NO_DEADLOCK])

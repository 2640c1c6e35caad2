import numpy as np
import pytest
from small_lines import any_line

import agents.rules.simulated
import buffer_env.simulation.estimate
from agents import PlanningInterrupted, get_policy, plan, rules, score, simulated_score
from agents.dispatch import expected_seconds
from agents.planning.improvement import improvements
from buffer_env import Layout, load_line, load_policy, save_policy, simulate, tabulate
from buffer_env.approximation.places import Places
from buffer_env.approximation.sites import sites_of
from buffer_env.approximation.values import Values, windows_for
from buffer_env.compiling import threads
from buffer_env.dynamics.physics import Physics
from buffer_env.env import BufferLineEnv
from buffer_env.policies.planned import ANYTHING, PlannedPolicy
from exact_solver import evaluate, solve


@pytest.fixture
def short(monkeypatch, own_tuning):
    monkeypatch.setattr(buffer_env.simulation.estimate, "PERIODS", 400)
    monkeypatch.setattr(agents.rules.simulated, "PERIODS", 1000)


def test_a_small_line_gets_its_optimum(optimum):
    found = plan("paper")
    assert (found.gain, found.lower, found.upper) == (optimum.gain, optimum.lower, optimum.upper)
    assert (found.half_width, found.scores) == (0, "exact")


@pytest.mark.usefixtures("short")
def test_a_rehearsal_is_near_the_optimum_and_repeats_on_any_number_of_threads():
    found = plan("one-crew", method="plan", effort=0.4)
    exact = score("one-crew", found.policy)
    assert exact.gap_percent < 0.5
    assert found.gain == pytest.approx(exact.gain, abs=2 * found.half_width + 1e-3)
    assert (found.scores, found.lower) == ("simulated", None)
    assert exact.optimal_gain < found.upper < 1.01 * exact.optimal_gain
    with threads.alone():
        again = plan("one-crew", method="plan", effort=0.4)
    assert again.to_dict() == found.to_dict()
    save_policy(found.policy, "p.npz")
    assert (
        tabulate("one-crew", load_policy("p.npz")).table.tolist()
        == tabulate("one-crew", found.policy).table.tolist()
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_policy_that_is_greedy_in_the_bias_is_optimal(seed):
    line = load_line(any_line(seed, 1500))
    best, layout = solve(line), Layout(line)
    places = Places(sites_of(Physics(line)))
    values = Values(places, [range(len(places.sizes))])
    coordinates = layout.coordinates(np.arange(layout.states))
    where = [None] * len(places.sizes)
    where[1::2] = coordinates[: layout.buffers]
    where[::2] = [
        stage.number[tuple(coordinates[layout.buffers + g] for g in stage.groups)]
        for stage in places.sites.stages
    ]
    values.tables.split(values.h)[0][tuple(where)] = best.bias
    values.look_ahead()
    tolerance = 1e-5 if layout.bits <= 4 else 0.01 * abs(best.gain) + 1e-5
    for gain in None, best.gain:
        policy = PlannedPolicy(values, ANYTHING, gain=gain)
        assert evaluate(line, policy).gain == pytest.approx(best.gain, abs=tolerance)


def test_the_planner_reaches_the_optimum_from_a_poor_rule_where_wear_is_slow():
    keys = load_line("six-stages").to_dict()
    *stages, last = keys["stages"][:3]
    line = load_line(keys | {"stages": [*stages, last | {"buffer": None}]})
    places = Places(sites_of(Physics(line)))
    start = get_policy(line, "threshold:2,2,2")
    *_, best = improvements(places, start, True, np.random.SeedSequence(0), 6)
    assert score(line, start).gap_percent > 1
    assert score(line, best.policy).gap_percent < 0.02

    save_policy(best.policy, "p.npz")
    saved = load_policy("p.npz")
    one_period_ahead = PlannedPolicy(Values(places), ANYTHING)
    save_policy(one_period_ahead, "q.npz")
    assert (saved.gain, load_policy("q.npz").gain) == (best.policy.gain, None)
    assert tabulate(line, saved).table.tolist() == tabulate(line, best.policy).table.tolist()


@pytest.mark.parametrize("name", ["three-stage", "workshop", "six-stages"])
def test_no_window_is_a_whole_line_of_three_stages(name):
    places = Places(sites_of(Physics(load_line(name))))
    assert max(map(len, windows_for(places))) < len(places.sizes)


@pytest.mark.usefixtures("short")
def test_ctrl_c_keeps_the_best_so_far():
    def interrupt(state):
        if state.activity == "improving the policy":
            raise KeyboardInterrupt

    with pytest.raises(PlanningInterrupted) as caught:
        plan("workshop", method="plan", progress=interrupt)
    found = caught.value.plan
    assert 224 < found.gain < 239.82 + 2 * found.half_width < found.upper
    assert found.bound.method == "machines"


@pytest.mark.parametrize(
    ("changes", "measured"),
    [({}, 33), ({"demand": {"rates": [30, 60], "chances": [0.5, 0.5], "lasts": "90d"}}, 160)],
)
def test_the_time_that_is_announced_is_near_the_one_that_was_measured(changes, measured):
    assert measured / 3 < expected_seconds(load_line("six-stages", changes)) < 3 * measured


def test_narrow_intervals_cover_the_exact_gain():
    exact = score("one-crew", "threshold:3,3").gain
    scores = [
        simulated_score("one-crew", "threshold:3,3", periods=2000, copies=50, seed=s)
        for s in range(40)
    ]
    assert sum(abs(each.gain - exact) <= each.half_width for each in scores) >= 34
    rewards = [
        simulate("one-crew", get_policy("one-crew", "threshold:3,3"), 2000, s).mean_reward
        for s in range(50)
    ]
    assert 5 * np.median([each.half_width for each in scores]) < 2 * np.std(rewards) / np.sqrt(50)


def test_a_score_knows_its_distance_from_the_bound(optimum):
    found = simulated_score("paper", "run-to-failure", periods=100)
    assert found.distance == optimum.upper - found.gain


@pytest.mark.parametrize("source", ["threshold:3,3,2,3,3,D", "age:100h,D,200,D,D,50"])
def test_a_rule_of_a_large_line_is_saved_as_a_rule(source):
    rule = get_policy("six-stages", source)
    save_policy(rule, "p.npz")
    runs = [simulate("six-stages", each, 2000, seed=0) for each in (rule, load_policy("p.npz"))]
    assert runs[0].trajectory.actions.tolist() == runs[1].trajectory.actions.tolist()


def test_an_age_rule_follows_each_machine_whether_or_not_it_is_known():
    known = load_line("paper", {"upstream.machines": 3, "crews": 2})
    hidden = load_line(known, {"upstream.inspection": "never", "downstream.inspection": "never"})
    no_crews = [load_line(line, {"crews": "unlimited"}) for line in (known, hidden)]
    one, other = (simulated_score(line, "age:1.5,2", periods=2000) for line in no_crews)
    assert one.gain == pytest.approx(other.gain, abs=1.5 * (one.half_width + other.half_width))
    assert score(known, "age:1.5,2", periods=100).scores == "simulated"


def test_an_age_rule_maintains_at_that_age():
    run = simulate("pump", rules.age("pump", "100h"), 2000, seed=0).trajectory
    assert np.flatnonzero(run.actions)[:3].tolist() == [100, 201, 302]


def test_a_threshold_acts_on_the_latest_reading():
    line = load_line("inspected", {"crews": 1})
    times = [rules.timed.Times(inspect_every=2, pm_from=3)] * 2
    run = simulate(line, rules.timed.TimesRule(line, times, "rule"), 500, seed=0).trajectory
    starts = run.actions[:, None] >> np.arange(4) & 1 > 0
    seen = run.observations[:, :4]
    assert np.any(starts & (seen == 7))  # It had to wait for the crew, and the reading is gone.
    assert not np.any(starts & (seen < 2))
    assert BufferLineEnv(line).layout.inspectable == (0, 1, 2, 3)

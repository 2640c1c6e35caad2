"""Rules on lines with a calendar or demand, and PM by the calendar."""

import json
import math
import random

import numpy as np
import pytest
from scheduled_lines import CALENDAR, scheduled_line

from agents import get_policy, rules, score, simulated_score
from agents.dispatch import reference_policies
from agents.rules import memoryless
from agents.rules.exact import ExactMeasure
from agents.rules.search import Space
from agents.rules.timed import Times, TimesRule
from buffer_env import InputError, Layout, collect, load_line, load_policy, save_policy, simulate
from buffer_env.policies.calendars import CalendarRule, Limits
from buffer_lab import plans
from buffer_lab.studies.rule_cards import card_of
from exact_solver import evaluate, solve

NEVER = math.inf
WEEK = "Mon-Fri 06:00-22:00"
SATURDAY = f"{WEEK}, Sat 06:00-14:00"
WEAR = [[0.8, 0.17, 0.03], [0, 0.8, 0.2], [0, 0, 1]]
NIGHTS = CALENDAR | {"calendar.maintenance": "always"}


def shop(machines=3, group=None, **changes):
    """A stage that runs in the first two of a day's four periods, with jobs in the middle two."""
    stage = {
        "name": "shop",
        "machines": machines,
        "nominal_rate": 1,
        "operating_cost": [0, 0],
        "wear_loaded": WEAR,
        "wear_idle": np.eye(3).tolist(),
        "preventive": {"cost": 2, "success": 0.7},
        "corrective": {"cost": 15, "success": 0.5},
    }
    calendar = {"production": "Mon-Sun 06:00-18:00", "maintenance": "Mon-Sun 12:00-24:00"}
    line = {"period": "6h", "calendar": calendar, "revenue_per_item": 10}
    return load_line(line | {"stages": [stage | (group or {})]}, changes)


def plain_shop(interval, periods):
    """The gain of one machine of `shop()` under PM at this interval, by no code of the product."""
    rng = random.Random(0)
    condition, since_pm, total = 0, 0, 0
    for period in range(periods):
        runs, jobs = period % 4 < 2, period % 4 in (1, 2)
        if jobs and condition in (0, 1) and since_pm >= interval:
            condition = "PM"
        since_pm = 0 if condition == "PM" else since_pm + 1
        if condition in (0, 1):
            total += 10 * runs
            condition = rng.choices(range(3), WEAR[condition])[0] if runs else condition
        elif jobs:
            cost, success = (2, 0.7) if condition == "PM" else (15, 0.5)
            total -= cost
            condition = 0 if rng.random() < success else condition
    return total / periods


def test_pm_by_the_calendar_earns_what_a_plain_simulation_does():
    expected = 3 * plain_shop(interval=8, periods=200_000)
    found = simulated_score(shop(), "every:2d", periods=1000)
    assert found.gain == pytest.approx(expected, abs=0.12)
    assert abs(expected - 3 * plain_shop(interval=4, periods=50_000)) > 0.3


@pytest.mark.parametrize("crews", ["unlimited", 1, 2])
def test_each_machine_keeps_its_own_time_since_pm(crews):
    """Named machines are followed through a run's outcomes, and must ask for the same jobs."""
    line = shop(4, crews=crews)
    run = simulate(line, rules.every(line, 9), 1500, seed=0).trajectory
    failed, in_pm, in_repair = 2, 3, 4
    machines = [{"condition": 0, "since": 0} for _ in range(4)]
    for period, seen in enumerate(run.observations[:, :4].tolist()):
        assert [machine["condition"] for machine in machines] == seen
        waiting = [m for m in machines if m["condition"] == failed and line.crews]
        due = [m for m in machines if m["condition"] < failed and m["since"] >= 9]
        free = (line.crews or 4) - sum(m["condition"] > failed for m in machines)
        starting = (waiting + due)[: free if period % 4 in (1, 2) else 0]
        started = [seen[place] for place in range(4) if run.actions[period] >> place & 1]
        assert sorted(started) == sorted(machine["condition"] for machine in starting)
        for machine in starting:
            machine["condition"] = in_repair if machine["condition"] == failed else in_pm
        machines.sort(key=lambda machine: -machine["condition"])
        for machine, outcome in zip(machines, run._outcomes[period].tolist(), strict=True):
            machine["since"] = 0 if machine["condition"] == in_pm else machine["since"] + 1
            machine["condition"] = outcome
        machines.sort(key=lambda machine: -machine["condition"])
    assert np.count_nonzero(run.actions) > 200


def test_an_interval_needs_no_calendar_and_no_sight_of_the_machine():
    run = simulate("pump", rules.every("pump", "100h"), 400, seed=0).trajectory
    assert np.flatnonzero(run.actions)[:3].tolist() == [100, 201, 302]


def test_each_episode_of_a_log_begins_its_intervals_anew():
    log = collect("pump", rules.every("pump", 7), 30, seed=0, copies=1, max_episode_steps=10)
    assert np.flatnonzero(log.actions).tolist() == [7, 17, 27]


def test_a_score_counts_pm_that_is_due_only_after_the_runs_end():
    sound = {"wear_loaded": np.eye(3).tolist(), "preventive": {"cost": 4000, "success": 1}}
    line = shop(1, sound, calendar="none")
    found = simulated_score(line, "every:1999", periods=800)
    assert found.gain == pytest.approx(10 - 4010 / 2000, abs=0.5)


@pytest.mark.parametrize(
    ("line", "source", "message"),
    [
        ("two-shifts", "every:6w", r"an interval for each stage \(mill, wash\)"),
        ("two-shifts", "every:6w,soon", "interval of wash .* not 'soon'"),
        ("paper", "every:6w,4w", "no period"),
        ("two-shifts", "age:2w,100h", 'age of mill .* "160h" on the calendar'),
        ("paper", "best-shift", "no calendar"),
    ],
)
def test_a_bad_rule_is_refused(line, source, message):
    with pytest.raises(InputError, match=message):
        get_policy(line, source)


def test_best_shift_is_the_best_pair_of_limits():
    line = shop(2, crews=1)
    pairs = [[[[NEVER] * 3 + [a], [NEVER] * 3 + [b]]] for a in (1, 2, 3) for b in (1, 2, 3)]
    gains = [evaluate(line, CalendarRule(line, pair, "pair")).gain for pair in pairs]
    found = score(line, "best-shift")
    assert (found.scores, found.gain) == ("exact", pytest.approx(max(gains)))


def test_a_rule_of_two_shifts_is_the_table_of_two_thresholds():
    line = load_line("paper", NIGHTS | {"buffer.capacity": 2, "upstream.hours": "06:00-24:00"})
    rule = CalendarRule(line, [[[NEVER] * 3 + [4], [NEVER] * 3 + [2]]] * 2, "pair")
    by_time = [rules.threshold(line, *own) for own in [(4, 4), (4, 4), (4, 2), (2, 2)]]
    table = [own.to_table().table.reshape(4, -1)[time] for time, own in enumerate(by_time)]
    assert rule.to_table().table.tolist() == np.ravel(table).tolist()
    compiled, tabled = (simulate(line, own, 300, seed=0) for own in (rule, rule.to_table()))
    assert compiled.mean_reward == pytest.approx(tabled.mean_reward)


def test_an_age_of_each_shift_holds_in_its_own_hours():
    line = shop(1, {"wear_loaded": np.eye(3).tolist(), "preventive": {"cost": 1, "success": 1}})
    for ages, times in ((3, NEVER), {1}), ((NEVER, 3), {2}):
        rule = CalendarRule(line, [[[age, *[NEVER] * 3] for age in ages]], "ages")
        actions = simulate(line, rule, 100, seed=0).trajectory.actions
        assert set(np.flatnonzero(actions) % 4) == times


def test_a_machine_is_not_inspected_again_before_it_has_run():
    line = shop(1, {"inspection": {"cost": 1}, "wear_loaded": np.eye(3).tolist()})
    run = simulate(line, TimesRule(line, [Times(inspect_every=1)], "rule"), 8, seed=0).trajectory
    assert run.actions.tolist() == [2, 2, 0, 0] * 2


def press(maintenance):
    """One machine with a Weibull life. Its gains are from a separate model of its age."""
    machine = {
        "name": "press",
        "machines": 1,
        "nominal_rate": 1,
        "operating_cost": 0,
        "wear": {"scale": "300h", "shape": 2.5},
        "preventive": {"duration": "4h", "job_cost": 300},
        "corrective": {"duration": "12h", "job_cost": 2000},
    }
    calendar = {"production": WEEK, "maintenance": maintenance}
    return {"period": "2h", "revenue_per_item": 400, "calendar": calendar, "stages": [machine]}


@pytest.mark.parametrize(
    ("maintenance", "best", "without_pm"), [(WEEK, 180.10, 175.52), (SATURDAY, 184.77, 176.11)]
)
def test_a_weibull_machine_earns_what_a_model_of_its_age_does(maintenance, best, without_pm):
    line = press(maintenance)
    found = solve(line)
    assert found.gain == pytest.approx(best, rel=0.002)
    assert 0.998 * best < found.upper < 1.02 * best
    assert simulated_score(line, "run-to-failure").gain == pytest.approx(without_pm, rel=0.002)


def test_intervals_are_whole_days_whatever_equal_line_was_tuned_before():
    wear = {"wear_loaded": [[0.95, 0.05, 0], [0, 0.95, 0.05], [0, 0, 1]]}
    dear = wear | {"corrective": {"cost": 200, "success": 0.5}}
    line = shop(1, dear, calendar="none")
    for hours in 17, 19:
        rule = rules.best_every(line.model_copy(update={"period": f"{hours}h"}))
        days = rule.describe()[0].pm_every * hours / 24
        assert days == pytest.approx(round(days))


def test_tuned_rules_leave_a_weibull_machine_for_saturday():
    line = press(SATURDAY)
    for name in "best-shift", "best-every":
        rule = get_policy(line, name)
        assert simulated_score(line, rule, periods=8400).gain == pytest.approx(184.77, rel=0.005)
    in_production, other = rule.describe()
    assert in_production == Limits("press", "production", None, None, None, None)
    assert other.pm_every <= 84  # Each Saturday.


@pytest.mark.parametrize("source", ["every:3d", "best-shift"])
def test_a_saved_rule_keeps_its_words_and_its_runs(source):
    rule = get_policy(shop(2), source)
    save_policy(rule, "rule.npz")
    loaded = load_policy("rule.npz")
    assert loaded.describe() == rule.describe()
    one, other = (simulate(shop(2), own, 200, seed=0).mean_reward for own in (rule, loaded))
    assert one == other


def test_a_stored_plan_keeps_a_rule_of_two_shifts():
    rule = get_policy(shop(2), "best-shift")
    settings = json.loads(json.dumps(plans._settings_of(rule), allow_nan=False))
    assert plans._rule_of(rule.line, **settings).describe() == rule.describe()


def test_a_rule_without_memory_may_watch_the_clock():
    line = shop(1, {"inspection": "never"})
    by_age = CalendarRule(line, [[[NEVER] * 4, [2, NEVER, NEVER, NEVER]]], "ages")
    save_policy(memoryless._forgetful(by_age), "rule.npz")
    actions = simulate(line, load_policy("rule.npz"), 200, seed=0).trajectory.actions
    assert set(np.flatnonzero(actions) % 4) == {2}


def test_a_card_tells_the_hours_apart_only_where_they_differ():
    [_, table] = card_of(rules.every("two-shifts", "6w", "10d")).text
    assert table.rows == [("mill", "6 weeks"), ("wash", "10 days")]
    line = shop(1)
    waits = CalendarRule(line, [[[NEVER] * 4, [NEVER, NEVER, 28, NEVER]]], "waits")
    assert card_of(waits).text[1].rows == [
        ("shop", "in production", "never"),
        ("shop", "out of production", "1 week"),
    ]


def test_a_leaderboard_has_the_rules_that_suit_its_calendar():
    both = {"best-shift", "best-every"}
    no_overtime = load_line("two-shifts", {"calendar.overtime": "none"})
    found = [
        both & {*reference_policies(line)} for line in (shop(), no_overtime, shop(calendar="none"))
    ]
    assert found == [both, {"best-every"}, set()]


@pytest.mark.parametrize("seed", range(3))
def test_tuning_measures_a_rule_as_evaluate_does(seed):
    line = load_line(scheduled_line(seed, 300)[0])
    constant, by_level = (get_policy(line, name) for name in ("best-threshold", "buffer-aware"))
    gains = [evaluate(line, rule).gain for rule in (constant, by_level)]
    assert ExactMeasure(line)(by_level) == pytest.approx(gains[1])
    assert gains[0] - 1e-6 <= gains[1] <= solve(line).gain + 1e-6


def test_the_last_stage_pauses_at_a_full_store_and_its_levels_count_orders():
    line = load_line("to-order", {"demand.backlog": {"capacity": 2, "cost": 1}})
    space = Space(Layout(line))
    settings = space.constant([3, 3])._replace(paused=(0, 2))
    rule = space.rule(settings)
    [pause] = rule.describe().pauses
    assert (pause.stage, pause.first_level, pause.last_level) == ("downstream", 5, 6)
    assert card_of(rule).text[2].rows == [["-2 to 4", "3"], ["5 to 6", "3, and pause"]]
    assert not space.may_deadlock(settings)
    assert space.may_deadlock(settings._replace(paused=(0, 9)))

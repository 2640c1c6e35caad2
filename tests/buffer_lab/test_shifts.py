"""Commands and studies on lines with a calendar or demand."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from agents import get_policy, rules, score
from agents.doubts import scorer
from agents.rules import ThresholdRule
from agents.rules.simulated import simulated_measure
from agents.rules.timed import Times, TimesRule
from buffer_env import Layout, MachineRule, load_line, simulate
from buffer_env.env import BufferLineEnv
from buffer_env.policies.calendars import OTHER, CalendarRule, no_limits
from buffer_env.policies.compiled import PM_AGE
from buffer_lab import PolicyStructure, Runner, plots, sensitivity, size, sweep
from buffer_lab.report import findings, write_report
from buffer_lab.report.policy_map import map_data
from buffer_lab.studies.advice import later_jobs
from buffer_lab.studies.observed import ObservedPolicy
from buffer_lab.studies.sizing import _stretched
from buffer_lab.studies.watching import History, Outlook
from exact_solver import Bound, Plan, evaluate, solve

HERE = Runner(jobs=1)
WEEK = "Mon-Fri 06:00-22:00"
SATURDAY = f"{WEEK}, Sat 06:00-22:00"
MACHINE = {
    "machines": 1,
    "nominal_rate": 2,
    "operating_cost": [10, 12, 20],
    "wear": {"mtbf": "240h"},
    "preventive": {"duration": "8h", "job_cost": 100},
    "corrective": {"duration": "24h", "job_cost": 900},
}
STOCK = {"capacity": 2, "holding_cost": 1}
TOP = {"period": "8h", "flow": "through", "revenue_per_item": 200, "crews": 1}
CELL = TOP | {
    "calendar": {"production": WEEK, "maintenance": SATURDAY},
    "stages": [{"name": "mill", "buffer": STOCK} | MACHINE, {"name": "wash"} | MACHINE],
}
ORDERS = {"rates": [1, 3], "chances": [0.7, 0.3], "lasts": 4, "lost_sale_cost": 50}
SHOP = TOP | {
    "demand": ORDERS | {"backlog": {"capacity": 2, "cost": 20}},
    "stages": [{"name": "mill", "buffer": STOCK | {"holding_cost": 9}} | MACHINE],
}


@pytest.fixture(autouse=True)
def _files(_own_folder):
    Path("cell.json").write_text(json.dumps(CELL))
    Path("shop.json").write_text(json.dumps(SHOP))


@pytest.fixture(scope="module")
def best():
    return solve(CELL)


def test_a_gain_is_told_by_the_week_and_the_year(run, best):
    told = f"({21 * best.gain:,.1f} a week, {3 * 365 * best.gain:,.0f} a year)"
    assert told in run("solve cell.json").out


def test_advice_leaves_pm_for_the_weekend(run):
    def advice(at):
        return run("advise cell.json --state mill=3 --state wash=3 --level 0 --json --at", at).json

    friday, saturday = advice("Fri 18:00"), advice("Sat 06:00")
    assert friday["jobs"] == []
    later = [(job["at"], job["periods"], job["condition"]) for job in friday["later"]]
    assert later == [("Sat 06:00", 2, "3"), ("Sat 14:00", 3, "3")]
    assert [job["group"] for job in saturday["jobs"]] == [friday["later"][0]["group"]]


@pytest.mark.parametrize(
    ("repair", "state", "starts"),
    [
        ("48h", "CM,3,3,3", [2, 4]),  # Each PM has its full time, beside a long repair.
        ("24h", "CM,3,3,3,3", [2, 3, 4]),  # Two overlap, and end apart.
    ],
)
def test_each_later_job_has_its_own_clock(repair, state, starts):
    jobs = {"preventive": {"duration": "16h", "cost": 1}, "corrective.duration": repair}
    stage = MACHINE | {"name": "mill", "machines": state.count(",") + 1}
    keys = {"crews": 2, "calendar": {"production": WEEK, "maintenance": "always"}}
    changes = {f"mill.{key}": value for key, value in jobs.items()}
    line = load_line(TOP | keys | {"stages": [stage]}, changes)
    now = Layout(line).encode_state(mill=state, at="Mon 06:00")
    assert [job.periods for job in later_jobs(get_policy(line, "threshold:3"), now)] == starts


def test_advice_says_when_a_job_can_next_start(run):
    out = run("advise cell.json --state mill=D --state wash=1 --level 0 --at", "Sun 08:00").out
    assert "No job can start or go on until Mon 06:00." in out
    assert "Mon 06:00 24h repair at mill" in " ".join(out.split())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (
            "cell.json --state mill=1 --state wash=1 --level 0",
            "the time. Give all of it, as in: --at",
        ),
        ("cell.json --state mill=1 --state wash=1 --level 0 --at 18:00", "not a time of the week"),
        ("cell.json --state mill=1 --state wash=1 --level 0 --demand 1", "has no demand"),
        ("shop.json --state mill=1 --level 0", "lacks the demand rate"),
        ("shop.json --state mill=1 --level 0 --demand 1 --at 18:00", "has no calendar"),
        ("shop.json --state mill=1 --level -3 --demand 1", "from -2 to 2"),
        ("shop.json --state mill=1 --demand 1 --set buffer=none", "below 0 if orders wait"),
    ],
)
def test_advice_guesses_nothing(run, command, message):
    assert message in run(f"advise {command}", code=2).err


def test_advice_takes_the_demand_and_the_orders_that_wait(run):
    layout, policy = Layout(SHOP), solve(SHOP).policy
    actions = set()
    for level, demand in (-2, 3), (2, 1):
        found = run(
            f"advise shop.json --state mill=2 --level {level} --demand {demand} --json"
        ).json
        state = layout.encode_state(mill="2", level=level, demand=demand)
        assert (found["state"], found["action"]) == (layout.describe_state(state), policy(state))
        actions.add(found["action"])
    assert len(actions) == 2


def test_a_hidden_machine_ages_only_in_its_hours_and_waits_for_those_of_jobs():
    stage = {"name": "mill", "inspection": "never"} | MACHINE
    calendar = {"production": WEEK, "maintenance": "Sat 06:00-14:00"}
    line = load_line(TOP | {"calendar": calendar, "stages": [stage]})
    state = Layout(line).encode_state(mill="?", at="Thu 06:00")
    # It runs 4 more periods in this week, and 10 in each later one. Saturday is 6 periods on.
    for age, weeks in (24, 0), (25, 1), (3004, 300):
        [watch] = Outlook(rules.age(line, age), state, {0: History(20)}).watches()
        if weeks == 300:  # No machine lasts so long.
            assert watch.then is None
        else:
            assert (watch.periods, watch.look_again) == (6 + 21 * weeks, 4 + 10 * weeks)


def test_a_rule_shows_as_itself_whatever_the_hour():
    found = PolicyStructure(CELL, get_policy(CELL, "threshold:2,2"))
    bands = {(t.when, t.first_level, t.last_level, t.others_new) for t in found.thresholds}
    assert bands == {("working hours", 0, 2, "2"), ("off hours", 0, 2, "2")}
    holds = {each.number: each.holds for each in found.conclusions}
    assert [holds[number] for number in (1, 5, 7, 8)] == [False, True, True, True]
    chances = found.week.starts["mill"].chances
    assert np.isnan(chances[:, ~found.line.timetable.jobs]).all()
    assert np.nanmax(chances[0]) == 0 < np.nanmin(chances[1])


def test_levels_below_0_are_orders_that_wait():
    rule = MachineRule(SHOP, mill=np.outer([0, 0, 0, 1, 1], [0, 1, 1]))
    found = PolicyStructure(SHOP, rule, demand=3)
    bands = [(t.when, t.first_level, t.last_level, t.others_new) for t in found.thresholds]
    assert bands == [("demand 3", -2, 0, "D"), ("demand 3", 1, 2, "2")]
    habits = {band.first_level: band.pm_chances[1] for band in ObservedPolicy(rule).frequencies}
    assert habits == {-2: 0, -1: 0, 0: 0, 1: 1, 2: 1}
    assert map_data(found)[0]["sliders"][1]["labels"] == [-2, -1, 0, 1, 2]


def test_a_table_is_for_the_time_that_is_asked(run):
    def cell(at):
        found = run("structure cell.json --subsystem wash --level 0 --json --at", at).json
        return found["tables"][0]["cells"]["3"]["1"]

    assert (cell("Fri 14:00"), cell("Sat 14:00")) == ("N", "P")


def test_the_weeks_plan_agrees_with_the_figures_and_with_a_simulation(best):
    exact, observed = PolicyStructure(CELL, best.policy), ObservedPolicy(best.policy)
    for name, starts in exact.week.starts.items():
        # PM takes one period, so each start is one period under PM.
        assert starts.jobs.sum() == pytest.approx(exact.figures.stages[name].in_pm)
        assert observed.week.starts[name].jobs == pytest.approx(starts.jobs, abs=6e-4)
    assert min(observed.loads.values()) > 0.85  # A meter stands still at night.


@pytest.mark.parametrize("inspection", ["never", {"cost": 5}])
def test_the_weeks_plan_of_a_hidden_machine_goes_by_its_age_or_last_reading(inspection):
    calendar = {"production": WEEK, "maintenance": "Sat 06:00-14:00"}
    stage = {"name": "mill", "inspection": inspection} | MACHINE
    line = load_line(TOP | {"calendar": calendar, "stages": [stage]})
    times = Times(pm_age=15) if inspection == "never" else Times(inspect_every=3, pm_from=2)
    ages, chances, _ = ObservedPolicy(TimesRule(line, [times], "rule")).week.starts["mill"]
    saturday = chances[:, line.timetable.time_at("Sat 06:00")]
    seen = ~np.isnan(saturday)
    due = np.arange(3) >= 1 if ages is None else ages[1:] > 15
    # Readings from the warm-up are not on record.
    assert saturday[seen] == pytest.approx(1.0 * due[seen], abs=0.005)
    assert set(due[seen]) == {False, True}


def test_a_sweep_prices_hours_against_today(run):
    hours = f"calendar.maintenance={WEEK} | {SATURDAY} | always"
    rows = run("sweep cell.json --jobs 1 --json --vary", hours).json["rows"]
    gains = [solve(load_line(CELL, {"calendar.maintenance": h})).gain for h in (WEEK, SATURDAY)]
    assert [row["calendar.maintenance"] for row in rows] == [WEEK, SATURDAY, "always"]
    assert [row["change"] for row in rows[:2]] == pytest.approx([gains[0] - gains[1], 0], abs=1e-6)


def test_a_sweep_finds_the_break_even():
    line = load_line(CELL, {"calendar.overtime": {"hours": "always", "cost": 0}})
    against = {"calendar.overtime": "none"}
    found = sweep(line, {"calendar.overtime.cost": "0:600:100"}, against=against, runner=HERE)
    low, high, about = found.break_even
    gains = [solve(load_line(line, {"calendar.overtime.cost": c})).gain for c in (low, high)]
    assert gains[0] > solve(CELL).gain > gains[1]
    assert f"between {low} and {high}: by a straight line, at about {round(about, -1):.0f}" in str(
        found.describe()
    )


def test_the_store_is_sized_unless_it_has_no_price(run):
    gains = [solve(load_line(SHOP, {"buffer.capacity": n})).gain for n in range(12)]
    assert size(SHOP, runner=HERE).capacities == {"mill": np.argmax(gains)} != {"mill": 2}
    done = run("size cell.json --set calendar=none --set demand.rate=1 --total 3 --jobs 1 --json")
    assert list(done.json["capacities"]) == ["mill"]
    assert "wash.buffer=" in done.err


def test_a_rule_keeps_its_backlog_when_the_store_is_resized():
    rule = ThresholdRule(SHOP, [[4, 4, 3, 2, 2]], "rule")
    larger = _stretched(rule, load_line(SHOP, {"buffer.capacity": 8}))
    assert larger.thresholds[0, [0, 1, 2, -1]].tolist() == [4, 4, 3, 2]


def test_the_ranking_has_the_new_prices_and_keeps_to_hours():
    changes = {"calendar": {"production": WEEK, "overtime": {"hours": "always", "cost": 5}}}
    found = sensitivity(load_line(SHOP, changes | {"buffer": "none"}), runner=HERE)
    improved = {row["key"]: row["improved"] for row in found.rows}
    keys = (
        "mill.wear.mtbf",
        "calendar.overtime.cost",
        "demand.lost_sale_cost",
        "demand.backlog.cost",
    )
    assert [improved[key] for key in keys] == ["264h", 4.5, 45, 18]
    assert "buffer.holding_cost" not in improved


def test_the_pictures_show_the_hours_and_the_customers():
    line = load_line(SHOP, {"calendar.production": WEEK})
    policy = get_policy(line, "run-to-failure")
    texts = {own.get_text() for own in plots.line_diagram(line, Figure().add_subplot()).texts}
    assert {"runs 80h a week", "fails after 240h", "order 1 to 3 a period"} <= texts
    run = simulate(line, policy, 21, seed=0).trajectory
    ax = plots.trajectory(run, Figure().add_subplot())
    assert {"store 2", "backlog 2", "demand"} <= {own.get_text() for own in ax.get_yticklabels()}
    [rests] = (each for each in ax.collections if each.get_hatch())
    assert [bar.get_extents().width for bar in rests.get_paths()] == [1, 1, 1, 1, 7]
    figures = evaluate(line, policy).figures
    ax = plots.money(figures, Figure().add_subplot(), line=line)
    assert ax.patches[0].get_width() == pytest.approx(21 * figures.revenue)


def test_the_report_has_the_weeks_plan(monkeypatch):
    monkeypatch.setattr(findings, "_VARIANT_SECONDS", 0)
    line = load_line(SHOP, {"calendar.production": "06:00-22:00"})
    write_report(line, "a.html", runner=HERE)
    page = Path("a.html").read_text(encoding="utf-8")
    best = solve(line)
    met = evaluate(line, best.policy).figures.orders_met
    assert f'id="gain">{21 * best.gain:,.1f}<' in page
    assert f'id="orders-met">{met:.1%}<' in page
    lead, margin = map(float, re.search(r'id="over-calendar">(\S+) ± ([\d.]+)', page).groups())
    assert lead == pytest.approx(21 * score(line, "best-every", seed=1).gap, abs=3 * margin)
    assert "When PM starts at mill." in page


def test_a_fits_ranges_follow_a_rule_by_shift():
    stage = {"name": "mill", "inspection": "never"} | MACHINE
    line = load_line(TOP | {"calendar": CELL["calendar"], "stages": [stage]})
    limits = no_limits(line)
    limits[0, OTHER, PM_AGE] = 5  # At all hours, this age would stop the machine twice a week.
    rule = CalendarRule(line, limits, "by shift")
    plan = Plan(line, simulated_measure(line)(rule), rule, Bound(np.inf, "points"), rule=rule)
    slower = load_line(line, {"mill.preventive.success": 0.5})
    expected = simulated_measure(slower)(CalendarRule(slower, limits, "by shift"))
    assert scorer(plan)({"mill": {"preventive_success": 0.5}}).gain == pytest.approx(expected)


def test_frames_keep_their_size_and_show_a_backlog():
    env = BufferLineEnv(load_line(SHOP, {"calendar.production": WEEK}), render_mode="rgb_array")
    frames = []
    for level in -2, 0, 2:
        env.reset(options={"state": env.layout.encode_state(level=level)})
        frames.append(env.render())
    assert len({frame.shape for frame in frames}) == 1
    assert [(frame == (0xD5, 0x5E, 0)).all(axis=2).any() for frame in frames] == [
        True,
        False,
        False,
    ]

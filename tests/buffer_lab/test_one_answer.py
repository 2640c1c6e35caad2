"""`solve`, `advise`, the report and the store agree, in the hours that a meter shows."""

import math
from pathlib import Path

import numpy as np
import pytest

from agents import rules
from agents.rules.best import tuned_rules
from agents.rules.timed import Times, TimesRule
from buffer_env import Layout, load_line
from buffer_env.simulation.estimate import Difference, Estimate
from buffer_lab import Runner, plans
from buffer_lab.studies.monitoring import age_costs
from buffer_lab.studies.rule_cards import card_of
from exact_solver import Bound, Plan

LINES = Path(__file__).parents[1] / "support" / "lines"
MIXED, MACHINING = (str(LINES / f"{name}.toml") for name in ("mixed", "machining"))


@pytest.fixture
def plan_is(monkeypatch):
    """Spare the planner's time: make it answer with this policy, and this rule for the wall."""

    def plan_is(policy, rule=None):
        estimate = Estimate(1.0, 0.1, True, 2, 100, 25, 0, (0.9, 1.1))
        loss = Difference(0.5, 0.2) if rule else None
        bound = Bound(2, "points")
        plan = Plan(
            policy.line, 1.0, policy, bound, estimate=estimate, rule=rule or policy, rule_loss=loss
        )
        monkeypatch.setattr(plans, "plan", lambda *_, **__: plan)

    return plan_is


def hours_to_go(advice):
    return [None if each["periods"] is None else 2 * each["periods"] for each in advice["machines"]]


def test_a_lone_machine_has_one_age_everywhere(run):
    half_load = str(LINES / "half-load.toml")
    assert " 504h " in run("solve", half_load).out  # 21 days, at half the load.
    assert "in 96h, for PM" in run("advise --meter 17d", half_load).out
    assert run("advise --age 8.5d --json", half_load).json["machines"][0]["periods"] == 4
    [costs] = age_costs(load_line(half_load), Runner(jobs=1))
    assert (costs.best_age, costs.without_pm - costs.saving) == pytest.approx(
        (21, 59.747), abs=1e-3
    )
    assert "two ways" in run("advise --meter 1d --age 1d", half_load, code=2).err


def test_a_lone_machines_improvements_are_exact_too(run):
    best = run("sensitivity pump --jobs 1 --json").json["rows"][0]
    assert (best["key"], best["half_width"]) == ("pump.wear.scale", 0)
    assert best["change"] == pytest.approx(3.4578 * (1 - 1 / 1.1), rel=0.01)


def test_the_time_to_pm_follows_the_buffer_as_it_fills(run, plan_is):
    line = load_line(MIXED)
    assert "best-inspection" in tuned_rules(line)
    plan_is(TimesRule(line, [Times(72), Times(pm_from=4)], "rule"))
    ask = "advise --age cnc=100h --state washer=3 --json --level"
    # It runs flat out for the 20 hours in which the buffer fills, and then at a load of 0.8.
    assert hours_to_go(run(ask, "200", MIXED).json) == [20 + 30]
    assert hours_to_go(run(ask, "400", MIXED).json) == [56]


def test_machines_that_share_a_crew_each_get_their_own_time(run, plan_is):
    plan_is(rules.age(MACHINING, "208h", "184h", "D"))
    ask = "advise --age washer=100h --level 80,30 --age"
    soon = run(f"{ask} saw=200h --age cnc=176h,20h --json", MACHINING).json
    assert hours_to_go(soon)[1:] == [8, 164, None]
    late = run(f"{ask} saw=0 --state saw=CM --age cnc=190h,20h", MACHINING).out
    assert "due, and waits for a crew" in late


def test_the_wall_the_report_and_advise_count_the_same_hours(run, plan_is, monkeypatch):
    plan_is(rule := rules.age(MACHINING, "208h", "184h", "D"))
    saw = card_of(rule).data["rule"][0]
    meter = 208 / saw["mean_load"]
    assert meter == pytest.approx(286, rel=0.02)
    assert f"{meter:.0f}h" in run("solve", MACHINING).out
    ask = "advise --age washer=0 --age cnc=0,0 --level 120,0 --json --meter"
    assert run(ask, f"saw={math.ceil(meter)}h", MACHINING).json["machines"][0]["advice"] == "PM"
    assert hours_to_go(run(ask, f"saw={meter - 20:.0f}h", MACHINING).json)[0] == pytest.approx(
        20, abs=2
    )
    monkeypatch.setattr("buffer_lab.studies.monitoring._SHARES", np.ones(1))  # Spares six scores.
    short = load_line(MACHINING, {"cnc.preventive": "none", "washer.preventive": "none"})
    [costs] = age_costs(short, Runner(jobs=1), rules.age(short, "208h", "D", "D"))
    assert 2 * costs.best_age == pytest.approx(meter, rel=0.02)


def test_unlike_machines_in_one_stage_each_have_their_own_mean_load():
    def machine(rate, life, job="1h"):
        jobs = {kind: {"duration": job, "job_cost": 1} for kind in ("preventive", "corrective")}
        wear = {"mtbf": life, "shape": 1}
        return {"machines": 1, "nominal_rate": rate, "operating_cost": 1, "wear": wear} | jobs

    groups = [{"name": "big"} | machine(5, "10h", "30h"), {"name": "small"} | machine(1, "9000h")]
    mill = {"name": "mill", "groups": groups, "buffer": {"capacity": 0, "holding_cost": 0}}
    stages = [mill, {"name": "pack"} | machine(2, "9000h")]
    line = load_line({"period": "1h", "flow": "through", "revenue_per_item": 1, "stages": stages})
    big, small, _ = card_of(rules.age(line, "D", "D")).data["rule"]
    # Together they move 2 of 6 items, so the big one lasts 30 hours. For the next 30 it is under
    # repair, and the small one runs flat out.
    assert big["mean_load"] == pytest.approx(1 / 3, rel=0.01)
    assert small["mean_load"] == pytest.approx((1 / 3 + 1) / 2, rel=0.01)


@pytest.mark.parametrize("kind", ["times", "thresholds", "another policy"])
def test_a_stored_plan_gives_the_same_advice(run, plan_is, kind, monkeypatch):
    line = load_line(MIXED, {"cnc.can_pause": True})
    timed = TimesRule(line, [Times(72), Times(pm_from=4)], "rule")
    pauses = {"cnc": [False] * Layout(line).room[0] + [True]}
    by_grade = rules.ThresholdRule(line, [[2], [3]], "rule", pauses=pauses, queue=["washer"])
    plan_is(timed if kind == "times" else by_grade, timed if kind == "another policy" else None)
    solve = "solve --set cnc.can_pause=true --json"
    first = run(solve, MIXED).json
    monkeypatch.setattr(plans, "plan", None)
    assert run(solve, MIXED).json | {"seconds": 0} == first | {"seconds": 0}
    assert first["rule"]
    assert first.get("rule_loss") == (0.5 if kind == "another policy" else None)

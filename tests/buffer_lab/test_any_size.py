"""The commands on lines that are large, or that hide conditions."""

import itertools
from pathlib import Path

import pytest
from odd_lines import WEARS
from small_lines import any_line

import agents.planning.improvement
import agents.rules.simulated
import agents.rules.timed
import agents.rules.tuning
import buffer_env.simulation.estimate
import buffer_lab.studies.sensitivities
import buffer_lab.studies.sizing
from buffer_env import load_line, save_line
from buffer_lab import Leaderboard, Runner, size
from exact_solver import solve

HERE = Runner(jobs=1)
QUICK = "--effort 0.01"


@pytest.fixture(autouse=True)
def _short_simulations(monkeypatch, own_tuning):
    for module, values in {
        buffer_env.simulation.estimate: {"COPIES": 20, "PERIODS": 600},
        agents.rules.simulated: {"COPIES": 10, "WARM_UP": 100, "PERIODS": 800},
        agents.rules.tuning: {"_CONSTANT_TRIALS": 1, "_BUFFER_AWARE_TRIALS": 1},
        agents.rules.timed: {"_TRIALS": 2},
        agents.planning.improvement: {
            "_STEPS": 2048,
            "_FIRST_FITS": 1,
            "_FITS": 1,
            "_TRIAL_COPIES": 4,
        },
        buffer_lab.studies.sizing: {"_PERIODS": 300, "_SIMULATED_BUDGET": 3},
        buffer_lab.studies.sensitivities: {"_PERIODS": 600},
    }.items():
        for name, value in values.items():
            monkeypatch.setattr(module, name, value)


def four_stages(**keys):
    stages = [
        WEARS
        | {"name": f"s{i}", "nominal_rate": 1, "buffer": {"capacity": 1, "holding_cost": 0.3 * i}}
        for i in range(4)
    ]
    del stages[-1]["buffer"]
    stages[1]["corrective"] = {"success": 0.1, "cost": 30}
    return load_line({"revenue_per_item": 200, "flow": "through", "stages": stages} | keys)


def test_a_large_line_is_solved_once_for_all_commands(run, monkeypatch):
    solved = run(f"solve six-stages {QUICK} --out p.npz --json")
    assert "275,365,888 states. Planning takes roughly" in solved.err
    assert (solved.json["scores"], solved.json["lower"]) == ("simulated", None)
    assert 140 < solved.json["gain"] < solved.json["upper"] + solved.json["half_width"]
    monkeypatch.setattr("buffer_lab.plans.plan", None)  # From here on, only the store has it.
    states = " ".join(f"--state s{i}={'D' if i == 2 else 1}" for i in range(1, 7))
    advice = run(f"advise six-stages {QUICK} {states} --level 0,60,0,0,0 --json").json
    assert advice["jobs"] == [{"group": "s2", "condition": "D", "kind": "repair", "starts": True}]
    scored = run("evaluate six-stages --policy p.npz --json").json
    assert (scored["gain"], scored["upper"]) == (solved.json["gain"], None)


def test_ctrl_c_saves_and_says_so(run, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("agents.planning.planner.improvements", interrupted)
    done = run("solve six-stages", code=130)
    assert "best policy and bound so far" in done.err
    assert "each machine on its own" in done.out
    assert Path("plan-interrupted-1.npz").exists()


def test_a_sweep_of_a_policy_has_intervals_and_common_random_numbers(run):
    command = "sweep six-stages --vary revenue_per_item=4,5 --policy run-to-failure --jobs 1"
    low, high = run(f"{command} --plot s.svg --out s.csv --json").json["rows"]
    assert low["half_width"] > 0
    assert 0.7 * 60 < high["gain"] - low["gain"] < 60  # The items made, in the very same runs.
    assert "simulated gain" in run(command).out
    exact = run("sweep --vary buffer.capacity=8 --policy threshold:3,3 --json").json["rows"][0]
    assert (exact["gain"], exact["scores"]) == (pytest.approx(199.624, abs=1e-3), "exact")


def test_structure_and_sensitivity_work_from_a_policy(run):
    habits = run("structure six-stages --policy threshold:3,3,3,3,3,D --plot h.svg --json").json[
        "habits"
    ]
    assert {tuple(habit["pm_chances"]) for habit in habits if habit["subsystem"] == "s6"} <= {
        tuple(case) for case in itertools.product([0, None], repeat=3)
    }
    assert any(habit["pm_chances"] == [0, 0, pytest.approx(1, abs=0.2)] for habit in habits)
    rows = run("sensitivity pump --jobs 1 --json").json["rows"]
    by_key = {row["key"]: row for row in rows}
    assert (
        by_key["pump.preventive.job_cost"]["change"] > by_key["pump.operating_cost"]["change"] == 0
    )
    assert "pump.wear.scale" in by_key


@pytest.mark.parametrize("total", [0, 4, 7])
def test_sizes_under_a_total_are_those_of_trying_every_choice(total, monkeypatch):
    monkeypatch.setattr(buffer_lab.studies.sizing, "_EVERY_CHOICE", 0)
    line = four_stages()
    choices = [
        c for c in itertools.product(range(total + 1), repeat=3) if total - 1 <= sum(c) <= total
    ]
    keys = [f"{key}.capacity" for key in line.buffers]
    best = max(solve(load_line(line, dict(zip(keys, c, strict=True)))).gain for c in choices)
    found = size(line, total, runner=HERE)
    assert found.gain >= best - 1e-3 * abs(best)
    assert sum(found.capacities.values()) <= total
    assert (found.scores, found.half_width, found.at_edge) == ("exact", 0, ())


def test_size_writes_the_line_and_warns_at_the_edge(run):
    sized = run("size paper --out sized.toml --jobs 1 --json").json
    assert sized["capacities"] == {"upstream": 18}
    assert solve("sized.toml").gain == pytest.approx(sized["gain"])
    free = (
        "--set buffer.holding_cost=0 --set upstream.corrective.success=0.01 --set "
        "revenue_per_item=1e4"
    )
    assert "edge of what was searched" in run(f"size paper {free} --jobs 1").err
    assert "no buffer to size" in run("size pump", code=2).err
    assert "total must be" in run("size paper --total 0", code=2).err


def test_a_search_that_runs_out_of_tries_says_so(run):
    command = "size paper --set buffer.holding_cost=0.05 --jobs 1"
    assert run(f"{command} --json").json["settled"]
    assert "ran out of tries" in run(f"{command} --effort 0.01").out


def test_a_large_line_is_sized_by_simulation(run):
    found = run(f"size six-stages --total 900 {QUICK} --jobs 1 --json").json
    assert list(found["capacities"]) == ["s1", "s2", "s3", "s4", "s5"]
    assert sum(found["capacities"].values()) <= 900
    assert (found["scores"], found["half_width"] > 0) == ("simulated", True)


def test_advice_by_age_says_when_to_look_again(run):
    [young] = run("advise pump --age 300h --json").json["machines"]
    assert (young["advice"], young["then"]) == ("run on", "PM")
    assert young["look_again"] == pytest.approx(192, abs=30)
    assert run("advise pump --age pump=4w --json").json["machines"][0]["advice"] == "PM"
    assert run("advise pump --state pump=D --json").json["machines"] == []
    assert "--age pump=300h" in run("advise pump", code=2).err
    assert "never inspected" in run("advise pump --age 9 --reading 1@0", code=2).err


def test_advice_weighs_a_reading_and_its_age(run):
    one = {"machines": 1, "inspection": {"cost": 15}}
    save_line(
        load_line("plant", {"stages": [{"name": "weld"} | one], "press.machines": 1}), "a.toml"
    )
    command = f"advise a.toml --state press=1 --level 300 {QUICK} --json --age weld=400h --reading"
    advice = {
        reading: run(f"{command} weld={reading}").json["machines"][0]
        for reading in ("1@0", "4@0", "1@300h")
    }
    assert advice["1@0"]["belief"] == [1, 0, 0, 0]
    assert [each["advice"] for each in advice.values()] == ["run on", "PM", "inspect"]
    assert "before its last job" in run(f"{command} weld=1@500h", code=2).err


def test_a_hidden_leaderboard_shows_the_distance_from_the_bound(run):
    assert "below bound" in run("compare pump --policy age:300h --out b.json --plot b.svg").out
    board = Leaderboard.load("b.json")
    rows = {row.policy: row for row in board.rows}
    assert set(rows) == {"best-age", "best-memoryless", "age:300h", "run-to-failure", "random"}
    assert rows["best-age"].distance == board.upper - rows["best-age"].gain
    assert rows["random"].distance > rows["best-age"].distance


def test_a_policy_with_no_table_is_simulated_beside_exact_ones(run):
    rows = run("compare --policy age:2,3 --json").json["rows"]
    assert {row["policy"] for row in rows if row["scores"] == "simulated"} == {"age:2,3"}
    assert all((row["half_width"] > 0) == (row["scores"] == "simulated") for row in rows)


def test_the_report_on_a_weibull_life_says_whether_pm_pays(run):
    run("report pump --out a.html --jobs 1")
    assert "PM after about 492h on its meter" in " ".join(Path("a.html").read_text().split())
    run("report pump --set pump.wear.shape=1 --out b.html --jobs 1")
    assert "PM never pays" in Path("b.html").read_text()


def test_the_report_says_what_monitoring_is_worth(run):
    stage = WEARS | {"name": "only", "inspection": {"cost": 0.5}}
    line = load_line({"revenue_per_item": 60, "stages": [stage]})
    save_line(line, "a.toml")
    run("report a.toml --out a.html --jobs 1")
    page = Path("a.html").read_text()
    assert (
        f"<th>Always known, at no cost</th><td>{solve(line.with_known_conditions()).gain:.2f}"
        in page
    )
    assert "<th>No inspection</th>" in page
    assert "17% of its failures are sudden" in page


def dear_stock():
    single = {f"{name}.machines": 1 for name in ("first", "second", "third")}
    holding = {f"{name}.buffer.holding_cost": 3 for name in ("first", "second")}
    return load_line("three-stage", single | holding)


def test_sizes_do_not_depend_on_threads_or_workers(monkeypatch):
    line = dear_stock()
    alone = size(line, runner=HERE)
    monkeypatch.setattr("buffer_env.compiling.threads.count", lambda: 3)
    assert size(line) == alone
    in_workers = size(line, runner=Runner(jobs=2))
    assert (in_workers.capacities, in_workers.tried) == (alone.capacities, alone.tried)
    assert in_workers.gain == pytest.approx(alone.gain, abs=1e-7)


def test_where_more_room_adds_only_rounding_every_runner_takes_the_same_size():
    # Capacity 4 earns 1.5e-8 of the gain less than 5, and all larger ones under 5e-10 more.
    for jobs in 1, 2:
        found = size(any_line(82), runner=Runner(jobs=jobs))
        assert list(found.capacities.values()) == [5]


def test_a_price_that_forbids_pm_gives_the_size_of_a_line_without_it():
    without = size(load_line("paper", {"upstream.preventive": "none"}), runner=HERE)
    priced = size(load_line("paper", {"upstream.preventive.cost": 1e9}), runner=HERE)
    assert priced.capacities == without.capacities


def test_a_search_does_not_go_round_among_gains_that_are_nearly_equal(monkeypatch):
    solves = itertools.count()

    def roughly(_, lines, method):
        assert next(solves) < 200
        gains = [1e5 - abs(line.buffer.capacity - 28) for line in lines]
        return [{"gain": g, "estimate": None, "bounds": (g - 1.6, g + 1.6)} for g in gains]

    monkeypatch.setattr("buffer_lab.studies.gains.Scorer._planned", roughly)
    assert size("paper", runner=HERE).gain >= 1e5 - 2 * 3.2  # Twice what counts as equal.


def test_a_search_for_sizes_solves_only_todays_line_from_nothing(monkeypatch):
    cold = set()

    def noting(line, start, **options):
        cold.update([] if start else [line])
        return solve(line, start=start, **options)

    monkeypatch.setattr("agents.dispatch.solve", noting)
    assert size(dear_stock(), runner=HERE).tried > 10
    assert [line.buffers for line in cold] == [dear_stock().buffers]

"""One dispatch and one result: callers read answers, and a study keeps what did not fail."""

import ast
import csv
import re
from pathlib import Path

import pytest

import agents
from buffer_env import InputError, load_line
from buffer_lab import Comparison, Runner, sweep
from exact_solver import NotConverged, solve

ROOT = Path(__file__).parents[2]
PACKAGES = "buffer_env", "exact_solver", "agents", "buffer_lab"
HERE = Runner(jobs=1)
QUESTIONS = r"is_solvable|why_not_exact|\bmemory_needed|\bMAX_MEMORY|is_exact\b|worth_solving"
RESULTS = {"Score", "ValueScore", "Plan", "Solution", "ValueSolution", "Estimate", "Comparison"}

LEARNERS = """
import math

class Unlucky:
    def __init__(self, line, seed, options):
        self.steps = 0
        self.is_unlucky = seed.entropy == 1

    def learn(self, steps, pause):
        self.steps = steps

    def policy(self):
        return lambda observation: math.nan if self.is_unlucky and self.steps else 0

class Unsaved(Unlucky):
    def learn(self, steps, pause):
        raise AssertionError("it was trained")
"""


def nodes(*packages):
    for path in (path for name in packages for path in (ROOT / name).rglob("*.py")):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        yield from ((path.relative_to(ROOT).as_posix(), node) for node in ast.walk(tree))


def names_in(node):
    found = (getattr(own, key, None) for own in ast.walk(node) for key in ("id", "attr"))
    return set(filter(None, found))


def test_four_files_ask_whether_a_line_is_solvable():
    asking = {
        path.relative_to(ROOT).as_posix()
        for name in PACKAGES
        for path in (ROOT / name).rglob("*.py")
        if re.search(QUESTIONS, path.read_text(encoding="utf-8"))
    }
    assert asking == {
        "exact_solver/model.py",
        "exact_solver/bounding.py",
        "agents/dispatch.py",
        "agents/scoring.py",
    }


def test_no_command_study_or_page_goes_by_a_lines_size_or_a_results_type():
    found = []
    for path, node in nodes(*(f"buffer_lab/{room}" for room in ("cli", "studies", "report"))):
        is_size = isinstance(node, ast.Compare) and "line.states" in ast.unparse(node)
        is_test = isinstance(node, ast.Call) and "isinstance" in names_in(node.func)
        if is_size or (is_test and names_in(node) & RESULTS):
            found.append((path, ast.unparse(node)))
    assert found == []


@pytest.mark.parametrize(
    ("line", "policy", "scores"),
    [
        ("paper", "threshold:3,3", "exact"),
        ("paper", "age:2,3", "simulated"),
        ("six-stages", "run-to-failure", "simulated"),
        ("inspected", "run-to-failure", "simulated"),
    ],
)
def test_a_score_has_the_same_fields_on_any_line(line, policy, scores):
    found = agents.score(line, policy, periods=2000, copies=20)
    assert (found.scores, found.settled, found.half_width > 0) == (scores, True, scores != "exact")
    assert found.to_dict().keys() >= {"gain", "half_width", "scores", "settled"}
    if line == "paper":
        best = solve(line)
        assert (found.lower, found.upper) == (best.lower, best.upper)
        assert found.gap == best.gain - found.gain
    else:
        assert (found.lower, found.optimal_gain, found.gap_percent) == (None, None, None)
        assert found == agents.simulated_score(line, policy, periods=2000, copies=20)


def test_the_bound_waits_until_it_is_asked_for(monkeypatch):
    line = load_line("six-stages", {"revenue_per_item": 4.25})
    asked = []
    monkeypatch.setattr(
        "agents.scoring.bound", lambda own, start: asked.append(own) or agents.plan()
    )
    found = agents.score(line, "run-to-failure", periods=200, copies=20)
    assert "gain" in repr(found)
    assert asked == []
    assert (found.upper, found.distance) == (agents.plan().upper, found.upper - found.gain)
    assert asked == [line]


def test_a_sweep_keeps_the_other_points_and_names_the_one_that_failed(run, monkeypatch):
    def failing(line, **options):
        if line.revenue_per_item == 140:
            raise NotConverged("The bounds stay apart.")
        return solve(line, **options)

    command = "sweep --vary revenue_per_item=130:150:10 --vary buffer.capacity=7,8 --jobs 1"
    with monkeypatch.context() as patch:
        patch.setattr("agents.dispatch.solve", failing)
        done = run(f"{command} --out z.csv --plot z.svg", code=3)
        with pytest.raises(NotConverged, match="stay apart"):
            sweep("paper", {"revenue_per_item": [140]}, runner=HERE)
    assert "revenue_per_item=140, buffer.capacity=7: The bounds stay apart." in done.err
    assert "200.929" in done.out
    rows = csv.DictReader(Path("z.csv").read_text().splitlines())
    assert [row["revenue_per_item"] for row in rows] == ["130", "130", "150", "150"]
    assert len(run(f"{command} --json").json["rows"]) == 6  # A failure is not stored.


def test_a_policy_that_fits_no_point_is_refused():
    with pytest.raises(InputError, match="threshold must be"):
        sweep("paper", {"buffer.capacity": [2, 3]}, policy="threshold:9,9", runner=HERE)


def test_a_comparison_keeps_the_other_seeds_and_names_the_one_that_failed(run):
    Path("unlucky.py").write_text(LEARNERS)
    small = "--set upstream.machines=1 --set downstream.machines=1"
    done = run(f"compare {small} --agents unlucky:Unlucky --seeds 3 --jobs 1 --out b.json", code=3)
    board = Comparison.load("b.json")
    assert [each.seed for each in board.finished] == [0, 2]
    assert [each.failure is None for each in board.runs] == [True, False, True]
    assert board.failures[0].startswith("Unlucky, seed 1: ")
    assert board.failures[0] in done.err


def test_train_refuses_a_policy_that_cannot_be_saved_before_it_trains(run, monkeypatch):
    monkeypatch.setattr(agents.training, "_GLANCE", {"copies": 20, "periods": 100})
    Path("unsaved.py").write_text(LEARNERS)
    refusal = run("train inspected --agent unsaved:Unsaved --out p.npz", code=2).err
    assert "let the learner save it" in refusal
    assert "ends in .npz" in run("train --agent model-based --out p.zip", code=2).err


@pytest.mark.parametrize(
    "command",
    [
        "sensitivity --jobs 1",
        "report --set upstream.machines=1 --set downstream.machines=1 --jobs 1",
        "solve --set upstream.machines=1 --set downstream.machines=1 --method plan --effort 0.01",
    ],
)
def test_work_goes_into_the_store(run, monkeypatch, command):
    first = run(command).out
    monkeypatch.setattr("buffer_lab.studies.gains.plan", None)
    monkeypatch.setattr("agents.dispatch.approximate", None)
    assert run(command).out.split("method")[0] == first.split("method")[0]


def test_a_score_from_another_start_is_set_against_the_best_from_there(run):
    unequal = ROOT / "tests" / "exact_solver" / "lines" / "unequal.toml"
    scored = run("evaluate --state m=2 --policy optimal --json", str(unequal)).json
    found = [scored[key] for key in ("gain", "optimal_gain", "upper", "gap")]
    assert found == pytest.approx([10, 10, 10, 0], abs=1e-7)
    simulated = agents.simulated_score(unequal, "run-to-failure", start=[1], periods=100)
    assert (simulated.gain, simulated.upper) == pytest.approx((10, 10))
    assert agents.score(unequal, "optimal").upper == pytest.approx(5)


def test_a_policy_that_gives_the_machines_up_is_explained(run):
    for command in "solve", "advise --upstream D,D --downstream 1,1 --level 0":
        told = run(f"{command} one-crew --set revenue_per_item=1").err
        assert "gives the machines up" in told
        assert "revenue_per_item of 1 does not pay" in told
    assert "gives the machines up" not in run("solve one-crew").err


def test_a_run_that_is_too_short_says_so_wherever_its_number_goes(run):
    sweep = "sweep pump --vary pump.wear.shape=2.5,3 --policy run-to-failure --jobs 1"
    short = run(f"{sweep} --periods 300 --out s.csv --out s.json --plot s.svg")
    assert short.out.count("(run too short)") == 2
    assert "runs of 300 periods" in short.out
    assert "±" not in short.out
    assert "run too short" in Path("s.svg").read_text()
    for row in csv.DictReader(Path("s.csv").read_text().splitlines()):
        assert (row["half_width"], row["settled"], row["periods"]) == ("", "False", "300")
    row = run(f"{sweep} --json").json["rows"][0]
    assert row["gain"] == pytest.approx(-5000 / 888, abs=2 * row["half_width"])
    board = run("compare pump --periods 300 --out b.json --plot b.svg")
    rows = {row.policy: row for row in Comparison.load("b.json").rows}
    assert (rows["run-to-failure"].half_width, rows["run-to-failure"].settled) == (None, False)
    assert "run too short" in board.out
    assert "run too short" in Path("b.svg").read_text()


def test_no_capacity_is_the_best_among_runs_that_are_too_short():
    asked = {"policy": "age:300,300", "periods": 100, "runner": HERE}
    found = sweep("plant", {"buffer.capacity": [100, 600]}, **asked)
    assert [(row["settled"], row["best_capacity"]) for row in found.rows] == [(False, False)] * 2


def test_the_points_of_a_sweep_share_one_length():
    def lengths(*scales):
        found = sweep("pump", {"pump.wear.scale": scales}, policy="run-to-failure", runner=HERE)
        return [row["periods"] for row in found.rows]

    [quick], [slow] = lengths("200h"), lengths("8000h")
    assert quick < slow
    assert lengths("200h", "8000h") == [slow, slow]


def test_a_gain_above_a_known_bound_is_no_answer(run, monkeypatch):
    honest = agents.simulated_score("paper", "threshold:3,3", periods=2000, upper=201)
    assert honest.settled
    above = agents.simulated_score("paper", "threshold:3,3", periods=2000, upper=190)
    for found in above, honest.under(190):
        assert (found.half_width, found.settled) == (None, False)
    monkeypatch.setattr("buffer_lab.plans.bounds_of", lambda *_: (None, -100))
    shown = run("evaluate --policy age:2,3 --periods 2000").out
    assert "above the line's proven bound" in shown
    assert "±" not in shown


def test_the_commands_declare_what_a_zip_was_trained_on(run):
    from stable_baselines3 import PPO

    from agents.sb3 import BufferLineVecEnv

    model = PPO("MlpPolicy", BufferLineVecEnv("paper", observations="features"), seed=0)
    model.save("m.zip")
    zipped = "--policy m.zip --trust-pickle"
    assert "--observe" in run(f"evaluate {zipped}", code=2).err
    gain = pytest.approx(agents.score("paper", model).gain)
    declared = f"{zipped} --observe features --mask none --json"
    assert run(f"evaluate {declared}").json["gain"] == gain
    rows = run(f"compare --policy threshold:3,3 {declared}").json["rows"]
    assert [row["gain"] for row in rows if row["policy"] == "m.zip"] == [gain]
    assert "is no model" in run("evaluate --policy random --observe plain", code=2).err

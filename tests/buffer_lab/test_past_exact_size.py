"""The commands on `factory`, with short simulations."""

import re
from pathlib import Path

import pytest

import agents.rules.simulated
import agents.rules.tuning
import agents.training
import buffer_env.simulation.estimate
from buffer_lab import Comparison

EXACT_WORDS = re.compile(r"gap|exact|optimal|normalised")


@pytest.fixture(autouse=True)
def _short_simulations(monkeypatch, own_tuning):
    for module, values in {
        buffer_env.simulation.estimate: {"COPIES": 20, "PERIODS": 200},
        agents.rules.simulated: {"COPIES": 10, "WARM_UP": 50, "PERIODS": 500},
        agents.rules.tuning: {"_CONSTANT_TRIALS": 2, "_BUFFER_AWARE_TRIALS": 3},
        agents.training: {"_CURVE_POINTS": 2, "_GLANCE": {"periods": 100}},
    }.items():
        for name, value in values.items():
            monkeypatch.setattr(module, name, value)


def test_a_network_learns_and_is_saved_evaluated_and_simulated(run, python):
    trained = run(
        "train factory --agent deep-afterstate --steps 400000 --option n_envs=256 --seed 100 "
        "--out p.npz --curve c.csv --json"
    )
    rule = run("evaluate factory --policy run-to-failure --json").json
    gain, width = trained.json["gain"], trained.json["half_width"]
    assert gain - width > rule["gain"] + rule["half_width"] > 0
    assert Path("c.csv").read_text().startswith("steps,gain,")
    again = run("evaluate factory --policy p.npz --json").json
    assert again == {key: trained.json[key] for key in again}
    shown = run("evaluate factory --policy p.npz --periods 100").out
    assert "20 copies of 100 periods" in shown
    assert not EXACT_WORDS.search(trained.out + shown)
    assert run("simulate factory --policy p.npz --periods 500 --json").json["mean_reward"] > 0
    program = (
        "import sys, buffer_env; buffer_env.load_policy('p.npz'); print('torch' in sys.modules)"
    )
    assert python(program).stdout == "False\n"


def test_a_comparison_is_simulated_in_every_form(run):
    command = "compare factory --agents deep-afterstate --seeds 3 --steps 50 --jobs 1 --periods 400"
    shown = run(f"{command} --out b.json --out b.csv --plot b.svg").out
    for text in shown, *(Path(f"b.{kind}").read_text() for kind in ("json", "csv", "svg")):
        assert "simulated" in text
        assert not EXACT_WORDS.search(text)
    board = Comparison.load("b.json")
    assert run(f"{command} --json").json["rows"] == board.to_dict()["rows"]  # From the store.
    rows = {row.policy: row for row in board.rows}
    assert board.periods == 400
    assert rows["buffer-aware"].gain > rows["run-to-failure"].gain
    assert rows["run-to-failure"].gain > rows["random"].gain
    assert rows[board.best_rule].above_best_rule_half_width == 0
    assert rows["deep-afterstate"].gain == sorted(r.gain for r in board.runs)[1]
    assert len(board.differences) == 10
    for own in board.differences:
        lead = rows[own.policy].gain - rows[own.other].gain
        assert own.difference == pytest.approx(lead)
    assert "another line" in run("report paper --comparison b.json", code=2).err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("compare factory --agents differential-q", "ppo or deep-afterstate"),
        ("evaluate factory --policy optimal", "states"),
        ("evaluate factory --policy random --discount 0.9", "states"),
        ("evaluate factory --policy best-threshold --periods 5", "periods must be"),
    ],
)
def test_refusals(run, command, message):
    assert message in run(command, code=2).err


@pytest.mark.parametrize("command", ["evaluate --policy random", "compare"])
def test_periods_on_a_small_line_get_a_note_and_the_exact_score(run, command):
    done = run(f"{command} --periods 500 --json")
    assert done.json["scores"] == "exact"
    assert "--periods was not used" in done.err

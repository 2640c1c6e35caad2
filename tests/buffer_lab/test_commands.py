import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import agents
from buffer_env import load_line, load_policy
from buffer_lab.cli import app

COMMANDS = [command.callback.__name__ for command in app.registered_commands]


@pytest.fixture
def interruptible():
    """A job that a script starts in the background inherits an ignored Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(run, command):
    own, overview = run(f"{command} --help").out, run("--help").out
    assert f"buffer-line {command} [OPTIONS]" in own
    assert command in overview
    assert "<bool>" not in own + overview


def test_solve_then_evaluate(run):
    solved = run("solve --json --out best.npz")
    assert solved.json.keys() >= {"gain", "lower", "upper", "states", "iterations", "seconds"}
    scored = run("evaluate --policy best.npz --json").json
    assert scored["gain"] == pytest.approx(solved.json["gain"])
    assert (scored["gap_percent"], scored["normalised"]) == pytest.approx((0, 1), abs=1e-7)
    elsewhere = run("evaluate --policy best.npz --set revenue_per_item=60 --json")
    assert elsewhere.json["gap"] > 0.1
    assert "made for other numbers" in elsewhere.err


def test_the_readable_results(run):
    assert "200.928885" in run("solve").out
    assert "max_rate" not in run("solve paper-as-written").err
    assert "199.623555" in run("evaluate --policy threshold:3,3").out
    assert "-224.000000" in run("evaluate --policy threshold:1,1 --level 4").out
    assert "200.928885" in run("solve --method value-iteration").out


def test_advise(run, optimum):
    advice = run("advise --upstream 3,1 --downstream 2,PM --level 4 --json").json
    assert advice["action"] == optimum.policy([2, 0, 5, 1, 4])
    losses = [other["loss"] for other in advice["alternatives"]]
    assert losses == sorted(losses)
    assert losses[0] > 0
    assert "3 start PM, 1 run" in run("advise --upstream 3,1 --downstream 2,PM --level 4").out


def test_simulate(run):
    result = run("simulate --policy threshold:3,3 --periods 20000 --seed 1 --out a.csv --json").json
    rewards = [float(row["reward"]) for row in csv.DictReader(Path("a.csv").read_text().split())]
    assert result["mean_reward"] == pytest.approx(sum(rewards) / 20000)
    assert abs(result["mean_reward"] - 199.62) < 2 * result["half_width"]


def test_compare_ranks_the_heuristics(run):
    rows = run("compare --json").json["rows"]
    names = "optimal buffer-aware best-threshold run-to-failure random"
    assert [row["policy"] for row in rows] == names.split()
    assert rows[2]["gap_percent"] == pytest.approx(0.65, abs=0.001)
    assert not list(Path().iterdir())


def test_train_saves_a_policy_and_its_curve(run):
    trained = run("train --agent model-based --steps 2000 --out p.npz --curve c.csv --json").json
    assert trained["steps"] == 2000
    assert run("evaluate --policy p.npz --json").json["gain"] == trained["gain"]
    assert Path("c.csv").read_text().split()[-1] == f"2000,{trained['gain']},1"


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_or_sigterm_in_training_saves_the_policy(run, monkeypatch, sent):
    train = agents.train

    def interrupt(steps, _):
        if steps >= 500_000:
            signal.raise_signal(sent)

    monkeypatch.setattr(agents, "train", lambda *a, **k: train(*a, **k | {"progress": interrupt}))
    result = run("train --agent differential-q --out p.npz --json", code=130)
    assert result.json["steps"] == 500_000
    assert agents.score("paper", load_policy("p.npz")).gain == result.json["gain"]


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.usefixtures("interruptible")
def test_a_long_solve_shows_its_bounds_and_stops_on_ctrl_c():
    Path("p.npz").write_text("old")
    ours, theirs = os.openpty()
    command = "-m buffer_lab solve quad --method value-iteration --out p.npz"
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "200"}
    with subprocess.Popen(
        [sys.executable, *command.split()], stderr=theirs, env=environment
    ) as job:
        os.close(theirs)
        shown = b""
        while b", bound " not in shown:
            shown += os.read(ours, 4096)
        job.send_signal(signal.SIGINT)
        assert job.wait(60) == 130
    os.close(ours)
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("p.npz", "old")]


def test_init_writes_a_line_and_keeps_an_existing_one(run):
    run("init a.toml --set buffer.capacity=3")
    assert "--force" in run("init a.toml", code=2).err
    assert load_line("a.toml") == load_line("paper", {"buffer.capacity": 3})
    run("init a.toml --force")
    assert load_line("a.toml") == load_line("paper")


def test_export(run):
    run("export --set buffer.capacity=1 --out a.drn")
    assert "@nr_states\n882\n" in Path("a.drn").read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve papr", "Did you mean 'paper'"),
        ("solve --set buffer.capacty=3", "Did you mean 'capacity'"),
        ("solve --set buffer.capacity", "takes KEY=VALUE"),
        ("solve --set buffer.holding_cost=nan", "buffer.holding_cost must be a finite"),
        ("solve --set upstream.machines=9 --set downstream.machines=12 --horizon 2", "states"),
        ("solve --method magic", "no method 'magic'"),
        ("solve --out missing/p.npz", "folder does not exist"),
        ("solve keep.toml --out keep.toml", "also reads"),
        ("evaluate --policy keep.toml", "keep.toml: is damaged"),
        ("advise --upstream 3,7 --downstream 1,1 --level 0", "no condition '7'"),
        ("simulate --periods 0 --out a.csv", "periods must be"),
        ("train --agent model-based --steps -5 --out a.npz", "steps must be"),
        ("compare --agents dqm", "Did you mean 'dqn'"),
        ("sweep --vary buffer.capacity=1:1000000000", "limit is 20,000"),
        ("sweep --vary buffer.capacity=0:2", "At buffer.capacity=0"),
        ("sweep --vary buffer.capacity=2:4 --out keep.toml", ".csv or .json"),
        ("structure --level 9", "0 to 8"),
        ("report --comparison keep.toml", "not a comparison"),
        ("fit keep.toml", "has no column 'period'"),
    ],
)
def test_bad_input_exits_with_2_and_overwrites_nothing(run, command, message):
    Path("keep.toml").write_text('base = "paper"')
    result = run(command, code=2)
    assert message in result.err
    assert not result.out
    assert Path("keep.toml").read_text() == 'base = "paper"'


def test_a_name_stays_text_in_the_terminal(run):
    Path("a.json").write_text(json.dumps({"base": "paper", "name": "[red]x[/] :cat: \x1b[2J"}))
    assert r"[red]x[/] :cat: \x1b[2J" in run("solve a.json").out


def test_a_name_stays_text_in_a_spreadsheet(run):
    run("solve --out =1+1.npz")
    run("compare --policy =1+1.npz --out a.csv")
    assert "\n'=1+1.npz," in Path("a.csv").read_text()

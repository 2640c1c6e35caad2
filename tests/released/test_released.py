"""Programs and files of the released commits keep working. These tests stay for good."""

import csv
import importlib
import inspect
import json
import os
import re
import shutil
from pathlib import Path

import manual
import numpy as np
import pytest
import released
from released import RELEASES

from agents import score
from buffer_env import Layout, Line, MachineRule, load_line, load_policy
from buffer_lab import Comparison, Leaderboard, fit
from exact_solver import solve

FILES, SECOND_FILES, THIRD_FILES = (Path(__file__).parent / release for release in RELEASES)
PROMISES = {
    release: json.loads((Path(__file__).parent / release / "promises.json").read_text())
    for release in RELEASES
}
LATEST = PROMISES[RELEASES[-1]]
SMALL = {"upstream.machines": 1, "downstream.machines": 1, "buffer.capacity": 1}
CODE_IN_CHANGELOG = " ".join(re.findall("`(.+?)`", (manual.ROOT / "CHANGELOG.md").read_text()))


def promised(section):
    return [(release, key) for release in RELEASES for key in PROMISES[release][section]]


def unannounced(names):
    """Those that the changelog does not name, and so gives no upgrade step for."""
    return sorted(set(names) - set(re.findall(r"[\w-]+", CODE_IN_CHANGELOG)))


def brief(command):
    """Only the keys of the network's run are compared. Its scores would take over a minute."""
    return command.replace("--steps 50 ", "--steps 17 --periods 100 ")


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    """The folder in which today's code ran the released commands, and what each printed."""
    folder, before = tmp_path_factory.mktemp("today"), Path.cwd()
    os.chdir(folder)
    try:
        return folder, {
            command: released.printed(brief(command)) for _, command in promised("keys")
        }
    finally:
        os.chdir(before)


@pytest.mark.parametrize("name", LATEST["names"])
def test_a_released_call_still_binds_or_has_an_upgrade_step(name):
    module, _, path = name.partition(":")
    thing = importlib.import_module(module)
    for part in path.split("."):
        if not hasattr(thing, part):
            assert not unannounced([part])
            return
        thing = getattr(thing, part)
    then = [entry for entry in LATEST["names"][name] if not entry[1].startswith("VAR")]
    if not then:
        assert callable(thing)
        return
    now = inspect.signature(thing)
    if gone := {argument for argument, _, _ in then} - set(now.parameters):
        assert not unannounced(gone)
        return
    in_order = [argument for argument, kind, _ in then if kind != "KEYWORD_ONLY"]
    assert list(now.bind_partial(*in_order).arguments) == in_order
    now.bind(**{argument: None for argument, _, default in then if default is None})
    changed = [own for own, _, old in then if old not in (None, repr(now.parameters[own].default))]
    assert not unannounced(changed)


def test_results_keep_their_attributes_or_have_an_upgrade_step():
    results = released.results()
    gone = {
        name: unannounced(each for each in attributes if not hasattr(results[name], each))
        for name, attributes in LATEST["attributes"].items()
    }
    assert {name: attributes for name, attributes in gone.items() if attributes} == {}


def test_commands_keep_their_arguments_and_flags():
    flags = released.flags()
    for command, then in LATEST["flags"].items():
        assert set(then) <= set(flags[command]), command
        assert then.count("ARG") == flags[command].count("ARG"), command


@pytest.mark.parametrize(("release", "command"), promised("keys"), ids=lambda text: text.split()[0])
def test_a_command_keeps_its_json_keys_or_has_an_upgrade_step(today, release, command):
    gone = set(PROMISES[release]["keys"][command]) - released.keys(today[1][command])
    outermost = (key for key in gone if key.rpartition(".")[0] not in gone)
    assert not unannounced(key.rpartition(".")[2] for key in outermost)


@pytest.mark.parametrize(("release", "line"), promised("runs"))
def test_seeded_runs_give_the_same_states_and_rewards(release, line):
    then = PROMISES[release]["runs"][line]
    for name, run in released.seeded_runs(release, released.LINES[release][line]).items():
        assert run["states"] == then[name]["states"], name
        assert run["rewards"] == pytest.approx(then[name]["rewards"], abs=1e-8)


@pytest.mark.parametrize("name", ["small.toml", "small.json"])
def test_a_line_file_opens_and_is_still_written_in_format_1(today, name):
    assert load_line(FILES / name) == load_line(today[0] / name) == load_line("paper", SMALL)
    assert "format_version = 1" in (today[0] / "small.toml").read_text()
    then, now = (json.loads((own / "small.json").read_text()) for own in (FILES, today[0]))
    assert now == then


@pytest.mark.parametrize("name", ["paper.npz", "small.npz"])
def test_a_policy_file_opens_and_is_still_written_in_format_1(today, name):
    policy = load_policy(FILES / name)
    assert score(policy.line, policy).gap == pytest.approx(0, abs=1e-7)
    then, now = (np.load(own / name) for own in (FILES, today[0]))
    assert json.loads(now["header"].item()) == json.loads(then["header"].item())
    np.testing.assert_array_equal(now["table"], then["table"])


def test_a_comparison_opens():
    comparison = Comparison.load(FILES / "comparison.json")
    assert comparison.line == load_line("paper", SMALL)
    assert comparison.optimal_gain == pytest.approx(solve(comparison.line).gain, abs=1e-7)
    assert (len(comparison.rows), len(comparison.runs)) == (6, 2)


def test_a_log_gives_the_same_fit():
    then, now = load_line(FILES / "fitted.toml"), fit(FILES / "log.csv").line
    for old, new in zip(then.groups.values(), now.groups.values(), strict=True):
        np.testing.assert_allclose(new.wear_loaded, old.wear_loaded, atol=1e-5)
        assert new.preventive.success == pytest.approx(old.preventive.success, abs=1e-5)


def cells(path):
    def read(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    with path.open(newline="") as file:
        return [list(map(read, row)) for row in csv.reader(file)]


@pytest.mark.parametrize("name", ["run.csv", "log.csv", "sweep.csv", "sensitivity.csv"])
def test_a_table_is_written_as_it_was(today, name):
    for now, then in zip(cells(today[0] / name), cells(FILES / name), strict=True):
        assert now == pytest.approx(then, abs=1e-6)


@pytest.mark.parametrize("name", ["curve.csv", "comparison.csv"])
def test_a_learners_table_keeps_its_columns(today, name):
    assert set(cells(FILES / name)[0]) <= set(cells(today[0] / name)[0])


def test_the_exports_are_written_as_they_were(today):
    then, now = (np.load(own / "export.npz") for own in (FILES, today[0]))
    assert json.loads(now["line"].item()) == json.loads(then["line"].item())
    for key in set(then) - {"line"}:
        if then[key].dtype == float:
            np.testing.assert_allclose(now[key], then[key], atol=1e-12)
        else:
            np.testing.assert_array_equal(now[key], then[key])

    def words(folder):
        text = (folder / "export.drn").read_text().replace("[", " ").replace("]", " ")
        return [float(w) if w.lstrip("-")[:1].isdigit() else w for w in text.split()]

    assert words(today[0]) == pytest.approx(words(FILES), abs=1e-12)


def test_a_store_is_used_without_harm_to_its_old_results(run):
    shutil.copytree(FILES / "store", "store")
    command = "sweep --vary buffer.capacity=1,2 --jobs 1 --store store --json"
    rows = run(command, str(FILES / "small.toml")).json["rows"]
    then = json.loads((FILES / "sweep.json").read_text())["rows"]
    assert [row["gain"] for row in rows] == pytest.approx([row["gain"] for row in then], abs=1e-7)
    for old in (FILES / "store").iterdir():
        assert Path("store", old.name).read_bytes() == old.read_bytes()


def test_the_two_stage_spellings(paper):
    parts = {key: getattr(paper, key) for key in ("buffer", "upstream", "downstream")}
    assert Line(revenue_per_item=150, **parts) == Line(**paper.to_dict()) == paper
    assert Line.model_validate_json(paper.model_dump_json()) == paper
    assert paper.model_copy(update={"revenue_per_item": 7}).revenue_per_item == 7
    layout = Layout(paper)
    state = layout.encode_state("3,1", "2,PM", 4)
    assert (layout.shape, layout.locate(state)) == ((9, 21, 21), (4, 3, 16))
    assert layout.encode_action([0], [], state) == 16
    assert (layout.decode_action(16), layout.split_action(16)) == (([0], [0]), (2, 2))
    rule = MachineRule(paper, [0, 0, 1, 1], [0, 0, 1, 1], "mine")
    assert (rule.name, rule.chances.shape, rule(state)) == ("mine", (2, 9, 6), 16)
    assert solve(paper).post_decision_values.shape == (9, 21, 21)


@pytest.mark.parametrize("name", ["crewed.toml", "plant.toml", "workshop.json"])
def test_a_line_file_of_format_2_opens_and_is_still_written_so(today, name):
    then, now = load_line(SECOND_FILES / name), load_line(today[0] / name)
    assert now.to_dict() == then.to_dict()
    assert now.format_version == 2


@pytest.mark.parametrize(("name", "criterion"), [("crewed", {}), ("schedule", {"horizon": 20})])
def test_a_policy_file_of_format_2_opens_and_is_still_written_so(today, name, criterion):
    policy = load_policy(SECOND_FILES / f"{name}.npz")
    assert score(policy.line, policy, **criterion).gap == pytest.approx(0, abs=1e-6)
    then, now = (np.load(folder / f"{name}.npz") for folder in (SECOND_FILES, today[0]))
    assert json.loads(now["header"].item()) == json.loads(then["header"].item())
    assert set(now) == set(then)


def test_a_saved_network_opens_whole():
    policy, saved = load_policy(SECOND_FILES / "network.npz"), np.load(SECOND_FILES / "network.npz")
    assert policy.line == load_line("factory")
    for weights, layer in zip(policy.weights, ("first", "second", "third"), strict=True):
        np.testing.assert_array_equal(weights, saved[layer])


@pytest.mark.parametrize("name", ["workshop-run.csv", "workshop-log.csv", "crewed-sweep.csv"])
def test_a_table_of_format_2_is_written_as_it_was(today, name):
    for now, then in zip(cells(today[0] / name), cells(SECOND_FILES / name), strict=True):
        assert now == pytest.approx(then, abs=1e-6)


@pytest.mark.parametrize("name", ["b9d1607/crewed", "b9d1607/simulated", "56e98b9/pump"])
def test_a_comparison_opens_whole(name):
    path = Path(__file__).parent / f"{name}-comparison.json"
    then = json.loads(path.read_text().replace('"simulated_', '"'))  # As they are named now.
    now = Leaderboard.load(path).to_dict()
    assert released.keys(then) - {".format_version"} <= released.keys(now)
    for old, new in zip(then["rows"] + then["runs"], now["rows"] + now["runs"], strict=True):
        assert old == {key: new[key] for key in old}


@pytest.mark.parametrize("name", ["inspected.toml", "pump.toml", "pump.json"])
def test_a_line_file_of_format_3_opens_and_is_still_written_so(today, name):
    then, now = load_line(THIRD_FILES / name), load_line(today[0] / name)
    assert now.to_dict() == then.to_dict()
    assert now.format_version == 3


@pytest.mark.parametrize("name", LATEST["policies"])
def test_a_policy_file_of_format_3_makes_the_same_run(name):
    then, now = LATEST["policies"][name], released.run_of_file(THIRD_FILES / f"{name}.npz")
    assert now["states"] == then["states"]
    assert now["rewards"] == pytest.approx(then["rewards"], abs=1e-8)


@pytest.mark.parametrize("name", ["inspected-run.csv", "inspected-log.csv"])
def test_a_table_of_format_3_is_written_as_it_was(today, name):
    for now, then in zip(cells(today[0] / name), cells(THIRD_FILES / name), strict=True):
        assert now == pytest.approx(then, abs=1e-6)


def test_a_stored_plan_is_not_harmed(run):
    shutil.copytree(THIRD_FILES / "store", ".buffer-line")
    assert run("advise pump --age pump=400h --json").json["action"] == 0
    for old in (THIRD_FILES / "store").iterdir():
        assert Path(".buffer-line", old.name).read_bytes() == old.read_bytes()

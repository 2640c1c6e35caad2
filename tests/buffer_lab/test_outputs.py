"""No command destroys a user's file or loses its own, and no file name ends in a traceback."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from agents.lookup import get_policy
from buffer_env import InputError, Line, load_line, load_policy, simulate
from buffer_env.files import write_text
from buffer_lab.report import write_report

RELEASED = Path(__file__).parents[1] / "released/d41273e"
FILES = ["child.toml", "lines/middle.toml", "lines/root.toml"]
SWEEP = "sweep --vary buffer.capacity=1,2 --jobs 1"
# Each reads the line LINE and writes OUT.
WRITERS = [
    "solve LINE --out OUT.npz",
    "simulate LINE --periods 9 --out OUT.csv",
    "simulate LINE --periods 9 --log OUT.csv",
    "structure LINE --plot OUT.png",
    "train LINE --agent model-based --steps 9 --out OUT.npz",
    "train LINE --agent model-based --steps 9 --curve OUT.csv",
    "compare LINE --out OUT.json",
    "compare LINE --plot OUT.png",
    "report LINE --out OUT.html",
    f"{SWEEP} LINE --out OUT.json",
    f"{SWEEP} LINE --plot OUT.png",
    "sensitivity LINE --out OUT.json",
    "size LINE --out OUT.toml --force",
    "export LINE --out OUT.npz",
    "init OUT.toml --base LINE --force",
    "fit log.csv --base LINE --out OUT.toml --force",
]


@pytest.fixture(autouse=True)
def _files(_own_folder):
    """child.toml is based on lines/middle.toml, and that on lines/root.toml."""
    Path("lines").mkdir()
    Path("child.toml").write_text('base = "lines/middle.toml"')
    Path("lines/middle.toml").write_text('base = "root.toml"')
    Path("lines/root.toml").write_text('base = "paper"')
    for name in "log.csv", "paper.npz", "comparison.json":
        shutil.copy(RELEASED / name, name)
    shutil.copytree(RELEASED / "store", "store")


@pytest.fixture
def refused(run):
    """The message of a command that must exit with 2 and leave every file as it was."""

    def contents():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    def refused(command, *more):
        before, result = contents(), run(command, *more, code=2)
        assert (result.out, contents()) == ("", before)
        return result.err

    return refused


def test_the_sources_of_a_line(paper):
    line = load_line({"base": {"base": "child.toml"}})
    *files, named = line.sources
    assert files == [Path.cwd() / name for name in FILES]
    assert load_line(named) == paper
    assert load_line(line, {"crews": 1}).sources == line.sources
    assert Line.model_validate(line.to_dict()).sources == ()


@pytest.mark.parametrize("source", FILES)
def test_a_function_does_not_replace_what_its_line_was_read_from(source, monkeypatch):
    before = Path(source).read_text()
    with pytest.raises(InputError, match="also reads it"):
        write_report("child.toml", source)
    line = load_line("child.toml")
    monkeypatch.chdir("store")
    with pytest.raises(InputError, match="also reads it"):
        write_report(line, f"../{source}")
    assert Path("..", source).read_text() == before


@pytest.mark.skipif(not Path("/dev/fd").exists(), reason="needs pipes with a path")
@pytest.mark.parametrize("command", ["report LINE --out", "init --force --base LINE"])
def test_the_bases_of_a_piped_line_are_guarded(refused, command):
    reading, writing = os.pipe()
    os.write(writing, f'base = "{Path.cwd()}/child.toml"'.encode())
    os.close(writing)
    message = refused(command.replace("LINE", f"/dev/fd/{reading}"), "lines/root.toml")
    os.close(reading)
    assert "also reads it" in message


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("command", WRITERS)
def test_no_output_replaces_a_base(refused, command, link):
    link("lines/root.toml", next(word for word in command.split() if word.startswith("OUT")))
    message = refused(command.replace("LINE", "child.toml"))
    assert f"also reads it, as {Path.cwd() / 'lines/root.toml'}" in message


@pytest.mark.parametrize(
    "command",
    [
        "report child.toml --out lines/middle.toml",
        "solve child.toml --out missing/../lines/root.toml",
        "init child.toml --base child.toml --force",
        "fit log.csv --base child.toml --out lines/middle.toml --force",
        "fit log.csv --out log.csv --force",
        "simulate --policy paper.npz --out lines/../paper.npz",
        "report --comparison comparison.json --out ./comparison.json",
    ],
)
def test_no_output_replaces_an_input(refused, command):
    assert "also reads" in refused(command)


def test_a_file_is_guarded_by_what_it_is_read_as(run, refused):
    Path("paper.npz").rename("paper")
    assert "also reads" in refused("simulate --policy paper --out paper")
    assert "ends in .csv" in refused("simulate paper --policy random --out random --log paper")


def test_two_outputs_cannot_be_one_file(refused):
    Path("b.csv").symlink_to("a.csv")
    assert "also writes it, as a.csv" in refused("simulate --out a.csv --log b.csv")


def test_fit_updates_its_own_base_only_with_force(run, refused, paper):
    command = "fit log.csv --base child.toml --out child.toml"
    assert "--force" in refused(command)
    run(command, "--force")
    assert load_line("child.toml") != paper


def test_the_files_in_the_folder_of_reproduce_are_guarded(refused):
    Path("lines/figure3.png").symlink_to("root.toml")
    assert "figure3.png: this work also reads" in refused("reproduce child.toml --out lines")


def test_no_output_replaces_the_store_or_a_result_in_it(run, refused):
    result = next(Path("store").iterdir())
    os.link(result, "linked.json")
    for command in (
        f"{SWEEP} --store store --out {result}",
        "compare --store store --out linked.json",
        f"{SWEEP} --store a.csv --out a.csv",
        f"{SWEEP} --store a.csv/results --out a.csv",
    ):
        assert "part of the store" in refused(command)
    run(f"{SWEEP} --store store --out store/table.json")


@pytest.mark.parametrize(
    "command",
    [
        *(command.replace("LINE", "paper").replace("OUT", "LONG") for command in WRITERS),
        "solve LONG",
        "solve --out LONG/p.npz",
        "init a.toml --base LONG.toml",
        "evaluate --policy LONG.zip --trust-pickle",
        "simulate --policy LONG --out a.csv",
        "report --comparison LONG.json",
        "reproduce --out LONG",
        "fit LONG.csv",
        "fit LONG.xlsx --out a.toml",
    ],
)
def test_a_name_that_is_too_long_gets_a_message(refused, command):
    assert "x" * 300 in refused(command.replace("LONG", "x" * 300))


def test_the_longest_name_is_written_and_a_circle_of_links_is_refused(run, refused):
    run("init", "x" * 250 + ".toml")
    Path("loop").symlink_to("loop")
    assert "loop: cannot be written" in refused("solve --out loop")


@pytest.mark.parametrize("command", WRITERS)
def test_an_output_needs_its_own_suffix_even_with_force(refused, command):
    command = command.replace("LINE", "paper").replace("OUT", "a").replace(" --force", "")
    name = next(word for word in command.split() if word.startswith("a."))
    assert "name a file that ends in" in refused(command.replace(name, "a.xlsx"), "--force")
    Path(name).touch(0o444)
    assert "read-only" in refused(command)


def test_a_policy_replaces_no_line_file_even_through_a_link(refused):
    assert "ends in .npz" in refused("solve --out child.toml")
    Path("best.npz").symlink_to("child.toml")
    assert "ends in .npz" in refused("solve --out best.npz")
    assert "ends in .zip" in refused("train pump --agent ppo --out a.npz")


def test_only_our_own_results_are_replaced_without_force(run, refused):
    Path("orders.csv").write_text("machine,start\nP1,2024-01-05\n")
    Path("utf16.csv").write_text("machine,start", encoding="utf-16")
    Path("notes.json").write_text('["format_version", "rows"]')
    run("init line.json")
    short = "simulate --policy random --periods 9"
    for command in (
        f"{short} --log orders.csv",
        f"{short} --log log.csv",
        *(f"{SWEEP} --out {name}" for name in ("orders.csv", "utf16.csv", "log.csv")),
        *(f"{SWEEP} --out {name}" for name in ("notes.json", "line.json")),
    ):
        assert "--force" in refused(command)
    run(f"{SWEEP} --out orders.csv --out notes.json --force")
    run(f"{SWEEP} --out orders.csv --out notes.json")
    assert Path("orders.csv").read_text().startswith("buffer.capacity,")


def started(*arguments, **streams):
    return subprocess.Popen([sys.executable, *arguments], text=True, **streams)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a full device")
@pytest.mark.parametrize("is_full", [False, True])
def test_files_are_written_though_results_cannot_be_printed(run, monkeypatch, is_full):
    reading, writing = os.pipe()
    os.close(reading)
    with open("/dev/full" if is_full else writing, "w", buffering=1) as stream:  # noqa: PTH123
        monkeypatch.setattr(sys, "stdout", stream)
        told = run(f"{SWEEP} --out a.csv", code=3 * is_full).err
    assert ("No space left" in told) == is_full
    assert len(Path("a.csv").read_text().splitlines()) == 3


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="needs terminals that hang up")
def test_a_training_is_saved_when_its_terminal_closes(run, monkeypatch):
    monkeypatch.setattr(
        "buffer_lab.cli.learning.percent",
        lambda _: calls.pop() or signal.raise_signal(signal.SIGHUP),
    )
    calls = [None, "learning"]
    run("train --agent differential-q --out p.npz", code=130)
    assert load_policy("p.npz").name == "differential-q"


@pytest.mark.skipif(os.name != "posix", reason="needs file locks")
def test_the_scratch_file_of_a_killed_writer_is_cleared_and_a_living_one_is_not():
    program = (
        "from buffer_env.files import replacing\n"
        "with replacing('a.csv'), replacing('lines/a.csv'): print(flush=True); input()"
    )
    with started("-c", program, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        write_text("b.csv", "")
        writer.kill()
    write_text("lines/b.csv", "")
    assert [path.parent for path in Path().rglob("*.part")] == [Path()]


@pytest.mark.parametrize("line", ["triple", "workshop", "inspected"])
def test_a_run_is_written_in_pieces_as_it_would_be_whole(run, monkeypatch, line):
    whole = simulate(line, get_policy(line, "random"), 700, seed=3).trajectory
    whole.to_csv("whole.csv")
    whole.to_log("whole-log.csv")
    monkeypatch.setattr(sys.modules[simulate.__module__], "MAX_TRAJECTORY_PERIODS", 0)
    run(f"simulate {line} --policy random --periods 700 --seed 3 --out a.csv --log b.csv")
    assert Path("a.csv").read_text() == Path("whole.csv").read_text()
    assert Path("b.csv").read_text() == Path("whole-log.csv").read_text()

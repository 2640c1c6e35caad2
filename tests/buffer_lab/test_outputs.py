"""No command destroys a file that it reads, and no file name ends in a traceback."""

import os
import shutil
from pathlib import Path

import pytest

from buffer_env import load_line
from buffer_env.line import line_sources

RELEASED = Path(__file__).parents[1] / "released/d41273e"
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
    *own, named = line_sources({"base": {"base": "child.toml"}})
    assert own == [Path("child.toml"), Path("lines/middle.toml"), Path("lines/root.toml")]
    assert (line_sources("paper"), line_sources(paper)) == ([named], [])
    assert load_line(named) == paper


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("command", WRITERS)
def test_no_output_replaces_a_base(refused, command, link):
    link("lines/root.toml", next(word for word in command.split() if word.startswith("OUT")))
    assert "also reads it, as lines/root.toml" in refused(command.replace("LINE", "child.toml"))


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
    run("simulate paper --policy random --periods 9 --out random --log paper")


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
    assert "figure3.png: this command also reads" in refused("reproduce child.toml --out lines")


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
        f"{SWEEP} --store LONG --out a.csv",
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

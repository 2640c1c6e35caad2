import csv
import itertools
import json
import math
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from bs4 import BeautifulSoup
from markdown_it import MarkdownIt
from scipy import stats

from agents import family_score, get_policy, score, train
from buffer_env import Family, InputError, load_line, load_policy, save_line
from buffer_lab import Comparison, Runner, compare
from buffer_lab.markup import marked_up
from buffer_lab.plots.figures import draw
from buffer_lab.report import check_comparison
from buffer_lab.studies.aggregates import Sample, summarise
from buffer_lab.text import Table

HERE = Runner(jobs=1)
SMALL = {"upstream.machines": 1, "downstream.machines": 1, "buffer.capacity": 2}
CHEAP = load_line("paper", SMALL | {"name": "cheap"})
DEAR = load_line("paper", SMALL | {"name": "dear", "revenue_per_item": 900})
ODD = r"=a|b *c* <i>$x_1$</i> 5% & [d](e) \input{f}"


class Mine:
    """PM from a grade that the seed chooses. It fails on the seed `unlucky`."""

    def __init__(self, line, seed, options):
        self.steps = 0
        self.grade = options.get("grade", 1 + seed.entropy)
        self.is_unlucky = line.name == "dear" and seed.entropy == options.get("unlucky")

    def learn(self, steps, pause):
        self.steps = {}["missing"] if self.is_unlucky else steps

    def policy(self):
        return lambda seen: int(seen[0] >= self.grade) + 2 * int(seen[1] >= self.grade)


@pytest.fixture(scope="module")
def board():
    agents = {"mine": Mine, ODD: (Mine, {"grade": 2, "unlucky": 1, "clip": math.inf, "f": len})}
    return compare([CHEAP, DEAR], agents, seeds=3, options={"unlucky": 7}, runner=HERE)


def test_each_line_agent_and_seed_has_a_row(board):
    named = [(run.line, run.agent, run.seed) for run in board.runs]
    assert named == list(itertools.product(["cheap", "dear"], ["mine", ODD], range(3)))
    [failed] = (run for run in board.runs if run.failure)
    assert (failed.line, failed.agent, failed.seed, failed.gain) == ("dear", ODD, 1, None)
    assert "KeyError('missing') in test_paper_tables.py, line" in failed.failure
    assert board.runs[-1].gap_percent == pytest.approx(score(DEAR, "threshold:3,3").gap_percent)
    assert check_comparison(DEAR, board) == board.by_line["dear"]


def test_the_summary_is_that_of_the_runs(board):
    found = {(each.line, each.policy): each for each in board.summary}
    gaps = [run.gap_percent for run in board.runs if run.agent == "mine"]
    own = found[None, "mine"]
    right = stats.trim_mean(gaps, 0.25), np.mean(gaps), max(gaps)
    assert (own.iqm.value, own.mean.value, own.worst.value) == pytest.approx(right)
    assert (found[None, ODD].runs, found[None, ODD].failed) == (5, 1)
    by_line = [found[line, ODD].mean.value for line in board.by_line]
    assert found[None, ODD].mean.value == pytest.approx(np.mean(by_line))
    assert own.beats[ODD].value + found[None, ODD].beats["mine"].value == pytest.approx(1)
    assert found[None, "random"].iqm.low is None


def test_intervals_and_chances_are_those_of_scipy():
    rng = np.random.default_rng(1)
    ours, theirs = rng.exponential([[1], [5]], (2, 2, 12)).round(1)
    lines = [
        {name: Sample(list(-gaps), list(gaps), 0) for name, gaps in zip("ab", both, strict=True)}
        for both in zip(ours, theirs, strict=True)
    ]
    [found] = (each for each in summarise(None, lines) if each.policy == "a")

    def iqm(*samples, axis=-1):
        return stats.trim_mean(np.concatenate(samples, axis), 0.25, axis)

    def chance(*samples, axis=-1):
        pairs = zip(samples[2:], samples[:2], strict=True)
        wins = [np.sign(b[..., None] - a[..., None, :]).mean(axis=(-1, -2)) for b, a in pairs]
        return (1 + np.mean(wins, axis=0)) / 2

    for own, statistic, data in (
        (found.iqm, iqm, ours),
        (found.beats["b"], chance, [*ours, *theirs]),
    ):
        right = stats.bootstrap(data, statistic, method="percentile", rng=0).confidence_interval
        assert own.value == pytest.approx(statistic(*data))
        assert own[1:] == pytest.approx(right, abs=0.05 * (right.high - right.low))


def test_the_json_says_how_to_repeat_it(board):
    board.save("b.json")
    data = json.loads(Path("b.json").read_text())
    assert (data["version"], data["seeds"]) == (version("buffer-line"), [0, 1, 2])
    assert data["agents"]["mine"] == {
        "learner": "Mine",
        "steps": 100_000,
        "options": {"unlucky": 7},
    }
    assert data["agents"][ODD]["options"]["clip"] == "Infinity"
    again = Comparison.load("b.json")
    assert (again.to_dict(), again.lines[1].runs) == (data, board.lines[1].runs)


def test_names_stay_text(board):
    for suffix in "md", "csv", "tex":
        board.save(f"b.{suffix}")
    page = MarkdownIt().enable(["table", "strikethrough"]).render(Path("b.md").read_text())
    soup = BeautifulSoup(page, "html.parser")
    assert ODD in [cell.text for cell in soup("td")]
    assert f"No result for dear, {ODD}, seed 1" in soup.text
    assert not soup(["i", "em", "a"])
    rows = list(csv.DictReader(Path("b.csv").read_text().splitlines()))
    assert [row["line"] for row in rows if row["policy"] == f"'{ODD}"] == ["cheap", "dear", ""]
    assert r"5\% \& {[}d{]}(e) \textbackslash{}input\{f\}" in Path("b.tex").read_text()
    assert "a-{}-b & 1\\textbackslash{}n2 \\\\" in marked_up([Table(["a--b", "1\n2"], [])], ".tex")
    draw(board).get_figure(root=True).draw_without_rendering()


def test_a_bound_stands_in_for_the_optimum():
    board = compare([CHEAP, "pump"], runner=HERE)
    pump = board.by_line["pump"]
    [row] = (row for row in pump.rows if row.policy == "run-to-failure")
    [own] = (each for each in pump.summary if each.policy == row.policy)
    assert own.mean.value == pytest.approx(100 * (row.gain / pump.upper - 1))
    assert "On pump, g* is not known" in board.describe()[-1]
    assert {each.policy for each in board.summary if not each.line} == {"run-to-failure", "random"}


def test_a_family_counts_as_one_line_with_its_mean_gap():
    family = Family(CHEAP, {"revenue_per_item": (300, 2000)}, tests=3, name="prices")
    agents = {"deep": ("deep-afterstate", {"n_envs": 16, "batch_size": 16})}
    runner = Runner(jobs=1, store="store")
    board = compare([family, DEAR], agents, seeds=2, steps=32, keep="kept", runner=runner)
    own = board.by_line["prices"]
    rows = {row.policy: row for row in own.rows}
    policies = [get_policy(family.centre, "optimal"), own.runs[1].policy_file]
    for row, policy in zip([rows["centre: optimal"], own.runs[1]], policies, strict=True):
        right = family_score(family, policy)
        assert row.gap_percent == pytest.approx(right.mean_gap_percent)
        assert row.worst_gap_percent == pytest.approx(right.worst_gap_percent)
    assert rows["deep"].gap_percent_high == max(run.gap_percent for run in own.runs)
    assert "mean over its 3 test lines" in str(board.describe())
    board.save("b.json")
    again = Comparison.load("b.json")
    assert (again.by_line["prices"].family, again.summary) == (family, board.summary)


def test_the_command_keeps_policies_and_regrets(run):
    for line in CHEAP, DEAR:
        save_line(line, f"{line.name}.toml")
    command = "compare cheap.toml dear.toml --agents ../q=differential-q,differential-q --seeds 1"
    command += " --steps 500 --option ../q:eta=0.5 --option epsilon=0.2 --jobs 1 --out b.md"
    found = run(f"{command} --keep kept --json").json
    assert [own["options"]["eta"] for own in found["agents"].values()] == [0.5, 0.01]
    alone = train(DEAR, "differential-q", 500, options={"epsilon": 0.2})
    last = found["runs"][-1]
    assert last["regret"] == list(map(list, alone.regret))
    np.testing.assert_array_equal(load_policy(last["policy_file"]).table, alone.policy.table)
    assert len(list(Path("kept").iterdir())) == 4
    assert "already exists" in run(f"{command} --keep kept", code=2).err
    run(f"{command} --keep again")  # From the store, and over its own table.
    assert len(list(Path("again").iterdir())) == 4
    Path("b.md").write_text("# My notes")
    assert "not a result that buffer-line wrote" in run(command, code=2).err


@pytest.mark.parametrize(
    ("lines", "agents", "more", "message"),
    [
        (["paper", load_line("paper", SMALL)], [], {}, "Two lines have the same name"),
        ([], [], {}, "at least one line"),
        (["paper", "pump"], [], {"upper": 1}, "with only one"),
        (["paper", "pump"], ["model-based"], {}, "needs a table of all states"),
        ("paper", [Mine, (Mine, {"grade": 1})], {}, "Give them by name"),
        ("paper", {"random": Mine}, {}, "same name, 'random'"),
        ("paper", {"a b": Mine, "A/b": Mine}, {"keep": "kept"}, "one file"),
    ],
)
def test_what_is_refused_before_any_work(lines, agents, more, message):
    with pytest.raises(InputError, match=message):
        compare(lines, agents, **more)


@pytest.mark.parametrize("agent", [Mine, (Mine, {"grade": 2})])
def test_one_agent_needs_no_list(agent):
    board = compare(CHEAP, agent, seeds=1, steps=1, runner=HERE)
    assert [run.agent for run in board.runs] == ["Mine"]


def test_commands_on_a_familys_name(run):
    assert "'varied' is a family of lines" in run("solve varied", code=2).err
    for command in "train varied --agent deep-afterstate", "compare paper varied":
        assert "--set cannot fix" in run(f"{command} --set revenue_per_item=9", code=2).err


def test_the_command_train_gives_the_regret(run):
    save_line(DEAR, "dear.toml")
    found = run("train dear.toml --agent differential-q --steps 50 --json").json
    assert found["regret"] == list(map(list, train(DEAR, "differential-q", 50).regret))

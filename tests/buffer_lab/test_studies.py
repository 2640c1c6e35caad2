import csv
import json
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from agents import get_policy, train
from buffer_env import InputError, MachineRule, load_line, tabulate
from buffer_lab import Comparison, PolicyStructure, Runner, compare, sensitivity, sweep
from buffer_lab.studies.grids import parse_values
from buffer_lab.studies.leaderboards import median_interval
from buffer_lab.studies.reproduction import SAVED_FILES
from exact_solver import solve

HERE = Runner(jobs=1)


def read_csv(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_reproduce_matches_and_writes_the_tables_and_figures(run):
    result = run("reproduce --json --out paper --jobs 1").json
    assert (result["gains_matched"], result["gains_total"]) == (225, 225)
    assert (result["cells_matched"], result["cells_total"]) == (810, 810)
    assert {path.name for path in Path("paper").iterdir()} == set(SAVED_FILES)
    assert [len(read_csv(Path(f"paper/table{n}.csv"))) for n in range(3, 8)] == [18] * 4 + [25]
    for number, key, corner, gain in (
        (2, "cost", [70, 50], 188.151967),
        (3, "success", [0.7, 0.9], 233.08598),
    ):
        assert np.std(Image.open(f"paper/figure{number}.png")) > 10
        gains = {
            tuple(float(row[f"{side}stream.preventive.{key}"]) for side in ("up", "down")): row[
                "gain"
            ]
            for row in read_csv(Path(f"paper/figure{number}.csv"))
        }
        assert float(gains[tuple(corner)]) == pytest.approx(gain, abs=1e-6)


def test_the_equations_as_written_do_not_reproduce_the_paper(run):
    result = run("reproduce paper-as-written --json --jobs 1", code=1).json
    assert (result["gains_matched"], result["cells_matched"]) == (25, 697)


def test_one_sweep_regenerates_table_7(run):
    published = read_csv(files("buffer_lab.studies") / "published/table7.csv")
    command = (
        "sweep --vary revenue_per_item=50,100,150,200,400 --vary buffer.holding_cost=0,1,2,5,10 "
        "--vary buffer.capacity=2:18:2 --out t.csv --out t.json --plot t.svg --json"
    )
    result = run(command)
    assert [row["gain"] for row in result.json["rows"]] == pytest.approx(
        [float(row["gain"]) for row in published], abs=0.001
    )
    assert json.loads(Path("t.json").read_text()) == result.json
    assert sum(row["best_capacity"] == "True" for row in read_csv(Path("t.csv"))) == 25
    assert "edge of the range" in result.err
    assert "revenue_per_item=400" in Path("t.svg").read_text()


@pytest.mark.parametrize(
    ("text", "values"),
    [("2:8:2", [2, 4, 6, 8]), ("0.1:0.3:0.1", [0.1, 0.2, 0.3]), ("3:1:-1,9", [3, 2, 1, 9])],
)
def test_a_range_includes_its_end(text, values):
    assert parse_values(text) == values


@pytest.mark.parametrize("text", ["3:1", "1:5:0", "a:b", "1:inf"])
def test_a_bad_range_is_refused(text):
    with pytest.raises(InputError, match="is not a range"):
        parse_values(text)


def test_a_tied_key_follows():
    tie = {"upstream.corrective.cost": "2 * upstream.preventive.cost"}
    [row] = sweep("paper", {"upstream.preventive.cost": [30]}, tie, runner=HERE).rows
    line = load_line("paper", {"upstream.preventive.cost": 30, "upstream.corrective.cost": 60})
    assert (row["upstream.corrective.cost"], row["gain"]) == (60, solve(line).gain)


@pytest.mark.parametrize(
    ("capacities", "best", "edge"),
    [("14:22:2", 18, None), ("4,8", 8, "largest"), ("30,40", 30, "smallest")],
)
def test_the_best_capacity_is_marked_and_an_edge_warned_of(capacities, best, edge):
    result = sweep("paper", {"buffer.capacity": capacities}, runner=HERE)
    assert [row["buffer.capacity"] for row in result.rows if row["best_capacity"]] == [best]
    assert [edge in warning for warning in result.warnings] == [True] * bool(edge)


def test_sensitivity_ranks_true_changes(optimum):
    rows = sensitivity(runner=HERE).rows
    changes = {row["key"]: row["change"] for row in rows}
    assert list(changes.values()) == sorted(changes.values(), reverse=True)
    assert len(changes) == 11
    better = solve(load_line("paper", {"downstream.corrective.success": 0.165}))
    assert changes["downstream.corrective.success"] == pytest.approx(better.gain - optimum.gain)
    # To first order, a cheaper place saves a tenth of the holding cost.
    assert changes["buffer.holding_cost"] == pytest.approx(0.4501, abs=0.001)


def test_a_success_is_never_improved_past_certainty():
    rows = sensitivity(load_line("paper", {"upstream.preventive.success": 0.95}), runner=HERE).rows
    assert [row["improved"] for row in rows if row["value"] == 0.95] == [1]


def test_the_papers_six_conclusions_hold(run):
    result = run("structure --json").json
    assert [own["holds"] for own in result["conclusions"]] == [True] * 6
    assert "ignores the upstream state from level 3 up" in result["conclusions"][2]["evidence"]


def test_a_failed_conclusion_has_a_true_counter_example(paper):
    odd = PolicyStructure(paper, MachineRule(paper, [0, 1, 0, 0], [0, 0, 1, 1]))
    assert [own.holds for own in odd.conclusions] == [False] * 6
    assert "upstream 2,1 starts PM on 2; but" in odd.conclusions[4].evidence
    assert "upstream 3,1 starts no PM" in odd.conclusions[4].evidence
    assert "upstream 3,2 starts PM on 2" in odd.conclusions[5].evidence


def test_the_thresholds_and_tables_of_a_known_rule():
    line = load_line("paper", {"upstream.machines": 3, "downstream.machines": 1})
    found = PolicyStructure(line, get_policy(line, "threshold:2,4"))
    assert [tuple(vars(band).values()) for band in found.thresholds] == [
        ("upstream", 0, 8, "2", "2", "2", "buffer", None),
        ("downstream", 0, 8, "4", "4", "4", "buffer", None),
    ]
    assert set(found.table("upstream", 5).cells["D,3,1"].values()) == {"C,P,N"}
    with pytest.raises(InputError, match="stochastic"):
        PolicyStructure(line, tabulate(line, get_policy(line, "random")))


def test_a_comparison_gives_medians_and_comes_back_from_its_file():
    result = compare("paper", ["differential-q"], seeds=3, steps=100_000, runner=Runner(jobs=2))
    gains = sorted(train("paper", "differential-q", 100_000, seed).score.gain for seed in range(3))
    [row] = (row for row in result.rows if row.seeds)
    assert (row.gain_low, row.gain, row.gain_high) == pytest.approx(gains)
    assert row.gap_percent_low < row.gap_percent < row.gap_percent_high
    result.save("a.json")
    assert Comparison.load("a.json") == result


def test_a_comparison_resumes(run):
    command = "compare --agents model-based --steps 200 --jobs 1 --json --seeds"
    first, more = run(command, "2").json["runs"], run(command, "3").json["runs"]
    assert more[:2] == first  # Their measured seconds too, so they were not run again.


def test_the_interval_of_a_median():
    assert median_interval([5, 1, 4, 2, 3]) == (1, 5, 1 - 2 / 32)
    assert median_interval(range(10)) == (1, 8, 1 - 2 * 11 / 1024)

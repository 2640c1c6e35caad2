import re
from pathlib import Path

import numpy as np
import pytest
from oracle import Oracle
from scipy import sparse
from small_lines import any_line

from buffer_env import InputError, load_line, save_line
from exact_solver import export, solve

SMALL = {"upstream.machines": 1, "downstream.machines": 1, "buffer.capacity": 1}


def test_the_papers_counts_and_the_labels():
    export("paper", "paper.npz")
    matrix = sparse.load_npz("paper.npz")
    arrays = np.load("paper.npz")
    assert (matrix.shape, matrix.nnz) == ((31_329, 3969), 1_121_481)
    assert arrays["state_labels"][-1] == "uPM_PM_dPM_PM_k8"
    assert (arrays["action"][2], arrays["action_labels"][2]) == (2, "NN_PN")


@pytest.mark.parametrize("seed", range(10))
def test_both_formats_hold_the_oracles_numbers(seed):
    line = any_line(seed)
    oracle = Oracle(line)
    export(line, "a.npz"), export(line, "a.drn")
    arrays = dict(np.load("a.npz"))
    matrix = sparse.load_npz("a.npz").toarray()
    blocks = Path("a.drn").read_text().split("\taction a")[1:]
    assert len(blocks) == len(matrix)
    for pair, block in enumerate(blocks):
        state = tuple(arrays["observations"][arrays["state"][pair]])
        action = arrays["action"][pair]
        reward, following = oracle.period(oracle.decide(state, action))
        chances = {oracle.number[other]: chance for other, chance in following.items()}
        assert {i: p for i, p in enumerate(matrix[pair]) if p} == pytest.approx(chances)
        written = {int(i): float(p) for i, p in re.findall(r"\t\t(\d+) : (\S+)", block)}
        assert written == pytest.approx(chances)
        label, amount = re.match(r"(\d+)_\w+ \[(.*)\]", block).groups()
        assert int(label) == action
        assert (arrays["reward"][pair], float(amount)) == pytest.approx((reward, reward), abs=1e-9)


@pytest.mark.parametrize(
    ("line", "name", "message"), [("paper", "a.txt", "ends in .npz"), ("quad", "a.npz", "limit")]
)
def test_a_refused_export_writes_nothing(line, name, message):
    with pytest.raises(InputError, match=message):
        export(line, name)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("revenue", [0, 60])
def test_a_shift_makes_every_reward_positive(run, revenue):
    line = load_line("paper", SMALL | {"revenue_per_item": revenue})
    save_line(line, "line.toml")
    assert export(line, "plain.npz") == 0
    shift = export(line, "a.npz", shift=True)
    shifted = np.load("a.npz")
    assert 0 < shifted["reward"].min() <= 1
    assert shifted["reward"] - shifted["reward_shift"] == pytest.approx(
        np.load("plain.npz")["reward"]
    )
    assert f"raised by {shift}." in run("export line.toml --out a.drn --shift").err
    text = Path("a.drn").read_text()
    assert text.splitlines()[1] == f"// Every reward is raised by {shift}."
    assert [*map(float, re.findall(r"action \w+ \[(.*)\]", text))] == shifted["reward"].tolist()


@pytest.mark.parametrize("revenue", [0, 60, 150])
def test_storms_answer_for_any_sign_of_reward(revenue):
    stormpy = pytest.importorskip("stormpy")
    line = load_line("paper", SMALL | {"revenue_per_item": revenue})
    shift = export(line, "a.drn", shift=True)
    [query] = stormpy.parse_properties("Rmax=? [ LRA ]")
    answer = stormpy.model_checking(stormpy.build_model_from_drn("a.drn"), query).get_value(0)
    assert answer - shift == pytest.approx(solve(line).gain, abs=1e-3)


def test_an_export_does_not_replace_its_line(paper):
    save_line(paper, "line.toml")
    Path("link.drn").hardlink_to("line.toml")
    with pytest.raises(InputError, match="also reads it"):
        export("line.toml", "link.drn")

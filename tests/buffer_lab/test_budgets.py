import json
from pathlib import Path

import numpy as np
import pytest
from small_lines import any_line

from agents import score
from buffer_env import InputError, Layout, load_policy, simulate


@pytest.mark.parametrize(
    ("cost", "limit", "spent", "best"),
    [("failed", 0.4, 0.629584, 77.078441), ("maintenance", 104.5, 105.247530, 195.535456)],
)
def test_a_score_has_the_cost_and_is_against_the_best_within_the_limit(cost, limit, spent, best):
    rule = score("paper", "threshold:3,3", cost=cost, limit=limit)
    assert (rule.cost, rule.excess) == pytest.approx((spent, spent - limit), abs=1e-6)
    assert (rule.optimal_gain, rule.lower, rule.upper) == pytest.approx([best] * 3, abs=1e-6)
    assert rule.gap == pytest.approx(best - 199.623555, abs=1e-6)
    optimal = score("paper", "optimal", cost=cost, limit=limit)
    assert (optimal.excess, optimal.gap) == (0, pytest.approx(0, abs=1e-7))
    assert score("paper", "optimal").excess is None


def test_a_score_within_a_limit_is_from_the_start_state():
    with pytest.raises(InputError, match="Leave out the start"):
        score("paper", "random", cost="failed", limit=1, start=[0, 0, 0, 0, 3])


def test_a_table_of_chances_is_stored_scored_simulated_and_advised_from(run):
    best = run("solve --limit maintenance=104.5 --out best.npz --json").json
    assert (best["gain"], best["price"]) == pytest.approx((195.535456, 6.075), abs=1e-5)
    scored = run("evaluate --policy best.npz --limit maintenance=104.5 --json").json
    assert (scored["gain"], scored["maintenance"]) == pytest.approx((best["gain"], best["cost"]))
    assert (scored["excess"], scored["upper"]) == (0, best["upper"])
    policy = load_policy("best.npz")
    periods = simulate("paper", policy, 20_000, seed=0)
    assert periods.mean_reward == pytest.approx(best["gain"], abs=2 * periods.half_width)

    layout = Layout()
    state = int(policy.table.max(axis=1).argmin())
    *conditions, level = layout.observation(state)
    labels = np.take(layout.groups[0].labels, conditions).reshape(2, 2)
    where = f"--upstream {','.join(labels[0])} --downstream {','.join(labels[1])} --level {level}"
    draws = run(f"advise --policy best.npz {where} --json").json["draws"]
    assert [policy.table[state, each["action"]] for each in draws] == [d["chance"] for d in draws]
    assert len(draws) == 2
    assert draws[0]["chance"] > draws[1]["chance"]
    assert "Draw lots" in run(f"advise --limit maintenance=104.5 {where}").out


def test_a_yearly_budget_is_answered_in_years(run):
    command = "solve plant --set crews=unlimited --set press.buffer.capacity=50 --limit"
    least = run(f"{command} maintenance=1000/year", code=2).err.split("met is ")[1].split(". ")[0]
    budget = round(float(least)) + 5
    out = run(f"{command} maintenance={budget}/year").out
    assert f"{budget:,}.00 a year" in out
    assert "One more unit of money would earn" in out


def test_the_commands_say_by_how_much_a_limit_is_broken_and_what_a_mixture_means(run):
    out = run("evaluate --policy threshold:3,3 --limit maintenance=104.5").out
    assert "exceeded by 0.747530 a period" in out
    assert "very long spells" in run("solve one-crew --limit maintenance=20").out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve --limit maintenance=100", "103.794910"),
        ("solve --limit failed=1 --limit maintenance=105", "Only one cost"),
        ("solve --limit failed=1 --method plan", "Leave out --method"),
        ("evaluate --policy random --limit failed=1 --horizon 3", "Leave out the discount"),
        ("report inspected --limit failed=1", "hidden conditions"),
        (
            "advise inspected --level 0 --state upstream=D,D --downstream D,D --policy random",
            "table",
        ),
    ],
)
def test_bad_input_is_refused(run, command, message):
    assert message in run(command, code=2).err


def test_a_table_that_falls_short_says_so_and_is_not_taken_for_the_optimum(run):
    """By a linear program, the best within this limit earns 28.7088."""
    Path("line.json").write_text(json.dumps(any_line(142, 100)))
    table = score("line.json", "optimal", cost="failed", limit=0.4385436)
    assert table.optimal_gain == pytest.approx(28.7088, abs=1e-4)
    assert table.gap == pytest.approx(28.7088 - table.gain, abs=1e-4)
    assert "not the best" in " ".join(run("solve line.json --limit failed=0.4385436").out.split())
    assert "not the best" not in " ".join(run("solve --limit failed=0.4").out.split())

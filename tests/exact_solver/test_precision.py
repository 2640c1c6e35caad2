"""Prices and chances that stand for "never"."""

import pytest

from agents.rules import run_to_failure
from buffer_env import InputError, load_line
from exact_solver import evaluate, model, solve

pytestmark = pytest.mark.filterwarnings("error")


def priced(cost):
    return load_line("paper", {"upstream.preventive.cost": cost})


@pytest.mark.parametrize("cost", [1e6, 1e9, 1e11])
def test_a_huge_price_gives_the_optimum_without_that_job(cost):
    without = load_line("paper", {"upstream.preventive": "none"})
    gain = solve(without).gain
    for found in solve(priced(cost)), solve(priced(cost), start=solve("paper")):
        assert found.gain == pytest.approx(gain, rel=2e-6)
    value = solve(without, discount=0.99).value
    assert solve(priced(cost), discount=0.99).value == pytest.approx(value, rel=2e-6)


@pytest.mark.parametrize("cost", [1e9, 1e13, 1e15])
def test_a_price_that_is_never_paid_changes_no_gain(cost):
    line = priced(cost)
    assert evaluate(line, run_to_failure(line)).gain == pytest.approx(61.357, abs=1e-3)
    best = solve(line)
    assert best.gain == pytest.approx(148.753, abs=1e-3)
    assert evaluate(line, best.policy).gain == pytest.approx(best.gain, abs=1e-4)
    # A PM that is under way takes 1 / 0.8 periods, and all of them are paid for.
    in_pm = best.policy.layout.index(best.policy.layout.encode_state("PM,1"))
    assert best.bias[in_pm] == pytest.approx(-cost / 0.8, rel=1e-5)


def test_a_huge_price_that_must_be_paid_is_in_the_gain():
    line = load_line("paper", {"upstream.corrective.cost": 1e15})
    assert solve(line).gain == pytest.approx(evaluate(line, solve(line).policy).gain, rel=1e-6)
    assert evaluate(line, run_to_failure(line)).gain < -1e14


@pytest.mark.parametrize("criterion", [{"discount": 0.99}, {"horizon": 500}])
def test_a_total_that_rounding_leaves_open_is_refused(criterion):
    line = priced(1e15)
    with pytest.raises(InputError, match="dwarfs the others.*anywhere from.*none"):
        solve(line, **criterion)
    with pytest.raises(InputError, match="dwarfs the others"):
        evaluate(line, run_to_failure(line), **criterion)
    line = priced(1e10)
    value = evaluate("paper", run_to_failure("paper"), **criterion).value
    assert evaluate(line, run_to_failure(line), **criterion).value == pytest.approx(value, rel=1e-6)


def test_cheap_items_cost_no_search_of_the_chain(monkeypatch):
    # The median price is tiny beside a period's reward, but the gain is not.
    pennies = {f"{side}.operating_cost": [1e-3] * 4 for side in ("upstream", "downstream")}
    line = load_line("paper", pennies)
    monkeypatch.setattr(model, "reachable", None)
    assert evaluate(line, solve(line).policy).gain == pytest.approx(solve(line).gain)


def test_a_huge_gain_or_a_gain_of_zero_is_not_refused():
    assert solve(load_line("paper", {"revenue_per_item": 1e12})).gain > 1e12
    today = evaluate("paper", run_to_failure("paper"))
    even = load_line("paper", {"revenue_per_item": 150 - today.gain / today.figures.throughput})
    assert evaluate(even, run_to_failure(even)).gain == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("stage", ["upstream", "downstream"])
def test_a_repair_that_almost_never_ends_is_solved(stage):
    slow, slower = (
        solve(load_line("paper", {f"{stage}.corrective.success": chance}))
        for chance in (1e-7, 3e-9)
    )
    assert slower.gain == pytest.approx(slow.gain, abs=1e-3)
    assert slower.iterations < 50

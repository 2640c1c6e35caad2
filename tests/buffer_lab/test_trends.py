import numpy as np
import pytest

from buffer_env import load_line
from buffer_lab import Runner, sweep
from buffer_lab.studies import gains
from buffer_lab.studies.gains import continued
from exact_solver import solve


def lines_with(key, *values):
    return [load_line("paper", {key: value}) for value in values]


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("revenue_per_item", (150, 152, 154)),
        ("upstream.preventive.cost", (52, 51, 49)),
        ("downstream.corrective.success", (0.6, 0.61, 0.62)),
    ],
)
def test_a_trend_comes_nearer_than_the_last_solution(key, values):
    older, newer, wanted = map(solve, lines_with(key, *values))
    trend = continued(older, newer, wanted.line)
    assert np.ptp(trend.bias - wanted.bias) < 0.3 * np.ptp(newer.bias - wanted.bias)


@pytest.mark.parametrize(
    "change",
    [
        {"revenue_per_item": 400},
        {"revenue_per_item": 152, "buffer.holding_cost": 3},
        {"revenue_per_item": 154, "buffer.capacity": 9},
        {"revenue_per_item": 154, "upstream.preventive": "none"},
    ],
)
def test_a_leap_a_turn_or_another_shape_has_no_trend(change):
    older, newer = map(solve, lines_with("revenue_per_item", 150, 152))
    assert continued(older, newer, load_line("paper", change)) is None
    assert continued(newer, newer, older.line) is None


def test_a_sweep_of_prices_follows_its_trend_and_proves_the_same(monkeypatch):
    def swept():
        solutions = []

        def kept(line, **options):
            solutions.append(solve(line, **options))
            return solutions[-1]

        monkeypatch.setattr("agents.dispatch.solve", kept)
        sweep("paper", {"revenue_per_item": range(110, 160, 5)}, runner=Runner(jobs=1))
        return solutions

    following = swept()
    monkeypatch.setattr(gains, "continued", lambda *_: None)
    plain = swept()
    assert sum(each.iterations for each in following) < sum(each.iterations for each in plain)
    for one, other in zip(following, plain, strict=True):
        assert max(one.lower, other.lower) <= min(one.upper, other.upper)

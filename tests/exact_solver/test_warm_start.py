from dataclasses import replace

import numpy as np
import pytest
from small_lines import any_line

from buffer_env import InputError, load_line
from exact_solver import evaluate, methods, solve, solving, warm_start


def agree(one, other):
    slack = 1e-12 * (1 + abs(one.upper))
    return one.lower <= other.upper + slack and other.lower <= one.upper + slack


@pytest.mark.parametrize(
    "change",
    [
        {"revenue_per_item": 120},
        {"upstream.preventive.success": 0.7},
        {"buffer.capacity": 22},
        {"buffer.capacity": 17},
    ],
)
def test_a_similar_line_saves_iterations_and_proves_the_same(change):
    base = load_line("paper", {"buffer.capacity": 20})
    line = load_line(base, change)
    cold = solve(line)
    warm = solve(line, start=solve(base))
    assert agree(cold, warm)
    assert warm.upper - warm.lower <= solving.gain_tolerance(line)
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("seed", range(30))
def test_any_start_ends_on_the_optimum(seed):
    line = load_line(any_line(seed))
    cold = solve(line)
    larger = {f"{key}.capacity": buffer.capacity + 3 for key, buffer in line.buffers.items()}
    noise = np.random.default_rng(seed).normal(0, 1e6, line.states)
    for start in solve(load_line(line, larger)), replace(cold, bias=noise), solve(any_line(99)):
        warm = solve(line, start=start)
        assert agree(cold, warm)
        assert evaluate(line, warm.policy).gain == pytest.approx(cold.gain, abs=1e-6)


def test_a_start_that_leads_nowhere_is_dropped(optimum, monkeypatch):
    assert solve(start=replace(optimum, bias=optimum.bias * np.nan)).gain == optimum.gain
    monkeypatch.setattr(methods, "_WARM_ITERATIONS", 1)
    assert solve(start=replace(optimum, bias=-optimum.bias)).gain == optimum.gain


def test_either_criterion_starts_the_other(optimum):
    discounted = solve(discount=0.99)
    assert agree(discounted, solve(discount=0.99, start=optimum))
    assert agree(optimum, solve(start=discounted))


def test_a_start_that_cannot_be_used_is_refused(optimum):
    with pytest.raises(InputError, match="what solve returned.*evaluate"):
        solve(start=[0, 0, 0, 0, 0])
    for options in {"horizon": 3}, {"method": "value-iteration"}:
        with pytest.raises(InputError, match="Only policy iteration"):
            solve(start=optimum, **options)


@pytest.mark.parametrize("discount", [None, 0.999])
def test_a_long_buffer_starts_from_a_short_one_and_proves_the_same(discount, monkeypatch):
    line = load_line(
        "plant", {"press.machines": 1, "press.buffer.capacity": 8000, "lot_size": 12.5}
    )
    assert warm_start.with_shorter_buffers(line).buffer.capacity == 1000
    warm = solve(line, discount=discount)
    monkeypatch.setattr(warm_start, "_LONG", 800)
    cold = solve(line, discount=discount)
    assert agree(cold, warm)
    assert warm.iterations < cold.iterations

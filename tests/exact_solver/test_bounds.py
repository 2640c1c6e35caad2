import itertools

import numpy as np
import pytest
from oracle import Oracle
from scheduled_lines import scheduled_line
from serial_lines import serial
from small_lines import any_line

from buffer_env import InputError, Layout, load_line
from buffer_env.approximation.sites import sites_of, weights_of_knots
from buffer_env.approximation.tables import widest_windows
from buffer_env.dynamics.physics import Physics
from exact_solver import bound, solve
from exact_solver.bounding import MOST_EFFORT
from exact_solver.bounds import rounds, search, smoothing
from exact_solver.bounds.knots import TimeKnots
from exact_solver.bounds.machines import machine_bound
from exact_solver.bounds.options import options_of
from exact_solver.bounds.residual import Residual
from exact_solver.bounds.search import Search


def residual_of(line, width, pieces=1):
    sites = sites_of(Physics(load_line(line)))
    windows = widest_windows(len(sites.sizes), lambda window: len(window) <= width, whole=True)
    return sites, Residual(options_of(sites), windows, TimeKnots(sites.layout.exogenous, pieces))


def by_state(sites, tables, h, states):
    """The sum of the tables in each of the oracle's states."""
    layout = sites.layout
    coordinates = layout.split(np.array(states))
    weights = []
    for i, stage in enumerate(sites.stages):
        number = stage.number[tuple(coordinates[layout.axes.groups][g] for g in stage.groups)]
        weights.append(np.eye(stage.states)[number])
        if i < layout.buffers:
            level = coordinates[layout.axes.levels][i]
            weights.append(weights_of_knots(sites.buffers[i].knots, level))
    total = np.zeros(len(states))
    for window, table in zip(tables.windows, tables.split(h), strict=True):
        operands = [x for axis, site in enumerate(window) for x in (weights[site], [9, axis])]
        total += np.einsum(table, range(len(window)), *operands, [9], optimize=True)
    return total


def long_buffered(seed):
    line = any_line(seed, 40)
    for stage in line.get("stages", [line])[:1]:
        stage.get("buffer", {})["capacity"] = 23
    return line


@pytest.mark.parametrize("line", [*map(any_line, range(36)), *map(long_buffered, range(8))])
def test_the_programmes_maximum_is_that_of_enumeration(line):
    oracle, rng = Oracle(line), np.random.default_rng(0)
    state, rewards, moves = oracle.pairs
    for width in 1, 2, 3, 4, 7:
        sites, residual = residual_of(line, width)
        for scale in 1, 300:
            h = scale * rng.standard_normal(residual.tables.size)
            values = by_state(sites, residual.tables, h, oracle.states)
            largest = np.max(rewards + moves @ values - values[state])
            assert largest <= residual.upper(h) <= largest + 1e-4


def long_backlog(seed):
    line, cycle = scheduled_line(seed, 150)
    line["demand"]["backlog"] = {"capacity": 19, "cost": 2}
    return line, cycle


@pytest.mark.parametrize("case", [*map(scheduled_line, range(9)), *map(long_backlog, (1, 2))])
def test_with_hours_and_orders_the_bound_is_the_mean_of_enumerations_maxima(case):
    oracle, rng = Oracle(*case), np.random.default_rng(0)
    state, rewards, moves = oracle.pairs
    chances = oracle.demand.get("chances", [1])
    times = len(oracle.cycle)
    for width, pieces in (1, 2), (3, 2), (4, 1):
        sites, residual = residual_of(case[0], width, pieces)
        knots = TimeKnots(sites.layout.exogenous, pieces).times
        h = 300 * rng.standard_normal((len(knots), len(chances), residual.tables.size))
        weights = [np.interp(range(times), knots, row, period=times) for row in np.eye(len(knots))]
        sets = np.einsum("kt,kre->tre", weights, h).reshape(-1, h.shape[-1])
        parts = zip(sets, np.split(np.array(oracle.states), len(sets)), strict=True)
        values = np.concatenate([by_state(sites, residual.tables, *part) for part in parts])
        maxima = np.full(len(sets), -np.inf)
        residuals = rewards + moves @ values - values[state]
        np.maximum.at(maxima, state * len(sets) // len(values), residuals)
        maxima = maxima.reshape(times, -1) @ chances
        exact = maxima.mean()
        for first, stop in itertools.pairwise([*knots, times]):
            maxima[first:stop] = (maxima[first] + maxima[stop - 1]) / 2
        assert exact <= residual.upper(h.ravel()) == pytest.approx(maxima.mean(), abs=1e-4)


SCHEDULED = [scheduled_line(seed, 3000)[0] for seed in range(20, 26)]


@pytest.mark.parametrize("line", [*(any_line(seed, 3000) for seed in range(24)), *SCHEDULED])
def test_a_bound_is_never_below_the_optimum(line):
    line = load_line(line)
    lower = solve(line).lower
    found = bound(line, effort=0.02, exact=False)
    assert lower <= found.upper <= machine_bound(Physics(line)).upper


def test_the_bound_falls_to_the_optimum_where_one_window_is_the_line():
    uppers = []
    found = bound("one-crew", effort=1, exact=False, progress=lambda _, b: uppers.append(b.upper))
    assert uppers == sorted(uppers, reverse=True)
    assert 88.4677 < found.upper < 1.01 * 88.4677
    assert (found.method, bound("one-crew").method) == ("windows", "optimum")


SATURDAYS = {"calendar.overtime": "none", "calendar.maintenance": "Sat 06:00-14:00"}


@pytest.mark.parametrize(
    ("name", "changes", "optimum", "most"),
    [
        ("two-shifts", {}, 853.3187, 857),
        ("two-shifts", SATURDAYS, 574.8532, 710),  # With values that ignore the time, 867.
        ("to-order", {}, 127.6334, 191),
    ],
)
def test_the_machine_bound_knows_the_hours_and_the_orders(name, changes, optimum, most):
    assert optimum < machine_bound(Physics(load_line(name, changes))).upper < most


@pytest.mark.parametrize("line", SCHEDULED)
def test_the_machine_bound_covers_the_residual_of_its_own_values(line):
    sites, residual = residual_of(line, 2)
    found = machine_bound(sites.physics, TimeKnots(sites.layout.exogenous, 1))
    assert residual.upper(residual.from_machines(found)) <= found.upper + 1e-4


@pytest.mark.parametrize(
    "line", ["workshop", *map(any_line, range(12)), long_buffered(0), *SCHEDULED[:3]]
)
def test_the_halves_meet_at_the_maximum_and_its_gradient(line, monkeypatch):
    monkeypatch.setattr(smoothing, "_WORTH_THREADS", 0)
    monkeypatch.setattr(smoothing, "_PIECE_WORK", 200)
    _, residual = residual_of(line, 4)
    h, direction = np.random.default_rng(0).standard_normal((2, residual.size))
    assert residual.soft_maximum(300 * h, 1e-6) == pytest.approx(residual.upper(300 * h), abs=2e-4)
    up, down = (residual.soft_maximum(h + step * direction, 40) for step in (0.01, -0.01))
    residual.soft_maximum(h, 40)
    inflow, outflow = residual.balance()
    assert (inflow - outflow) @ direction == pytest.approx((up - down) / 0.02, rel=1e-3)
    assert inflow.sum() == pytest.approx(len(residual.tables.windows), rel=1e-5)


@pytest.mark.parametrize("line", ["workshop", *map(any_line, range(6)), *SCHEDULED[:3]])
def test_a_focus_keeps_the_maximum_and_what_is_near_it(line):
    _, residual = residual_of(line, 4)
    h, other = 300 * np.random.default_rng(0).standard_normal((2, residual.size))
    uppers = residual.upper(h), residual.upper(other)
    whole, hot = (residual.soft_maximum(h, temperature) for temperature in (5, 1e4))
    residual.focus(h, 200)
    assert residual.soft_maximum(h, 5) == pytest.approx(whole, abs=1e-9)
    assert residual.soft_maximum(h, 1e4) < hot
    residual.focus(h, 1e-9)
    assert residual.soft_maximum(h, 1e-6) == pytest.approx(uppers[0], abs=2e-4)
    assert (residual.upper(h), residual.upper(other)) == uppers


@pytest.mark.parametrize(("margin", "loss"), [(100, 0.002), (2, 0.02)])
def test_a_focus_loses_little_and_recovers_from_too_narrow_a_margin(margin, loss, monkeypatch):
    physics = Physics(load_line("six-stages"))
    _, *whole = (upper for _, upper in Search(physics, 0.1))

    def focused(*given):
        first, *later = rounds.rounds_of(*given)
        return [first, *(each._replace(is_focused=True) for each in later)]

    monkeypatch.setattr(search, "rounds_of", focused)
    monkeypatch.setattr(search, "_MARGIN", margin)
    _, *uppers = (upper for _, upper in Search(physics, 0.1))
    assert uppers[-1] == pytest.approx(whole[-1], rel=loss)
    assert max(uppers) < 1.2 * max(whole)


def test_large_stages_get_windows_of_four_sites_at_the_advised_effort():
    last = Search(Physics(load_line("factory")), 4).rounds[-1]
    assert last.is_focused
    assert last.windows == [range(first, first + 4) for first in range(8)]


def test_a_larger_effort_goes_on_where_a_smaller_one_ends():
    line = serial(4, 1, capacity=2)
    less, more = ([upper for _, upper in Search(Physics(line), effort)] for effort in (0.05, 0.1))
    assert more[: len(less)] == less
    assert min(more) < min(less)


@pytest.mark.parametrize("name", ["three-stage", "six-stages", "factory"])
def test_each_rounds_windows_hold_the_last_ones(name):
    rounds = Search(Physics(load_line(name)), MOST_EFFORT).rounds
    for last, each in itertools.pairwise(rounds):
        assert all(any(set(w) <= set(host) for host in each.windows) for w in last.windows)


def test_tables_join_distant_stages_but_none_holds_the_line():
    line = serial(4, 1, capacity=2)
    _, narrow = residual_of(line, 3)
    _, wide = residual_of(line, 7)
    assert wide.tables.windows == list(itertools.combinations(range(7), 3))
    h = 100 * np.random.default_rng(0).standard_normal(narrow.size)
    assert wide.upper(wide.from_narrower(narrow.tables, h)) == pytest.approx(narrow.upper(h))


def test_a_large_hidden_line_gets_the_bound_of_known_conditions():
    line = load_line("six-stages", {f"s{i}.inspection": "never" for i in range(1, 7)})
    found = bound(line, effort=0.01)
    assert found.assumes_known
    assert "every condition in sight" in found.describe()
    assert found.upper == bound("six-stages", effort=0.01).upper
    assert Layout(line).bits == 6


@pytest.mark.parametrize("effort", [0, -1, 1000, float("nan"), "much"])
def test_a_bad_effort_is_refused(effort):
    with pytest.raises(InputError, match="effort must be"):
        bound("factory", effort=effort)

"""Policies that stop the line for good, sooner or later."""

import numpy as np
import pytest
from oracle import Oracle
from small_lines import tiny

from agents import score, simulated_score
from buffer_env import Layout, load_line, save_policy, tabulate
from exact_solver import evaluate, solve


def test_the_mean_time_is_that_of_the_absorbing_chain():
    line = load_line(tiny(capacity=2) | {"crews": 1})
    never_repair = np.zeros(line.states, int)
    oracle = Oracle(line.to_dict())
    moves, _ = oracle.chain(never_repair)
    # It can deliver while the last machine works, and has stock or a supplier.
    live = np.array([down == 0 and (up == 0 or level > 0) for up, down, level in oracle.states])
    mean = np.linalg.solve(np.eye(live.sum()) - moves[live][:, live], np.ones(live.sum()))[0]
    assert score(line, never_repair).standstill.periods == pytest.approx(mean, rel=1e-3)


def test_a_line_that_goes_on_has_none():
    assert score("costly-stock", "run-to-failure").gain < 0
    assert score("costly-stock", "run-to-failure").standstill is None
    assert score("plant", "optimal").standstill is None


def test_a_rare_state_is_named_though_no_run_meets_it(run):
    layout, best = Layout("plant"), solve("plant")
    shares = evaluate("plant", best.policy).distribution
    stuck = layout.encode_state(press="D,D", weld="D", level=layout.items(layout.room[0] // 2))
    table = best.policy.table.copy()
    table[layout.index(stuck)] = 0
    exact = score("plant", table)
    assert exact.gain < 0 < 82 < simulated_score("plant", table).gain
    assert exact.standstill.observation == tuple(stuck)
    assert exact.standstill.periods > 0.1 / shares[layout.index(stuck)] > 1e7

    save_policy(tabulate("plant", table), "stuck.npz")
    assert exact.standstill.state in run("evaluate plant --policy stuck.npz").out


def test_a_score_is_not_settled_if_a_copy_stops_for_good():
    line = tiny(failure=0.001, capacity=4) | {"crews": 1}
    states = Oracle(line).states
    careless = [{(1, 0): 1, (0, 1): 2}.get(state[:2], 0) for state in states]
    found = simulated_score(line, careless)
    assert evaluate(line, careless).gain < 0 < found.gain
    assert (found.settled, found.half_width) == (False, None)
    assert "copies stopped for good" in found.doubt
    careful = [(state[0] == 1) + 2 * (state[1] == 1) for state in states]
    assert simulated_score(line, careful).settled

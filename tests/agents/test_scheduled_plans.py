"""Simulated gains and plans on lines with a calendar or demand, against exact ones."""

import numpy as np
import pytest
from oracle import Oracle
from scheduled_lines import scheduled_line

from agents import get_policy, simulated_score
from buffer_env import load_line, load_policy, save_policy, simulate, tabulate
from buffer_env.approximation.cycle import time_classes
from buffer_env.approximation.places import Places
from buffer_env.approximation.sites import sites_of
from buffer_env.approximation.values import Values
from buffer_env.dynamics.physics import Physics
from buffer_env.policies.copies import Copies
from buffer_env.policies.planned import ANYTHING, NO_DEADLOCK, PlannedPolicy
from buffer_env.simulation.replications import Runs
from exact_solver import evaluate, solve

TWO_SHIFTS = 832.701471  # Under threshold:3,3.


def values_of(line, bias):
    """One table that holds a value for every state. Each time of these lines is its own class."""
    physics = Physics(line)
    layout = physics.layout
    places = Places(sites_of(physics))
    values = Values(places, [range(len(places.sizes))])
    coordinates = np.array(layout.coordinates(np.arange(layout.states)))
    where = np.empty((len(places.sizes), layout.states), int)
    where[places.buffer_sites] = coordinates[layout.axes.levels]
    for site, stage in zip(places.stage_sites, places.sites.stages, strict=True):
        where[site] = stage.number[tuple(coordinates[layout.axes.groups][stage.groups])]
    places.write_exogenous(coordinates, where, ahead=0)
    values.tables.split(values.h)[0][tuple(where)] = bias
    values.look_ahead()
    return values


@pytest.mark.parametrize("seed", range(12))
def test_the_planner_looks_ahead_as_the_oracle_does(seed):
    oracle = Oracle(*scheduled_line(seed, 400))
    line = load_line(oracle.line)
    state, rewards, moves = oracle.pairs
    h = 100 * np.random.default_rng(0).standard_normal(line.states)
    best = np.full(len(h), -np.inf)
    np.maximum.at(best, state, rewards + moves @ h)
    values = values_of(line, h)
    policy = PlannedPolicy(values, ANYTHING)
    found = policy.search(Copies.in_states(policy.layout, np.arange(len(h))), np.zeros(len(h)))
    values.next_tables.add_entries(values.expected, found.after, found.reward)
    np.testing.assert_allclose(found.reward, best, atol=1e-5)


@pytest.mark.parametrize("seed", range(9))
def test_with_the_bias_as_h_a_run_has_no_noise(seed):
    line = load_line(scheduled_line(seed)[0])
    best = solve(line)
    runs = Runs(np.random.SeedSequence(0), 4, (3, 50))
    _, residuals = runs.play(Physics(line), best.policy, values_of(line, best.bias)).means
    np.testing.assert_allclose(residuals, best.gain, atol=1e-5)


def test_weekday_mornings_are_alike_but_for_fridays():
    layout = Physics(load_line("two-shifts")).layout
    classes = time_classes(layout.exogenous)
    # Policy files rest on these.
    assert classes[:48].tolist() == [5, 4, 4, 3, 3, 2, 1, 0, 9, 8, 7, 6] * 4
    assert classes[48:56].min() > classes[:48].max()
    assert classes[-8:].tolist() == [11, 10, 10, 9, 9, 8, 7, 6]


def test_a_score_runs_for_whole_weeks_and_its_interval_holds():
    scores = [
        simulated_score("two-shifts", "threshold:3,3", periods=4000, copies=20, seed=seed)
        for seed in range(5)
    ]
    assert {(each.periods, each.warm_up) for each in scores} == {(47 * 84, 11 * 84)}
    assert all(abs(each.gain - TWO_SHIFTS) < 1.5 * each.half_width < 2 for each in scores)
    brief = simulated_score("two-shifts", "threshold:3,3", periods=200, copies=20)
    assert (brief.periods, brief.doubt) == (168, "the calendar comes round too seldom")


def test_one_run_is_settled_although_it_ends_in_midweek():
    run = simulate("two-shifts", get_policy("two-shifts", "threshold:3,3"), 50_050, seed=0)
    assert abs(run.mean_reward - TWO_SHIFTS) < 1.5 * run.half_width < 10


def test_a_demand_rate_that_outlasts_the_runs_leaves_them_unsettled():
    line = load_line("to-order", {"demand.lasts": 1e9})
    found = simulated_score(line, "threshold:3,3", periods=1000, copies=20)
    assert not found.settled
    assert "demand rate" in found.doubt


def test_a_night_is_no_standstill():
    line = load_line("two-shifts", {"buffer.capacity": 40})
    values = Values(Places(sites_of(Physics(line))))
    policy = PlannedPolicy(values, NO_DEADLOCK)
    failed = {"mill": "2,1", "wash": "D"}
    assert policy(policy.layout.encode_state(**failed, at="Sat 12:00")) == 0
    assert policy(policy.layout.encode_state(**failed, level=40, at="Mon 12:00")) != 0


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5])  # The hours of 2 let nothing be sold.
def test_no_values_stop_the_line_for_good_and_a_file_keeps_them(seed):
    line = load_line(scheduled_line(seed)[0] | {"crews": 1})
    values = Values(Places(sites_of(Physics(line))))
    values.h[:] = np.random.default_rng(seed).normal(0, 1e4, values.h.shape)
    values.look_ahead()
    policy = PlannedPolicy(values, NO_DEADLOCK)
    assert evaluate(line, policy).figures.throughput > 1e-6
    save_policy(policy, "p.npz")
    np.testing.assert_array_equal(
        *(tabulate(line, p).table for p in (policy, load_policy("p.npz")))
    )

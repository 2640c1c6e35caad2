"""Terms that the product lacks, each added in one place: every part then counts them alike."""

import numpy as np
import pytest
from small_lines import tiny

from buffer_env import Layout, load_line, simulate
from buffer_env.approximation.places import Places
from buffer_env.approximation.sites import sites_of
from buffer_env.approximation.tables import widest_windows
from buffer_env.approximation.values import Values
from buffer_env.dynamics import rewards
from buffer_env.dynamics.physics import Physics
from buffer_env.policies.copies import Copies
from buffer_env.policies.planned import ANYTHING, PlannedPolicy
from exact_solver import bound, evaluate, solve
from exact_solver.bounds.knots import TimeKnots
from exact_solver.bounds.machines import machine_bound
from exact_solver.bounds.options import options_of
from exact_solver.bounds.residual import Residual
from exact_solver.model import LineModel


def energy(line, kind, stage, flow):
    """Dearer for each further lot, at the first stage."""
    return (stage == 0) * 3.0 * flow**2


def safety_stock(line, buffer, level, inflow, outflow):
    """A bonus that peaks at a level which is no knot of a long buffer."""
    return 40.0 * (level == 11) + 2.0 * np.minimum(level, 3)


def handling(line, buffer, level, inflow, outflow):
    return 1.5 * np.abs(inflow - outflow)


def crowding(line, kind, jobs):
    return 7.0 * (jobs > 2)


@pytest.fixture(autouse=True)
def _more_terms(monkeypatch):
    more = [
        rewards.StageTerm("energy", "operating", energy),
        rewards.BufferTerm("safety stock", "revenue", safety_stock),
        rewards.BufferTerm("handling", "holding", handling),
        rewards.JobsTerm("crowding", "maintenance", crowding),
    ]
    monkeypatch.setattr(rewards, "TERMS", [*rewards.TERMS, *more])


@pytest.fixture(params=[{}, {"crews": 3, "flow": "through"}])
def line(request):
    return load_line("paper", {"buffer.capacity": 30} | request.param)


@pytest.mark.parametrize("periods", [500, 100_000], ids=["rollout", "walk"])
def test_the_sampler_books_each_to_its_account(line, periods, monkeypatch):
    policy = solve(line).policy
    run = simulate(line, policy, periods, seed=0).trajectory
    monkeypatch.undo()
    plain = simulate(line, policy, periods, seed=0).trajectory
    layout = Layout(line)
    level = run.observations[:, -1]
    posts = layout.after(layout.split(run.observations)[layout.axes.groups], run.actions)
    added = {
        "operating": 3 * run.items_in**2,
        "revenue": 40 * (level == 11) + 2 * np.minimum(level, 3),
        "holding": 1.5 * abs(run.items_in - run.items_out),
        "maintenance": 7 * (layout.jobs(posts) > 2),
    }
    for account, amounts in added.items():
        assert amounts.any()
        np.testing.assert_allclose(getattr(run, account) - getattr(plain, account), amounts)


def test_the_solver_has_the_samplers_reward_in_every_period(line):
    model = LineModel(line)
    best = solve(line)
    run = simulate(line, best.policy, 100_000, seed=0)
    periods = run.trajectory
    decisions = model.layout.decision(model.layout.split(periods.observations), periods.actions)
    np.testing.assert_allclose(model.process.factors.reward[decisions], periods.rewards, atol=1e-9)
    assert run.mean_reward == pytest.approx(best.gain, abs=3 * run.half_width)
    money = evaluate(line, best.policy).figures
    costs = money.maintenance + money.operating + money.holding
    assert money.revenue - costs == pytest.approx(best.gain, abs=1e-6)


def test_the_planner_has_the_solvers_reward(line):
    model = LineModel(line)
    layout = model.layout
    values = Values(Places(sites_of(Physics(line))))
    values.h[:] = 300 * np.random.default_rng(0).standard_normal(len(values.h))
    values.look_ahead()
    copies = Copies.in_states(layout, np.arange(layout.states))
    found = PlannedPolicy(values, ANYTHING).search(copies, np.zeros(layout.states))
    decisions = layout.decision(copies.coordinates, layout.from_bits(found.bits))
    np.testing.assert_allclose(found.reward, model.process.factors.reward[decisions], atol=1e-9)


def test_the_bounds_largest_reward_is_the_solvers(line):
    sites = sites_of(Physics(line))
    assert 11 not in sites.buffers[0].knots
    windows = widest_windows(3, lambda window: True, whole=True)
    residual = Residual(options_of(sites), windows, TimeKnots(sites.layout.exogenous, 1))
    largest = LineModel(line).process.factors.reward.max()
    assert residual.upper(np.zeros(residual.tables.size)) == pytest.approx(largest, abs=1e-6)


def test_the_bounds_hold_and_close_in():
    line = load_line(tiny(capacity=12))
    best = solve(line).gain
    assert best <= bound(line, exact=False).upper <= best + 0.01 * abs(best)
    assert best <= machine_bound(Physics(line)).upper

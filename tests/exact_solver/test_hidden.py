import math

import numpy as np
import pytest
from hidden_oracle import hidden_line

from agents import get_policy, rules, simulated_score
from buffer_env import InputError, load_line, load_policy, save_policy, simulate
from buffer_env.env import BufferLineEnv
from exact_solver import bound, evaluate, export, solve
from exact_solver.hidden.points import mixtures
from exact_solver.hidden.renewal import age_curve
from exact_solver.hidden.revealed import extra_points, revealed_optimum

SHORT = {"periods": 1000, "copies": 40}


def renewal_costs(shape, scale=1000, pm=1000, repair=5000):
    """The cost an hour for PM after 1, 2, ... hours, from the Weibull life itself."""
    hours = np.arange(8 * scale)
    survival = np.exp(-(((hours + 0.5) / scale) ** shape))
    survival[0] = 1
    lasted = survival[1:]
    return (pm * lasted + repair * (1 - lasted)) / (survival[:-1].cumsum() + 1)


@pytest.mark.parametrize("shape", [1.5, 2.5, 5])
def test_one_machine_meets_the_renewal_formula(shape):
    line, costs = load_line("pump", {"pump.wear.shape": shape}), renewal_costs(shape)
    plan = solve(line)
    assert -plan.gain == pytest.approx(costs.min(), rel=1e-6)
    assert 0.998 * costs.min() < -plan.upper < costs.min()
    assert rules.best_age(line).times["pump"].pm_age == costs.argmin() + 1
    assert (plan.scores, plan.lower) == ("exact", None)


def test_the_pumps_published_figures():
    costs, line = renewal_costs(2.5), load_line("pump")
    assert (costs.argmin() + 1, costs.min()) == pytest.approx((492, 3.4547), rel=3e-3)
    assert -age_curve(line, "pump").without_pm == pytest.approx(5.6290, abs=1e-3)
    assert -bound(line).upper > 0.97 * 3.4547


@pytest.mark.parametrize("shape", [0.6, 1])
def test_pm_never_pays_unless_the_risk_rises(shape):
    line = load_line("pump", {"pump.wear.shape": shape})
    assert rules.best_age(line).times["pump"].pm_age == math.inf


@pytest.mark.parametrize("seed", range(10))
def test_an_exact_free_sensor_gives_the_optimum_of_known_conditions(seed):
    line = load_line(hidden_line(seed, sight={"cost": 0}))
    known = solve(line.with_known_conditions())
    model, optimum, proof = revealed_optimum(line, 1)
    assert proof.upper == pytest.approx(known.gain, abs=2e-3)
    score = simulated_score(line, model.policy(optimum.bias), **SHORT)
    assert score.gain == pytest.approx(known.gain, abs=2.5 * score.half_width + 0.2)


@pytest.mark.parametrize("seed", range(14))
def test_no_simulated_policy_beats_the_bound(seed):
    line = load_line(hidden_line(seed))
    known = solve(line.with_known_conditions()).upper
    policies = [rules.run_to_failure(line), rules.threshold(line, *[2] * len(line.stages))]
    upper = known
    if extra_points(line, 0.01):
        model, optimum, proof = revealed_optimum(line, 0.01)
        policies.append(model.policy(optimum.bias))
        upper = proof.upper
    assert upper <= known + 2e-3
    for policy in policies:
        score = simulated_score(line, policy, **SHORT)
        assert score.gain <= upper + 2.5 * score.half_width + 0.2 * (not score.settled) + 1e-6


def test_mixtures_have_the_beliefs_as_their_means():
    rng = np.random.default_rng(0)
    points = np.vstack([np.eye(5), rng.dirichlet([0.3] * 5, 20)])
    beliefs = np.vstack([rng.dirichlet([0.2] * 5, 300), points])
    weights = mixtures(beliefs, points, (points**2).sum(axis=1), np.arange(5))
    assert weights.min() >= 0
    np.testing.assert_allclose(weights @ points, beliefs, rtol=0, atol=1e-13)
    np.testing.assert_allclose(weights[300:], np.eye(25), atol=1e-12)


def test_a_policy_on_beliefs_is_saved_and_acts_on_features():
    model, optimum, proof = revealed_optimum(load_line("inspected"), 0.4)
    save_policy(model.policy(optimum.bias, 0.6), "p.npz")
    policy = load_policy("p.npz")
    score = simulated_score("inspected", policy, periods=1000)
    assert 182.4 < score.gain < proof.upper < 189.32  # A first trial's gain and bound.
    env = BufferLineEnv("inspected", observations="features", strict=True)
    seen, rewards = env.reset(seed=1)[0], []
    for _ in range(60):
        seen, reward, *_ = env.step(policy(seen))
        rewards.append(reward)
    assert rewards == simulate("inspected", policy, 60, seed=1).trajectory.rewards.tolist()
    with pytest.raises(InputError, match='observations="features"'):
        policy(env.plain_observation())


def test_what_needs_a_table_says_why_there_is_none():
    for work in (
        lambda: export("inspected", "a.npz"),
        lambda: solve("inspected", discount=0.9),
        lambda: evaluate("inspected", lambda seen: 0),
        lambda: get_policy("inspected", "optimal"),
    ):
        with pytest.raises(InputError, match="hidden conditions"):
            work()


def test_gershwins_line_has_no_pm():
    machine = {"machines": 1, "nominal_rate": 1, "operating_cost": [0]}
    machine |= {"wear_loaded": [[0.99, 0.01], [0, 1]], "corrective": {"success": 0.1, "cost": 0}}
    buffer = {"buffer": {"capacity": 18, "holding_cost": 0}}
    stages = [machine | buffer | {"name": "m1"}, machine | {"name": "m2"}]
    line = load_line({"flow": "through", "revenue_per_item": 1, "stages": stages})
    assert line.states == 2 * 2 * 19
    assert solve(line).gain == pytest.approx(0.8705407225, abs=1e-9)
    with pytest.raises(InputError, match="m1 has no PM.*Write D"):
        get_policy(line, "age:5,D")


def test_a_life_far_longer_than_the_usual_run_is_simulated_through():
    line = load_line("pump", {"pump.wear.scale": "20000h"})
    rule = rules.best_age(line)
    score = simulated_score(line, rule)
    assert -score.gain == pytest.approx(3.4547 / 20, abs=2 * score.half_width)
    assert score.half_width < 0.1 * 3.4547 / 20
    assert not simulated_score(line, rule, periods=500).settled

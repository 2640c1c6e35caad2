"""Weibull lives and machines that nothing joins, against the renewal formula and the solver."""

import math
from pathlib import Path

import numpy as np
import pytest

from agents import plan, rules, simulated_score
from buffer_env import InputError, load_line, load_policy, save_policy, simulate
from buffer_env.dynamics import rewards
from buffer_env.dynamics.physics import Physics
from buffer_env.line.weibull import standard_phases, to_standard
from buffer_env.policies.networks import NetworkPolicy, weight_shapes
from exact_solver import bound, evaluate, solve
from exact_solver.bounds.search import Search
from exact_solver.hidden.one_by_one import bound_one_by_one, solve_one_by_one
from exact_solver.hidden.renewal import age_curve, check_phases, time_scale
from exact_solver.hidden.revealed import revealed_optimum

TESTS = Path(__file__).parents[1]
LINES = TESTS / "support" / "lines"
DEAR = {"pump.wear.shape": 1.2, "pump.corrective.job_cost": 1e6}
DAILY = {"m.max_rate": 2, "m.wear.scale": "100d"}
NEVER_FAILS = {
    "mill.wear_loaded": [[0.85, 0.15, 0, 0], [0, 0.9, 0.1, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
}


def line_of(name, changes=None):
    return load_line(name if name == "pump" else LINES / f"{name}.toml", changes)


def least_cost(shape, scale, pm, repair):
    """By the renewal formula, for jobs of one period and a life rounded to whole periods."""
    survival = np.exp(-(((np.arange(8 * scale) + 0.5) / scale) ** shape))
    survival[0] = 1
    return min((pm * survival + repair * (1 - survival))[1:] / (survival[:-1].cumsum() + 1))


def in_series(line, second=None, **changes):
    """A line of one stage, with a buffer and another stage after it."""
    data = line.to_dict()
    [stage] = data["stages"]
    first = stage | {"buffer": {"capacity": 1, "holding_cost": 0}}
    stages = [first, stage | {"name": "second"} | (second or {})]
    return load_line(data | {"flow": "through", "stages": stages} | changes)


@pytest.mark.parametrize(
    ("name", "changes", "gain", "age"),
    [
        ("pump", {}, -3.4547, 492),
        ("pump", {"pump.machines": 6}, -6 * 3.4547, 492),
        (
            "pump",
            {"pump.machines": 4, "pump.wear.shape": 5},
            -4 * least_cost(5, 1000, 1e3, 5e3),
            574,
        ),
        ("pump", DEAR, -473.94, 9),
        ("half-load", {}, -59.75, 10.5),
        ("half-load", DAILY, -least_cost(4, 100, 1000, 20_000), 36),
        ("long-life", {}, -0.6166, 15_652 / 7),
        ("seldom-fails", {}, 4.810, 10),
        ("seldom-fails", NEVER_FAILS, 4.810, 10),
    ],
)
def test_machines_that_nothing_joins_get_the_renewal_formulas_answer(name, changes, gain, age):
    line = line_of(name, changes)
    found = plan(line)
    assert (found.scores, found.gain) == ("exact", pytest.approx(gain, rel=1e-3))
    assert found.gain <= found.upper == bound(line).upper <= found.gain + 1e-3 * abs(gain)
    assert solve(line).gain == found.gain
    assert found.policy.timers[0, 0] == rules.best_age(line).timers[0, 0] == pytest.approx(age)


@pytest.mark.parametrize(("name", "changes"), [("half-load", {}), ("pump", DEAR)])
def test_a_simulation_is_of_the_life_at_its_load_and_prices(name, changes):
    line = line_of(name, changes)
    exact = plan(line)
    [group] = line.groups
    assert age_curve(line, group, phases=True).best[1] == pytest.approx(exact.gain, rel=0.005)
    score = simulated_score(line, exact.policy, periods=4000, copies=100)
    assert score.gain == pytest.approx(exact.gain, abs=1.5 * score.half_width - 0.005 * exact.gain)
    assert score.half_width < -0.03 * exact.gain


def test_phases_that_are_good_enough_stay():
    for line in line_of("pump"), line_of("mixed"), line_of("machining"):
        for duty in filter(None, (group.duty for group in line.groups.values())):
            assert to_standard(duty) is None
        check_phases(line)


def test_the_bound_holds_between_the_ages_that_are_listed():
    line = line_of("pump", {"pump.wear.scale": "100000h"})
    curve = age_curve(line, "pump")
    assert np.diff(curve.ages)[curve.gains.argmax()] > 1
    best = -least_cost(2.5, 100_000, 1000, 5000)
    assert curve.gains.max() <= best + 1e-9 < curve.upper < 0.999 * best


def test_a_load_that_no_phases_suit_is_refused_with_a_period_that_does():
    def half_starved(period):
        line = line_of("half-load", {"m.max_rate": 2, "m.nominal_rate": 2, "period": period})
        return in_series(line, {"nominal_rate": 1, "max_rate": 1})

    with pytest.raises(InputError, match=r"m.wear: at its load of 0.5.*period of 1.5h or less"):
        plan(half_starved("1d"))
    check_phases(half_starved("1.5h"))
    keys = {"m.max_rate": 2, "m.nominal_rate": 2, "period": "1d", "flow": "through"}
    with pytest.raises(InputError, match=r"m.wear: at its load of 0.5"):
        plan(line_of("half-load", keys | {"demand.rate": 1}))
    check_phases(line_of("pump", {"pump.wear.shape": 8, "pump.preventive.job_cost": 0}))


@pytest.mark.parametrize(
    "changes",
    [
        *({}, {"crews": 3}, {"crews": 1}, {"callout_cost": 9}, {"mill.can_pause": True}),
        *({"crews": 3, "revenue_per_item": 1}, {"mill.can_pause": True, "revenue_per_item": 1}),
    ],
    ids=str,
)
@pytest.mark.parametrize("has_energy", [False, True])
def test_known_machines_one_by_one_meet_the_solver(changes, has_energy, monkeypatch):
    if has_energy:
        energy = rewards.StageTerm("energy", "operating", lambda *given: 0.2 * given[-1] ** 2)
        monkeypatch.setattr(rewards, "TERMS", [*rewards.TERMS, energy])
    line = line_of("seldom-fails", {"mill.inspection": "always", "mill.machines": 3} | changes)
    best = solve(line).gain
    assert best - 1e-7 <= bound_one_by_one(line, 1).upper <= best + 3
    found = solve_one_by_one(line)
    is_apart = changes in ({}, {"crews": 3}, {"mill.can_pause": True}) and not has_energy
    assert bool(found) == is_apart
    if found:
        assert (found.gain, found.upper) == pytest.approx((best, best))
        assert evaluate(line, found.policy).gain == pytest.approx(best)


def test_inspected_machines_are_bounded_one_by_one():
    one = line_of("seldom-fails", {"mill.inspection": {"cost": 1}})
    upper = revealed_optimum(one, 1)[2].upper
    assert bound(load_line(one, {"mill.machines": 8})).upper == pytest.approx(8 * upper)
    assert 4.81 < upper < 0.95 * solve(one.with_known_conditions()).gain


def test_many_machines_with_many_phases_and_few_crews_have_a_bound():
    keys = {"pump.machines": 4, "pump.wear.shape": 5, "revenue_per_item": 10, "crews": 2}
    line = line_of("pump", keys)
    alone = plan(load_line(line, {"crews": "unlimited"}))
    assert bound(line).upper == pytest.approx(alone.upper)
    assert alone.upper < bound(line, exact=False).upper < 40


def test_a_machine_that_only_gets_dearer_has_its_own_time_scale():
    line = in_series(line_of("seldom-fails", NEVER_FAILS), revenue_per_item=20)
    assert 10 < time_scale(line, "mill") < 100
    gain = simulated_score(line, rules.age(line, 11, 11), periods=2000, copies=20).gain
    assert gain < revealed_optimum(line, 0.05)[2].upper < 1.05 * gain


def test_a_short_steep_life_has_a_point_for_each_age():
    line = in_series(line_of("half-load", DAILY), {"wear": {"mtbf": "1000d", "shape": 1}})
    line = load_line(line, {"revenue_per_item": 100})
    model, _, proof = revealed_optimum(line, 1)
    gain = simulated_score(line, rules.age(line, 36, "D"), periods=8000).gain
    assert len(model.machines["m"].points) < 140
    assert gain < proof.upper < 1.03 * gain


def test_a_bounds_tables_fit_in_memory_on_a_fast_line():
    search = Search(Physics(line_of("fast-three")), effort=1)
    sizes = search._options[0].next_sizes
    for step in search.rounds:
        assert sum(math.prod(sizes[site] for site in window) for window in step.windows) < 2**26


def test_a_policy_for_the_standard_phases_opens_and_keeps_its_ages():
    with pytest.warns(UserWarning, match="made for phases that missed the Weibull life of pump"):
        policy = load_policy(TESTS / "released" / "56e98b9" / "standard-phases.npz")
    save_policy(policy, "again.npz")
    for each in policy, load_policy("again.npz"):
        actions = simulate(policy.line, each, 60, seed=0).trajectory.actions
        assert np.flatnonzero(actions).tolist() == [16, 33, 50]  # As in 56e98b9.


def test_a_network_for_the_standard_phases_opens_and_keeps_its_values(monkeypatch):
    line = line_of("half-load", {"m.machines": 2})
    duty = line.groups["m"].duty
    standard = standard_phases(duty.shape, duty.mean)
    with monkeypatch.context() as patch:
        patch.setattr("buffer_env.line.parts.fit_phases", lambda duty: standard)
        patch.setattr("buffer_env.policies.files.to_standard", lambda duty: None)
        before = line_of("half-load", {"m.machines": 2})
        rng = np.random.default_rng(0)
        stored = NetworkPolicy(before, [rng.normal(size=shape) for shape in weight_shapes(before)])
        save_policy(stored, "network.npz")
    with pytest.warns(UserWarning, match="made for phases"):
        opened = load_policy("network.npz")

    def first_layer(policy, age):
        """Of a second machine of that age, and of one in its last input."""
        wear = np.array(policy.line.groups["m"].wear_loaded)[:-1, :-1]
        belief = np.linalg.matrix_power((wear + np.eye(len(wear))) / 2, age)[0]
        second = np.split(policy.weights[0], 2)[1]
        return belief / belief.sum() @ second[: len(wear)], second[-1]

    for age in 0, 20, 50:
        np.testing.assert_allclose(first_layer(opened, age), first_layer(stored, age), atol=0.02)


def test_a_rule_and_a_policy_on_beliefs_keep_their_ages_on_a_life_with_other_phases():
    line, dear = line_of("pump"), line_of("pump", DEAR)
    assert simulate(dear, rules.age(line, 5), 12, seed=0).trajectory.actions.sum() == 2
    model, optimum, _ = revealed_optimum(line, 1)
    for own, seed in (line, 0), (dear, 2):  # Neither fails first.
        run = simulate(own, model.policy(optimum.bias), 500, seed=seed)
        assert np.flatnonzero(run.trajectory.actions).tolist() == [484]


@pytest.mark.parametrize("inspection", ["always", "never"])
def test_a_bound_holds_from_the_start_that_is_given(inspection):
    line = line_of("unequal", {"m.inspection": inspection})
    assert bound(line).upper == pytest.approx(5, abs=2e-3)
    assert bound(line, start=[1]).upper == pytest.approx(10, abs=1e-3)

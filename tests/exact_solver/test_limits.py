import numpy as np
import pytest
from oracle import Oracle
from scheduled_lines import scheduled_line
from scipy import optimize, sparse
from small_lines import any_line, tiny

from buffer_env import InputError, load_line
from exact_solver import evaluate, limits, solve
from exact_solver.criteria import Limit
from exact_solver.model import LineModel


def cost_of(line, policy, cost):
    """By the long-run figures, which know nothing of limits."""
    line = load_line(line)
    figures = evaluate(line, policy).figures
    failed = sum(stage.machines * figures.stages[stage.name].failed for stage in line.stages)
    return failed if cost == "failed" else figures.maintenance


def with_free_jobs(keys):
    if isinstance(keys, list):
        return list(map(with_free_jobs, keys))
    if not isinstance(keys, dict):
        return keys
    jobs = keys.keys() & {"preventive", "corrective", "overtime"}
    free = {key: keys[key] | {"cost": 0} for key in jobs} | {"callout_cost": 0}
    return {key: with_free_jobs(value) for key, value in keys.items()} | free


def by_linear_program(oracle, cost, limit=None):
    """The best gain from the start within the limit, or without one the least cost.

    It holds for any structure (Kallenberg, 1983): x is the long-run share of each pair of a state
    and a decision, and y its transient visits.
    """
    state, rewards, moves = oracle.pairs
    if cost == "failed":
        beyond_working = np.array(oracle.states)[state, : len(oracle.failed)] - oracle.failed
        costs = np.isin(beyond_working, (0, 2)).sum(axis=1)  # D and CM.
    else:
        costs = Oracle(with_free_jobs(oracle.line), oracle.cycle).pairs[1] - rewards
    size = len(oracle.states)
    own = sparse.eye_array(size, format="csr")[state]
    result = optimize.linprog(
        np.append(costs if limit is None else -rewards, 0 * rewards),
        A_ub=[np.append(costs, 0 * rewards)],
        b_ub=[1e9 if limit is None else limit],
        A_eq=sparse.block_array([[(own - moves).T, None], [own.T, (own - moves).T]]),
        b_eq=np.eye(1, 2 * size, size + oracle.start)[0],
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    assert result.success, result.message
    return result.fun if limit is None else -result.fun


@pytest.mark.parametrize(
    ("cost", "limit", "gain", "price"),
    [
        ("failed", 0.4, 77.078441, 699.419),
        ("failed", 1, 200.928885, 0),
        ("maintenance", 104.5, 195.535456, 6.075),
    ],
)
def test_the_reference_values(paper, cost, limit, gain, price):
    best = solve(paper, cost=cost, limit=limit)
    assert (best.gain, best.upper) == pytest.approx((gain, gain), abs=1e-6)
    assert best.price == pytest.approx(price, abs=5e-4)
    assert best.lower <= best.gain <= best.upper
    assert evaluate(paper, best.policy).gain == pytest.approx(best.gain, abs=1e-7)
    spent = cost_of(paper, best.policy, cost)
    assert spent <= limit
    assert spent == pytest.approx(best.cost, rel=1e-9)
    assert best.policy.stochastic == (price > 0)


def test_corners_that_share_no_state_are_mixed_within_the_limit():
    best = solve("one-crew", cost="maintenance", limit=20)
    assert (best.upper, best.price) == pytest.approx((33.54, 1.68), abs=0.005)
    assert best.mixture.costs == pytest.approx((49.88, 0), abs=0.005)
    assert 33.26 <= best.gain < best.upper
    assert evaluate("one-crew", best.policy).gain == pytest.approx(best.gain, abs=1e-6)
    assert 19.999 < cost_of("one-crew", best.policy, "maintenance") <= 20


def test_a_corner_with_several_classes_is_mixed_too():
    """Its start can end in a class that the other corner never meets."""
    best = solve(any_line(90, 100), cost="failed", limit=0.2773)
    assert best.mixture.overlap > 0.1
    assert (best.gain, best.cost) == pytest.approx((best.upper, 0.2773), abs=1e-3)


def test_a_limit_of_nothing_is_met_by_giving_up():
    best = solve(tiny() | {"crews": 1}, cost="maintenance", limit=0)
    assert (best.cost, best.policy.stochastic) == (0, False)
    assert (best.gain, best.upper) == pytest.approx((0, 0), abs=1e-6)


def test_the_least_that_a_refusal_names_can_be_met(paper):
    with pytest.raises(InputError, match=r"to 100 a period. The least .* is 103\.794910\."):
        solve(paper, cost="maintenance", limit=100)
    assert solve(paper, cost="maintenance", limit=103.794910).cost <= 103.794910


@pytest.mark.parametrize("cost", ["failed", "maintenance"])
@pytest.mark.parametrize("seed", [*range(9), 13, 18])
def test_random_lines_agree_with_a_linear_program(seed, cost):
    """From seed 8 on, they have a calendar or demand."""
    oracle = Oracle(any_line(seed, 100)) if seed < 8 else Oracle(*scheduled_line(seed, 400))
    keys = oracle.line
    free = solve(keys, cost=cost, limit=1e6)
    limit = 0.4 * max(0, by_linear_program(oracle, cost)) + 0.6 * free.cost + 1e-7
    best = solve(keys, cost=cost, limit=limit)
    assert best.upper == pytest.approx(by_linear_program(oracle, cost, limit), abs=1e-5)
    assert best.gain == pytest.approx(oracle.long_run(best.policy.table)[0], abs=1e-6)
    meet = not best.mixture or best.mixture.overlap > 0
    assert best.gain == pytest.approx(best.upper, abs=1e-5 if meet else 0.01)
    assert cost_of(keys, best.policy, cost) <= limit


@pytest.mark.parametrize("price", [1e9, 1e14])
def test_a_huge_price_that_is_never_paid_changes_nothing(price):
    found = [
        solve(load_line("paper", {"buffer.capacity": 2} | change), cost="maintenance", limit=60)
        for change in (
            {"crews": 2, "upstream.preventive": "none"},
            {"crews": 2, "upstream.preventive.cost": price},
        )
    ]
    assert found[1].gain == pytest.approx(found[0].gain, rel=0.01)
    assert found[1].price == pytest.approx(found[0].price, rel=1e-4)


def test_a_limit_for_a_span_is_that_for_its_periods():
    line = load_line("paper", {"buffer.capacity": 2}).to_dict() | {"period": "8h"}
    for text, periods in ("/year", 1095), (" / Week", 21), ("/16h", 2), ("/period", 1), ("", 1):
        assert solve(line, cost="maintenance", limit=f"{periods * 500}{text}").limit == 500
    with pytest.raises(InputError, match=r"to 1000 a year. The least .* is \d{5,6}\.\d\d\."):
        solve(line, cost="maintenance", limit="1000/year")


def test_without_room_for_chances_the_corner_within_the_limit_is_returned(paper, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_ENTRIES", 10_000)
    best = solve(paper, cost="maintenance", limit=104.5)
    assert not best.policy.stochastic
    assert best.cost < 104.5
    assert best.upper == pytest.approx(195.535456, abs=1e-6)
    assert best.gain == pytest.approx(best.upper - best.price * (104.5 - best.cost), abs=1e-6)


def test_the_corners_lie_on_a_concave_front(paper):
    costs, gains = np.transpose(limits.Front(LineModel(paper), Limit("maintenance", 0)).corners(2))
    assert (costs[0], gains[-1]) == pytest.approx((103.794910, 200.928885), abs=1e-6)
    assert len(costs) == 5
    assert np.all(np.diff(np.diff(gains) / np.diff(costs)) < 0)


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        ("paper", {"cost": "maintainance", "limit": 1}, "Did you mean 'maintenance'"),
        ("paper", {"cost": "failed"}, "both a cost and its limit"),
        ("paper", {"limit": 1}, "both a cost and its limit"),
        ("paper", {"cost": "failed", "limit": 1, "discount": 0}, "Leave out the discount"),
        ("paper", {"cost": "failed", "limit": 1, "horizon": 5}, "Leave out the discount"),
        ("inspected", {"cost": "failed", "limit": 1}, "has hidden conditions"),
        ("factory", {"cost": "failed", "limit": 1}, "too many for the memory"),
        *[("paper", {"cost": "failed", "limit": x}, "0 or more") for x in (-1, np.nan, True, "a")],
        ("paper", {"cost": "maintenance", "limit": "9000/year"}, "how long a period is"),
        ("plant", {"cost": "maintenance", "limit": "90,000/year"}, "Write 90 or 90000"),
        ("plant", {"cost": "maintenance", "limit": "90000/yaer"}, "no span. Write year"),
        ("plant", {"cost": "failed", "limit": "3/year"}, "no count of failures"),
    ],
)
def test_bad_input_is_refused(line, options, message):
    with pytest.raises(InputError, match=message):
        solve(line, **options)


def test_the_action_values_are_those_of_the_table(paper):
    best = solve(paper, cost="failed", limit=0.4)
    mean = np.sum(best.policy.table * best.action_values(), axis=1)
    np.testing.assert_allclose(mean, evaluate(paper, best.policy).bias, atol=1e-5)
    assert best.action_values([[0, 0, 0, 0, 0]]).shape == (1, 49)

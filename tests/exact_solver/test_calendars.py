"""Shifts and demand in the solver: against figures from a separate program, and the oracle."""

import numpy as np
import pytest
from oracle import Oracle
from scheduled_lines import scheduled_line
from scipy import sparse

from agents import get_policy, score
from buffer_env import InputError, Layout, MachineRule, load_line
from exact_solver import evaluate, export, solve

WEEK = "Mon-Fri 06:00-22:00"
NO_OVERTIME = {"calendar.overtime": "none"}
STORE = {"downstream.buffer": {"capacity": 6, "holding_cost": 4}}
RATES = {"rates": [1, 3], "chances": [0.5, 0.5]}
LOST = {"lost_sale_cost": 30}
BACKLOG = {"backlog": {"capacity": 8, "cost": 6}}
ORDERS = {"rate": 60, "lost_sale_cost": 5, "backlog": {"capacity": 400, "cost": 0.1}}
OVERTIME = {"production": WEEK, "overtime": {"hours": "always", "cost": 25}}
NIGHTS = {"production": "Mon-Sun 06:00-22:00", "maintenance": "Mon-Sun 22:00-06:00"}
# g*, then the gains of threshold:3,3 and run-to-failure.
REFERENCES = [
    ("two-shifts", {}, 853.318748, 832.701471, 809.619770),
    ("two-shifts", NO_OVERTIME, 833.964565, 821.669135, 787.253694),
    ("two-shifts", {"calendar.maintenance": "always"}, 857.518978, 834.145271, 812.187644),
    (
        "two-shifts",
        NO_OVERTIME | {"calendar.maintenance": f"{WEEK}, Sat 06:00-14:00"},
        *(844.988053, 824.131091, 792.231320),
    ),
    ("two-shifts", {"mill.hours": "Mon-Sat 06:00-22:00"}, 856.906155, 841.690605, 819.539447),
    ("two-shifts", {"calendar": "none"}, 1752.919940, 1727.133996, 1654.651702),
    ("two-shifts", {"buffer.capacity": 80, "demand": ORDERS}, 647.912573, 646.569829, 631.360993),
    ("paper", {"period": "8h", "calendar": OVERTIME}, 86.774921, 84.386743, -0.621683),
    ("paper", {"period": "8h", "calendar": NIGHTS}, 78.679127, 75.472667, 12.515897),
    ("paper", STORE | {"demand": {"rate": 2} | LOST}, 145.294315, 145.064148, 26.711939),
    ("paper", STORE | {"demand": RATES | LOST}, 132.892862, 132.710761, 19.331332),
    ("paper", STORE | {"demand": RATES | LOST | BACKLOG}, 152.575091, 152.343315, 21.169117),
    ("paper", {"flow": "through", "demand": RATES}, 133.115346, 132.881271, 35.173883),
    ("to-order", {}, 127.633473, 124.783434, 13.824486),
]


@pytest.mark.parametrize("row", REFERENCES, ids=range(len(REFERENCES)))
def test_the_gains_are_those_of_a_separate_program(row):
    name, changes, *expected = row
    line = load_line(name, changes)
    rules = [evaluate(line, get_policy(line, rule)) for rule in ("threshold:3,3", "run-to-failure")]
    assert [each.gain for each in (solve(line), *rules)] == pytest.approx(expected, abs=1e-6)


@pytest.fixture(scope="module", params=range(9))
def oracle(request):
    return Oracle(*scheduled_line(request.param))


def test_states_are_numbered_as_the_oracles(oracle):
    layout = Layout(oracle.line)
    np.testing.assert_array_equal(layout.observation(np.arange(layout.states)), oracle.states)
    assert layout.start_state == oracle.start == layout.index(layout.encode_state())


@pytest.mark.parametrize("method", ["policy-iteration", "value-iteration", "paper"])
def test_the_optimum_is_the_linear_programs(oracle, method):
    best = solve(oracle.line, method=method)
    assert best.gain == pytest.approx(oracle.optimal_gain(), abs=1e-6)
    assert best.bias[oracle.start] == 0
    layout = best.policy.layout
    assert layout.action_mask(oracle.states)[np.arange(layout.states), best.policy.table].all()


@pytest.mark.parametrize(("discount", "horizon"), [(0.9, None), (None, 7), (0.99, 601), (1, 602)])
def test_totals_are_those_of_backward_induction(oracle, discount, horizon):
    expected = oracle.optimal_values(horizon or 300, discount or 1)
    best = solve(oracle.line, discount=discount, horizon=horizon)
    again = evaluate(oracle.line, best.policy, discount=discount, horizon=horizon)
    for found in best, again:
        np.testing.assert_allclose(found.values, expected, atol=1e-5)
        assert found.lower - 1e-8 <= expected[oracle.start] <= found.upper + 1e-8
        assert found.value == pytest.approx(expected[oracle.start], abs=1e-5)


def test_a_total_is_scored_from_no_orders_waiting():
    line = load_line("paper", {"demand": {"rate": 2} | BACKLOG})
    assert score(line, "optimal", discount=0.9).gap == pytest.approx(0, abs=1e-6)


def test_a_stochastic_policy_has_the_oracles_gain_and_distribution(oracle):
    rule = MachineRule(oracle.line, a=0.3, b=0.1)
    gain, distribution = oracle.long_run(rule.to_table().table)
    found = evaluate(oracle.line, rule)
    assert found.gain == pytest.approx(gain, abs=1e-7)
    np.testing.assert_allclose(found.distribution, distribution, atol=1e-9)
    money = found.figures
    costs = money.maintenance + money.operating + money.holding
    assert money.revenue - costs == pytest.approx(gain, abs=1e-7)


def test_an_export_holds_every_decision_and_no_other(oracle, tmp_path):
    export(oracle.line, path := tmp_path / "line.npz")
    matrix, file = sparse.load_npz(path).toarray(), np.load(path)
    made = set()
    for state, action, reward, row in zip(*map(file.get, ("state", "action", "reward")), matrix):  # noqa: B905
        made.add((state, decided := oracle.decide(oracle.states[state], action)))
        expected, following = oracle.period(decided)
        assert reward == pytest.approx(expected)
        assert np.allclose(row[list(map(oracle.number.get, following))], list(following.values()))
    assert len(made) == len(oracle.pairs[0])
    export(oracle.line, path := tmp_path / "line.drn")
    assert f"state {oracle.start} [0] init" in path.read_text()


def test_figures_tell_the_orders_that_are_met_and_that_wait():
    line = load_line("paper", STORE | {"demand": {"rate": 3} | BACKLOG})
    found = evaluate(line, get_policy(line, "threshold:3,3"))
    figures = found.figures
    assert figures.orders_met == pytest.approx(figures.throughput / 3)
    stock = Layout(line).observation(np.arange(line.states))[:, -1] - 8
    assert figures.mean_backlog == pytest.approx(found.distribution @ np.maximum(-stock, 0))
    store = figures.buffers["downstream.buffer"]
    assert store.mean_level == pytest.approx(found.distribution @ np.maximum(stock, 0))


def test_a_policy_is_refused_where_its_times_would_be_other_hours():
    line = load_line("paper", {"period": "8h", "calendar": OVERTIME})
    policy = solve(line).policy
    longer = load_line(line, {"calendar.production": "Mon-Sat 06:00-22:00"})
    assert evaluate(longer, policy).gain < solve(longer).gain
    with pytest.raises(
        InputError, match="21 periods from Mon 06:00, not 21 periods from Tue 06:00"
    ):
        evaluate(load_line(line, {"calendar.production": "Tue-Fri 06:00-22:00"}), policy)


def test_a_policy_is_refused_where_low_demand_would_pass_for_high():
    policy = solve("to-order").policy
    busier = load_line("to-order", {"demand.rates": [2, 4]})
    assert evaluate(busier, policy).gain < solve(busier).gain
    with pytest.raises(InputError, match=r"demand rates 2 .entries .1, 2. .* not 2 .entries .2, 1"):
        evaluate(load_line("to-order", {"demand.rates": [3, 1]}), policy)

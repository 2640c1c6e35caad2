import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Oracle
from small_lines import any_line, clockwork, tiny

from buffer_env import MachineRule, load_line, simulate, tabulate
from exact_solver import evaluate, solve
from exact_solver.algorithms import long_run


def test_the_optimums_reference_figures(optimum):
    figures = evaluate("paper", optimum.policy).figures
    money = figures.revenue, figures.maintenance, figures.operating, figures.holding
    assert money == pytest.approx((322.068611, 107.085442, 9.553174, 4.501110), abs=1e-6)
    assert (figures.throughput, figures.mean_level) == pytest.approx((2.147124, 4.501110), abs=1e-6)


def test_the_shares_of_time_match_a_simulation(optimum):
    figures = evaluate("paper", optimum.policy).figures
    run = simulate("paper", optimum.policy, 2_000_000, seed=0).trajectory
    levels = np.bincount(run.observations[:, -1]) / 2e6
    np.testing.assert_allclose(figures.buffer_distribution, levels, atol=0.004)
    for side, times, held, items in (
        (0, figures.upstream, figures.blocked, run.items_in),
        (1, figures.downstream, figures.starved, run.items_out),
    ):
        decided = run.machine_histories(side)[1]
        sampled = np.mean(decided < 4), np.mean(decided == 5), np.mean(decided == 4)
        assert (times.running, times.in_pm, times.failed) == pytest.approx(sampled, abs=0.004)
        assert held == pytest.approx(np.mean(items < 2 * (decided < 4).sum(axis=1)), abs=0.004)


@pytest.mark.parametrize("level", [0, 3, 8])
def test_with_a_class_for_each_level_the_gain_is_the_starts(paper, level):
    evaluation = evaluate(paper, MachineRule(paper, 1, 1), start=[0, 0, 0, 0, level])
    assert evaluation.gain == pytest.approx(-220 - level, abs=1e-8)
    assert evaluation.figures.buffer_distribution[level] == pytest.approx(1)


def test_a_start_that_ends_in_either_of_two_classes():
    # Upstream 1,1 at level 0: both machines run, or with chance 1/4 only one. From then on all
    # machines are under PM for ever, so the level stays at 4 or at 2.
    table = np.eye(49)[np.full(3969, 7 * 3 + 3)]
    table[0] = 0.75 * np.eye(49)[7 * 0 + 3] + 0.25 * np.eye(49)[7 * 2 + 3]
    evaluation = evaluate("paper", table)
    assert evaluation.gain == pytest.approx(-220 - 0.75 * 4 - 0.25 * 2, abs=1e-8)
    levels = evaluation.figures.buffer_distribution
    assert levels == pytest.approx([0, 0, 0.25, 0, 0.75, 0, 0, 0, 0], abs=1e-9)


def test_several_classes_are_noticed_before_a_long_search(monkeypatch):
    # Untrained networks give such policies. With no repair, the line stops at any level.
    products, solve_linear = [], long_run.solve_linear

    def counting(apply, *others, **options):
        return solve_linear(lambda x: products.append(1) or apply(x), *others, **options)

    monkeypatch.setattr(long_run, "solve_linear", counting)
    line = load_line("workshop")
    idle = np.zeros(line.states, int)
    before, after = (evaluate(line, idle, horizon=periods).value for periods in (1000, 1001))
    assert evaluate(line, idle).gain == pytest.approx(after - before)
    assert 0 < len(products) < 500


def test_a_periodic_chain():
    line = clockwork()
    oracle = Oracle(line)
    table = [0] * len(oracle.states)
    assert evaluate(line, table).gain == pytest.approx(oracle.long_run(table)[0], abs=1e-8)


def random_rule(line, rng):
    levels = dict(zip(line.stages, MachineRule(line).levels, strict=True))
    pauses = {own.name: rng.random(levels[own]) for own in line.stages if own.can_pause}
    chances = {own.name: rng.random((rng.choice([1, levels[own]]), 1)) for own in line.stages}
    return MachineRule(line, pauses=pauses, **chances)


@settings(max_examples=50)
@given(st.integers(0, 10**6), st.sampled_from(["any", "rare PM", "stochastic", "rule"]))
def test_any_policy_matches_the_oracle_and_none_beats_the_optimum(seed, kind):
    line, rng = any_line(seed, most_states=150), np.random.default_rng(seed)
    oracle = Oracle(line)
    states, actions = len(oracle.states), oracle.actions
    policy = {
        "any": rng.integers(actions, size=states),
        "rare PM": rng.integers(actions, size=states) * (rng.random(states) < 0.1),
        "stochastic": rng.dirichlet(np.full(actions, 0.02), states),
        "rule": random_rule(load_line(line), rng),
    }[kind]
    start = rng.integers(states)
    gain, distribution = oracle.long_run(tabulate(line, policy).table, start)
    evaluation = evaluate(line, policy, start=oracle.states[start])
    assert evaluation.gain == pytest.approx(gain, abs=1e-6)
    np.testing.assert_allclose(evaluation.distribution, distribution, atol=1e-7)
    assert evaluate(line, policy).gain <= solve(line).upper + 1e-7


def test_a_chain_that_almost_falls_apart():
    line = tiny(capacity=3)
    oracle = Oracle(line)
    table = np.tile([1e-14, 1e-15, 1e-13, 1], (len(oracle.states), 1))
    table /= table.sum(axis=1, keepdims=True)
    gain, distribution = oracle.long_run(table)
    evaluation = evaluate(line, table)
    assert evaluation.gain == pytest.approx(gain, abs=1e-6)
    np.testing.assert_allclose(evaluation.distribution, distribution, atol=1e-7)


def test_a_chain_that_takes_millions_of_periods_to_stop_needs_no_elimination(monkeypatch):
    monkeypatch.setattr(long_run, "MAX_ELIMINATED_DECISIONS", 0)
    line = tiny(failure=0.0005, capacity=4) | {"crews": 1}
    oracle = Oracle(line)
    table = [{(1, 0): 1, (0, 1): 2}.get(state[:2], 0) for state in oracle.states]
    assert evaluate(line, table).gain == pytest.approx(oracle.long_run(table)[0], abs=1e-6)

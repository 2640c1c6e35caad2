import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Oracle
from scipy import stats
from small_lines import any_line, random_line

from buffer_env import MachineRule, load_line, simulate
from buffer_env.dynamics.physics import Physics
from buffer_env.env import BufferLineEnv
from buffer_env.vector_env import BufferLineVectorEnv

seeds = st.integers(0, 10**6)


def test_a_period_worked_by_hand():
    # Upstream 3,1 at level 7: one place is free, so each machine moves 1/2 an item, at load 1/6.
    # Downstream D,2: the machine in condition 2 moves 2 items at load 1.
    env = BufferLineEnv()
    env.reset(seed=0, options={"state": env.layout.encode_state("3,1", "D,2", 7)})
    observation, reward, _, _, info = env.step(4)
    assert (info["items_in"], info["items_out"], observation[-1]) == (1, 2, 6)
    assert (info["revenue"], info["maintenance"], info["holding"]) == (300, 110, 7)
    assert info["operating"] == pytest.approx((12 + 5) / 6 + 8)
    assert reward == pytest.approx(300 - 110 - 7 - 17 / 6 - 8)


def test_transitions_worked_by_hand(paper):
    physics = Physics(paper)
    group, first = physics.groups[0], physics.regimes[0].first
    index = group.layout.index
    # Two new machines, which could move 4 items, share 3. So each has load 1/2.
    new, stopped = group.transitions(first[[4, 0]] + [3, 0], np.array([0, index([5, 4])]))
    stays, to_2 = (0.5 + 0.93) / 2, (0.2 + 0.03) / 2
    assert new[0] == pytest.approx(stays**2)
    assert new[index([1, 0])] == pytest.approx(2 * stays * to_2)
    assert new[index([1, 1])] == pytest.approx(to_2**2)
    assert stopped[index([4, 0])] == pytest.approx(0.8 * (1 - 0.2))


@given(seeds)
def test_rows_sum_to_one(seed):
    for group in Physics(load_line(any_line(seed, most_states=5000))).groups:
        rows = group.transitions(*np.indices((len(group.load), group.layout.states)).reshape(2, -1))
        assert rows.min() >= 0
        np.testing.assert_allclose(rows.sum(axis=-1), 1, atol=1e-13)


@given(seeds)
def test_a_buffered_item_rests_for_a_period(seed):
    line = load_line(random_line(seed))
    run = simulate(line, MachineRule(line, 0.1, 0.1), 300, seed).trajectory
    levels = run.observations[:, -1]
    np.testing.assert_array_equal(np.diff(levels), (run.items_in - run.items_out)[:-1])
    assert np.all(run.items_out <= levels)
    assert np.all(levels + run.items_in <= line.buffer.capacity)


@settings(max_examples=60)
@given(seeds)
def test_sampled_frequencies_match_the_oracle(seed):
    line, rng, copies = any_line(seed), np.random.default_rng(seed), 20_000
    oracle = Oracle(line)
    state, action = oracle.states[rng.integers(len(oracle.states))], rng.integers(oracle.actions)
    reward, chances = oracle.period(oracle.decide(state, action))
    envs = BufferLineVectorEnv(copies, line)
    envs.reset(seed=seed, options={"state": state})
    observations, rewards, *_ = envs.step(np.full(copies, action))
    np.testing.assert_allclose(rewards, reward, atol=1e-9)
    seen, counts = np.unique(observations, axis=0, return_counts=True)
    observed = dict(zip(map(tuple, seen), counts, strict=True))
    assert observed.keys() <= chances.keys()
    for following, chance in chances.items():
        low, high = stats.binom.interval(1 - 1e-8, copies, min(chance, 1))
        assert low <= observed.get(following, 0) <= high

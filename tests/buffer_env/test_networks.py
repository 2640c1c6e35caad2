import itertools
import tracemalloc

import numpy as np
import pytest

from buffer_env import InputError, Layout, load_line, load_policy, save_policy, simulate
from buffer_env.policies import UniformPolicy
from buffer_env.policies.networks import DecisionSearch, NetworkPolicy, weight_shapes

RNG = np.random.default_rng(0)


def network(line):
    rng, line = np.random.default_rng(1), load_line(line)
    shapes = weight_shapes(line)
    return NetworkPolicy(line, [rng.standard_normal(own) * 2 / own[0] ** 0.5 for own in shapes])


def values(policy, coordinates, actions):
    """V after each action, by the layout's tables and plain NumPy."""
    layout = policy.layout
    posts = layout.after(coordinates[layout.buffers :], actions)
    columns = [
        (group.conditions[post] == condition).sum(axis=-1)
        for group, post in zip(layout.groups, posts, strict=True)
        for condition in range(len(group.labels))
    ]
    for bit, paused in itertools.product(range(len(layout.pausable)), (0, 1)):
        columns.append(layout.pattern(actions) >> bit & 1 == paused)
    for level, size in zip(coordinates[: layout.buffers], layout.shape, strict=False):
        ramps = min(size - 1, 16)
        height = min(1, 2 / ramps**0.5)
        columns += [height * np.clip(level * ramps / (size - 1) - k, 0, 1) for k in range(ramps)]
    x = np.stack(np.broadcast_arrays(*columns), axis=-1)
    for weights in policy.weights[:-1]:
        x = (x @ weights + np.hypot(x @ weights, 1)) / 2
    return x @ policy.weights[-1][:, 0]


@pytest.mark.parametrize("line", ["paper", "pausable", "workshop", "three-stage", "plant"])
def test_with_six_switches_the_decision_is_the_best_legal_one(line):
    policy = network(line)
    layout = policy.layout
    at = layout.coordinates(np.random.default_rng(2).integers(layout.states, size=100))
    actions = policy.act(at, RNG)
    assert layout.masks(*at[layout.buffers :])[np.arange(100), actions].all()
    best = values(policy, [own[:, None] for own in at], np.arange(layout.actions)).max(axis=1)
    np.testing.assert_allclose(values(policy, at, actions), best, atol=1e-4)
    assert len(set(actions)) > 3


def test_the_beam_finds_the_best_of_many_decisions():
    policy = network("factory")
    layout, found = policy.layout, []
    observations = np.random.default_rng(3).integers(5, size=(50, layout.machines + layout.buffers))
    for at in map(layout.locate, observations):
        legal = np.flatnonzero(layout.masks(*at[layout.buffers :]))
        action = policy.act(at, RNG)
        assert len(legal) == 212
        assert action in legal
        found.append(values(policy, at, action) > values(policy, at, legal).max() - 1e-4)
    assert np.mean(found) >= 0.95


def test_a_bonus_sways_the_choice_and_not_the_best_value():
    policy = network("workshop")
    search, new = DecisionSearch(policy.layout), np.zeros((1, 6), int)
    bonus = np.array([[-100, 100, 90, 80, 100]], np.float32)
    swayed = search(policy.weights, new, bonus=bonus)
    assert swayed.bits.tolist() == [0b10110]  # There are two crews.
    assert swayed.best == search(policy.weights, new).best
    assert np.flatnonzero(swayed.inputs).tolist() == [0, 7 + 5, 14 + 5, 21, 29]


def test_a_saved_network_runs_alike():
    policy = network("factory")
    save_policy(policy, "p.npz")
    with np.load("p.npz", allow_pickle=False) as archive:
        assert b'"format_version": 2' in archive["header"].item()
    one, other = (simulate("factory", own, 50, seed=0) for own in (policy, load_policy("p.npz")))
    assert np.array_equal(one.trajectory.actions, other.trajectory.actions)
    assert one.trajectory.actions.any()
    with pytest.raises(InputError, match="made for a line with"):
        load_policy("p.npz", "paper")


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda own: np.zeros((2**12, 2**10), np.float32), "damaged"),
        (lambda own: own.astype("S2000"), "damaged"),
        (lambda own: own * np.nan, "no NaN"),
        (lambda own: own * 1e30, "at most 1e"),
    ],
)
def test_a_files_weights_are_checked_before_they_take_memory(second, message):
    save_policy(network("paper"), "p.npz")
    with np.load("p.npz") as archive:
        arrays = dict(archive)
    np.savez_compressed("p.npz", **arrays | {"second": second(arrays["second"])})
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            load_policy("p.npz")
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_the_uniform_policy_draws_each_legal_action_alike():
    layout = Layout("workshop")
    at = layout.locate(layout.encode_state(saw="D", lathes="2,1"))
    many = [np.full(44_000, own) for own in at]
    counts = np.bincount(
        UniformPolicy(layout, "random").act(many, np.random.default_rng(0)), None, 32
    )
    legal = layout.masks(*at[layout.buffers :])
    assert legal.sum() == 22
    np.testing.assert_allclose(counts, 2000 * legal, rtol=0.08)

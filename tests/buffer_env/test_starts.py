"""The options of `reset` on a line with hidden conditions."""

import numpy as np
import pytest

from buffer_env import InputError, MachineRule, simulate
from buffer_env.env import BufferLineEnv
from buffer_env.vector_env import BufferLineVectorEnv

SEEN = [7, 7, 7, 4, 4]  # The last machine has failed.


def test_a_run_goes_on_from_its_conditions_beliefs_and_ages():
    env, twin = (BufferLineEnv("inspected", observations="features") for _ in range(2))
    env.reset(seed=0)
    for _ in range(25):
        features = env.step(16)[0]
        options = {"state": env.plain_observation(), "conditions": env.true_conditions()}
        options |= {"beliefs": env.beliefs(), "ages": env.knowledge.ages[:, 0]}
        np.testing.assert_array_equal(twin.reset(options=options)[0], features)
        np.testing.assert_array_equal(twin.true_conditions(), env.true_conditions())
    twin.np_random, env.np_random = (np.random.default_rng(1) for _ in range(2))
    assert [twin.step(0)[1] for _ in range(20)] == [env.step(0)[1] for _ in range(20)]


def test_conditions_alone_are_known_and_each_copy_may_have_its_own():
    envs = BufferLineVectorEnv(2, "inspected")
    envs.reset(options={"state": SEEN, "conditions": [[0, 1, 2, 4], [3, 3, 3, 4]]})
    assert envs.true_conditions().tolist() == [[0, 1, 2, 4], [3, 3, 3, 4]]
    np.testing.assert_array_equal(envs.beliefs()[0], np.diag([1, 1, 1, 0]))
    envs.reset(options={"conditions": [1] * 4, "reset_mask": np.array([False, True])})
    assert envs.true_conditions().tolist() == [[0, 1, 2, 4], [1, 1, 1, 1]]


def test_conditions_are_drawn_from_beliefs():
    envs = BufferLineVectorEnv(4000, "inspected")
    beliefs = [[0.1, 0.2, 0.7, 0]] * 3 + [[0] * 4]
    envs.reset(seed=0, options={"state": SEEN, "beliefs": beliefs})
    shares = np.bincount(envs.true_conditions()[:, 0], minlength=4) / 4000
    np.testing.assert_allclose(shares, beliefs[0], atol=0.025)
    np.testing.assert_allclose(envs.beliefs()[-1], beliefs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, '"conditions".*"beliefs"'),
        ({"state": [2, 4, 4, 4, 0]}, '"conditions".*"beliefs"'),
        ({"conditions": [0, 0, 4, 4]}, "from 0 to 3"),
        ({"conditions": [0, 0]}, "4 numbers"),
        ({"conditions": "new"}, "4 numbers"),
        ({"beliefs": [[0.5] * 4] * 4}, "sums to 1"),
        ({"beliefs": [[-1, 2, 0, 0]] * 4}, "0 or more"),
    ],
)
def test_an_observation_is_not_enough(options, message):
    for env in BufferLineEnv("inspected"), BufferLineVectorEnv(2, "inspected"):
        with pytest.raises(InputError, match=message):
            env.reset(options={"state": SEEN} | options)
    hidden = {key: value for key, value in options.items() if key != "state"}
    with pytest.raises(InputError, match=message):
        simulate("inspected", MachineRule("inspected"), start=SEEN, hidden=hidden)


@pytest.mark.parametrize(
    "hidden", [{"conditions": [3, 3, 2, 4]}, {"beliefs": [[0, 0.2, 0.4, 0.4]] * 4}]
)
def test_a_simulation_starts_as_the_environment_does(hidden):
    env = BufferLineEnv("inspected")
    env.reset(seed=3, options={"state": SEEN} | hidden)
    run = simulate("inspected", MachineRule("inspected"), 20, 3, start=SEEN, hidden=hidden)
    rewards = [env.step(action)[1] for action in run.trajectory.actions]
    np.testing.assert_allclose(run.trajectory.rewards, rewards)

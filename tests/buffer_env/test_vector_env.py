import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from small_lines import clockwork

from buffer_env import InputError
from buffer_env.vector_env import BufferLineVectorEnv


def test_make_vec_gives_the_native_environment_with_the_time_limit():
    envs = gym.make_vec("BufferLine-v0", num_envs=3)
    assert isinstance(envs, BufferLineVectorEnv)
    envs.reset(seed=0)
    assert [t for t in range(1001) if envs.step(np.zeros(3, int))[3].any()] == [999]


@pytest.mark.parametrize("cost", [None, "failed", "maintenance"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_it_behaves_as_sync_vector_env(mode, cost):
    options, copies = {"line": clockwork(), "max_episode_steps": 5, "cost": cost}, 3
    ours = gym.make_vec("BufferLine-v0", copies, autoreset_mode=mode, **options)
    theirs = SyncVectorEnv(
        [lambda: gym.make("BufferLine-v0", **options)] * copies, autoreset_mode=mode
    )

    def reset(**options):
        own, other = (envs.reset(options=dict(options)) for envs in (ours, theirs))
        np.testing.assert_array_equal(own[0], other[0])
        np.testing.assert_array_equal(own[1]["action_mask"], theirs.call("action_masks"))

    reset()
    rng, truncations = np.random.default_rng(0), 0
    for step in range(30):
        actions = rng.choice([0, 0, 0, 2, 14, 48], copies)
        own, other = ours.step(actions), theirs.step(actions)
        assert data_equivalence(own, other, exact=True), (own, other)
        truncations += own[3].sum()
        if step == 1:  # From here on, the copies end at different times.
            reset(reset_mask=np.array([False, True, False]))
        if mode is AutoresetMode.DISABLED and own[3].any():
            reset(reset_mask=own[3])
    assert truncations >= 12


def test_one_copy_draws_as_the_single_environment_does():
    envs, env = BufferLineVectorEnv(1), gym.make("BufferLine-v0")
    envs.reset(seed=3), env.reset(seed=3)
    for _ in range(50):
        assert envs.step(np.array([0]))[0][0].tolist() == env.step(0)[0].tolist()


def test_neighbouring_seeds_share_no_stream():
    def histories(seed):
        envs = BufferLineVectorEnv(4)
        envs.reset(seed=seed)
        steps = np.array([envs.step(np.zeros(4, int))[0] for _ in range(40)])
        return {steps[:, i].tobytes() for i in range(4)}

    assert histories(0) == histories(0)
    assert len(histories(0) | histories(1)) == 8


@pytest.mark.parametrize(
    ("actions", "message"),
    [([0, 49], "0 to 48"), ([-1, 0], "0 to 48"), ([0], "Give 2"), ([0, 48], "48 is illegal")],
)
def test_bad_actions_are_refused(actions, message):
    envs = BufferLineVectorEnv(2, strict=True)
    envs.reset()
    with pytest.raises(InputError, match=message):
        envs.step(actions)


def test_without_autoreset_an_ended_copy_must_be_reset():
    envs = BufferLineVectorEnv(2, max_episode_steps=1, autoreset_mode=AutoresetMode.DISABLED)
    envs.reset()
    envs.step([0, 0])
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])


@pytest.mark.parametrize(("limit", "ends"), [(None, [999]), (-1, [])])
@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_a_limit_of_none_is_the_registrations(mode, limit, ends):
    envs = gym.make_vec("BufferLine-v0", 1, mode, max_episode_steps=limit)
    envs.reset(seed=0)
    assert [t for t in range(1001) if envs.step(np.zeros(1, int))[3].any()] == ends


@pytest.mark.parametrize("seeds", [[1], [1, 2, 3], np.arange(3)])
def test_a_list_of_seeds_has_one_for_each_copy(seeds):
    with pytest.raises(InputError, match="one seed, or 2"):
        BufferLineVectorEnv(2).reset(seed=seeds)


def test_hidden_conditions_are_asked_for_as_of_sync_vector_env():
    results = []
    for mode in "vector_entry_point", "sync":
        envs = gym.make_vec("BufferLine-v0", 1, mode, line="inspected")
        envs.reset(seed=3), envs.step(np.array([16]))
        results.append(
            [envs.call(name) for name in ("beliefs", "true_conditions", "plain_observation")]
        )
    np.testing.assert_equal(*results)

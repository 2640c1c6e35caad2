import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from buffer_env import InputError, Layout, load_line, simulate


def make(**options):
    return gym.make("BufferLine-v0", **options)


def play(env, actions):
    return [(o.tolist(), r) for o, r, *_ in map(env.step, actions)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("line", ["paper", "triple"])
def test_gymnasiums_check_passes_without_warnings(line):
    check_env(make(line=line).unwrapped)


def test_the_spaces_and_the_time_limit():
    env = make()
    assert env.action_space == gym.spaces.Discrete(49)
    assert env.observation_space == gym.spaces.MultiDiscrete([6, 6, 6, 6, 9])
    assert env.reset(seed=0)[0].tolist() == [0] * 5
    ends = [env.step(0)[2:4] for _ in range(1000)]
    assert ends == [(False, False)] * 999 + [(False, True)]


def test_a_seed_repeats_and_a_copy_continues_identically():
    env, actions = make(), np.random.default_rng(0).integers(49, size=100)
    env.reset(seed=1)
    whole = play(env, actions)
    env.reset(seed=1)
    play(env, actions[:50])
    for twin in copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env:
        assert play(twin, actions[50:]) == whole[50:]
    env.reset(seed=2)
    assert play(env, actions) != whole


@pytest.mark.parametrize("line", ["paper", "triple"])
def test_any_action_acts_as_the_legal_one_in_info(line):
    env, strict = make(line=line), make(line=line, strict=True)
    env.action_space.seed(0)
    (_, info), _ = env.reset(seed=0), strict.reset(seed=0)
    illegal = 0
    for _ in range(300):
        action, mask = env.action_space.sample(), info["action_mask"]
        np.testing.assert_array_equal(mask, env.unwrapped.action_masks())
        if not mask[action]:
            illegal += 1
            with pytest.raises(InputError, match="illegal in the state"):
                strict.step(action)
        observation, reward, _, _, info = env.step(action)
        assert play(strict, [info["action"]]) == [(observation.tolist(), reward)]
        costs = info["maintenance"] + info["operating"] + info["holding"]
        assert reward == pytest.approx(info["revenue"] - costs)
    assert illegal > 100


@pytest.mark.parametrize("action", [-1, 49, 1.5, "2", None, [1, 2]])
def test_an_action_out_of_range_is_refused(action):
    env = make().unwrapped
    env.reset()
    with pytest.raises(InputError, match="0 to 48"):
        env.step(action)


def test_a_bad_reset_is_refused():
    with pytest.raises(InputError, match="not a state"):
        make().reset(options={"state": [0, 0, 0, 0, 9]})
    with pytest.raises(InputError, match="Did you mean 'state'"):
        make().reset(options={"stat": [0, 0, 0, 0, 0]})


def test_changing_what_was_returned_changes_nothing():
    env = make()
    observation, info = env.reset(seed=0)
    observation[:], info["action_mask"][:] = 3, 0
    observation, info = env.reset(seed=0)
    assert (observation.sum(), info["action_mask"].sum()) == (0, 16)


def test_the_simulator_passes_through_the_same_states(optimum):
    env = make()
    observation, _ = env.reset(seed=5)
    run = simulate("paper", optimum.policy, 200, seed=5).trajectory
    for expected, expected_reward in zip(run.observations, run.rewards, strict=True):
        np.testing.assert_array_equal(observation, expected)
        observation, reward, *_ = env.step(optimum.policy(observation))
        assert reward == expected_reward


def test_text_shows_the_state_and_the_reward():
    env = make(render_mode="ansi")
    env.reset(seed=0, options={"state": Layout().encode_state("D,D", "PM,PM", 4)})
    assert "upstream D,D | buffer 4/8 | downstream PM,PM" in env.render()
    env.step(0)
    assert "reward -324.00" in env.render()


def test_every_machine_and_the_level_show_in_the_picture():
    env, frames = make(render_mode="rgb_array"), []
    for state in [0] * 5, [1, 0, 0, 0, 0], [1, 1, 0, 0, 0], [0, 0, 4, 0, 0], [0, 0, 0, 0, 1]:
        env.reset(options={"state": state})
        frames.append(env.render())
    assert {(frame.dtype.name, frame.shape[2]) for frame in frames} == {("uint8", 3)}
    assert len({frame.tobytes() for frame in frames}) == 5


def test_a_line_too_large_to_solve_can_be_stepped():
    sizes = {"upstream.machines": 8, "downstream.machines": 8, "buffer.capacity": 5000}
    line = load_line("paper", sizes)
    env = make(line=line)
    env.reset(seed=0)
    assert line.states > 8e9
    assert env.step(0b1)[4]["items_in"] == 7 * 2

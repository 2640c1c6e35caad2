import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hidden_oracle import HiddenOracle, hidden_line
from pettingzoo.test import parallel_api_test

from buffer_env import Features, InputError, Layout, load_line, save_line, simulate
from buffer_env.dynamics.packing import CopyRows
from buffer_env.env import BufferLineEnv
from buffer_env.multi_agent import parallel_env
from buffer_env.vector_env import BufferLineVectorEnv


def some_actions(rng, layout, count):
    """Each bit is set one time in four."""
    return rng.integers(layout.actions, size=count) & rng.integers(layout.actions, size=count)


@pytest.mark.parametrize("seed", range(30))
def test_rewards_and_beliefs_are_the_plain_models(seed):
    line = hidden_line(seed)
    env, oracle, rng = BufferLineEnv(line), HiddenOracle(line), np.random.default_rng(seed)
    seen, _ = env.reset(seed=seed)
    for action in some_actions(rng, env.layout, 150).tolist():
        following, reward, *_, info = env.step(action)
        expected, chances = oracle.step(seen.tolist(), action, following.tolist())
        assert reward == pytest.approx(expected, abs=1e-9)
        assert min(chances) > 1e-12
        for belief, plain in zip(env.beliefs(), oracle.beliefs.values(), strict=True):
            np.testing.assert_allclose(belief, plain, atol=1e-9)
        np.testing.assert_allclose(env.knowledge.ages[oracle.hidden, 0], list(oracle.ages.values()))
        assert env.layout.action_mask(seen)[info["action"]]
        seen = following


@pytest.mark.parametrize("line", ["inspected", *map(hidden_line, range(5))])
def test_beliefs_match_the_frequencies_of_the_true_conditions(line):
    envs, rng = BufferLineVectorEnv(20_000, line, actions="per-machine"), np.random.default_rng(0)
    envs.reset(seed=0)
    for _ in range(12):
        envs.step(rng.random((20_000, envs.layout.bits)) < 0.2)
    layout, row = envs.layout, 0
    for g, keys in enumerate(layout.parameters):
        for condition in range((keys.conditions - 1) * keys.hidden):
            believed = envs.knowledge.beliefs[row]
            happened = envs.true_conditions()[:, layout.first[g]] == condition
            for low in 0, 0.25, 0.5, 0.75:
                chosen = (low <= believed) & (believed <= low + 0.25)
                spread = np.sqrt(np.sum(believed[chosen] * (1 - believed[chosen])) + 1e-9)
                assert abs(happened[chosen].sum() - believed[chosen].sum()) <= 4.5 * spread + 1e-6
            row += 1


@pytest.mark.parametrize("observations", ["plain", "features"])
def test_runs_that_differ_only_in_hidden_conditions_look_alike(observations):
    one = BufferLineEnv("inspected", observations=observations)
    one.reset(seed=0)
    alike = 0
    for _ in range(200):
        other = copy.deepcopy(one)
        truth = other._copies[CopyRows.of(one.layout).truth :]
        truth[truth < 4] = (truth[truth < 4] + 1) % 4
        first, second = one.step(0), other.step(0)
        assert first[1] == second[1]
        if np.array_equal(one.plain_observation(), other.plain_observation()):
            np.testing.assert_equal(first, second)
            alike += not np.array_equal(one.true_conditions(), other.true_conditions())
    assert alike > 30


def test_a_hidden_machine_keeps_its_place_and_shows_its_reading_once():
    env = BufferLineEnv(load_line("paper", {"upstream.inspection": {"cost": 7}}))
    assert env.reset(seed=3)[0].tolist() == [7, 7, 0, 0, 0]
    assert env.observation_space.nvec.tolist() == [8, 8, 6, 6, 9]
    assert env.action_space.n == 2**6
    seen, _, _, _, info = env.step(env.layout.encode_inspections(upstream=[1]))
    assert (seen[0], seen[1], info["maintenance"]) == (7, env.true_conditions()[1], 7)
    assert env.step(0)[0][1] in (4, 7)


@pytest.mark.parametrize("line", ["inspected", "pump"])
@pytest.mark.filterwarnings("ignore:.*pygame", "ignore:.*render")
def test_the_libraries_checks_pass(line):
    for observations in "plain", "features":
        env = gym.make("BufferLine-v0", line=line, observations=observations).unwrapped
        check_env(env, skip_render_check=True)
        parallel_api_test(parallel_env(line, observations=observations, max_cycles=20), 30)


def test_a_vector_environment_forgets_at_a_reset():
    envs = BufferLineVectorEnv(3, "inspected", observations="features", max_episode_steps=4)
    start, _ = envs.reset(seed=0)
    later = [envs.step(np.zeros(3, int))[0] for _ in range(5)]
    assert not np.array_equal(later[3], start)
    np.testing.assert_array_equal(later[4], start)
    assert not envs.true_conditions().any()


def test_a_simulation_is_the_environments_run(tmp_path):
    run = simulate("inspected", lambda seen: 16 + (seen[0] in (2, 3)), 100, seed=4).trajectory
    env = BufferLineEnv("inspected")
    env.reset(seed=4)
    assert [env.step(int(action))[1] for action in run.actions] == run.rewards.tolist()
    run.to_csv("run.csv")
    run.to_log("log.csv")
    assert (tmp_path / "run.csv").read_text().splitlines()[1].startswith("0,?,?,?,?,0,16,")
    assert (tmp_path / "log.csv").read_text().splitlines()[2].startswith("0,upstream,U2,,none,")


def test_features_need_the_beliefs():
    with pytest.raises(InputError, match="beliefs"):
        Features("inspected")(Layout("inspected").encode_state())


def test_a_frame_shows_the_belief_and_the_truth():
    env = BufferLineEnv("inspected", render_mode="ansi")
    env.reset(seed=1)
    env.step(0)
    assert "upstream believed 67%/15%/11%/7%, truly 4" in env.render()


@pytest.mark.parametrize(
    ("line", "changes", "message"),
    [
        ("pump", {"pump.wear.shape": 9}, r"pump.wear: shape must be from 0.5 to 8.*Use the"),
        ("inspected", {"upstream.inspection.cost": -1}, r"inspection.cost must be.*0 for a sensor"),
        ("inspected", {"upstream.inspection.misgrading": "100%"}, r"misgrading.*\"never\""),
        ("pump", {"pump.wear_idle": [[1, 0], [0, 1]]}, r"wear.shape.*wear_idle.*Remove"),
        ("paper", {"upstream.wear.shape": 2}, r"upstream.wear: shape.*wear matrix"),
        ("pump", {"pump.inspection": {"cost": 1}}, "no grades"),
    ],
)
def test_a_bad_key_is_named_with_its_remedy(line, changes, message):
    with pytest.raises(InputError, match=message):
        load_line(line, changes)


@pytest.mark.parametrize(("name", "version"), [("inspected", 3), ("pump", 4), ("workshop", 2)])
def test_a_line_file_has_the_earliest_format_that_holds_it(name, version, tmp_path):
    save_line(load_line(name), "line.toml")
    assert f"format_version = {version}" in (tmp_path / "line.toml").read_text()
    assert load_line("line.toml") == load_line(name)

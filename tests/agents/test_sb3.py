import csv
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from small_lines import clockwork
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from agents import get_policy, score
from agents.sb3 import BufferLineVecEnv, ExactScoreCallback, action_probabilities, make_training_env
from buffer_env import InputError, Layout, tabulate


@pytest.mark.filterwarnings("error")
def test_sb3s_check_passes_without_warnings():
    check_env(gym.make("BufferLine-v0"))


@pytest.mark.parametrize("kind", [DummyVecEnv, SubprocVecEnv])
def test_sb3s_own_vector_environments_train(kind):
    envs = make_vec_env("buffer_env:BufferLine-v0", 2, vec_env_cls=kind)
    model = MaskablePPO("MlpPolicy", envs, n_steps=32, seed=0).learn(64)
    envs.close()
    actions, masks = model.rollout_buffer.actions, model.rollout_buffer.action_masks
    assert np.take_along_axis(masks, actions.astype(int), axis=-1).all()
    assert not masks.all()


@pytest.mark.parametrize("cost", [None, "failed"])
def test_ours_behaves_as_dummy_vec_env(cost):
    options = {"line": clockwork(), "max_episode_steps": 4, "cost": cost}
    ours = BufferLineVecEnv(n_envs=3, **options)
    theirs = DummyVecEnv([lambda: gym.make("BufferLine-v0", **options)] * 3)
    for envs in ours, theirs:
        envs.set_options([{}, {"state": [1, 0, 1, 1, 3]}, {}])
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    rng, truncations = np.random.default_rng(0), 0
    for _ in range(12):
        actions = rng.choice([0, 0, 2, 14, 48], 3)
        own, other = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(own, other)
        np.testing.assert_equal(get_action_masks(ours), get_action_masks(theirs))
        for name in "action_masks", "plain_observation":
            by_copy = (
                [method() for method in envs.unwrapped.get_attr(name)] for envs in (ours, theirs)
            )
            np.testing.assert_equal(*by_copy)
        np.testing.assert_equal(ours.reset_infos, theirs.reset_infos)
        truncations += sum(i["TimeLimit.truncated"] and "terminal_observation" in i for i in own[3])
    assert truncations == 9


def test_training_rewards_are_centred_and_scaled_but_logged_returns_are_true():
    envs, plain = make_training_env(n_envs=16), BufferLineVecEnv(n_envs=16)
    seen, true = [], []
    for own, rewards in (plain, true), (envs, seen):
        own.seed(0), own.reset()
        for _ in range(1000):
            _, reward, _, infos = own.step(np.zeros(16, int))
            rewards.append(reward)
    assert abs(np.mean(seen)) < 0.1 * np.std(seen) < 0.2
    assert infos[0]["episode"]["r"] == pytest.approx(np.sum(true, axis=0)[0], rel=1e-4)


@pytest.mark.parametrize("make", [BufferLineVecEnv, make_training_env])
def test_the_training_environment_is_saved_with_its_mean_reward(make):
    def rewards(envs):
        envs.seed(0), envs.reset()
        return [envs.step(np.zeros(2, int))[1] for _ in range(20)]

    rewards(saved := make_training_env(n_envs=2))
    saved.save("statistics.pkl")
    np.testing.assert_equal(
        rewards(VecNormalize.load("statistics.pkl", make(n_envs=2))), rewards(saved)
    )


def test_the_callback_logs_the_exact_curve():
    model = PPO("MlpPolicy", make_training_env(n_envs=8), n_steps=32, seed=0)
    model.set_logger(configure("log", ["csv"]))
    model.learn(1024, callback=(callback := ExactScoreCallback("paper", every=400)))
    assert [steps for steps, _ in callback.curve] == [0, 400, 800, 1024]
    assert callback.curve[-1][1] == score("paper", model).gain
    rows = csv.DictReader(Path("log/progress.csv").read_text().splitlines())
    logged = [float(row["exact/gain"]) for row in rows if row["exact/gain"]]
    assert logged == [gain for _, gain in callback.curve]


def test_an_untrained_masked_model_is_about_uniform_over_the_legal_actions(paper):
    model = MaskablePPO("MlpPolicy", BufferLineVecEnv(), seed=0)
    table = action_probabilities(paper, model)
    state = Layout().encode_state("3,1", "D,2", 4)
    expected = Layout().action_mask(state) / 8
    np.testing.assert_allclose(table.table[Layout().index(state)], expected, atol=0.003)
    assert score(paper, table).gain == pytest.approx(score(paper, "random").gain, abs=1)
    np.testing.assert_array_equal(table.table.argmax(axis=1), tabulate(paper, model).table)


@pytest.mark.parametrize("algorithm", [MaskablePPO, PPO, A2C, DQN])
def test_a_zip_is_loaded_only_on_request(paper, algorithm):
    model = algorithm("MlpPolicy", BufferLineVecEnv(), seed=0)
    model.save("model.zip")
    with pytest.raises(InputError, match="can run code.*--trust-pickle"):
        get_policy(paper, "model.zip")
    mask = "legal" if algorithm is MaskablePPO else None
    loaded = get_policy(paper, "model.zip", trust_pickle=True, observe="plain", mask=mask)
    np.testing.assert_array_equal(loaded.to_table().table, tabulate(paper, model).table)


def test_a_model_of_another_line_is_refused():
    with pytest.raises(InputError, match="The model observes"):
        score("costly-stock", PPO("MlpPolicy", BufferLineVecEnv()))

"""Each model's table is compared with what it does in its own environment, state by state."""

import collections

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from small_lines import tiny
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)

from agents import get_policy, score
from agents.sb3 import BufferLineVecEnv, ExactScoreCallback, action_probabilities, make_training_env
from buffer_env import InputError, Layout, load_line, simulate, tabulate
from exact_solver import evaluate

LINE = load_line(tiny(capacity=9))
LAYOUT = Layout(LINE)
SEEN = LAYOUT.observation(np.arange(LAYOUT.states))
ONE_HOT = np.array([gym.spaces.flatten(gym.spaces.MultiDiscrete([3, 3, 10]), o) for o in SEEN])


def make():
    return gym.make("BufferLine-v0", line=LINE)


def scale(observation):
    return (observation / [2, 2, 9]).astype(np.float32)


def boxed(change):
    return wrappers.TransformObservation(make(), change, gym.spaces.Box(0, 9, (3,)))


def normalised(env):
    return VecNormalize(DummyVecEnv([lambda: env]))


def trained(env, algorithm=PPO, policy="MlpPolicy", **network):
    """Large weights, so that the action varies with what the model sees."""
    network["net_arch"] = [16]
    model = algorithm(policy, env, n_steps=64, n_epochs=1, seed=0, policy_kwargs=network).learn(64)
    for weight in model.policy.parameters():
        torch.nn.init.normal_(weight)
    return model


def greedy(model, seen, **options):
    actions = model.predict(seen, deterministic=True, **options)[0]
    assert len(set(actions)) > 1
    return actions.tolist()


def table(model, **options):
    return tabulate(LINE, model, **options).table.tolist()


def test_scaled_observations_need_observe_everywhere():
    model = trained(boxed(scale))
    model.save("model.zip")
    for use in score, evaluate, simulate, tabulate, action_probabilities:
        with pytest.raises(InputError, match="observe="):
            use(LINE, model)
    with pytest.raises(InputError, match="model.zip.*observe="):
        get_policy(LINE, "model.zip", trust_pickle=True)
    with pytest.raises(InputError, match=r"shape \(2,\)"):
        tabulate(LINE, model, observe=lambda observation: observation[:2])
    true = greedy(model, scale(SEEN))
    assert true != greedy(model, SEEN)
    assert get_policy(LINE, "model.zip", trust_pickle=True, observe=scale).table.tolist() == true
    assert action_probabilities(LINE, model, observe=scale).table.argmax(axis=1).tolist() == true
    run = simulate(LINE, model, 50, seed=0, observe=scale)
    assert run.mean_reward == simulate(LINE, true, 50, seed=0).mean_reward
    model.learn(0, callback=(callback := ExactScoreCallback(LINE, observe=scale)))
    assert callback.curve == [(0, score(LINE, true).gain)]


def test_one_hot_is_applied_unasked():
    model = trained(wrappers.FlattenObservation(make()))
    model.save("model.zip")
    assert table(model) == table(PPO.load("model.zip")) == greedy(model, ONE_HOT)


@pytest.mark.parametrize("one_hot", [False, True])
def test_a_vec_normalize_is_applied_if_held_and_missed_if_lost(one_hot):
    env = normalised(wrappers.FlattenObservation(make()) if one_hot else boxed(np.float32))
    model = trained(env)
    assert table(model) == greedy(model, env.normalize_obs(ONE_HOT if one_hot else SEEN))
    model.save("model.zip")
    with pytest.raises(InputError, match="VecNormalize.*observe="):
        get_policy(LINE, "model.zip", trust_pickle=True)
    with pytest.raises(InputError, match="VecNormalize.*observe="):
        tabulate(LINE, PPO.load("model.zip", env.venv))


def test_observe_may_end_before_or_after_a_held_vec_normalize():
    model = trained(env := normalised(boxed(scale)))
    model.save("model.zip")
    true = greedy(model, env.normalize_obs(scale(SEEN)))
    assert table(model, observe=scale) == true
    for own in model, PPO.load("model.zip"):
        assert table(own, observe=lambda seen: env.normalize_obs(scale(seen))) == true
    with pytest.raises(InputError, match="VecNormalize.load"):
        get_policy(LINE, "model.zip", trust_pickle=True, observe=scale)


class Shaped(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward / 100, *rest


class HidesTheLevel(gym.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        return observation * [1, 1, 0], *rest


class VecChange(VecEnvWrapper):
    def __init__(self, seen=1, act=1):
        super().__init__(BufferLineVecEnv(LINE))
        self.seen, self.act = seen, act

    def reset(self):
        return self.venv.reset() * self.seen

    def step_async(self, actions):
        self.venv.step_async(actions * self.act)

    def step_wait(self):
        observations, rewards, *rest = self.venv.step_wait()
        return observations * self.seen, rewards / 100, *rest


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: HidesTheLevel(make()), "HidesTheLevel.*observe="),
        (lambda: VecChange(seen=[1, 1, 0]), "VecChange.*observe="),
        (lambda: wrappers.TransformAction(make(), lambda a: 3 - a, None), "changes its actions"),
        (lambda: wrappers.StickyAction(make(), 0.1), "changes its actions"),
        (lambda: VecChange(act=0), "changes its actions"),
        (lambda: wrappers.TransformAction(make(), int, gym.spaces.Discrete(2)), "acts in Disc"),
        (lambda: wrappers.FrameStackObservation(make(), 2), "memory.*simulate"),
        (lambda: wrappers.DelayObservation(make(), 1), "memory.*simulate"),
    ],
)
def test_a_wrapper_that_changes_the_problem_is_refused(env, message):
    with pytest.raises(InputError, match=message):
        score(LINE, PPO("MlpPolicy", env(), n_steps=64))


@pytest.mark.parametrize("env", [lambda: Shaped(Monitor(make(), "log")), VecChange])
def test_a_wrapper_of_rewards_is_no_obstacle(env):
    model = trained(env())
    assert table(model) == greedy(model, SEEN)


def own_mask(observation):
    return np.array([observation[2] < 5, True, observation[2] % 2 == 0, False])


class Remembers(gym.ObservationWrapper):
    def observation(self, observation):
        self.last = observation
        return observation


def test_the_environments_own_mask_is_used():
    model = trained(ActionMasker(Remembers(make()), lambda env: own_mask(env.last)), MaskablePPO)
    masks = np.array([own_mask(seen) for seen in SEEN])
    true = greedy(model, SEEN, action_masks=masks)
    assert table(model) == true != table(model, mask=LAYOUT.action_mask)
    assert action_probabilities(LINE, model).table[~masks].max() == 0
    model.save("model.zip")
    assert get_policy(LINE, "model.zip", trust_pickle=True, mask=own_mask).table.tolist() == true


def test_a_mask_that_cannot_be_read_is_asked_for():
    inner = Remembers(make())
    model = trained(ActionMasker(inner, lambda _: own_mask(inner.last)), MaskablePPO)
    with pytest.raises(InputError, match="ActionMasker.*mask="):
        score(LINE, model)


def test_wrappers_in_another_process_are_seen():
    env = SubprocVecEnv([lambda: ActionMasker(Shaped(make()), lambda _: [True] * 4)], "fork")
    try:
        model = MaskablePPO("MlpPolicy", env)
        with pytest.raises(InputError, match="Shaped in another process.*observe="):
            tabulate(LINE, model)
        with pytest.raises(InputError, match="mask="):
            tabulate(LINE, model, observe=np.array)
    finally:
        env.close()


def played(env, act, periods=60):
    """The mean reward of a run in the model's own environment."""
    env.seed(0)
    seen, total = env.reset(), 0
    for _ in range(periods):
        seen, rewards, _, _ = env.step(act(seen))
        total += rewards[0]
    return pytest.approx(total / periods)


def test_a_recurrent_model_is_refused_and_is_simulated_with_its_state():
    env = wrappers.FlattenObservation(make())
    model = trained(env, RecurrentPPO, "MlpLstmPolicy", lstm_hidden_size=32)
    model.policy.action_net.bias.data.zero_()
    model.save("model.zip")
    for use in score, action_probabilities:
        with pytest.raises(InputError, match="recurrent.*buffer_env.simulate"):
            use(LINE, model)
    with pytest.raises(InputError, match="recurrent.*buffer_env.simulate"):
        score(LINE, get_policy(LINE, "model.zip", trust_pickle=True))
    state = None

    def act(seen):
        nonlocal state
        actions, state = model.predict(seen, state, deterministic=True)
        return actions

    forgetful = played(model.env, lambda seen: model.predict(seen, deterministic=True)[0])
    assert forgetful != simulate(LINE, model, 60, seed=0).mean_reward == played(model.env, act)


def test_stacked_frames_are_refused_and_are_simulated_through_observe():
    model = trained(VecFrameStack(DummyVecEnv([lambda: boxed(scale)]), 2))
    frames = collections.deque([np.zeros(3)], maxlen=2)

    def stack(observation):
        frames.append(scale(observation))
        return np.concatenate(frames)

    with pytest.raises(InputError, match="VecFrameStack.*simulate.*observe="):
        score(LINE, model, observe=stack)
    true = played(model.env, lambda seen: model.predict(seen, deterministic=True)[0])
    assert simulate(LINE, model, 60, seed=0, observe=stack).mean_reward == true


@pytest.mark.parametrize("algorithm", [QRDQN, TRPO, ARS])
def test_the_zip_of_each_other_algorithm_opens(algorithm):
    model = algorithm("MlpPolicy", make(), seed=0)
    for weight in model.policy.parameters():
        torch.nn.init.normal_(weight)
    model.save("model.zip")
    assert get_policy(LINE, "model.zip", trust_pickle=True).table.tolist() == greedy(model, SEEN)


def test_torch_modules_and_tensors_are_accepted():
    torch.manual_seed(1)
    layers = torch.nn.Linear(3, 16), torch.nn.BatchNorm1d(16), torch.nn.Dropout()
    network = torch.nn.Sequential(*layers, torch.nn.Linear(16, 4))
    in_training = table(network)
    assert network.training
    true = network.eval()(torch.tensor(SEEN).float()).argmax(dim=1)
    assert in_training == true.tolist()
    assert len(set(in_training)) > 1
    run = simulate(LINE, network, 50, seed=0)
    assert run.mean_reward == simulate(LINE, in_training, 50, seed=0).mean_reward
    network.train()
    with pytest.raises(InputError, match="two different actions"):
        table(lambda batch: network(torch.tensor(batch).float()))
    assert table(lambda seen: torch.tensor([int(seen[0])])) == SEEN[:, 0].tolist()
    with pytest.raises(InputError, match="observe="):
        table(torch.nn.Linear(16, 4))
    with pytest.raises(InputError, match="two different actions"):
        table(lambda batch: (torch.rand(len(batch[:, 0])) < 0.002).long())


def test_the_callback_starts_a_new_curve_for_a_new_run():
    callback, model = ExactScoreCallback(LINE), trained(make())
    model.learn(128, callback).learn(64, callback)
    assert [steps for steps, _ in callback.curve] == [0, 64]
    model.learn(64, callback, reset_num_timesteps=False)
    assert [steps for steps, _ in callback.curve] == [0, 64, 128]


@pytest.mark.filterwarnings("error")
def test_eval_callback_sees_true_rewards():
    evaluation, plain = make_training_env(LINE, 1, training=False), BufferLineVecEnv(LINE)
    assert (
        played(evaluation, lambda _: np.array([0]))
        == played(plain, lambda _: np.array([0])).expected
    )
    model = PPO("MlpPolicy", make_training_env(LINE, 1), n_steps=64, learning_rate=0, seed=0)
    evaluation.seed(0)
    model.learn(64, callback := EvalCallback(evaluation, n_eval_episodes=1, eval_freq=64))
    true = simulate(LINE, model, 1000, seed=0).mean_reward
    assert callback.last_mean_reward == pytest.approx(1000 * true)

"""Each model's table is compared with what it does in its own environment, state by state."""

import collections
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from scheduled_lines import CALENDAR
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

from agents import get_policy, score, simulated_score
from agents.sb3 import BufferLineVecEnv, ExactScoreCallback, action_probabilities, make_training_env
from agents.sb3.models import ModelPolicy
from buffer_env import Features, InputError, Layout, as_policy, load_line, simulate, tabulate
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


def loaded(**options):
    return get_policy(LINE, "model.zip", trust_pickle=True, **options)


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
    assert table(loaded(observe=scale)) == true
    assert action_probabilities(LINE, model, observe=scale).table.argmax(axis=1).tolist() == true
    run = simulate(LINE, model, 50, seed=0, observe=scale)
    assert run.mean_reward == simulate(LINE, true, 50, seed=0).mean_reward
    model.learn(0, callback=(callback := ExactScoreCallback(LINE, observe=scale)))
    assert callback.curve == [(0, score(LINE, true).gain)]


def test_one_hot_is_applied_if_held_and_declared_if_saved():
    model = trained(wrappers.FlattenObservation(make()))
    model.save("model.zip")
    assert table(model) == table(loaded(observe="one-hot")) == greedy(model, ONE_HOT)
    with pytest.raises(InputError, match=r"The model observes Box.*shape \(3,\)"):
        table(loaded(observe="plain"))


class Room(gym.ObservationWrapper):
    """It keeps the spaces."""

    def observation(self, seen):
        return np.r_[seen[:-1], 9 - seen[-1]]


def test_a_model_without_its_environment_must_be_declared():
    model = trained(env := Room(make()))
    model.save("model.zip")
    for policy in model, model.policy, PPO.load("model.zip"):
        with pytest.raises(InputError, match="observe="):
            score(LINE, policy)
        assert table(policy, observe=env.observation) == greedy(
            model, SEEN * [1, 1, -1] + [0, 0, 9]
        )


def test_a_vec_normalize_is_applied_if_held_and_declared_if_lost():
    model = trained(env := normalised(wrappers.FlattenObservation(make())))
    model.save("model.zip")
    true = greedy(model, env.normalize_obs(ONE_HOT))
    assert table(model) == true
    with pytest.raises(InputError, match="observe=.*VecNormalize"):
        loaded()


def test_a_function_and_a_held_vec_normalize_have_two_readings():
    model = trained(env := normalised(boxed(scale)))
    with pytest.raises(InputError, match="may or may not include.*model.policy"):
        table(model, observe=scale)
    true = greedy(model, env.normalize_obs(scale(SEEN)))
    assert table(model.policy, observe=lambda seen: env.normalize_obs(scale(seen))) == true
    model = trained(env := normalised(boxed(np.float32)))
    assert table(model, observe="plain") == greedy(model, env.normalize_obs(SEEN))


def test_a_zip_that_we_wrote_records_its_declaration():
    model = trained(BufferLineVecEnv(LINE, observations="features"), MaskablePPO)
    ModelPolicy(LINE, model).save("model.zip")
    assert table(loaded()) == table(model) != table(loaded(mask="none"))
    assert table(MaskablePPO.load("model.zip"), observe="features", mask="legal") == table(model)
    with pytest.raises(InputError, match="model.zip.*capacity 9, not 3"):
        get_policy(tiny(capacity=3), "model.zip", trust_pickle=True)
    model.save("model.zip")
    with zipfile.ZipFile("model.zip", "a") as archive:
        archive.writestr("buffer-line.json", '{"format_version": 3}')
    with pytest.raises(InputError, match="format version 3.*Upgrade"):
        loaded()


class Shaped(gym.RewardWrapper):
    def reward(self, reward):
        return reward / 100


class HidesTheLevel(Shaped):
    def step(self, action):
        observation, *rest = self.env.step(action)
        return observation * [1, 1, 0], *rest


class VecChange(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: HidesTheLevel(make()), "HidesTheLevel.*observe="),
        (lambda: VecChange(BufferLineVecEnv(LINE)), "VecChange.*observe="),
        (lambda: DummyVecEnv([make, lambda: Room(make())]), "Room.*observe="),
        (lambda: wrappers.TransformAction(make(), lambda a: 3 - a, None), "changes its actions"),
        (lambda: wrappers.StickyAction(make(), 0.1), "changes its actions"),
        (lambda: wrappers.FrameStackObservation(make(), 2), "FrameStack.*memory=True"),
        (lambda: wrappers.DelayObservation(make(), 1), "Delay.*memory=True"),
    ],
)
def test_a_wrapper_that_may_change_the_problem_is_refused(env, message):
    with pytest.raises(InputError, match=message):
        score(LINE, PPO("MlpPolicy", env(), n_steps=64))


def test_a_wrapper_of_rewards_is_no_obstacle():
    model = trained(Shaped(Monitor(make(), "log")))
    assert table(model) == greedy(model, SEEN)


def own_mask(observation):
    return np.array([observation[2] < 5, True, observation[2] % 2 == 0, False])


def test_a_mask_of_ones_own_must_be_declared():
    env = ActionMasker(make(), lambda env: own_mask(env.unwrapped.plain_observation()))
    model = trained(env, MaskablePPO)
    model.save("model.zip")
    with pytest.raises(InputError, match="ActionMasker.*mask="):
        score(LINE, model)
    with pytest.raises(InputError, match="Declare its mask.*--mask"):
        loaded(observe="plain")
    masks = np.array([own_mask(seen) for seen in SEEN])
    true = greedy(model, SEEN, action_masks=masks)
    assert table(model, mask=own_mask) == true != table(model, mask="legal")
    assert table(model, mask="none") == greedy(model, SEEN)
    assert action_probabilities(LINE, model, mask=own_mask).table[~masks].max() == 0
    assert table(loaded(observe="plain", mask=own_mask)) == true
    with pytest.raises(InputError, match="takes no masks"):
        table(trained(make()), mask="legal")


@pytest.mark.parametrize("wrapper", [Monitor, wrappers.FlattenObservation, Room])
def test_wrappers_in_another_process_are_seen(wrapper):
    env = SubprocVecEnv([lambda: wrapper(make())], "fork")
    try:
        model = trained(env)
        if wrapper is Room:
            with pytest.raises(InputError, match="Room.*observe="):
                table(model)
        else:
            assert table(model) == greedy(model, SEEN if wrapper is Monitor else ONE_HOT)
    finally:
        env.close()
    with pytest.raises(InputError, match="no open environment.*observe="):
        table(model)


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
    for use, policy in (tabulate, loaded(observe="one-hot")), (action_probabilities, model):
        with pytest.raises(InputError, match="recurrent.*buffer_env.simulate"):
            use(LINE, policy)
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

    with pytest.raises(InputError, match="VecFrameStack.*memory=True"):
        score(LINE, model)
    true = played(model.env, lambda seen: model.predict(seen, deterministic=True)[0])
    assert simulate(LINE, model, 60, seed=0, observe=stack).mean_reward == true


def test_copies_do_not_share_the_frames_of_observe():
    forms = {"actions": "per-machine", "observations": "features"}
    env = VecFrameStack(BufferLineVecEnv("paper", **forms), 2)
    model = PPO("MlpPolicy", env, policy_kwargs={"net_arch": []})
    with torch.no_grad():  # PM where both frames show wear.
        weights = model.policy.action_net.weight.zero_().view(4, 2, -1)
        model.policy.action_net.bias.fill_(-1.5)
        for machine in range(4):
            weights[machine, :, 6 * machine + 2 : 6 * machine + 4] = 1
    features = Features("paper")

    class Frames:
        def reset(self):
            self.last = 0

        def __call__(self, seen):
            now = features(seen)
            both, self.last = np.hstack([self.last + 0 * now, now]), now
            return both

    one, together = (
        simulated_score("paper", policy, periods=100, copies=20)
        for batched in (False, "all")
        for policy in [as_policy("paper", model, batched=batched, memory=True, observe=Frames())]
    )
    assert one.gain == pytest.approx(together.gain)
    assert one.gain == pytest.approx(146, abs=15)  # With one queue for all copies it is 103.


@pytest.mark.parametrize("algorithm", [QRDQN, TRPO, ARS])
def test_the_zip_of_each_other_algorithm_opens(algorithm):
    model = algorithm("MlpPolicy", make(), seed=0)
    for weight in model.policy.parameters():
        torch.nn.init.normal_(weight)
    model.save("model.zip")
    assert table(loaded(observe="plain")) == greedy(model, SEEN)
    assert table(model) == greedy(model, SEEN)


def test_torch_modules_and_tensors_are_accepted():
    torch.manual_seed(1)
    layers = torch.nn.Linear(3, 16), torch.nn.BatchNorm1d(16), torch.nn.Dropout()
    network = torch.nn.Sequential(*layers, torch.nn.Linear(16, 4))
    policy = as_policy(LINE, network, batched=True, mask="none")
    in_training = table(policy)
    assert network.training
    true = network.eval()(torch.tensor(SEEN).float()).argmax(dim=1)
    assert in_training == true.tolist()
    assert len(set(in_training)) > 1
    run = simulate(LINE, policy, 50, seed=0)
    assert run.mean_reward == simulate(LINE, in_training, 50, seed=0).mean_reward
    assert table(lambda seen: torch.tensor([int(seen[0])])) == SEEN[:, 0].tolist()
    with pytest.raises(InputError, match="observe="):
        table(torch.nn.Linear(16, 4))
    with pytest.raises(InputError, match="two different actions"):
        table(as_policy(LINE, lambda x: (torch.rand(len(x)) < 0.002).long(), "action", True))


def test_a_module_that_embeds_is_given_whole_numbers_on_request():
    network = torch.nn.Sequential(
        torch.nn.Embedding(10, 2), torch.nn.Flatten(), torch.nn.Linear(6, 4)
    )
    with pytest.raises(InputError, match="torch.as_tensor"):
        table(as_policy(LINE, network, batched=True, mask="none"))
    policy = as_policy(LINE, network, batched=True, mask="none", observe=torch.as_tensor)
    assert table(policy) == network(torch.tensor(SEEN)).argmax(dim=1).tolist()


def test_the_callback_scores_each_new_best():
    model = trained(make())
    callback = ExactScoreCallback(LINE)
    evaluation = Monitor(gym.make("BufferLine-v0", line=LINE, max_episode_steps=5))
    model.learn(64, EvalCallback(evaluation, callback, n_eval_episodes=1, eval_freq=64))
    assert [steps for steps, _ in callback.curve] == [64]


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


def test_an_environment_that_a_model_was_not_trained_in_declares_nothing():
    model = trained(env := normalised(wrappers.FlattenObservation(make())))
    model.save("model.zip")
    true = greedy(model, env.normalize_obs(ONE_HOT))
    assert table(PPO.load("model.zip", env), observe="one-hot") == true != greedy(model, ONE_HOT)
    model.set_env(wrappers.FlattenObservation(make()))
    for lost in model, PPO.load("model.zip", env.venv):
        with pytest.raises(InputError, match="not trained in the environment.*VecNormalize"):
            table(lost)
    assert table(lost.learn(64)) == greedy(lost, ONE_HOT)


def test_a_zip_that_we_wrote_keeps_its_beliefs_when_it_is_declared_again():
    env = BufferLineVecEnv("inspected", actions="per-machine", observations="features")
    ModelPolicy(load_line("inspected"), model := trained(env)).save("model.zip")
    for capacity in 8, 5:
        changes = {"upstream.inspection.misgrading": 0.6, "buffer.capacity": capacity}
        other = load_line("inspected", changes)
        saved = get_policy(other, "model.zip", trust_pickle=True, observe="features")
        misled = as_policy(other, model.policy, observe="features")
        own, held, wrong = (simulate(other, p, 200, 0).mean_reward for p in (saved, model, misled))
        assert own == held != wrong


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"calendar.production": "Mon-Sun 12:00-24:00"}, "4 periods from 06:00, not"),
        ({"demand.rates": [1, 0]}, r"entries \[1, 2\] from low to high\), not"),
    ],
)
def test_a_model_is_refused_where_times_or_rates_mean_others(change, message):
    demand = {"demand": {"rates": [0, 1], "chances": [0.5, 0.5]}, "flow": "through"}
    line = load_line(LINE, CALENDAR | demand)
    model = trained(BufferLineVecEnv(line, observations="features"))
    ModelPolicy(line, model).save("model.zip")
    other = load_line(line, change)
    with pytest.raises(InputError, match=message):
        score(other, model)
    with pytest.raises(InputError, match=message):
        get_policy(other, "model.zip", trust_pickle=True, observe="features")
    assert as_policy(other, model, observe=lambda seen: Features(other)(seen)).line == other

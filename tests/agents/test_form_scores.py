"""Models trained on per-machine actions or on features, against their own environments."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from serial_lines import serial
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from agents import get_policy, score, simulated_score
from agents.sb3 import BufferLineVecEnv, ExactScoreCallback, action_probabilities, make_training_env
from buffer_env import Features, InputError, Layout, as_policy, load_line, simulate, tabulate

BOTH = {"actions": "per-machine", "observations": "features"}
LINE = serial(3, 1, 1, can_pause=True, crews=1)
SMALL_PAPER = load_line("paper", {"buffer.capacity": 4})  # Features and one-hot are of one size.
HUGE = serial(8, 2, can_pause=True, crews=3)


def make(line=LINE, forms=BOTH):
    return gym.make("BufferLine-v0", line=line, **forms)


def trained(env, algorithm=MaskablePPO):
    """Large weights, so that the action varies with what the model sees."""
    options = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "policy_kwargs": {"net_arch": [16]}}
    model = algorithm("MlpPolicy", env, seed=0, **options).learn(16)
    for weight in model.policy.parameters():
        torch.nn.init.normal_(weight)
    # Centred on its observations, a network does not settle into one action for good.
    seen, _ = model.policy.obs_to_tensor(
        model.rollout_buffer.observations.reshape(-1, *env.observation_space.shape)
    )
    latent = model.policy.mlp_extractor.forward_actor(model.policy.extract_features(seen))
    model.policy.action_net.bias.data -= model.policy.action_net(latent).mean(dim=0).detach()
    return model


def played(model, env, periods, deterministic=True):
    """The rewards (periods, copies) in a `VecEnv`."""
    env.seed(0)
    seen, rewards = env.reset(), []
    for _ in range(periods):
        options = {"deterministic": deterministic}
        if isinstance(model, MaskablePPO):
            options["action_masks"] = np.stack(env.env_method("action_masks"))
        seen, own, _, _ = env.step(model.predict(seen, **options)[0])
        rewards.append(own)
    return np.array(rewards, float)


def runs_as(line, policy, rewards, **options):
    run = simulate(line, policy, len(rewards), seed=0, **options)
    assert len(set(rewards[:, 0])) > 2
    return np.allclose(run.trajectory.rewards, rewards[:, 0])


@pytest.mark.parametrize(
    ("line", "forms", "algorithm"),
    [
        (LINE, BOTH, MaskablePPO),
        (LINE, {"actions": "per-machine"}, PPO),
        (LINE, {}, MaskablePPO),
        (SMALL_PAPER, {"observations": "features"}, MaskablePPO),
        (serial(1, 3), BOTH, PPO),
    ],
)
def test_a_model_needs_no_declaration_and_its_zip_does(line, forms, algorithm):
    model = trained(make_training_env(line, 2, **forms), algorithm)
    model.save("model.zip")
    table = tabulate(line, model)
    assert runs_as(line, table, played(model, BufferLineVecEnv(line, **forms), 60))
    mask = "legal" if algorithm is MaskablePPO else "none"
    observe = forms.get("observations", "plain")
    saved = get_policy(line, "model.zip", trust_pickle=True, observe=observe, mask=mask)
    assert np.array_equal(saved.to_table(), table)


@pytest.mark.parametrize(("line", "algorithm"), [(SMALL_PAPER, MaskablePPO), (LINE, PPO)])
def test_scores_agree_with_long_runs(line, algorithm):
    model = trained(make(line), algorithm)
    for weight in model.policy.action_net.parameters():
        weight.data /= 3
    for policy, greedy in (model, True), (action_probabilities(line, model), False):
        means = played(model, BufferLineVecEnv(line, 64, **BOTH), 250, greedy)[100:].mean(axis=0)
        assert score(line, policy).gain == pytest.approx(means.mean(), abs=means.std() / 2 + 1e-3)
    model.learn(0, callback := ExactScoreCallback(line))
    assert callback.curve == [(0, score(line, model).gain)]


def changed(change, space):
    return wrappers.TransformObservation(make(), change, space)


@pytest.mark.parametrize(
    "env",
    [
        lambda: changed(np.square, Features(LINE).space),
        lambda: changed(np.square, gym.spaces.Box(0, 1, Features(LINE).space.shape)),
        lambda: wrappers.NormalizeObservation(make()),
    ],
)
def test_another_box_of_the_same_size_is_refused(env):
    model = trained(env())
    model.save("model.zip")
    for policy in model, MaskablePPO.load("model.zip"), model.policy:
        with pytest.raises(InputError, match="observe="):
            tabulate(LINE, policy)


def test_one_hot_of_the_features_size_is_told_apart():
    env = DummyVecEnv([lambda: wrappers.FlattenObservation(make(SMALL_PAPER, {}))])
    assert env.observation_space.shape == Features(SMALL_PAPER).space.shape
    model = trained(env)
    assert runs_as(SMALL_PAPER, model, played(model, env, 60))


@pytest.mark.parametrize("line", [LINE, HUGE])
def test_normalised_features_are_applied_if_held_and_declared_if_lost(line):
    model = trained(env := VecNormalize(BufferLineVecEnv(line, **BOTH), norm_reward=False))
    model.save("model.zip")
    env.training, features = False, Features(line)
    rewards = played(model, env, 30)
    for observe in None, features:
        assert runs_as(line, model, rewards, observe=observe)
    saved = MaskablePPO.load("model.zip")
    with pytest.raises(InputError, match="VecNormalize"):
        simulate(line, saved, 5)
    assert runs_as(
        line, saved, rewards, observe=lambda o: env.normalize_obs(features(o)), mask="legal"
    )


class Shaped(gym.RewardWrapper):
    def reward(self, reward):
        return reward / 100


def test_a_wrapped_model_and_its_zip_are_simulated_on_a_huge_line():
    model = trained(Shaped(make(HUGE)))
    model.save("model.zip")
    rewards = played(model, BufferLineVecEnv(HUGE, **BOTH), 20)
    assert runs_as(HUGE, model, rewards)
    assert runs_as(HUGE, MaskablePPO.load("model.zip"), rewards, observe="features", mask="legal")


def test_changed_bits_are_refused_and_an_own_mask_is_declared():
    flat = make(forms={"observations": "features"})
    for env in (
        wrappers.TransformAction(make(), np.flip, None),
        wrappers.TransformAction(flat, np.argmax, gym.spaces.MultiBinary(6)),
    ):
        with pytest.raises(InputError, match="changes its actions"):
            tabulate(LINE, PPO("MlpPolicy", env))
    never_pause = np.array([1, 1] * 3 + [1, 0] * 3, bool)
    model = trained(ActionMasker(make(), lambda _: never_pause))
    assert tabulate(LINE, model, mask=lambda _: never_pause).table.max() < 8
    assert tabulate(LINE, model, mask=lambda _: [True] * 12).table.max() >= 8
    with pytest.raises(InputError, match="12 booleans.*each pair"):
        tabulate(LINE, model, mask=lambda _: [True] * 10 + [False] * 2)


def test_features_carry_over_to_another_capacity():
    model, longer = trained(make()), serial(3, 1, 3, can_pause=True, crews=1)
    assert runs_as(longer, model, played(model, BufferLineVecEnv(longer, **BOTH), 60))
    with pytest.raises(InputError, match="observe="):
        tabulate(serial(3, 1, 3, can_pause=True), model)


def test_a_model_on_beliefs_keeps_those_of_its_own_line():
    model = trained(make("inspected"), PPO)
    changes = {"upstream.inspection.misgrading": 0.4, "buffer.capacity": 5}
    other = load_line("inspected", changes)
    own = load_line("inspected", {"buffer.capacity": 5})
    held, declared, told = (
        simulated_score(other, policy, periods=100, copies=20).gain
        for policy in (
            model,
            *(as_policy(x, model.policy, observe="features") for x in (own, other)),
        )
    )
    assert held == declared != told


@pytest.mark.parametrize(
    "policy",
    [
        lambda seen: seen[:4] >= 2,
        lambda seen: [int(condition >= 2) for condition in seen[:4]],
        lambda seen: torch.tensor(seen[:4] >= 2).float(),
    ],
)
def test_a_function_may_return_bits(policy):
    assert score("one-crew", policy).gain == pytest.approx(48.051040)


def test_bits_are_not_confused_with_an_action_for_each_entry():
    line = serial(1, 2)
    seen = Layout(line).observation(np.arange(line.states))

    def first_if_worn(batch):
        return np.array([np.ravel(row)[0] >= 2 for row in batch], int)

    with pytest.raises(InputError, match='two readings.*"bits".*"action"'):
        tabulate(line, first_if_worn)
    table = tabulate(line, as_policy(line, first_if_worn, "action", batched=True))
    assert table.table.tolist() == (seen[:, 0] >= 2).tolist()
    both = tabulate(line, lambda seen: seen >= 2).table
    assert np.array_equal(both[:, None] >> np.arange(2) & 1, seen >= 2)

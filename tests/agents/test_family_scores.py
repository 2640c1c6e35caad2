import pickle

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

import agents
from agents.sb3 import BufferLineVecEnv, make_training_env
from buffer_env import (
    Family,
    InputError,
    Layout,
    as_policy,
    load_family,
    load_line,
    save_policy,
    simulate,
)
from buffer_env.env import BufferLineEnv
from buffer_env.policies import tabulate
from exact_solver import solve

PRICES = {"revenue_per_item": (100, 250), "upstream.preventive.cost": (20, 120)}
SMALL = load_line("one-crew", {"upstream.machines": 1, "downstream.machines": 1})
SIZED = Family(SMALL, {"revenue_per_item": (100, 250), "buffer.capacity": (2, 5)}, tests=2)
QUICK = {"n_envs": 4, "n_steps": 8, "batch_size": 32}


def test_the_interquartile_mean_hides_the_failures_of_the_centres_optimum():
    family = Family("one-crew", PRICES)
    policy = solve(family.centre).policy
    found = agents.family_score(family, policy, family.sample(64, seed=0))
    gaps = found.iqm_gap_percent, found.mean_gap_percent, found.worst_gap_percent / 10
    assert gaps == pytest.approx((0.80, 4.42, 3.63), abs=0.005)
    assert (found.scores, found.half_width, found.settled) == ("exact", 0, True)
    last = found.by_line[-1]
    alone = agents.score(last.line, policy)
    for name in "gain", "optimal_gain", "gap", "gap_percent", "normalised", "lower", "upper":
        assert getattr(last, name) == pytest.approx(getattr(alone, name), abs=1e-6)


def test_the_centres_optimum_loses_5_percent_on_varied():
    policy = solve(load_family("varied").centre).policy
    assert agents.family_score("varied", policy).mean_gap_percent > 5


def test_a_name_is_each_lines_own_policy():
    best, worst = (agents.family_score(SIZED, name) for name in ("optimal", "run-to-failure"))
    assert best.worst_gap_percent == pytest.approx(0, abs=1e-6)
    assert [each.normalised for each in worst.by_line] == pytest.approx([0, 0], abs=1e-6)
    assert best.minus(worst) == (pytest.approx(best.gain - worst.gain), 0)


def test_a_function_is_shown_each_lines_context():
    def by_price(seen):
        return seen["obs"][:, :2] >= np.where(seen["context"][:, :1] > 0.4, 2, 4)

    policy = as_policy(SIZED, by_price, "bits", batched=True)
    found = agents.family_score(SIZED, policy)
    for own, rule in zip(found.by_line, ["threshold:3,3", "run-to-failure"], strict=True):
        assert own.gain == pytest.approx(agents.score(own.line, rule).gain)
        assert agents.score(own.line, policy).gain == own.gain
    with pytest.raises(InputError, match="no one table"):
        save_policy(policy, "policy.npz")


def test_a_function_of_the_observation_alone_says_so():
    def repair(observation):
        return observation[:2] == 4

    with pytest.raises(InputError, match="pass context=False"):
        agents.family_score(SIZED, repair)
    found = agents.family_score(SIZED, as_policy(SIZED, repair, "bits", context=False))
    assert [each.normalised for each in found.by_line] == pytest.approx([0, 0], abs=1e-6)
    with pytest.raises(InputError, match="other spaces"):
        agents.family_score(SIZED, "random", ["paper"])
    with pytest.raises(InputError, match="lines is one line"):
        agents.family_score(SIZED, "random", SMALL)
    with pytest.raises(InputError, match="no lines"):
        agents.family_score(SIZED, "random", SIZED.test_lines_beyond)


@pytest.mark.parametrize("form", ["dict", "flat", "blind"])
def test_a_model_is_scored_on_what_its_environment_shows(form):
    env = BufferLineEnv(SIZED, observations="features", context=form != "blind")
    env = gym.wrappers.FlattenObservation(env) if form == "flat" else env
    model = PPO("MultiInputPolicy" if form == "dict" else "MlpPolicy", env, seed=0)
    line = load_line(SMALL, {"revenue_per_item": 900, "buffer.capacity": 1})
    table = tabulate(line, model).table
    assert len(set(table)) > 1
    for number in range(0, len(table), 3):
        state = Layout(line).observation(number)
        seen, _ = env.reset(options={"line": line, "state": state})
        assert model.predict(seen, deterministic=True)[0] == table[number]


def test_a_model_without_its_environment_is_declared():
    model = MaskablePPO("MultiInputPolicy", make_training_env(SIZED, 2, observations="features"))
    declared = {"observe": "features", "mask": "legal"}
    found = agents.family_score(SIZED, model.policy, **declared)
    assert found.gain == agents.family_score(SIZED, model).gain
    with pytest.raises(InputError, match="Name the family"):
        agents.score(SMALL, model.policy, **declared)


def test_a_policy_is_scored_on_the_beliefs_that_it_was_trained_on():
    family = Family("inspected", {"upstream.inspection.misgrading": (0, 0.5)})
    line = load_line("inspected", {"upstream.inspection.misgrading": 0.45})
    inspect = Layout(line).encode_inspections(upstream=[0, 1])
    shown = []

    def watch(seen):
        shown.append(seen)
        return inspect

    run = simulate(line, as_policy(family, watch, "action", observe="features"), 20, seed=0)
    env = BufferLineEnv(family, observations="features")
    seen = [env.reset(seed=0, options={"line": line})[0]]
    seen += [env.step(inspect)[0] for _ in range(19)]
    assert env.plain_observation().tolist() == run.trajectory.observations[19].tolist()
    for key in "obs", "context":
        np.testing.assert_allclose([own[key] for own in shown], [own[key] for own in seen])


def test_sb3s_environment_ends_an_episode_in_the_old_context():
    envs = BufferLineVecEnv(SIZED, 2, observations="features", max_episode_steps=1)
    first = envs.reset()
    seen, _, _, infos = envs.step(np.zeros(2, int))
    assert infos[1]["terminal_observation"]["context"].tolist() == first["context"][1].tolist()
    assert seen["context"][1].tolist() == SIZED.context(envs.get_attr("line")[1]).tolist()
    assert seen["context"][1, 0] != first["context"][1, 0]


@pytest.mark.parametrize(
    ("agent", "options"),
    [("maskable-ppo", QUICK), ("ppo", QUICK | {"context": False}), ("dqn", {"n_envs": 32})],
)
def test_a_trained_model_keeps_its_family_in_its_file(agent, options):
    done = agents.train(SIZED, agent, steps=1, options=options)
    assert done.regret is None
    assert done.curve[-1][1] == done.score.gain
    done.policy.save("model.zip")
    line = SIZED.test_lines[1]
    opened = agents.get_policy(line, "model.zip", trust_pickle=True)
    assert opened.of_family[:2] == (SIZED, "context" not in options)
    assert agents.score(line, opened).gain == done.score.by_line[1].gain


def test_the_learners_that_work_through_the_environment_take_a_family():
    family = pickle.loads(pickle.dumps(Family(SMALL, PRICES, tests=2)))
    done = agents.train(family, "deep-afterstate", steps=20, options={"batch_size": 8})
    assert done.score.gain == agents.family_score(family, done.policy).gain
    with pytest.raises(InputError, match="needs one line, and not a family. Use maskable-ppo"):
        agents.train("varied", "model-based")


def test_regret_follows_one_copys_line_and_refuses_many():
    env = agents.Regret(BufferLineEnv(SIZED, observations="features"))
    env.reset(seed=0)
    values = solve(env.unwrapped.line).action_values([0, 0, 0])
    assert env.step(1)[-1]["regret"] == pytest.approx(values.max() - values[1])
    with pytest.raises(InputError, match='vectorization_mode="sync"'):
        agents.Regret(gym.make_vec("BufferLine-varied-v0", 2))

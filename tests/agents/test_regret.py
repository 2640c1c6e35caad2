import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from scheduled_lines import scheduled_line

import agents
from agents import Regret, get_policy, train
from buffer_env import Family, InputError, Layout, load_line
from exact_solver import solve

ID = "BufferLine-v0"
LINES = ["paper", "one-crew", "pausable", *(scheduled_line(seed, 400)[0] for seed in (2, 3, 5))]


def regrets_of(best, observations, actions):
    values = best.action_values(observations)
    return (
        values.max(axis=-1) - np.take_along_axis(values, np.array(actions)[..., None], -1)[..., 0]
    )


@pytest.mark.parametrize("forms", [{}, {"actions": "per-machine", "observations": "features"}])
@pytest.mark.parametrize("line", LINES)
def test_a_step_has_the_regret_of_its_state_and_action(line, forms):
    env = Regret(gym.make(ID, line=line, **forms))
    assert env.reset(seed=0)[1]["regret"] == 0
    env.action_space.seed(0)
    rows = []
    for _ in range(300):
        state, action = env.unwrapped.plain_observation(), env.action_space.sample()
        rows.append((state, env.unwrapped.action_form.flat(action), env.step(action)[-1]["regret"]))
    states, actions, found = zip(*rows, strict=True)
    np.testing.assert_allclose(found, regrets_of(solve(line), states, actions), atol=1e-7)
    assert max(found) > 10


@pytest.mark.parametrize("discount", [None, 0.5])
def test_the_optimum_has_no_regret(discount):
    env, policy = Regret(gym.make(ID), discount), solve(discount=discount).policy
    observation, _ = env.reset(seed=0)
    for _ in range(300):
        observation, *_, info = env.step(policy(observation))
        assert info["regret"] == 0


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        copy.deepcopy(self.env).step(24)  # A look ahead, which costs the line nothing.
        return self.env.step(action)


def test_wrappers_in_between():
    plain = Regret(gym.make(ID, max_episode_steps=4))
    inner = wrappers.FlattenObservation(Twice(gym.make(ID, max_episode_steps=4)))
    inner = wrappers.TransformAction(inner, lambda action: 48 - action, inner.action_space)
    wrapped = Regret(wrappers.Autoreset(inner))
    plain.reset(seed=1), wrapped.reset(seed=1)
    for action in 9, 24:
        both = plain.step(action)[-1]["regret"] + plain.step(action)[-1]["regret"]
        assert wrapped.step(48 - action)[-1]["regret"] == pytest.approx(both)
        assert both > 0
    assert wrapped.step(24)[-1]["regret"] == 0  # It only resets.


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
def test_a_vector_step_in_each_mode_of_reset(kind, mode):
    option = {"autoreset_mode": mode}
    keywords = {"vector_kwargs": option} if kind == "sync" else option
    made = gym.make_vec(ID, 5, kind, line="one-crew", max_episode_steps=4, **keywords)
    envs, best = Regret(made), solve("one-crew")
    now, info = envs.reset(seed=0)
    assert info["regret"].tolist() == [0] * 5
    envs.action_space.seed(0)
    resets = np.zeros(5, bool)
    for step in range(12):
        actions = envs.action_space.sample()
        expected = regrets_of(best, now, actions) * ~resets
        now, _, _, ended, info = envs.step(actions)
        if mode is AutoresetMode.SAME_STEP and ended.any():
            np.testing.assert_allclose(info["final_info"]["regret"], expected * ended, atol=1e-7)
            expected *= ~ended
        np.testing.assert_allclose(info["regret"], expected, atol=1e-7)
        resets = ended & (mode is AutoresetMode.NEXT_STEP)
        if step == 1 or (mode is AutoresetMode.DISABLED and ended.any()):
            now, _ = envs.reset(options={"reset_mask": np.arange(5) < 2 if step == 1 else ended})


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_it_is_a_proper_wrapper():
    env = Regret(gym.make(ID), discount=0.9)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    twins = copy.deepcopy(env), gym.make(EnvSpec.from_json(env.spec.to_json()))
    twins[1].reset(seed=0)
    assert [twin.step(24)[-1]["regret"] for twin in twins] == [env.step(24)[-1]["regret"]] * 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make(ID, line="inspected"), "hidden conditions"),
        (lambda: gym.make_vec(ID, 2, line="six-stages"), "of memory"),
        (lambda: gym.make("CartPole-v1"), "not CartPoleEnv"),
        (lambda: wrappers.vector.DictInfoToList(gym.make_vec(ID, 2)), "around it"),
    ],
)
def test_what_has_no_regret_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        Regret(make()).reset()


class Follower:
    """It plays one action, and adds up its own regret from the answer, as no learner may."""

    def __init__(self, line, seed, options):
        self.envs = gym.make_vec(ID, 10, line=line, max_episode_steps=7)
        self.uncounted = options.get("uncounted", 0)
        self.steps = self.total = 0

    def learn(self, steps, pause):
        best, (now, _), ended = solve(), self.envs.reset(seed=0), np.zeros(10, bool)
        other = gym.make(ID, line="one-crew")
        other.reset(), other.step(3)
        while self.steps < steps:
            self.total += regrets_of(best, now, [8] * 10) @ ~ended
            now, _, _, ended, info = self.envs.step([8] * 10)
            assert "regret" not in info
            self.steps += 10 - self.uncounted
            pause()

    def policy(self):
        return np.full(3969, 0)


def test_train_records_the_regret_of_what_a_learner_samples(paper):
    learner = Follower(paper, None, {})
    training = train(paper, learner, 100)
    steps, totals = zip(*training.regret, strict=True)
    assert steps == tuple(done for done, _ in training.curve)
    assert (totals[0], totals[-1]) == (0, pytest.approx(learner.total))


def test_train_records_no_regret_where_it_cannot_be_known():
    assert train("paper", Follower, 30, options={"uncounted": 5}).regret is None
    line = load_line("paper", {"upstream.inspection": {"cost": 5}})
    assert agents.regret.LearnersRegret(line).curve is None


def test_the_regret_of_the_learner_that_samples_by_itself():
    # With epsilon = 1 it plays each distinct decision equally often, whatever it has learnt.
    layout = Layout("paper")
    states = [axis[:, None] for axis in layout.coordinates(np.arange(layout.states))]
    actions = np.arange(layout.actions)
    distinct = layout.legal_action(states[layout.axes.groups], layout.to_bits(actions)) == actions
    gap = agents.score("paper", distinct / distinct.sum(axis=1, keepdims=True)).gap
    training = train("paper", "differential-q", 200_000, options={"epsilon": 1})
    assert training.regret[-1] == (200_000, pytest.approx(200_000 * gap, rel=0.01))


def test_the_optimum_with_some_random_play(optimum):
    table = get_policy("paper", "epsilon:0.1").table
    legal = optimum.policy.layout.action_mask(optimum.policy.layout.observation(np.arange(3969)))
    assert np.count_nonzero(table) == legal.sum() == 31_329
    greedy = np.eye(49)[optimum.policy.table]
    np.testing.assert_allclose(table, 0.9 * greedy + 0.1 * legal / legal.sum(axis=1)[:, None])
    assert agents.score("paper", "epsilon:0").gap == pytest.approx(0, abs=1e-7)
    for name in "epsilon", "epsilon:2", "epsilon:nan", "epsilon:0,1":
        with pytest.raises(InputError, match="as in epsilon:0.1"):
            get_policy("paper", name)
    with pytest.raises(InputError, match="hidden conditions"):
        get_policy("inspected", "epsilon:0.1")


def test_a_family_has_the_regret_of_its_current_line():
    family = Family("paper", {"upstream.preventive.cost": (20, 120)})
    env = Regret(gym.make(ID, line=family))
    for seed in 0, 1:
        env.reset(seed=seed)
        expected = regrets_of(solve(env.unwrapped.line), [0] * 5, 24)
        assert env.step(24)[-1]["regret"] == pytest.approx(expected)
    with pytest.raises(InputError, match="Wrap each copy"):
        Regret(gym.make_vec(ID, 2, line=family))

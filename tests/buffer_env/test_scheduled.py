"""Shifts and demand in the environments and the simulator."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from oracle import Oracle
from scheduled_lines import CALENDAR, scheduled_line

from agents import get_policy
from buffer_env import Features, InputError, Layout, load_line, simulate

BACKLOG = {
    "demand": {"rates": [1, 3], "chances": [0.5, 0.5], "backlog": {"capacity": 8, "cost": 6}}
}


def oracles():
    yield from (Oracle(*scheduled_line(seed)) for seed in range(9))
    thetas = load_line("paper", {"buffer.capacity": 1}).to_dict() | CALENDAR
    yield Oracle(thetas, ["01J", "01J", "", ""])


@pytest.fixture(scope="module", params=list(oracles()), ids=range(10))
def oracle(request):
    return request.param


def test_every_step_is_the_oracles_whatever_is_asked(oracle):
    envs = gym.make_vec("BufferLine-v0", 20, line=oracle.line, max_episode_steps=-1)
    layout = envs.layout
    observations, info = envs.reset(seed=0)
    assert (layout.index(observations) == oracle.start).all()
    rng = np.random.default_rng(0)
    for _ in range(30):
        masks = info["action_mask"]
        np.testing.assert_array_equal(masks, layout.action_mask(observations))
        actions = rng.integers(layout.actions, size=20) * (rng.random(20) < 0.5)
        following, rewards, _, _, info = envs.step(actions)
        assert masks[np.arange(20), info["action"]].all()
        for i, state in enumerate(map(tuple, observations.tolist())):
            decided = oracle.decide(state, actions[i])
            assert decided == oracle.decide(state, info["action"][i])
            reward, chances = oracle.period(decided)
            assert rewards[i] == pytest.approx(reward)
            assert chances[tuple(following[i])] > 0
        observations = following


def test_next_states_have_the_oracles_chances(oracle):
    envs = gym.make_vec("BufferLine-v0", 4000, line=oracle.line)
    for state in oracle.states[:: len(oracle.states) // 4]:
        envs.reset(seed=0, options={"state": state})
        seen = Counter(map(tuple, envs.step(np.zeros(4000, int))[0].tolist()))
        for following, chance in oracle.period(oracle.decide(state, 0))[1].items():
            assert seen[following] / 4000 == pytest.approx(chance, abs=0.035)


def test_features_tell_every_state_apart(oracle):
    features = Features(oracle.line)
    rows = features(np.array(oracle.states))
    assert np.abs(rows).max() <= 1
    np.testing.assert_array_equal(features.plain(rows), oracle.states)


@pytest.mark.parametrize("name", ["threshold:2,2", "random"])
def test_a_long_run_begins_as_a_short_one(oracle, name):
    policy = get_policy(oracle.line, name)
    short, long = (simulate(oracle.line, policy, n, seed=0).trajectory for n in (200, 20_000))
    for part in "observations", "actions", "rewards", "loads":
        np.testing.assert_array_equal(getattr(long, part)[:200], getattr(short, part))


@pytest.mark.parametrize("actions", ["flat", "per-machine"])
@pytest.mark.parametrize("name", ["two-shifts", "to-order"])
def test_gymnasiums_checker_passes(name, actions):
    env = gym.make("BufferLine-v0", line=name, actions=actions, observations="features")
    check_env(env.unwrapped, skip_render_check=True)
    assert env.reset(seed=0)[0] in env.observation_space


def test_no_job_can_start_outside_its_hours():
    line = load_line("two-shifts", {"calendar.overtime": "none"})
    env = gym.make("BufferLine-v0", line=line, actions="per-machine", strict=True)
    layout = env.unwrapped.layout
    friday, night = (layout.encode_state(mill="D,3", at=at) for at in ("Fri 20:00", "Fri 22:00"))
    assert env.reset(options={"state": friday})[1]["action_mask"].all()
    assert not env.reset(options={"state": night})[1]["action_mask"][1::2].any()
    with pytest.raises(InputError, match="illegal in the state 'Fri 22:00 . mill D,3"):
        env.step([1, 0, 0])
    assert layout.describe_action(7, night) == "mill: D wait, 3 rest | wash: 1 rest"


def test_an_episode_starts_with_no_orders_waiting():
    line = load_line("paper", BACKLOG)
    envs = gym.make_vec("BufferLine-v0", 2, line=line, max_episode_steps=3)
    first = envs.reset(seed=0)[0]
    *_, waiting, again = (envs.step(np.zeros(2, int))[0] for _ in range(4))
    np.testing.assert_array_equal(again, first)
    layout = Layout(line)
    assert "store 0/0 | demand 1" in layout.describe_state(first[0])
    assert "backlog" in layout.describe_state(waiting[0])
    late = layout.encode_state(level=[2, -5], demand=3)
    assert layout.describe_state(late).endswith("backlog 5/8 | demand 3")
    with pytest.raises(InputError, match="rates .1, 3., not 2"):
        layout.encode_state(demand=2)

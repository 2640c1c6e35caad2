import itertools
import sys
import zlib

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from serial_lines import serial
from small_lines import tiny

from agents import score
from buffer_env import InputError, Layout, MachineRule, load_line, simulate, tabulate
from buffer_env.multi_agent import parallel_env
from exact_solver import evaluate

LINES = ["paper", "workshop", serial(1, 1), serial(3, 1, 0, True, flow="through")]
HUGE = serial(8, 2, can_pause=True, crews=3)


def arbitrary(seen):
    """A legal action that depends on all that the agent sees."""
    legal = np.flatnonzero(seen["action_mask"])
    return legal[zlib.crc32(seen["observation"].tobytes()) % len(legal)]


def played(line, policy, periods):
    env, rewards = parallel_env(line, max_cycles=periods), []
    seen, _ = env.reset(seed=0)
    while env.agents:
        assert all(seen[agent] in env.observation_space(agent) for agent in env.agents)
        seen, shared, *_ = env.step({agent: policy(seen[agent]) for agent in env.agents})
        [reward] = set(shared.values())
        rewards.append(reward)
    return rewards


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("line", [*LINES, HUGE])
def test_pettingzoos_tests_pass(line):
    parallel_api_test(parallel_env(line, max_cycles=30), 30)
    parallel_seed_test(lambda: parallel_env(line), 10)


def test_what_agents_see_and_who_gets_the_last_crew():
    env = parallel_env("workshop")
    state = env.layout.encode_state(saw="3", lathes="PM,2", grinder="D", level=[3, 1])
    seen, infos = env.reset(seed=0, options={"state": state})
    assert env.state().tolist() == state.tolist() == [2, 5, 1, 4, 3, 1]
    assert env.state() in env.state_space
    assert {name: [own.tolist() for own in seen[name].values()] for name in env.agents} == {
        "saw": [[2, 3, 1], [1, 1, 1, 1]],
        "lathes": [[5, 1, 3, 1, 1], [1, 0, 1, 0] * (1 + env.line.stages[1].can_pause)],
        "grinder": [[4, 1, 1], [1, 1]],
    }
    assert infos["grinder"]["action_mask"].tolist() == [1, 1]
    infos = env.step({"saw": 0b11, "lathes": 0b10, "grinder": 1})[4]
    assert infos["saw"]["action"] == env.layout.encode_action(grinder=[0], pauses=["saw"])


@pytest.mark.parametrize("line", LINES)
def test_a_teams_table_acts_as_the_team_does_in_the_environment(line):
    team = dict.fromkeys(parallel_env(line).possible_agents, arbitrary)
    rewards = played(line, arbitrary, 200)
    for policy in team, tabulate(line, team):
        assert simulate(line, policy, 200, seed=0).trajectory.rewards.tolist() == rewards


def test_a_team_is_simulated_on_a_line_too_large_for_a_table():
    team = {stage.name: arbitrary for stage in HUGE.stages}
    assert simulate(HUGE, team, 30, 0).trajectory.rewards.tolist() == played(HUGE, arbitrary, 30)
    with pytest.raises(InputError, match="Simulate the policy"):
        tabulate(HUGE, team)


def test_a_team_of_thresholds_has_the_rules_gain():
    def threshold(seen):
        return int((seen["observation"][:2] >= 2) @ [1, 2])

    result = score("one-crew", {"upstream": threshold, "downstream": threshold})
    assert (result.gain, result.optimal_gain) == pytest.approx((48.051040, 88.467783))


def test_draws_and_memory_are_refused():
    line, rng, clock, board = load_line(tiny()), np.random.default_rng(0), itertools.count(), [0]

    def tells(seen):
        board[0] = int(seen["observation"][0] == 1)
        return 0

    for upstream, downstream, message in [
        (lambda _: int(rng.random() < 0.002), arbitrary, "'upstream' gave two different actions"),
        (arbitrary, lambda _: int(next(clock) % 300 == 299), "'downstream'.*memory"),
        (tells, lambda _: board[0], "share some memory"),
    ]:
        with pytest.raises(InputError, match=message):
            evaluate(line, {"upstream": upstream, "downstream": downstream})


@pytest.mark.parametrize(
    ("team", "message"),
    [
        ({"upstream": arbitrary}, "no policy for the agent 'downstream'"),
        ({"upstream": arbitrary, "downsteam": arbitrary}, "Did you mean 'downstream'"),
        ({"upstream": arbitrary, "downstream": 0}, "must be a function"),
        ({"upstream": arbitrary, "downstream": MachineRule("paper")}, "must be a function"),
        ({"upstream": arbitrary, "downstream": lambda _: 4}, "'downstream' gave 4.* 0 to 3"),
        ({"upstream": arbitrary, "downstream": lambda _: [0, 1]}, "whole number"),
    ],
)
def test_an_unclear_team_is_refused(team, message):
    with pytest.raises(InputError, match=message):
        simulate("paper", team, 5)


def test_the_environment_refuses_bad_calls():
    env, idle = parallel_env(max_cycles=1), {"upstream": 0, "downstream": 0}
    with pytest.raises(InputError, match="Did you mean 'state'"):
        env.reset(options={"stat": Layout().encode_state()})
    env.reset()
    for actions in {"upstream": 0}, idle | {"upstream": 4}, idle | {"saw": 0}, [0, 0]:
        with pytest.raises(InputError, match="agent"):
            env.step(actions)
    assert env.step(idle)[3] == {"upstream": True, "downstream": True}
    with pytest.raises(gym.error.ResetNeeded):
        env.step(idle)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    with pytest.raises(InputError, match=r'pip install "\.\[multi-agent\]"'):
        parallel_env()

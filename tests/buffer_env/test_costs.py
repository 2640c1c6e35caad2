import gymnasium as gym
import pytest

from buffer_env import InputError
from buffer_env.multi_agent import parallel_env

SHIFTS = {"base": "to-order", "calendar": {"production": "Mon-Fri 06:00-22:00"}}


@pytest.mark.parametrize("line", ["paper", "one-crew", "inspected", "factory", SHIFTS])
def test_the_cost_is_what_the_period_shows_and_changes_nothing_else(line):
    plain, failed, maintenance = envs = [
        gym.make("BufferLine-v0", line=line, cost=cost) for cost in (None, "failed", "maintenance")
    ]
    (observation, _), (_, at_reset), _ = (env.reset(seed=0) for env in envs)
    assert at_reset["cost"] == 0
    layout = plain.unwrapped.layout
    plain.action_space.seed(0)
    counts = set()
    for period in range(200):
        groups = zip(layout.groups, layout.split(observation)[layout.axes.groups], strict=True)
        labels = [group.labels[c] for group, state in groups for c in group.conditions[state]]
        action = 0 if period % 5 else plain.action_space.sample()
        observation, reward, *_, info = plain.step(action)
        expected = labels.count("D") + labels.count("CM"), info["maintenance"]
        for env, cost in zip((failed, maintenance), expected, strict=True):
            _, same_reward, *_, more = env.step(action)
            assert list(more) == list(at_reset) == [*info, "cost"]
            assert (same_reward, more["cost"], type(more["cost"])) == (reward, cost, float)
        counts.add(expected[0])
    assert len(counts) > 2


def test_every_agent_of_a_team_is_told_the_lines_cost():
    team = parallel_env(cost="failed")
    team.reset(options={"state": [4, 4, 4, 0, 0]})
    infos = team.step(dict.fromkeys(team.agents, 0))[-1]
    assert [info["cost"] for info in infos.values()] == [3, 3]


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_unknown_cost_is_refused(make):
    with pytest.raises(InputError, match="no cost 'fail'. Did you mean 'failed'"):
        make("BufferLine-v0", cost="fail")

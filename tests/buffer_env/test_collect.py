import runpy
from pathlib import Path

import minari
import numpy as np
import pytest
from oracle import Oracle
from scheduled_lines import scheduled_line
from small_lines import any_line, tiny

import agents
from buffer_env import InputError, Layout, MachineRule, as_policy, collect, load_line, tabulate
from buffer_env.policies import UniformPolicy
from exact_solver import evaluate, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*is set to None")  # Minari asks for an author.
SCHEDULED = [scheduled_line(seed, 400)[0] for seed in (2, 3, 5)]


def entries(line, policy, log):
    return tabulate(line, policy).table[Layout(line).index(log.observations), log.actions]


@pytest.mark.parametrize("seed", range(6))
def test_each_row_is_a_transition_of_the_plain_model(seed):
    oracle = Oracle(any_line(seed, 100)) if seed < 2 else Oracle(*scheduled_line(seed, 300))
    line = oracle.line
    table = np.random.default_rng(seed).dirichlet(np.ones(oracle.actions), len(oracle.states))
    log = collect(line, table, 995, seed, max_episode_steps=10)
    for now, action, reward, following in zip(
        log.observations, log.actions, log.rewards, log.next_observations, strict=True
    ):
        expected, outcomes = oracle.period(oracle.decide(tuple(now.tolist()), action))
        assert (reward, tuple(following) in outcomes) == (pytest.approx(expected), True)
    assert np.flatnonzero(log.truncations).tolist() == [*range(9, 995, 10), 994]
    following = np.where(
        log.truncations[:, None], oracle.states[oracle.start], log.next_observations
    )
    np.testing.assert_array_equal(log.observations[1:], following[:-1])
    np.testing.assert_allclose(log.probabilities, entries(line, table, log))


def test_importance_weights_give_another_policys_exact_value():
    behaviour, target = (agents.get_policy("paper", f"epsilon:{e}") for e in (1, 0.6))
    log = collect("paper", behaviour, 120_000, 0, max_episode_steps=2)
    assert len(np.unique(log.actions[::2])) == 16  # Twins such as the thetas 1 and 2 stay apart.
    weights = (entries("paper", target, log) / log.probabilities).reshape(-1, 2).cumprod(axis=1)
    totals = np.sum(weights * log.rewards.reshape(-1, 2), axis=1)
    exact = evaluate("paper", target, horizon=2).value
    assert totals.mean() == pytest.approx(exact, abs=3 * totals.std() / len(totals) ** 0.5)
    assert abs(2 * log.rewards.mean() - exact) > 100


@pytest.mark.parametrize(
    ("options", "lengths"),
    [
        ({}, [1000, 1000, 500]),
        ({"max_episode_steps": -1}, [2500]),
        ({"copies": 5}, [500] * 5),
        ({"copies": 2, "max_episode_steps": 600}, [600] * 4 + [100]),
    ],
)
def test_episodes_and_seeds(optimum, options, lengths):
    one, again, other = (collect("paper", optimum.policy, 2500, s, **options) for s in (1, 1, 2))
    assert np.diff(np.flatnonzero(one.truncations), prepend=-1).tolist() == lengths
    assert one.rewards.tolist() == again.rewards.tolist() != other.rewards.tolist()
    assert (len(one), set(one.probabilities)) == (2500, {1})


def some_rule(line, rng):
    stages = [stage.name for stage in line.stages]
    pauses = {stage.name: rng.random() for stage in line.stages if stage.can_pause}
    chances = {name: rng.random(group.grades) for name, group in line.groups.items()}
    repairs = {name: rng.random() for name in stages} if line.crews else {}
    return MachineRule(line, pauses=pauses, repairs=repairs, queue=stages[::-1], **chances)


@pytest.mark.parametrize("line", ["paper", "triple", *map(any_line, range(6)), *SCHEDULED])
def test_a_rules_probabilities_are_those_of_its_table(line):
    line = load_line(line, {"crews": 2, "buffer.capacity": 1} if line == "triple" else {})
    for policy in some_rule(line, np.random.default_rng(0)), agents.get_policy(line, "random"):
        log = collect(line, policy, 300, 0, max_episode_steps=50)
        np.testing.assert_allclose(log.probabilities, entries(line, policy, log))


@pytest.mark.parametrize("line", ["inspected", "six-stages"])
def test_probabilities_without_a_table_are_the_actions_frequencies(line):
    for policy in (
        UniformPolicy(line, "random"),
        some_rule(load_line(line), np.random.default_rng(1)),
    ):
        log = collect(line, policy, 20_000, 0, copies=20_000)
        _, first, counts = np.unique(log.actions, return_index=True, return_counts=True)
        expected = 20_000 * log.probabilities[first]
        assert np.all(np.abs(counts - expected) < 4.5 * np.sqrt(expected) + 1)


UNLIKE = {"upstream.machines": 1, "upstream.can_pause": True}  # A team's bits are then padded.


@pytest.mark.parametrize("kind", ["probabilities", "bit-probabilities"])
@pytest.mark.parametrize(("overrides", "team"), [({}, False), (UNLIKE, True)])
def test_a_function_that_returns_probabilities(overrides, team, kind):
    line = load_line("paper", {"buffer.capacity": 2} | overrides)
    layout = Layout(line)
    bits = 2 + bool(overrides) if team else layout.bits
    size = bits if kind != "probabilities" else 2**bits if team else layout.actions

    def chances(features):
        numbers = 1.1 + np.sin(features @ np.arange(features.shape[1])[:, None] + np.arange(size))
        return numbers / numbers.sum(axis=1, keepdims=True)

    policy = as_policy(line, chances, kind, True, observe="features", mask="none", team=team)
    log = collect(line, policy, 295, 0, copies=7, max_episode_steps=10)
    np.testing.assert_allclose(log.probabilities, entries(line, policy, log))


def test_a_function_that_draws_by_itself_has_no_probabilities():
    rng = np.random.default_rng(0)
    assert collect(tiny(), lambda _: int(rng.random() < 0.01), 5, 0).probabilities is None
    assert collect(tiny(), lambda seen: seen[-1], 5, 0).probabilities.tolist() == [1] * 5


def test_memory_begins_again_with_each_episode():
    def counting(observations, count):
        return np.full(len(observations), count or 0), (count or 0) + 1

    policy = as_policy("inspected", counting, "action", batched=True, memory=True)
    log = collect("inspected", policy, 2000, 0, copies=100, max_episode_steps=4)
    assert (log.actions.tolist(), set(log.probabilities)) == ([0, 1, 2, 3] * 500, {1})


def test_a_schedule_runs_for_its_horizon():
    best = solve("paper", horizon=6)
    log = collect("paper", best.policy, 600, 0)
    periods_left = 6 - np.arange(600) % 6
    assert log.actions.tolist() == list(map(best.policy, log.observations, periods_left))


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (lambda _: 0, {"copies": 2}, "one run at a time"),
        ("optimal", {}, "agents.get_policy"),
        ([0] * 3969, {"periods": 10**9}, "periods must be"),
        ([0] * 3969, {"max_episode_steps": 0}, "max_episode_steps must be"),
        ([0] * 3969, {"periods": 5, "copies": 6}, "copies must be"),
    ],
)
def test_bad_input(policy, options, message):
    with pytest.raises(InputError, match=message):
        collect("paper", policy, **options)


def test_a_minari_dataset(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    line = load_line("one-crew", {"buffer.capacity": 3})
    log = collect(line, agents.get_policy(line, "epsilon:0.5"), 25, 0, max_episode_steps=10)
    log.to_minari("short-v0")
    data = minari.load_dataset("short-v0")
    env, episode = data.recover_environment(), data[1]
    assert (data.total_episodes, data.total_steps) == (3, 25)
    assert (env.unwrapped.line, env.spec.max_episode_steps) == (line, 10)
    np.testing.assert_array_equal(episode.observations[:-1], log.observations[10:20])
    np.testing.assert_array_equal(episode.observations[1:], log.next_observations[10:20])
    np.testing.assert_array_equal(episode.rewards, log.rewards[10:20])
    assert episode.infos["probability"].tolist() == [0, *log.probabilities[10:20]]
    masks = Layout(line).action_mask(episode.observations)
    np.testing.assert_array_equal(episode.infos["action_mask"], masks)
    runpy.run_path(Path(__file__).parents[2] / "examples" / "make_offline_data.py")
    assert minari.load_dataset("buffer-line/epsilon-v0").total_steps == 10_000

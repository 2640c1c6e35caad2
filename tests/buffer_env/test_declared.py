"""`as_policy`, and scoring that leaves the user's process alone."""

import threading
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode

from agents import score, simulated_score
from buffer_env import (
    Features,
    InputError,
    Layout,
    MachineRule,
    PolicyTable,
    as_policy,
    load_line,
    load_policy,
    save_policy,
    simulate,
    tabulate,
)
from buffer_env.multi_agent import parallel_env
from exact_solver import evaluate

PAIR = load_line("paper", {"upstream.machines": 1, "downstream.machines": 1})
WORN = tabulate(PAIR, lambda seen: seen[:2] >= 2).table


def pairs(seen):
    start = seen[..., :2] - 1.5
    return np.stack([-start, start], -1)


class Actor(torch.nn.Module):
    def forward(self, seen):
        start = seen[..., :2] - 1.5
        return torch.stack([-start, start], -1).flatten(-2)


def flat(seen):
    return (seen[..., :2] >= 2) @ [1, 2]


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("returns", "f"),
    [
        ("action", flat),
        ("values", lambda seen: np.eye(4)[flat(seen)]),
        ("probabilities", lambda seen: np.eye(4)[flat(seen)]),
        ("bits", lambda seen: seen[..., :2] >= 2),
        ("bit-values", pairs),
        ("bit-values", Actor()),
        ("bit-values", lambda seen: torch.tensor(pairs(seen)).bfloat16()),
        ("bit-probabilities", lambda seen: 1.0 * (seen[..., :2] >= 2)),
    ],
)
def test_every_spelling_of_one_policy_scores_alike(returns, f, batched):
    policy = as_policy(PAIR, f, returns=returns, batched=batched, mask="none")
    assert score(PAIR, policy).gain == pytest.approx(98.711230, abs=1e-6)
    assert simulate(PAIR, policy, 50, 0).mean_reward == simulate(PAIR, WORN, 50, 0).mean_reward


@pytest.mark.parametrize("policy", [Actor(), lambda seen: pairs(seen).ravel()])
def test_four_numbers_for_two_machines_are_refused_with_both_declarations(policy):
    with pytest.raises(InputError, match='returns="values".*returns="bit-values"'):
        score(PAIR, policy, mask="legal")


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda seen: np.full(49, 1 / 49), 'returns="values".*returns="probabilities"'),
        (lambda batch: batch[:, :4] >= 2, "one observation.*batched=True"),
        (lambda seen: np.zeros(8), 'returns="bit-values"'),
        (lambda seen: np.full(4, 0.5), "4 booleans"),
        (lambda seen: np.full(49, np.nan), "NaN"),
    ],
)
def test_an_undeclared_function_is_shown_its_declaration(policy, message):
    with pytest.raises(InputError, match=message):
        score("paper", policy)


def test_a_wrong_shape_names_the_declaration():
    with pytest.raises(InputError, match='returns="values".*49 values'):
        score("paper", as_policy("paper", lambda seen: np.zeros(8)))


def test_chances_for_each_machine_and_each_agent_are_scored_exactly():
    expected = evaluate("paper", MachineRule("paper", 0.3, 0.3)).gain
    by_bit = as_policy("paper", lambda seen: [0.3] * 4, returns="bit-probabilities")
    by_agent = as_policy("paper", lambda seen: [0.49, 0.21, 0.21, 0.09], "probabilities", team=True)
    assert [score("paper", p).gain for p in (by_bit, by_agent)] == pytest.approx([expected] * 2)


def test_a_batched_function_is_only_given_batches():
    sizes = []

    def f(seen):
        sizes.append(seen.shape[:-1])
        return np.zeros(len(seen), int)

    simulated_score("factory", as_policy("factory", f, "action", True), periods=100, copies=30)
    assert set(sizes) == {(30,)}


@pytest.mark.parametrize("declared", [{}, {"batched": True, "observe": np.copy}])
def test_what_takes_one_observation_follows_one_run_at_a_time(declared):
    levels = []

    def act(seen):
        levels.extend(np.ravel(seen[..., -1]))
        return 0

    simulated_score("paper", as_policy("paper", act, "action", **declared), periods=100, copies=20)
    assert levels[:2] == [0, 4]


def test_memory_that_is_not_declared_is_not_shared_among_runs():
    class LastReading:
        """Inspects in every other period, and starts PM from the latest reading."""

        last = np.zeros(4, int)
        periods = 0

        def __call__(self, observation):
            seen = observation[:4]
            self.last = np.where(seen < 4, seen, np.where(seen < 7, 0, self.last))
            self.periods += 1
            pm = (self.last >= 2) & (seen != 4) & (seen != 5)
            return np.r_[pm, ~pm & (self.periods % 2 == 0)]

    policy = as_policy("inspected", LastReading(), "bits")
    found = simulated_score("inspected", policy, periods=200, copies=20)
    assert found.gain == pytest.approx(38, abs=20)  # With one memory for all copies it is 124.


def test_a_policy_on_beliefs_keeps_those_of_its_own_line():
    def act(features):
        worn = features[:, :32].reshape(-1, 4, 8)[:, :, 2:4].sum(axis=2) > 0.3
        return np.hstack([worn, np.zeros_like(worn)])

    wear = np.array(load_line("inspected").groups["upstream"].wear_loaded)
    faster = load_line("inspected", {"upstream.wear_loaded": (wear @ wear).tolist()})
    policy = as_policy("inspected", act, "bits", batched=True, observe="features")
    found = simulated_score(faster, policy, periods=1000, copies=60)
    assert found.gain == pytest.approx(64.07, abs=2)  # With the faster line's beliefs it is 49.34.


@pytest.mark.parametrize("changes", [{}, {"crews": 1, "upstream.inspection.cost": 0}])
def test_a_policys_own_filter_is_that_of_the_environment(changes):
    """Where only the downstream machines differ, the upstream beliefs are the true line's."""
    own = load_line("inspected", changes)
    other = load_line(own, {"downstream.inspection.misgrading": 0.3})

    def shown(line):
        rng, seen = np.random.default_rng(0), []

        def act(features):
            seen.append(features)
            return rng.random(Layout(line).bits) < 0.2

        simulate(other, as_policy(line, act, "bits", observe="features"), 300, seed=0)
        return np.array(seen)

    believed, true = shown(own), shown(other)
    np.testing.assert_allclose(believed[:, :16], true[:, :16], atol=1e-6)
    assert np.abs(believed[:, 16:32] - true[:, 16:32]).max() > 0.1


@pytest.mark.parametrize("batched", [False, True])
def test_memory_is_carried_along_each_run(batched):
    def every_third(seen, count):
        count = 0 if count is None else count + 1
        return np.full(seen.shape[:-1], 3 * (count % 3 == 2)), count

    policy = as_policy(PAIR, every_third, "action", batched, memory=True)
    run = simulate(PAIR, policy, 30, seed=0).trajectory
    assert set(np.flatnonzero(run.actions) % 3) == {2}
    twin = as_policy(PAIR, every_third, "action", not batched, memory=True)
    one, other = (simulated_score(PAIR, each, periods=100, copies=20) for each in (policy, twin))
    assert one.by_copy == other.by_copy
    with pytest.raises(InputError, match="memory=True.*simulated_score"):
        tabulate(PAIR, policy)


@pytest.mark.parametrize("returns", ["values", "probabilities"])
def test_a_best_action_that_is_illegal_needs_a_mask(optimum, returns):
    layout = Layout("paper")
    states = np.arange(layout.states)
    legal = layout.action_mask(layout.observation(states))
    values = np.where(legal, -50.0, np.random.default_rng(0).normal(size=legal.shape))
    values[states, optimum.policy.table] = 0
    if returns == "probabilities":
        values = np.exp(values) / np.exp(values).sum(axis=1, keepdims=True)

    def gain(mask):
        def f(seen):
            return values[layout.index(seen)]

        return score("paper", as_policy("paper", f, returns, True, mask=mask)).gain

    with pytest.raises(InputError, match='illegal action.*mask="legal".*mask="none"'):
        gain(None)
    with pytest.raises(InputError, match="mask=" if returns == "values" else "two readings"):
        score("paper", lambda seen: values[layout.index(seen)])
    assert gain("legal") == pytest.approx(200.928885)
    assert returns == "probabilities" or gain("none") == pytest.approx(37.88, abs=0.01)


def test_values_need_no_mask_where_it_would_change_nothing(optimum):
    layout, values = Layout("paper"), optimum.action_values()
    policy = as_policy("paper", lambda seen: values[layout.index(seen)], batched=True)
    assert score("paper", policy).gap < 1e-6


def test_repairs_have_a_keyword_of_their_own():
    with pytest.raises(InputError, match="repairs={'upstream': chance}"):
        MachineRule("one-crew", upstream=[0] * 5, downstream=[0] * 5)
    failed = Layout("one-crew").encode_state(upstream="D,1")
    assert MachineRule("one-crew", upstream=[0] * 4)(failed) == 1
    assert MachineRule("one-crew", repairs={"upstream": 0})(failed) == 0
    with pytest.raises(InputError, match="Without crews"):
        MachineRule("paper", repairs={"upstream": 0})


def test_a_rules_repairs_are_saved():
    line = load_line("inspected", {"crews": 1})
    save_policy(rule := MachineRule(line, repairs={"upstream": np.arange(9) < 4}), "rule.npz")
    np.testing.assert_array_equal(load_policy("rule.npz").chances, rule.chances)


def test_calls_of_a_policy_that_draws_can_be_seeded():
    rule = MachineRule("paper", 0.5, 0.5)
    declared = as_policy("paper", lambda seen: [0.5] * 4, "bit-probabilities")
    for policy in rule, rule.to_table(), declared:
        first, again, other = (
            [policy.seed(seed)([0] * 5)] + [policy([0] * 5) for _ in range(20)]
            for seed in (0, 0, 1)
        )
        assert first == again != other
        assert len(set(first)) > 1


def test_a_subclass_is_declared_as_a_function(optimum):
    class Exploring(PolicyTable):
        def act(self, coordinates, rng):
            return rng.integers(49) if rng.random() < 0.05 else super().act(coordinates, rng)

    subclassed = Exploring("paper", optimum.policy.table).seed(0)
    with pytest.raises(InputError, match='subclass.*returns="action"'):
        score("paper", subclassed)
    policy = as_policy("paper", subclassed, "action")
    with pytest.raises(InputError, match='returns="probabilities"'):
        tabulate("paper", policy)
    found = simulate("paper", policy, 3000, seed=0)
    assert found.mean_reward == pytest.approx(192.08, abs=found.half_width)


def test_an_unknown_object_is_shown_the_declaration():
    class Agent(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.actor = torch.nn.Linear(5, 49)

    class Classifier:
        def predict(self, rows):
            return np.zeros(len(rows), int)

    with pytest.raises(InputError, match=r'as_policy\(line, agent.actor, returns="values"'):
        score("paper", Agent())
    with pytest.raises(InputError, match=r'as_policy\(line, model.predict, returns="action"'):
        score("paper", Classifier(), observe="plain")


def test_tables_come_as_tensors_and_tuples():
    uniform = torch.full((PAIR.states, 4), 0.25)
    assert score(PAIR, uniform.bfloat16()) == score(PAIR, uniform.numpy())
    assert score(PAIR, tuple(WORN)) == score(PAIR, torch.tensor(WORN)) == score(PAIR, WORN)


def test_another_threads_draws_are_left_alone():
    rng, draws, stop = np.random.default_rng(0), [], threading.Event()

    def draw():
        while not stop.wait(1e-4):
            draws.append(rng.random())

    thread = threading.Thread(target=draw)
    thread.start()
    try:
        score("paper", lambda seen: 0)
    finally:
        stop.set()
        thread.join()
    assert draws == np.random.default_rng(0).random(len(draws)).tolist() != []


def test_scores_from_threads_equal_those_from_one():
    policies = [lambda seen, limit=limit: seen[:2] >= limit for limit in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda policy: score(PAIR, policy), policies))
    assert together == [score(PAIR, policy) for policy in policies]


def test_a_live_normaliser_keeps_its_statistics():
    env = gym.wrappers.NormalizeObservation(gym.make("BufferLine-v0", line=PAIR))
    env.reset(seed=0)
    for _ in range(50):
        env.step(0)
    before = env.obs_rms.count, env.obs_rms.mean.tolist()
    score(PAIR, lambda seen: seen[:2] > 0.5, observe=env.observation)
    assert (env.obs_rms.count, env.obs_rms.mean.tolist(), env.update_running_mean) == (
        *before,
        True,
    )


def test_a_shared_model_sees_what_the_parallel_environment_shows():
    env, rng = parallel_env("workshop", observations="features"), np.random.default_rng(0)
    assert (
        len({str((env.observation_space(a), env.action_space(a))) for a in env.possible_agents})
        == 1
    )
    weights = rng.standard_normal(
        (env.observation_space("saw").shape[0], env.action_space("saw").n)
    )
    team = as_policy(
        "workshop", lambda x: x @ weights, batched=True, observe="features", mask="legal", team=True
    )
    (seen, infos), rewards = env.reset(seed=2), []
    for _ in range(80):
        values = {a: np.where(infos[a]["action_mask"], seen[a] @ weights, -np.inf) for a in seen}
        seen, reward, _, _, infos = env.step({a: int(values[a].argmax()) for a in seen})
        rewards.append(reward["saw"])
    assert rewards == simulate("workshop", team, 80, seed=2).trajectory.rewards.tolist()
    assert rewards == simulate("workshop", team.to_table(), 80, seed=2).trajectory.rewards.tolist()


def test_a_layout_takes_batches():
    layout = Layout("workshop")
    seen = layout.observation(np.arange(0, 600, 7))
    assert layout.index(seen).tolist() == list(range(0, 600, 7))
    assert layout.action_mask(seen).tolist() == [layout.action_mask(row).tolist() for row in seen]
    assert Features(layout).plain(Features(layout)(seen)).tolist() == seen.tolist()


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_vector_spec_serialises_with_multi_discrete_actions(mode):
    envs = gym.make_vec("BufferLine-v0", 2, actions="multi-discrete", autoreset_mode=mode)
    assert envs.single_action_space == gym.spaces.MultiDiscrete([2] * 4)
    again = gym.make_vec(gym.envs.registration.EnvSpec.from_json(envs.spec.to_json()))
    assert again.autoreset_mode is mode


def test_chances_have_two_readings_although_some_are_sure():
    class Saturated(torch.nn.Module):
        def forward(self, seen):
            return torch.softmax(20 * seen[:, :1] * (torch.arange(49) == 24), dim=1)

    with pytest.raises(InputError, match='two readings.*returns="probabilities"'):
        score("paper", Saturated(), mask="legal")


def test_a_module_in_training_begins_each_run_afresh():
    class Counter(torch.nn.Module):
        periods = 0

        def reset(self):
            self.periods = 0

        def forward(self, seen):
            self.periods += 1
            return torch.tensor(3 * (self.periods == 1))

    (module := Counter()).periods = 5
    run = simulate(PAIR, as_policy(PAIR, module, "action", memory=True), 3, seed=0)
    assert run.trajectory.actions.tolist() == [3, 0, 0]


def test_a_team_does_not_share_one_memory():
    def idle(seen):
        return 0

    own = {"upstream": idle, "downstream": lambda seen: 0}
    for f, declared in (idle, {"team": True}), (own, {"observe": dict}):
        with pytest.raises(InputError, match="mix up.*for each agent"):
            as_policy("paper", f, "action", memory=True, **declared)
    carried = as_policy("paper", lambda seen, state: (0, state), "action", memory=True, team=True)
    for team in carried, as_policy("paper", own, "action", memory=True):
        assert simulate("paper", team, 1, seed=0).trajectory.actions.tolist() == [0]

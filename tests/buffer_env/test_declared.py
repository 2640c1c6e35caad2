"""`as_policy`, and scoring that leaves the user's process alone."""

import threading
import warnings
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
    Line,
    MachineRule,
    as_policy,
    load_line,
    simulate,
    tabulate,
)
from buffer_env.multi_agent import parallel_env
from buffer_env.policies import Policy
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
    policy = as_policy(PAIR, f, returns=returns, batched=batched)
    assert score(PAIR, policy).gain == pytest.approx(98.711230, abs=1e-6)
    assert simulate(PAIR, policy, 50, 0).mean_reward == simulate(PAIR, WORN, 50, 0).mean_reward


def test_four_numbers_for_two_machines_keep_their_reading_and_warn_of_the_other():
    with pytest.warns(UserWarning, match='returns="values".*returns="bit-values"'):
        assert score(PAIR, Actor(), mask="legal").gain < 90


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
    assert sizes == [(30,)] * 125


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
        score(PAIR, policy)


def test_a_lost_mask_is_warned_of(optimum):
    layout, values = Layout("paper"), optimum.action_values()

    def trained_with_the_mask(seen):
        return np.where(layout.action_mask(seen), values[layout.index(seen)], 1e4)

    with pytest.warns(UserWarning, match='mask="legal"'):
        assert score("paper", trained_with_the_mask).gap > 1
    with warnings.catch_warnings(action="error"):
        assert score("paper", trained_with_the_mask, mask="legal").gap < 1e-6


def test_one_list_for_unlike_groups_is_warned_of():
    wear = [[0.8, 0.1, 0.05, 0.05], [0, 0.8, 0.1, 0.1], [0, 0, 0.8, 0.2], [0, 0, 0, 1]]
    data = load_line("workshop").to_dict()
    small = data["stages"][1]["groups"][1]
    small |= {"wear_loaded": wear, "wear_idle": wear, "operating_cost": [1, 2, 3]}
    for job in "preventive", "corrective":
        small[job].pop("restores", None)
    with pytest.warns(UserWarning, match="One list means two things"):
        MachineRule(load_line(data), lathes=[0, 0, 0, 0])


def test_a_subclass_that_draws_is_refused_and_can_be_simulated(optimum):
    class Exploring(Policy):
        def act(self, coordinates, rng):
            actions = optimum.policy.act(coordinates, rng)
            explores = rng.random(actions.shape) < 0.05
            return np.where(explores, rng.integers(49, size=actions.shape), actions)

    with pytest.raises(InputError, match='returns="probabilities"'):
        score("paper", Exploring("paper", "exploring"))
    found = simulated_score("paper", Exploring("paper", "exploring"), periods=500)
    assert found.gain == pytest.approx(192.08, abs=2 * found.half_width + 0.01)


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
        score("paper", Classifier())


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


@pytest.mark.parametrize("name", ["paper", "plant", "workshop", "pump", "inspected"])
def test_pydantics_methods_work_on_a_line(name):
    line = load_line(name)
    assert Line.model_validate(line.model_dump()) == line
    assert Line.model_validate_json(line.model_dump_json()) == line == line.model_copy()
    assert "stages" in Line.model_json_schema()["properties"]

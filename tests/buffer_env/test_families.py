import copy
import doctest
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

import buffer_env.line.family
from buffer_env import Family, InputError, Layout, load_family, load_line, multi_agent
from buffer_env.env import BufferLineEnv
from buffer_env.line import NAMED_LINES
from buffer_env.vector_env import BufferLineVectorEnv

PRICES = {"revenue_per_item": (100, 250), "upstream.preventive.cost": (20, 120)}
FAMILIES = {
    "paper": {"buffer.holding_cost": (1, 9), "upstream.corrective.success": (0.1, 0.9)},
    "workshop": {
        "callout_cost": (0, 80),
        "saw.buffer.capacity": (0, 7),
        "saw.nominal_rate": (2, 6),
        "grinder.corrective.success": ("10%", "50%"),
    },
    "plant": {"press.wear.mtbf": ("20h", "2d"), "press.buffer.capacity": (100, 900)},
    "two-shifts": {"calendar.overtime.cost": (0, 50), "revenue_per_item": (1, 9)},
    "to-order": {"demand.lasts": ("8h", "2d"), "demand.lost_sale_cost": (0, 50)},
    "inspected": {
        "upstream.inspection.misgrading": (0, 0.5),
        "downstream.inspection.cost": (1, 9),
        "buffer.capacity": (2, 12),
    },
}
WEIBULL = {
    "period": "1h",
    "revenue_per_item": 10,
    "stages": [
        {
            "name": "pump",
            "machines": 2,
            "nominal_rate": 1,
            "operating_cost": 1,
            "wear": {"mtbf": "4h", "shape": 1.5},
            "preventive": {"success": 1, "cost": 5},
            "corrective": {"success": 0.5, "cost": 5},
        }
    ],
}


@pytest.fixture(scope="module")
def prices():
    return Family("one-crew", PRICES)


def test_the_docstring():
    assert doctest.testmod(buffer_env.line.family) == (0, 2)


def test_lines_are_uniform_and_their_context_is_scaled(prices):
    lines = prices.sample(5, seed=0)
    shares = np.random.default_rng(0).random((5, 2))
    np.testing.assert_allclose([line.revenue_per_item for line in lines], 100 + 150 * shares[:, 0])
    np.testing.assert_allclose(list(map(prices.context, lines)), shares, rtol=1e-6)
    assert prices.context(lines[0]).dtype == np.float32
    dear = load_line("one-crew", {"revenue_per_item": 400})
    assert prices.context(dear).tolist() == pytest.approx([2, 0.3])


def test_amounts_take_whole_lots_and_times_their_units():
    sizes = Family("paper", {"buffer.capacity": (2, 4)}).sample(30, seed=0)
    assert {line.buffer.capacity for line in sizes} == {2, 3, 4}
    for line in Family("plant", FAMILIES["plant"]).sample(5, seed=0):
        assert line.lot == 12.5
        assert 20 <= line.groups["press"].life <= 48


def test_the_test_lines_of_varied_are_fixed():
    varied = load_family("varied")
    inside = np.array(list(map(varied.context, varied.test_lines)))
    beyond = np.array(list(map(varied.context, varied.test_lines_beyond)))
    assert inside.shape == beyond.shape == (32, 5)
    np.testing.assert_allclose(inside[0], 1 / np.array([2, 3, 5, 7, 11]), rtol=1e-6)
    assert (np.abs(inside - 0.5) < 0.5).all()
    assert (np.abs(beyond - 0.5) > 0.5).any(axis=1).all()
    assert varied.test_lines_beyond[0].revenue_per_item == 417.5


@pytest.mark.parametrize("wider", [(100, 200.5), (120, 180)])
def test_too_few_lines_beyond_the_ranges_are_refused(wider):
    family = Family("paper", {"revenue_per_item": (100, 200)}, beyond={"revenue_per_item": wider})
    with pytest.raises(InputError, match="too few for 32 test lines"):
        assert family.test_lines_beyond


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"revenue_per_item": (-1, 5)}, "leaves its key's bounds: revenue_per_item"),
        ({"upstream.preventive.success": (0.5, 1.5)}, "bounds: upstream.preventive.success"),
        ({"upstream.nominal_rate": (2, 4), "upstream.max_rate": (1, 3)}, "exceeds nominal_rate"),
        ({"upstream.machines": (1, 3)}, "change the spaces, with upstream machines 1, not 2"),
        ({"crews": (1, 2)}, "change the spaces, with crews 2, not 1"),
        ({"revenue": (1, 2)}, "Did you mean 'revenue_per_item'"),
        ({"flow": ("buffered", "through")}, "so it has no range"),
        ({"revenue_per_item": (5, 5)}, "from low to high"),
        ({"revenue_per_item": 5}, "its low and its high end"),
        ({}, "its low and its high end"),
        ({"buffer.capacity": (1, 2), "upstream.buffer.capacity": (1, 2)}, "the same key"),
    ],
)
def test_bad_ranges(ranges, message):
    with pytest.raises(InputError, match=message):
        Family("one-crew", ranges)


def test_periods_are_not_taken_for_a_time():
    with pytest.raises(InputError, match="Give demand.lasts as a time"):
        Family("to-order", {"demand.lasts": (2, "2d")})


def test_lines_of_other_spaces_are_refused(prices):
    shifts = Family("two-shifts", {"revenue_per_item": (1, 2)})
    with pytest.raises(InputError, match="it has other hours"):
        shifts.context(load_line("two-shifts", {"calendar.maintenance": "always"}))
    env = gym.make("BufferLine-v0", line=prices)
    with pytest.raises(InputError, match="other spaces .* crews unlimited, not 1"):
        env.reset(options={"line": "paper"})
    with pytest.raises(InputError, match='other capacities.* observations="features"'):
        env.reset(options={"line": load_line("one-crew", {"buffer.capacity": 9})})
    with pytest.raises(InputError, match='range of buffer.capacity.* observations="features"'):
        gym.make("BufferLine-v0", line=Family("paper", {"buffer.capacity": (2, 4)}))
    with pytest.raises(InputError, match="is a family of lines, and this takes one line"):
        multi_agent.parallel_env(prices)


def test_each_reset_draws_a_line(prices):
    env = gym.make("BufferLine-v0", line=prices)
    lines = []
    for seed in 0, None, 0:
        seen, _ = env.reset(seed=seed)
        lines.append(env.unwrapped.line)
        assert seen["context"].tolist() == prices.context(lines[-1]).tolist()
        assert seen["obs"].tolist() == [0] * 5
    assert lines[0] == lines[2] != lines[1]
    env.reset(options={"line": prices.centre})
    assert env.unwrapped.line is prices.centre
    blind = gym.make("BufferLine-v0", line=prices, context=False)
    assert blind.observation_space == gym.make("BufferLine-one-crew-v0").observation_space
    assert blind.reset()[0].tolist() == [0] * 5


@pytest.mark.parametrize("observations", ["plain", "features", "masked"])
def test_it_is_a_gymnasium_environment_that_serialises(prices, observations):
    env = gym.make("BufferLine-v0", line=prices, observations=observations)
    check_env(env.unwrapped, skip_render_check=True)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.family == prices
    twin = pickle.loads(pickle.dumps(env.unwrapped))
    assert [twin.step(1)[1] for _ in range(9)] == [env.unwrapped.step(1)[1] for _ in range(9)]


def run_beside_single_lines(family, lines, periods):
    """Each copy does what its own line's environment does with the same draws."""
    form = {"observations": "features", "cost": "failed"}
    envs = BufferLineVectorEnv(len(lines), family, **form)
    envs.reset(seed=0, options={"line": lines})
    singles = [BufferLineEnv(line, **form) for line in lines]
    members = [BufferLineEnv(family, **form) for _ in lines]
    for member, line in zip(members, lines, strict=True):
        member.reset(seed=0)
        member.reset(options={"line": line})
    for group in singles, members:
        rng = copy.deepcopy(envs.np_random)
        for env in group:
            env.np_random = rng
    bits = np.random.default_rng(0).integers(envs.layout.actions, size=(2, periods, len(lines)))
    for actions in bits[0] & bits[1]:
        seen, rewards, _, _, info = envs.step(actions)
        for i, single in enumerate(singles):
            features, reward, _, _, own = single.step(actions[i])
            alone, earned, *_ = members[i].step(actions[i])
            assert rewards[i] == reward == earned
            assert seen["obs"][i].tolist() == alone["obs"].tolist()
            np.testing.assert_equal({key: info[key][i] for key in own}, own)
            assert envs.true_conditions()[i].tolist() == single.true_conditions().tolist()
            yield envs, seen["obs"][i], features, i


@pytest.mark.parametrize("base", FAMILIES)
def test_each_copy_runs_its_own_line(base):
    family = Family(base, FAMILIES[base])
    lines = family.sample(3, seed=1)
    if base != "paper":  # Its copies are alike enough to move at once. This line has fewer charges.
        lines.append(load_line(base, {"revenue_per_item": 0, "flow": "through"}))
    for _, seen, own, _ in run_beside_single_lines(family, lines, 30):
        first = -3 if family.base.hidden else 0  # The buffer's, where beliefs differ.
        assert seen[first:].tolist() == own[first:].tolist()


def test_beliefs_are_those_of_the_base():
    family = Family("inspected", FAMILIES["inspected"])
    exact = load_line("inspected", {"upstream.inspection.misgrading": 0})
    for _, seen, own, i in run_beside_single_lines(family, [family.base, exact], 30):
        if i == 0:
            np.testing.assert_allclose(seen, own, atol=1e-6)
    env = BufferLineEnv(family, observations="features")
    env.reset(seed=0, options={"line": exact})
    env.step(Layout("inspected").encode_inspections(upstream=[0]))
    assert env.plain_observation()[0] == 0  # It was read as new.
    prior = np.array([0.5, 0.2]) * 2 / 3 + np.array([0.93, 0.03]) / 3  # At load 2 / 3.
    weights = prior * [0.9, 0.05]
    np.testing.assert_allclose(env.beliefs()[0][:2], weights / weights.sum())


def test_a_life_may_have_other_phases_than_the_bases():
    family = Family(WEIBULL, {"pump.wear.shape": (1, 2)})
    lines = [family.base, *(load_line(WEIBULL, {"pump.wear.shape": shape}) for shape in (1, 2))]
    assert len({line.groups["pump"].conditions for line in lines}) > 1
    wear = np.array(family.base.groups["pump"].wear_loaded)[:-1, :-1]
    for envs, _, _, i in run_beside_single_lines(family, lines, 30):
        if (belief := envs.beliefs()[i][0]).any():
            aged = np.linalg.matrix_power(wear, round(envs.knowledge.ages[0, i]))[0]
            np.testing.assert_allclose(belief, aged / aged.sum(), atol=1e-12)
    with pytest.raises(InputError, match="other phases"):
        envs.reset(options={"line": lines[1], "state": [4, 4], "conditions": [0, 0]})


def test_a_start_is_checked_against_each_copys_line():
    family = Family("inspected", FAMILIES["inspected"])
    lines = [load_line("inspected", {"buffer.capacity": size}) for size in (3, 12)]
    envs = BufferLineVectorEnv(2, family, observations="features", render_mode="ansi")
    options = {"line": lines, "conditions": [0, 1, 2, 3]}
    envs.reset(options=options | {"state": [[7, 7, 7, 7, 3], [7, 7, 7, 7, 12]]})
    assert "buffer 12/12" in envs.render()[1]
    assert "believed 0%/0%/100%/0%, truly 3" in envs.render()[1]
    with pytest.raises(InputError, match="not a state"):
        envs.reset(options=options | {"state": [7, 7, 7, 7, 4]})


@pytest.mark.parametrize(("mode", "steps"), [("NextStep", 3), ("SameStep", 2)])
def test_a_copy_that_ends_gets_a_new_line(prices, mode, steps):
    envs = gym.make_vec("BufferLine-v0", 3, line=prices, max_episode_steps=2, autoreset_mode=mode)
    first, _ = envs.reset(seed=0)
    for _ in range(steps):
        before = envs.get_attr("line")
        seen, *_, info = envs.step(np.zeros(3, int))
    assert np.array_equal(first["context"], list(map(prices.context, before)))
    assert np.array_equal(seen["context"], list(map(prices.context, envs.lines)))
    assert len({*before, *envs.lines}) == 6
    assert seen in envs.observation_space
    if mode == "SameStep":
        assert info["final_obs"][1]["context"].tolist() == first["context"][1].tolist()
    kept, _ = envs.reset(options={"reset_mask": np.array([True, False, False])})
    assert (kept["context"] == seen["context"]).all(axis=1).tolist() == [False, True, True]


@pytest.mark.parametrize("actions", ["flat", "multi-discrete"])
def test_the_masked_form_is_the_mask_and_the_features(actions):
    masked, plain = (
        gym.make_vec("BufferLine-varied-v0", 4, actions=actions, observations=form)
        for form in ("masked", "features")
    )
    masked.reset(seed=0), plain.reset(seed=0)
    for _ in range(5):
        seen, *_, info = masked.step(action := masked.action_space.sample())
        own = plain.step(action)[0]
        assert seen in masked.observation_space
        assert np.array_equal(seen["action_mask"], info["action_mask"])
        assert np.array_equal(seen["observations"], np.hstack([own["context"], own["obs"]]))


def test_each_named_line_has_an_id():
    assert [gym.spec(f"BufferLine-{name}-v0").kwargs["line"] for name in NAMED_LINES] == [
        *NAMED_LINES
    ]
    assert gym.make("buffer_env:BufferLine-workshop-v0").unwrapped.line == load_line("workshop")


def test_a_family_in_the_place_of_one_line_is_told_so(prices):
    for family in "varied", prices:
        with pytest.raises(InputError, match=r"is a family of lines.*goes to train, compare"):
            load_line(family)

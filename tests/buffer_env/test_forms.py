import copy
import itertools
import tracemalloc

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from serial_lines import serial
from small_lines import clockwork
from stable_baselines3.common.env_checker import check_env as check_for_sb3

from buffer_env import InputError, Layout, load_line
from buffer_env.env import BufferLineEnv
from buffer_env.interface.features import Features

BOTH = {"actions": "per-machine", "observations": "features"}
FORMS = [{"actions": "per-machine"}, {"observations": "features"}, BOTH]


LINES = ["paper", "one-crew", "workshop", "plant", serial(1, 1), serial(2, 1, 0, flow="through")]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("forms", FORMS)
@pytest.mark.parametrize("line", LINES)
def test_both_checkers_pass(line, forms):
    env = gym.make("BufferLine-v0", line=line, **forms).unwrapped
    check_env(env, skip_render_check=True)
    check_for_sb3(env)


@pytest.mark.parametrize("line", LINES)
def test_the_forms_only_translate(line):
    plain, other = BufferLineEnv(line), BufferLineEnv(line, **BOTH)
    layout, features = plain.layout, Features(line)
    start = {"state": layout.observation(layout.states // 2)}
    observation, _ = plain.reset(seed=0, options=start)
    seen, info = other.reset(seed=0, options=start)
    other.action_space.seed(0)
    for _ in range(200):
        assert np.array_equal(seen, features(observation))
        named = np.bitwise_or.reduce(layout.to_bits(np.flatnonzero(plain.action_masks())))
        allowed = [[1, named >> bit & 1] for bit in range(other.action_space.n)]
        if layout.thetas:  # The paper's actions also name a machine that is already under PM.
            allowed = [[1, condition < 4] for condition in observation[:4]]
        assert info["action_mask"].tolist() == other.action_masks().tolist()
        assert info["action_mask"].reshape(-1, 2).tolist() == allowed
        bits = other.action_space.sample() & other.action_space.sample()
        number = int("".join(map(str, bits[::-1])), 2)
        observation, *expected, expected_info = plain.step(layout.from_bits(number))
        seen, *found, info = other.step(bits)
        assert found == expected
        assert info | {"action_mask": 0} == expected_info | {"action_mask": 0}


@pytest.mark.parametrize("line", [*LINES, serial(2, 1, 1_000_000)])
def test_features_tell_the_state(line):
    layout = Layout(line)
    states = np.arange(max(0, layout.states - 40_000), layout.states)
    features = Features(line)
    seen = features(layout.observation(states))
    assert np.array_equal(features.plain(seen), layout.observation(states))
    assert np.all((features.space.low <= seen) & (seen <= features.space.high))


def test_features_by_hand():
    assert Features("long-buffer").space == Features("paper").space
    seen = Features(serial(2, 2, 3, crews=4))([6, 1, 4, 4, 1])
    assert np.flatnonzero(seen[:28]).tolist() == [6, 8, 18, 25]
    np.testing.assert_allclose(seen[28:], [0, -1, -1 / 3, 0, np.log2(3) - 1, 0.5], atol=1e-7)
    for bad in [0, 0, 0, 0, 99], [0, -1, 0, 0, 0], [0, 0], [0.5] * 5:
        with pytest.raises(InputError, match="plain observations"):
            Features("paper")(bad)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_environment_is_as_gymnasiums(mode):
    line, runs = load_line(clockwork() | {"crews": 1}), []
    options = {"line": line, "max_episode_steps": 4, **BOTH}
    native = gym.make_vec("BufferLine-v0", 3, autoreset_mode=mode, **options)
    sync = gym.make_vec("BufferLine-v0", 3, "sync", {"autoreset_mode": mode}, **options)
    assert (native.action_space, native.observation_space) == (
        sync.action_space,
        sync.observation_space,
    )
    for envs in native, sync:
        run = [envs.reset(seed=0, options={"state": [1, 0, 2, 1, 3]})]
        for bits in np.random.default_rng(0).integers(2, size=(10, 3, 4)):
            *result, info = envs.step(bits)
            final = [row for row in info.pop("final_obs", []) if row is not None]
            run.append([*result, info, final, envs.call("action_masks")])
            if mode is AutoresetMode.DISABLED and result[3].any():
                run.append(envs.reset(options={"reset_mask": result[3]}))
        runs.append(run)
    np.testing.assert_equal(*runs)


@pytest.mark.parametrize("line", ["paper", serial(2, 2, can_pause=True, crews=2)])
def test_strict_refuses_exactly_the_bits_that_would_be_dropped(line):
    env = BufferLineEnv(line, actions="per-machine", strict=True)
    envs = gym.make_vec("BufferLine-v0", 1, line=line, actions="per-machine", strict=True)
    state, form = env.layout.encode_state() + np.array([5, 2, 1, 0, 0]), env.action_form
    for bits in itertools.product((0, 1), repeat=form.size):
        legal = not bits[0] and (line == "paper" or sum(bits[:4]) <= 1)
        for stepped, action in (env, bits), (envs, [bits]):
            stepped.reset(options={"state": state})
            if legal:
                post = env.layout.describe_action(np.sum(stepped.step(action)[4]["action"]), state)
                assert post == env.layout.describe_action(form.flat(bits), state)
            else:
                with pytest.raises(InputError, match="illegal"):
                    stepped.step(action)


@pytest.mark.parametrize(
    "bad", [3, [0, 1], [0, 2, 0, 0], [0.5] * 4, [np.nan] * 4, "0101", [[0], 1]]
)
def test_what_is_not_bits_is_refused(bad):
    env = BufferLineEnv(actions="per-machine")
    env.reset()
    with pytest.raises(InputError, match=r"zeros and ones of shape \(4,\)"):
        env.step(bad)


def test_an_unknown_form_is_refused():
    with pytest.raises(InputError, match="Did you mean 'per-machine'"):
        BufferLineEnv(actions="per_machine")
    with pytest.raises(InputError, match="Did you mean 'features'"):
        gym.make_vec("BufferLine-v0", observations="feature")


@pytest.mark.parametrize("line", [serial(8, 2, can_pause=True, crews=3), serial(20, 1, crews=3)])
def test_a_huge_line_steps_without_the_flat_mask(line):
    with pytest.raises(InputError, match='actions="per-machine"'):
        gym.make_vec("BufferLine-v0", 1024, line=line)
    envs = gym.make_vec("BufferLine-v0", 1024, line=line, **BOTH)
    envs.reset(seed=0), envs.action_space.seed(0), envs.step(envs.action_space.sample())
    tracemalloc.start()
    info = envs.step(envs.action_space.sample())[4]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert line.states > 10**12
    assert peak < 2**23
    assert np.array_equal(info["action_mask"], envs.action_masks())
    started = info["action"][:, None] >> np.arange(envs.layout.machines) & 1
    assert started.sum(axis=1).max() == 3


@pytest.mark.filterwarnings("ignore:.*is set to None")  # Minari asks for an author.
def test_minari_the_spec_and_copies_keep_the_forms(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    made = gym.make("BufferLine-v0", line="pausable", **BOTH)
    env = minari.DataCollector(made, record_infos=True)
    env.reset(seed=0, options={"minari_autoseed": False}), env.action_space.seed(0)
    seen = [env.step(env.action_space.sample())[0] for _ in range(10)]
    env.create_dataset("forms-v0")
    data = minari.load_dataset("forms-v0")
    assert np.array_equal(data[0].observations[1:], seen)
    from_spec = gym.make(EnvSpec.from_json(made.spec.to_json()))
    for again in data.recover_environment(), from_spec, copy.deepcopy(made):
        again.reset(seed=0)
        assert np.array_equal([again.step(bits)[0] for bits in data[0].actions], seen)

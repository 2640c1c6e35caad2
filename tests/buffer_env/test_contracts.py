from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from small_lines import clockwork

from agents import CentreReward
from buffer_env import InputError, load_line, save_line

pytestmark = pytest.mark.filterwarnings("ignore:.*is set to None")  # Minari asks for an author.


@pytest.fixture(autouse=True)
def _data_sets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


def test_minari_collects_saves_and_recovers():
    line = load_line("paper", {"buffer.capacity": 3})
    env = minari.DataCollector(gym.make("BufferLine-v0", line=line), record_infos=True)
    env.reset(seed=0, options={"minari_autoseed": False})
    rewards = [env.step(0)[1] for _ in range(20)]
    env.create_dataset("short-v0")
    data = minari.load_dataset("short-v0")
    infos, again = data[0].infos, data.recover_environment()
    costs = infos["maintenance"] + infos["operating"] + infos["holding"]
    np.testing.assert_allclose(infos["revenue"] - costs, [0, *rewards])
    again.reset(seed=0)
    assert (again.unwrapped.line, [again.step(0)[1] for _ in range(20)]) == (line, rewards)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_spec_outlives_the_lines_file(make):
    save_line(line := load_line(clockwork()), "line.toml")
    texts = [make("BufferLine-v0", line=x).spec.to_json() for x in (line, Path("line.toml"))]
    Path("line.toml").unlink()
    assert [make(EnvSpec.from_json(text)).unwrapped.line for text in texts] == [line, line]


def test_a_spec_keeps_a_stored_lines_job_that_is_shorter_than_its_period():
    stored = load_line("plant").to_dict() | {"format_version": 2}
    stored["stages"][0]["preventive"]["duration"] = "20min"
    env = gym.make("BufferLine-v0", line=stored)
    assert env.unwrapped.line.short_jobs
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.line == env.unwrapped.line


def test_call_get_attr_and_set_attr_are_as_gymnasiums():
    results = []
    for mode in "vector_entry_point", "sync":
        envs = gym.make_vec("BufferLine-v0", 2, mode, line=clockwork(), render_mode="ansi")
        envs.reset(), envs.step(np.array([0, 24]))
        envs.set_attr("label", ["a", "b"]), envs.set_attr("strict", True)
        names = "label", "strict", "line", "action_space", "action_masks"
        results.append([envs.call("render"), *map(envs.get_attr, names)])
    np.testing.assert_equal(*results)


@pytest.mark.parametrize(("name", "values"), [("line", "quad"), ("strict", [True, False])])
def test_set_attr_refuses_what_would_have_no_effect(name, values):
    with pytest.raises(InputError, match="The copies share"):
        gym.make_vec("BufferLine-v0", 2).set_attr(name, values)


def test_a_copy_without_a_seed_goes_on_with_its_generator():
    def run(*seeds):
        envs = gym.make_vec("BufferLine-v0", 2)
        for seed in seeds:
            envs.reset(seed=seed)
        return np.stack([envs.step([0, 0])[0] for _ in range(30)], axis=1).tolist()

    first, second = run(5, [1, None]), run(6, [1, None])
    assert first[0] == second[0]
    assert second[1] != first[1] == run(5)[1]
    assert run(5, [1, None], [None, 2])[0] == first[0]
    assert run(5, [None, None]) == run(5)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_centring_many_copies_leaves_out_the_steps_that_reset(mode):
    plain, twin = (gym.make_vec("BufferLine-v0", 2, mode, max_episode_steps=3) for _ in range(2))
    centred, true = CentreReward(twin), []
    plain.reset(seed=0), centred.reset(seed=0)
    for step in range(10):
        rewards, seen = (envs.step(np.array([0, 24]))[1] for envs in (plain, centred))
        if step % 4 != 3:
            true.append(rewards)
        np.testing.assert_allclose(seen, 0 if step % 4 == 3 else rewards - np.mean(true))

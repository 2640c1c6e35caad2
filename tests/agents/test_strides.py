"""Stable-Baselines3's learners on slow lines and on large ones."""

import math

import numpy as np
import pytest

import agents
import agents.training
from agents.registry import AGENTS
from agents.sb3 import BufferLineVecEnv, make_training_env
from buffer_env import Family, InputError, Layout, load_line

NEVER_FAILS = {"upstream.wear_loaded": np.eye(5).tolist(), "upstream.wear_idle": "none"}


def test_a_stride_is_a_25th_of_the_life():
    assert agents.stride("plant") == math.floor(math.sqrt(288 * 480) / 25)
    assert agents.stride(Family("plant", {"press.wear.mtbf": ("12d", "84d")})) == 29
    assert agents.stride("two-shifts") == 5  # Steps of 4 would meet a quarter of its 84 times.
    for name in "paper", "costly-stock", "one-crew", "pausable", "workshop", "inspected":
        assert agents.stride(name) == 1
    assert agents.stride(load_line("paper", NEVER_FAILS)) == 1


@pytest.mark.parametrize("actions", ["flat", "per-machine"])
def test_a_long_step_starts_jobs_once_holds_its_pauses_and_sums_its_periods(actions):
    layout = Layout("workshop")

    def asking(flat):
        return flat if actions == "flat" else flat[:, None] >> np.arange(layout.bits) & 1

    form = {"n_envs": 16, "actions": actions, "cost": "failed"}
    long = BufferLineVecEnv("workshop", stride=3, max_episode_steps=4, **form)
    short = BufferLineVecEnv("workshop", max_episode_steps=12, **form)
    for env in long, short:
        env.seed(0), env.reset()
    for step, flat in enumerate(np.random.default_rng(0).integers(layout.actions, size=(9, 16))):
        pauses = flat & layout.encode_action(pauses=["saw"])
        seen, rewards, ended, infos = zip(
            *(short.step(asking(each)) for each in (flat, pauses, pauses)), strict=True
        )
        found = long.step(asking(flat))
        np.testing.assert_array_equal(found[0], seen[-1])
        np.testing.assert_allclose(found[1], sum(rewards), atol=1e-3)
        assert found[2].tolist() == ended[-1].tolist() == [step % 4 == 3] * 16
        for own, *parts in zip(found[3], *infos, strict=True):
            amounts = parts[0].keys() - {"action", "action_mask", "TimeLimit.truncated"}
            sums = {key: sum(part[key] for part in parts) for key in amounts}
            np.testing.assert_equal(own, parts[-1] | sums | {"action": parts[0]["action"]})


def test_training_takes_long_steps_and_evaluation_does_not():
    assert make_training_env("plant", 1).stride == 14
    assert make_training_env("plant", 1, stride=1).stride == 1
    assert make_training_env("plant", 1, training=False).stride == 1
    with pytest.raises(InputError, match="stride must be"):
        agents.train("plant", "ppo", options={"stride": 0})


def test_ppo_learns_on_a_slow_line(monkeypatch):
    monkeypatch.setattr(agents.training, "_CURVE_POINTS", 1)
    done = agents.train("plant", "maskable-ppo", 400_000, seed=100)
    assert done.score.gain > 75  # Run-to-failure earns 59.8, and a stopped line 0.
    assert 0.9 * 400_000 < done.steps <= 400_000
    assert done.regret[-1][0] == done.steps  # It has a regret only if its steps are periods.


@pytest.mark.parametrize(("line", "agent"), [("factory", "maskable-ppo"), ("six-stages", "ppo")])
def test_a_model_of_a_large_line_is_trained_saved_and_scored(line, agent):
    options = AGENTS[agent].options | {"n_envs": 4, "n_steps": 4, "batch_size": 16}
    learner = AGENTS[agent].make(load_line(line), np.random.SeedSequence(0), options)
    learner.learn(1, lambda: None)
    learner.policy().save("model.zip")
    opened = agents.get_policy(line, "model.zip", trust_pickle=True)
    own, again = (
        agents.simulated_score(line, policy, periods=100, copies=20)
        for policy in (learner.policy(), opened)
    )
    assert own.gain == again.gain != 0

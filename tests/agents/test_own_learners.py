from pathlib import Path

import numpy as np
import pytest
from sb3_contrib import RecurrentPPO

import agents.training
from agents import score, simulated_score, train
from agents.sb3 import BufferLineVecEnv, make_training_env
from buffer_env import InputError
from buffer_lab import Runner, compare

SOURCE = """
class Climber:
    default_steps = 300

    def __init__(self, line, seed, options):
        self.steps = 0
        self.limit = options.get("limit", 2)

    def learn(self, steps, pause):
        while self.steps < steps:
            self.steps += 100
            pause()

    def policy(self):
        limit = self.limit if self.steps > 100 else 4
        return lambda seen: seen[:4] >= limit
"""
NAMES = {}
exec(SOURCE, NAMES)
Climber = NAMES["Climber"]


@pytest.mark.parametrize("agent", [Climber, Climber(None, None, {})], ids=["class", "object"])
def test_a_users_learner_gets_a_curve(agent):
    done = train("paper", agent)
    before, after = (score("paper", name).gain for name in ("run-to-failure", "threshold:3,3"))
    assert dict(done.curve) == pytest.approx({0: before, 100: before, 200: after, 300: after})
    assert done.policy.name == "Climber"


def test_a_learner_in_a_file_is_trained_and_ranked(run):
    Path("my_learners.py").write_text(SOURCE)
    trained = run("train --agent my_learners:Climber --option limit=3 --out p.npz --json").json
    assert trained["gain"] == pytest.approx(score("paper", "threshold:4,4").gain)
    rows = run("compare --agents my_learners:Climber --seeds 2 --jobs 1 --json").json["rows"]
    assert {row["policy"]: row["seeds"] for row in rows}["Climber"] == 2
    assert "cannot be imported" in run("train --agent my_learners:Nobody", code=2).err


def test_what_is_no_learner_is_refused():
    with pytest.raises(InputError, match=r"must take \(line, seed, options\)"):
        train("paper", lambda: None)
    with pytest.raises(InputError, match="lacks steps and learn and policy"):
        train("paper", lambda line, seed, options: object())
    with pytest.raises(InputError, match="Give its class"):
        compare("paper", [Climber(None, None, {})], runner=Runner(jobs=1))


def test_the_documented_switch_gives_true_rewards():
    env, plain = make_training_env("paper", 2), BufferLineVecEnv("paper", 2)
    for each in env, plain:
        each.seed(0)
        each.reset()
    for step in range(40):
        if step == 20:
            env.training = env.norm_reward = False
        rewards, true = (each.step(np.zeros(2, int))[1] for each in (env, plain))
        assert env.get_original_reward().tolist() == true.tolist()
        assert (rewards.tolist() == true.tolist()) == (step >= 20)


@pytest.mark.parametrize("option", ["device=gpu", "ent_coef=auto", "tensorboard_log=logs"])
def test_a_bad_option_gets_a_message(run, option, monkeypatch):
    monkeypatch.setattr("stable_baselines3.common.utils.SummaryWriter", None, raising=False)
    command = (
        f"train --agent ppo --steps 64 --option n_envs=2 --option batch_size=32 --option {option}"
    )
    assert "PPO refuses the options" in run(command, code=2).err


def test_a_model_on_beliefs_is_trained_saved_and_scored(run, monkeypatch):
    monkeypatch.setattr(agents.training, "_CURVE_POINTS", 1)
    monkeypatch.setattr(agents.training, "_GLANCE", {"copies": 20, "periods": 100})
    monkeypatch.setattr("buffer_env.simulation.estimate.COPIES", 20)
    options = "--option n_envs=4 --option batch_size=64 --option verbose=1"
    trained = run(
        f"train pump --agent maskable-ppo --steps 128 {options} --periods 100 --out m.zip --json"
    )
    again = run("evaluate pump --policy m.zip --trust-pickle --periods 100 --json").json
    assert (again["gain"], again["scores"]) == (trained.json["gain"], "simulated")
    assert again["distance"] == pytest.approx(again["upper"] - again["gain"])
    assert "hidden conditions" in run("train pump --agent differential-q", code=2).err


def test_a_recurrent_model_is_simulated_with_its_state():
    small = {"lstm_hidden_size": 4, "net_arch": []}
    env = BufferLineVecEnv("inspected", observations="features")
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs=small, seed=0)
    found = simulated_score("inspected", model, periods=100, copies=20)
    assert found.gain < 186
    assert found == simulated_score("inspected", model, periods=100, copies=20)


def test_the_network_learns_on_beliefs(monkeypatch):
    monkeypatch.setattr(agents.training, "_CURVE_POINTS", 1)
    done = train("inspected", "deep-afterstate", 200_000, periods=400)
    assert done.score.gain > 160  # With no inspection, no policy earns more than 126.

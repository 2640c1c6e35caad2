import gymnasium as gym
import numpy as np
import pytest

import agents.learners.model_based
import agents.training
import buffer_env.errors
from agents import CentreReward, TrainingInterrupted, score, train
from buffer_env import InputError, load_line
from exact_solver import NotConverged

QUICK = {
    "maskable-ppo": (80_000, {"n_envs": 64}),
    "ppo": (80_000, {"n_envs": 64}),
    "dqn": (60_000, {"target_update_interval": 1000}),
    "differential-q": (3_000_000, {}),
    "model-based": (10_000, {}),
}


@pytest.mark.parametrize("agent", QUICK)
def test_each_agent_learns(agent):
    steps, options = QUICK[agent]
    training = train("paper", agent, steps, seed=100, options=options)
    (first_steps, untrained), last = training.curve[0], training.curve[-1]
    assert first_steps == 0
    assert training.score.gain > max(untrained + 80, 140)
    assert last == (training.steps, training.score.gain)
    assert 0.9 * steps <= training.steps <= steps
    assert score("paper", training.policy) == training.score


@pytest.mark.parametrize(("agent", "steps"), [("differential-q", 50_000), ("model-based", 300)])
def test_a_seed_repeats(agent, steps):
    one, again, other = (train("paper", agent, steps, seed).curve for seed in (1, 1, 2))
    assert one == again != other


@pytest.mark.parametrize(("agent", "steps"), [("differential-q", 5_000_000), ("model-based", 5000)])
def test_tabular_agents_learn_on_unequal_sides(agent, steps):
    line = load_line("paper", {"upstream.machines": 3, "downstream.machines": 1})
    assert train(line, agent, steps).score.normalised > 0.9


def test_the_model_based_agent_solves_only_its_estimate(paper, monkeypatch):
    solved, solve = [], agents.learners.model_based.solve
    monkeypatch.setattr(
        agents.learners.model_based, "solve", lambda line: solved.append(line) or solve(line)
    )
    train(paper, "model-based", 5000)
    assert paper not in solved
    errors = np.subtract(solved[-1].downstream.wear_loaded[0], paper.downstream.wear_loaded[0])
    assert 0 < np.abs(errors).max() < 0.05
    assert solved[-1].downstream.preventive.cost == pytest.approx(60)


def test_a_point_that_cannot_be_scored_is_left_out_of_the_curve(monkeypatch):
    whole = train("paper", "differential-q", 50_000)
    failures, any_score = [NotConverged()], agents.training.any_score

    def failing_at_first(*arguments, **keywords):
        if failures:
            raise failures.pop()
        return any_score(*arguments, **keywords)

    monkeypatch.setattr(agents.training, "any_score", failing_at_first)
    done = train("paper", "differential-q", 50_000, progress=lambda *_: None)
    assert (done.curve, done.regret) == (whole.curve[1:], whole.regret[1:])


def test_an_interruption_keeps_what_was_learned():
    def interrupt(steps, _):
        if steps >= 1_000_000:
            raise KeyboardInterrupt

    with pytest.raises(TrainingInterrupted) as interruption:
        train("paper", "differential-q", progress=interrupt)
    assert interruption.value.training.steps == 1_000_000
    assert interruption.value.training.score.normalised > 0.7


@pytest.mark.parametrize(
    ("agent", "options", "message"),
    [
        ("pp0", {}, "Did you mean 'ppo'"),
        ("ppo", {"gama": 0.9}, "Did you mean 'gamma'"),
        ("ppo", {"batch_size": 1}, "refuses the options"),
        ("differential-q", {"epsilon": 2}, "at most 1"),
    ],
)
def test_bad_settings_are_explained(agent, options, message):
    with pytest.raises(InputError, match=message):
        train("paper", agent, 100, options=options)


def test_without_the_extra_the_error_gives_the_command(monkeypatch):
    monkeypatch.setattr(buffer_env.errors, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r'pip install "\.\[rl\]"'):
        train("paper", "ppo")


def test_centring_subtracts_the_mean_of_the_rewards_so_far():
    plain, centred = gym.make("BufferLine-v0"), CentreReward(gym.make("BufferLine-v0"))
    plain.reset(seed=0), centred.reset(seed=0)
    true, seen = (np.array([env.step(0)[1] for _ in range(200)]) for env in (plain, centred))
    np.testing.assert_allclose(seen, true - true.cumsum() / np.arange(1, 201), atol=1e-9)

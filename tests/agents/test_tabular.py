import numpy as np
import pytest
from odd_lines import ODD_LINES

from agents import score, train
from agents.learners.estimation import estimate_line
from agents.registry import AGENTS
from buffer_env import Layout, load_line
from buffer_env.vector_env import BufferLineVectorEnv
from exact_solver.model import LineModel

LINES = ODD_LINES | {"workshop": load_line("workshop")}


def estimate(line, copies=200, periods=250):
    """The line that random play suggests."""
    envs, samples = BufferLineVectorEnv(copies, line), []
    rng, (observations, info) = np.random.default_rng(0), envs.reset(seed=0)
    for _ in range(periods):
        legal = info["action_mask"]
        actions = np.argmax(rng.random(legal.shape) * legal, axis=1) * (rng.random(copies) < 0.3)
        following, rewards, _, _, info = envs.step(actions)
        samples.append((observations, actions, info["items_in"], rewards, following))
        observations = following
    return estimate_line(Layout(line), samples)


@pytest.mark.parametrize("line", LINES.values(), ids=LINES)
def test_the_estimate_recovers_a_line_in_lots(line):
    found = estimate(line)
    # Revenue and the last stage's operating costs cannot be told apart, but each reward is right.
    rewards = (LineModel(own).process.factors.reward for own in (found, line))
    np.testing.assert_allclose(*rewards, atol=1e-6)
    for own, true in zip(found.groups.values(), line.groups.values(), strict=True):
        assert own.max_rate == line.lots(true.max_rate)
        load = true.max_rate / true.nominal_rate
        wear = load * np.array(true.wear_loaded) + (1 - load) * np.array(true.wear_idle)
        np.testing.assert_allclose(own.wear_loaded, wear, atol=0.12)
        for job, real in (own.preventive, true.preventive), (own.corrective, true.corrective):
            assert job.success == pytest.approx(real.success, abs=0.05)
            np.testing.assert_allclose(own.restored(job), true.restored(real), atol=0.05)


@pytest.mark.parametrize("line", ODD_LINES.values(), ids=ODD_LINES)
@pytest.mark.parametrize(("agent", "steps"), [("differential-q", 2_000_000), ("model-based", 3000)])
def test_the_tabular_agents_learn_any_line(agent, steps, line):
    learner = AGENTS[agent].make(line, np.random.SeedSequence(100), AGENTS[agent].options)
    learner.learn(steps, lambda: None)
    assert score(line, learner.policy()).gap_percent < 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("agent", ["differential-q", "model-based"])
def test_one_step_is_a_run(agent):
    assert train(ODD_LINES["lone stage"], agent, 1).steps == 1


@pytest.mark.parametrize("agent", ["maskable-ppo", "ppo", "dqn"])
def test_the_deep_agents_train_on_a_general_line(agent):
    line, small = ODD_LINES["everything"], {"n_envs": 8, "batch_size": 64}
    learner = AGENTS[agent].make(line, np.random.SeedSequence(0), AGENTS[agent].options | small)
    learner.learn(512, lambda: None)
    assert learner.steps == 512
    assert score(line, learner.policy()).gap > 0

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from agents import score, train
from agents.registry import AGENTS
from buffer_env import InputError, PolicyTable, load_line

AGENT = "deep-afterstate"


def weights(line, steps, seed, **options):
    entry = AGENTS[AGENT]
    learner = entry.make(load_line(line), np.random.SeedSequence(seed), entry.options | options)
    learner.learn(steps, lambda: None)
    assert 0.99 * steps <= learner.steps <= steps
    return np.concatenate([own.ravel() for own in learner.policy().weights])


def test_it_learns_what_constant_thresholds_miss():
    line = "costly-stock"
    training = train(line, AGENT, 200_000, seed=100, options={"batch_size": 256})
    assert training.score.gap_percent < 5 < 20 < score(line, "best-threshold").gap_percent
    assert isinstance(training.policy, PolicyTable)
    assert training.curve[0][1] < training.score.gain == score(line, training.policy).gain


def test_a_seed_repeats_on_any_number_of_threads():
    runs = []
    for threads, seed in (1, 1), (4, 1), (1, 2):
        with threadpool_limits(threads):
            runs.append(weights("workshop", 150, seed))
    assert np.array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])


def test_the_unit_of_money_changes_nothing(paper):
    changes = {"revenue_per_item": 150 * 1024, "buffer.holding_cost": 1024}
    for name, group in paper.groups.items():
        changes[f"{name}.operating_cost"] = [1024 * cost for cost in group.operating_cost]
        for job in "preventive", "corrective":
            changes[f"{name}.{job}.cost"] = 1024 * getattr(group, job).cost
    assert np.array_equal(weights(paper, 100, 0), weights(load_line(paper, changes), 100, 0))


@pytest.mark.parametrize("steps", [1, 16, 17, 60])
@pytest.mark.parametrize("shape", ["one stage", "no room"])
def test_it_runs_on_the_smallest_lines_and_budgets(paper, shape, steps):
    lone = {"name": "lone", **paper.to_dict()["upstream"]}
    line = {
        "one stage": {"revenue_per_item": 150, "stages": [lone]},
        "no room": {"base": "paper", "flow": "through", "buffer": {"capacity": 0}},
    }[shape]
    assert np.isfinite(weights(line, steps, 0)).all()


@pytest.mark.parametrize("options", [{"n_envs": 0.5}, {"batch_size": 0}, {"replay": 2}])
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        train("paper", AGENT, 100, options=options)

"""Our model-free learners, where machines live for hundreds of periods."""

import numpy as np
import pytest

from agents import score, train
from agents.registry import AGENTS
from buffer_env import InputError, Layout, load_line

PRESS = {
    "name": "press",
    "machines": 1,
    "nominal_rate": 1,
    "operating_cost": [1, 1, 1],
    "wear": {"mtbf": "300h"},
    "preventive": {"duration": "4h", "job_cost": 100},
    "corrective": {"duration": "24h", "job_cost": 1500},
}
LONE_PRESS = {"period": "1h", "revenue_per_item": 10, "crews": 1, "stages": [PRESS]}


def trained(line, agent, steps, **options):
    entry = AGENTS[agent]
    learner = entry.make(load_line(line), np.random.SeedSequence(100), entry.options | options)
    learner.learn(steps, lambda: None)
    return learner


@pytest.mark.parametrize(
    ("agent", "line", "steps", "options"),
    [
        ("differential-q", "plant", 10_000_000, {}),
        ("deep-afterstate", LONE_PRESS, 250_000, {"n_envs": 128, "batch_size": 128}),
    ],
)
def test_strides_learn_a_line_that_single_periods_stop(agent, line, steps, options):
    assert score(line, trained(line, agent, steps, **options).policy()).gap_percent < 2
    assert score(line, trained(line, agent, steps, **options, stride=1).policy()).gap_percent > 90


def test_each_period_counts_once_though_the_last_stride_is_cut_short():
    by_state, by_decision = trained("plant", "differential-q", 20_777).periods_sampled()
    assert by_state.sum() == by_decision.sum() == 20_777


def test_with_little_experience_a_free_crew_repairs_first():
    layout = Layout("plant")
    states = layout.every_state()
    can_repair = (layout.startable(states)[0] > 0) & (layout.jobs(layout.configurations) == 0)
    table = trained("plant", "differential-q", 200_000).policy().table.reshape(layout.blocks, -1)
    repairs = table & layout.startable(states)[0] > 0
    assert np.array_equal(repairs, np.broadcast_to(can_repair, repairs.shape))


@pytest.mark.parametrize("agent", ["differential-q", "deep-afterstate"])
def test_a_bad_stride_is_named(agent):
    with pytest.raises(InputError, match="stride"):
        train("plant", agent, 100, options={"stride": 0})

import csv
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from small_lines import any_line

from agents.rules import run_to_failure
from buffer_env import (
    InputError,
    Layout,
    MachineRule,
    PolicyTable,
    as_policy,
    load_line,
    simulate,
    tabulate,
)
from buffer_env.simulation import walk
from exact_solver import evaluate


def test_the_interval_covers_the_exact_gain_about_95_times_in_100(optimum):
    runs = [simulate("paper", optimum.policy, 5000, s, keep_trajectory=False) for s in range(400)]
    runs = [run for run in runs if run.settled]
    assert len(runs) >= 396
    covered = np.mean([abs(run.mean_reward - optimum.gain) <= run.half_width for run in runs])
    assert 0.91 <= covered <= 0.985


@pytest.mark.parametrize("as_table", [False, True])
def test_a_stochastic_policy_earns_its_exact_gain(paper, as_table):
    rule = MachineRule(paper, [0, 0.1, 0.5, 0.9], [0, 0.3, 0.3, 1])
    policy = tabulate(paper, rule) if as_table else rule
    run = simulate(paper, policy, 10**6, seed=0, keep_trajectory=False)
    assert abs(run.mean_reward - evaluate(paper, policy).gain) < 2 * run.half_width < 3


def test_every_form_of_a_policy_gives_the_same_run(paper):
    rule = MachineRule(paper, [0, 0, 1, 1], [0, 0, 1, 1])
    table = tabulate(paper, rule)

    class Model:
        def predict(self, observations):
            return [table(observation) for observation in observations], None

    model = as_policy(paper, Model(), observe="plain")
    forms = rule, table, table.table, np.eye(49)[table.table], lambda seen: rule(seen), model
    assert len({simulate(paper, form, 300, seed=1).mean_reward for form in forms}) == 1


def test_the_summary_is_that_of_the_trajectory(optimum):
    kept = simulate("paper", optimum.policy, 50_001, seed=2)
    alone = simulate("paper", optimum.policy, 50_001, seed=2, keep_trajectory=False)
    assert vars(alone) == vars(kept) | {"trajectory": None}
    assert kept.mean_reward == pytest.approx(kept.trajectory.rewards.mean())
    assert kept.throughput == pytest.approx(kept.trajectory.items_out.mean())
    assert kept.operating == pytest.approx(kept.trajectory.operating.mean())


@pytest.mark.parametrize("least", [0, 10**9], ids=["walk", "rollout"])
def test_a_run_without_a_trajectory_takes_constant_memory(paper, optimum, least, monkeypatch):
    monkeypatch.setattr(walk, "_PERIODS_TO_BEGIN", least)
    simulate("paper", optimum.policy, 100_000, keep_trajectory=False)  # It loads the kernels.
    tracemalloc.start()
    simulate(paper, optimum.policy, 3_000_000, keep_trajectory=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000


def test_a_rule_runs_on_a_line_too_large_to_solve():
    sizes = {"upstream.machines": 8, "downstream.machines": 8, "buffer.capacity": 5000}
    line = load_line("paper", sizes)
    run = simulate(line, MachineRule(line, 1, 1), 100, seed=0, start=[0] * 16 + [700])
    assert run.mean_reward == -8 * 50 - 8 * 60 - 700


def test_the_csv_holds_the_trajectory(optimum):
    run = simulate("paper", optimum.policy, 100, seed=0).trajectory
    run.to_csv("run.csv")
    rows = list(csv.DictReader(Path("run.csv").read_text().splitlines()))
    assert [float(row["reward"]) for row in rows] == run.rewards.tolist()
    labels = ["1", "2", "3", "4", "D", "PM"]
    assert [labels.index(row["downstream_1"]) for row in rows] == run.observations[:, 2].tolist()


def test_a_machine_keeps_its_identity():
    line = load_line("triple")
    run = simulate(line, MachineRule(line, 0.1, 0.1), 2000, seed=0).trajectory
    found, decided = run.machine_histories(1)
    np.testing.assert_array_equal(np.sort(found)[:, ::-1], run.observations[:, 3:6])
    before, after = decided[:-1], found[1:]
    assert np.all(
        np.where(before < 4, (before <= after) & (after < 5), after % before.clip(1) == 0)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"periods": 0}, "at least 1"), ({"seed": -1}, "seed"), ({"periods": 10**9}, "at most")],
)
def test_bad_arguments_are_refused(optimum, options, message):
    with pytest.raises(InputError, match=message):
        simulate("paper", optimum.policy, **options)


def any_table(layout, rng):
    return PolicyTable(layout, rng.integers(layout.actions, size=layout.states))


def any_chances(layout, rng):
    return PolicyTable(layout, rng.dirichlet(np.ones(layout.actions), layout.states))


def any_rule(layout, rng):
    stages, levels = layout.line.stages, MachineRule(layout).levels
    chances = {
        name: rng.random((levels[i], group.grades))
        for i, stage in enumerate(stages)
        for name, group in stage.named_groups.items()
    }
    pauses = {stages[i].name: rng.random(levels[i]) for i in layout.pausable}
    queue = [(stages[-1].name, "pm")] if layout.line.crews else []
    return MachineRule(layout, pauses=pauses, queue=queue, **chances)


@pytest.mark.parametrize("line", ["paper", "workshop", *range(16)])
@pytest.mark.parametrize(
    "make", [any_table, any_chances, any_rule, lambda layout, _: run_to_failure(layout.line)]
)
def test_a_walk_is_the_rollout_to_the_last_digit(line, make, monkeypatch):
    seed = 0 if isinstance(line, str) else line
    layout = Layout(line := load_line(line if isinstance(line, str) else any_line(seed)))
    rng = np.random.default_rng(seed)
    policy = make(layout, rng)
    start = layout.observe(*layout.coordinates(rng.integers(layout.states)))
    runs = []
    for least in -1e9, 1e9:
        monkeypatch.setattr(walk, "_PERIODS_TO_BEGIN", least)
        assert walk.Walk.pays(policy, 500) == (least < 0)
        run = simulate(line, policy, 500, seed, start=start)
        summary = simulate(line, policy, 500, seed, start=start, keep_trajectory=False)
        assert summary == replace(run, trajectory=None)
        runs.append([vars(summary), vars(run.trajectory) | {"layout": None}])
    np.testing.assert_equal(*runs)
    kinds = [[np.asarray(part).dtype for part in run[1].values()] for run in runs]
    assert kinds[0] == kinds[1]


def test_a_subclass_with_another_table_is_refused(paper):
    class WithAnotherTable(MachineRule):
        def to_table(self):
            return run_to_failure(self.line).to_table()

    with pytest.raises(InputError, match="subclass"):
        simulate(paper, WithAnotherTable(paper, [0, 0, 1, 1]), 20_000, 0)

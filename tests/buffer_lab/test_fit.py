import itertools
import random
from collections import Counter
from pathlib import Path

import numpy as np
import plant
import pytest

from agents import score
from buffer_env import MachineRule, load_line, simulate
from buffer_lab import Runner, fit
from exact_solver import solve

TRUTH = np.array([*plant.LOADED, *plant.IDLE])


def wear(line):
    return np.array([*line.upstream.wear_loaded[:-1], *line.upstream.wear_idle[:-1]])


def successes(line):
    return line.upstream.preventive.success, line.upstream.corrective.success


def test_the_round_trip_is_within_a_thousandth_of_the_optimum(paper):
    # The base's probabilities are far from the truth, so that only the log can supply them.
    vague = {"wear_loaded": np.eye(5), "wear_idle": np.eye(5)}
    vague |= {"preventive": {"success": 0.5}, "corrective": {"success": 0.5}}
    rule = MachineRule(paper, [0, 0.1, 0.3, 0.5], [0, 0.1, 0.3, 0.5])
    simulate(paper, rule, 50_000, seed=0).trajectory.to_log("log.csv")
    fitted = fit("log.csv", load_line(paper, {"upstream": vague, "downstream": vague}))
    assert (fitted.rows, fitted.rows_used) == (200_000, 200_000)
    assert not any(estimate.kept for estimate in fitted.estimates)
    assert score(paper, solve(fitted.line).policy).gap_percent < 0.1


def test_an_independent_log_gives_both_matrices(paper):
    fitted = fit(plant.write(plant.inspections(40_000, loads=(0.1, 0.4, 0.9))))
    np.testing.assert_allclose(wear(fitted.line), TRUTH, atol=0.025)
    assert successes(fitted.line) == pytest.approx((0.6, 0.3), abs=0.02)
    assert fitted.line.downstream == paper.downstream
    assert fitted.line.upstream.preventive.cost == 50
    assert "nothing on downstream" in " ".join(fitted.notes)


def test_at_one_load_the_estimates_are_the_frequencies(paper):
    rows = plant.inspections(2000, loads=(1,))
    fitted = fit(plant.write([row[:5] for row in rows], header=plant.HEADER[:5]), assume_load=1)
    pairs = itertools.pairwise(rows)
    moves = Counter(b[3] for a, b in pairs if a[2:5] == [b[2], "2", "none"])
    expected = [moves[label] / moves.total() for label in "1234D"]
    assert fitted.line.upstream.wear_loaded[1] == pytest.approx(expected, abs=3e-6)
    assert fitted.line.upstream.wear_idle == paper.upstream.wear_idle
    assert "assumed to have had load 1" in " ".join(fitted.notes)


@pytest.mark.parametrize("log_stops", [False, True])
def test_skipped_periods_bias_nothing(log_stops):
    rows = plant.inspections(80_000, loads=(1,), gaps=(1, 2, 3, 6), log_stops=log_stops)
    fitted = fit(plant.write(rows), stops_logged=log_stops)
    np.testing.assert_allclose(wear(fitted.line)[:4], plant.LOADED, atol=0.02)
    assert successes(fitted.line) == pytest.approx((0.6, 0.3), abs=0.025)
    assert fitted.rows_used == len(rows)
    assert "Over a gap, the load is assumed" in " ".join(fitted.notes)


def test_the_intervals_cover_the_truth():
    covered = []
    for seed in range(25):
        estimates = fit(plant.write(plant.inspections(3000, seed))).estimates
        for estimate, truth in zip(estimates, [*TRUTH, [0.6], [0.3]], strict=True):
            covered += [
                a <= p <= b for a, p, b in zip(estimate.low, truth, estimate.high, strict=True) if p
            ]
    assert 0.92 < np.mean(covered) < 0.99


def test_a_thin_row_is_named_and_kept(run, paper):
    rows = [row for row in plant.inspections(2000, loads=(1,)) if row[0] < 1000]
    rows = [[*row[:4], "preventive", 0] if row[3] == "4" else row for row in rows]
    out = run("fit", plant.write(rows), "--out", "a.toml").out
    assert "Kept the base's upstream.wear_loaded row 4: too little data" in out
    assert "Kept the base's upstream.wear_idle rows 1, 2, 3" in out
    fitted = load_line("a.toml").upstream
    assert fitted.wear_loaded[3] == paper.upstream.wear_loaded[3]
    assert fitted.wear_loaded[0] != paper.upstream.wear_loaded[0]


def test_every_row_is_accounted_for():
    rows = [
        [1, "upstream", "A", "1", "", 1],
        [2, "upstream", "A", "3", "", 1],
        [2, "upstream", "A", "3", "none", 1],
        [3, "upstream", "A", "2", "", 1],
        [4, "upstream", "A", "D", "corrective", 0],
        [5, "upstream", "A", "1", "", 1],
        [6, "upstream", "A", "n/a", "", 1],
        [1, "upstream", "B", "1", "", 1],
        ["", "upstream", "B", "1", "", 1],
        plant.HEADER,
    ]
    fitted = fit(plant.write(rows), min_count=1)
    assert (fitted.rows, fitted.rows_used) == (10, 5)
    assert fitted.rows_left_out == {
        "repeats another row": [4],
        "a condition is missing or disputed": [8],
        "the machine has no other inspection": [9],
        "has no period": [10],
        "repeats the header": [11],
    }
    assert fitted.steps_left_out["the condition improved with no maintenance recorded"] == [5]
    assert np.tril(fitted.line.upstream.wear_loaded, -1).sum() == 0  # The repair is no wear.
    assert fitted.line.upstream.corrective.success == 1


def test_the_order_of_the_rows_does_not_matter():
    rows = plant.inspections(500)
    assert fit(plant.write(rows)).line == fit(plant.write(random.Random(0).sample(rows, 1000))).line


def test_more_data_narrows_the_bootstrap():
    few, many = (
        fit(plant.write(plant.inspections(periods))).bootstrap(20, runner=Runner(jobs=1))
        for periods in (1000, 16_000)
    )
    truth = {
        "wear_loaded": [*plant.LOADED, [0, 0, 0, 0, 1]],
        "wear_idle": [*plant.IDLE, [0, 0, 0, 0, 1]],
        "preventive": {"success": plant.PREVENTIVE},
        "corrective": {"success": plant.CORRECTIVE},
    }
    assert many.gain_low < solve(load_line("paper", {"upstream": truth})).gain < many.gain_high
    assert many.gain_high - many.gain_low < (few.gain_high - few.gain_low) / 2
    assert -1e-7 < many.loss_95 < few.loss_95


def test_the_command_keeps_an_existing_line_file(run):
    plant.write(plant.inspections(500))
    Path("a.toml").write_text("mine")
    assert "--force" in run("fit log.csv --out a.toml", code=2).err
    assert "no column" in run("fit log.csv --out a.toml --force --column load=x", code=2).err
    assert Path("a.toml").read_text() == "mine"
    result = run("fit log.csv --out a.toml --force --bootstrap 3 --jobs 1 --json").json
    assert result["bootstrap"]["gain"] == solve("a.toml").gain

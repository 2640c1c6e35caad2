import itertools
from dataclasses import asdict, astuple

import numpy as np
import pytest
from odd_lines import ODD_LINES

from agents import get_policy, score
from agents.rules import ThresholdRule, threshold, tuning
from agents.rules.exact import ExactMeasure
from agents.rules.search import Space
from agents.rules.simulated import simulated_measure
from buffer_env import Layout, load_line, simulate
from exact_solver import evaluate


@pytest.mark.parametrize(
    ("line", "constant", "aware"),
    [("paper", 0.650, 0.412), ("costly-stock", 23.446, 5.213), ("one-crew", 45.272, 8.984)],
)
def test_the_tuned_rules_keep_their_gaps(line, constant, aware):
    assert score(line, "best-threshold").gap_percent == pytest.approx(constant, abs=1e-3)
    assert 0 < score(line, "buffer-aware").gap_percent < aware


def test_one_crew_does_pm_before_repairs():
    order = get_policy("one-crew", "buffer-aware").describe().crew_order
    assert [turn.job for turn in order] == ["pm", "pm", "repair", "repair"]


def test_costly_stock_is_held_down_by_a_pause():
    rule = tuning.exactly_buffer_aware(load_line("pausable"), 30)
    assert [*map(astuple, rule.describe().pauses)] == [("upstream", "buffer", 5, 18)]
    assert score("pausable", rule).gap_percent < 5


def test_no_single_change_improves_the_buffer_aware_rule(paper):
    rule = get_policy(paper, "buffer-aware")
    gain = score(paper, rule).gain
    for side, level, step in itertools.product((0, 1), range(9), (-1, 1)):
        changed = rule.thresholds.copy()
        changed[side, level] += step
        assert score(paper, type(rule)(paper, changed, "changed")).gain <= gain + 1e-5


def test_a_threshold_that_never_applies_is_still_sensible(paper):
    # At level 0 both upstream machines have just stood still, so no worn one is ever seen there.
    assert get_policy(paper, "buffer-aware").thresholds[0, 0] == 3


@pytest.mark.parametrize("line", ODD_LINES.values(), ids=ODD_LINES)
def test_the_rules_work_on_any_line(line):
    every = itertools.product((1, 2, "D"), repeat=len(line.stages))
    best = max(evaluate(line, threshold(line, *limits)).gain for limits in every)
    for trials in 1, None:  # The short search, and every combination.
        assert evaluate(line, tuning.exactly_best_threshold(line, trials)).gain == pytest.approx(
            best
        )
    aware = score(line, tuning.exactly_buffer_aware(line, 30))
    assert best - 1e-6 <= aware.gain <= aware.optimal_gain + 1e-6
    assert score(line, "random").gain < best


@pytest.mark.parametrize("line", ["workshop", "pausable", *ODD_LINES.values()])
def test_the_exact_measure_is_the_gain_of_every_rule_that_could_be_the_best(line):
    line, rng = load_line(line), np.random.default_rng(0)
    space, measure, best = Space(Layout(line)), ExactMeasure(line), -np.inf
    moves = [*space.orders(), *space.pauses(), *space.shifts(), *space.single_levels((-1, 1))]
    settings = space.constant(space.never)
    for move in rng.choice(moves, 15):
        rule = space.rule(settings := move(settings))
        gain, measured = evaluate(line, rule).gain, measure(rule)
        assert measured == gain or (measured == -np.inf and gain < best + 1e-7)
        best = max(best, gain)


def test_a_search_with_its_own_measure_needs_no_solver(monkeypatch):
    line, measured = load_line("one-crew"), []

    def simulated(rule):
        measured.append(rule)
        return simulate(line, rule, periods=20_000, seed=0).mean_reward

    monkeypatch.delattr(tuning, "ExactMeasure")
    rule = tuning.buffer_aware(line, simulated, trials=10)
    assert len(measured) <= 2 * 8 + 10
    assert score(line, rule).gap_percent < 15


def test_a_search_that_fits_only_the_noise_of_its_trial_keeps_its_start():
    line = load_line("two-shifts")
    measure, gains = simulated_measure(line), []

    def watched(rule):
        gains.append(measure(rule))
        return gains[-1]

    plain, aware = tuning.best_threshold(line, measure), tuning.buffer_aware(line, watched)
    assert max(gains) > measure(plain)  # The exact gain of that rule is 0.014 lower.
    assert aware.describe() == plain.describe()


def test_a_line_too_large_to_solve_is_tuned_by_the_measure_given():
    huge = load_line("three-stage", {"crews": 3, "flow": "through"}).to_dict()
    for stage in huge["stages"]:
        stage["machines"] = 5
    found = tuning.best_threshold(
        load_line(huge), lambda rule: -np.abs(rule.thresholds[:, 0] - [2, 5, 4]).sum()
    )
    assert [own.pm_from for own in found.describe().thresholds] == ["2", "D", "4"]


def test_a_description_counts_items():
    rule = ThresholdRule(
        ODD_LINES["lots"], [[3, 3, 2, 2, 2], [2] * 5], "x", pauses={"b": [1, 0, 0, 0, 0]}
    )
    assert astuple(rule.describe()) == (
        (("a", "buffer", 0, 2.5, "D"), ("a", "buffer", 5, 10, "2"), ("b", "buffer", 0, 10, "2")),
        (("b", "buffer", 0, 0),),
        (),
    )


def test_a_description_gives_each_stage_its_buffer_and_every_turn():
    found = ThresholdRule(ODD_LINES["everything"], 2, "x", queue=[("c", "pm")]).describe()
    assert [(own.buffer, own.last_level) for own in found.thresholds] == [
        ("a.buffer", 3),
        ("b.buffer", 1),
        ("b.buffer", 1),
    ]
    assert [own.stage + own.job[0] for own in found.crew_order] == [
        "cp",
        "ar",
        "br",
        "cr",
        "ap",
        "bp",
    ]
    assert asdict(threshold(ODD_LINES["lone stage"], 2).describe())["thresholds"] == (
        {"stage": "lone", "buffer": None, "first_level": 0, "last_level": 0, "pm_from": "2"},
    )

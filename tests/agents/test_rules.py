import numpy as np
import pytest
from small_lines import tiny

from agents import get_policy, score
from buffer_env import InputError, Layout, load_line, save_policy, tabulate
from exact_solver import evaluate


@pytest.mark.parametrize(
    ("name", "gain"),
    [
        ("optimal", 200.928885),
        ("best-threshold", 199.623555),
        ("threshold:3,3", 199.623555),
        ("threshold:2,3", 194.562478),
        ("threshold:4,4", 155.618942),
        ("threshold:D,D", 61.356673),
        ("run-to-failure", 61.356673),
        ("random", 1.809965),
        ("threshold:1,1", -220),
    ],
)
def test_the_reference_gains(name, gain):
    assert score("paper", name).gain == pytest.approx(gain, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "changes", "three", "failure"),
    [
        ("one-crew", {}, 48.051040, 27.449702),
        ("paper", {"crews": 2}, 174.522913, 55.328914),
        ("pausable", {}, 109.769217, -46.855744),
        ("paper", {"flow": "through"}, 210.905524, 66.270780),
        ("paper", {"callout_cost": 100}, 118.638094, -27.218353),
        ("workshop", {}, 224.219942, 65.802393),
        ("three-stage", {}, 145.601029, -9.918537),
        ("plant", {}, 82.942040, 59.818850),
    ],
)
def test_the_reference_gains_of_other_lines(name, changes, three, failure):
    line = load_line(name, changes)
    for rule, gain in (
        ("threshold:" + ",".join("3" * len(line.stages)), three),
        ("run-to-failure", failure),
    ):
        assert evaluate(line, get_policy(line, rule)).gain == pytest.approx(gain, abs=1e-6)


@pytest.mark.parametrize("name", ["one-crew", "pausable"])
def test_random_is_uniform_with_crews_and_pauses(name):
    layout = Layout(name)
    legal = np.tile(layout.masks(*layout.configurations), (layout.blocks, 1))
    uniform = evaluate(name, legal / legal.sum(axis=1, keepdims=True))
    assert evaluate(name, get_policy(name, "random")).gain == pytest.approx(uniform.gain, abs=1e-6)


def test_random_is_uniform_over_the_legal_actions(paper):
    layout, table = Layout(paper), tabulate(paper, get_policy(paper, "random"))
    state = layout.encode_state("3,1", "PM,2", 4)
    np.testing.assert_allclose(table.table[layout.index(state)], layout.action_mask(state) / 8)


@pytest.mark.parametrize(
    ("criterion", "best", "value"),
    [
        ({"discount": 0.98}, 10504.111703, 10455.042843),
        ({"horizon": 1000}, 201717.558882, 200148.394620),
    ],
)
def test_a_score_under_another_criterion(criterion, best, value):
    result = score("paper", "threshold:3,3", **criterion)
    assert (result.optimal_value, result.value) == pytest.approx((best, value), abs=1e-4)
    assert result.gap_percent == pytest.approx(100 * (best - value) / best)
    assert score("paper", "optimal", **criterion).normalised == pytest.approx(1)
    assert score("paper", "run-to-failure", **criterion).normalised == 0


def test_a_score_is_never_clipped():
    result = score("paper", "threshold:1,1")
    assert result.gap == pytest.approx(420.928885)
    assert result.gap_percent == pytest.approx(100 * 420.928885 / 200.928885)
    assert result.normalised == pytest.approx((-220 - 61.356673) / (200.928885 - 61.356673))


def test_with_a_negative_optimum_the_gap_is_still_positive():
    result = score(load_line("paper", {"revenue_per_item": 50}), "run-to-failure")
    assert result.optimal_gain < 0 < result.gap_percent


def test_a_ratio_without_a_divisor_is_undefined():
    result = score(
        tiny(failure=0, revenue=5), "run-to-failure"
    )  # An item earns 5, and costs 2 + 1 + 2.
    assert (result.gap_percent, result.normalised) == (None, None)


def test_a_policy_file_is_scored_on_other_numbers(optimum):
    save_policy(optimum.policy, "p.npz")
    assert 0 < score("paper-as-written", "p.npz").gap_percent < 5
    with pytest.raises(InputError, match="p.npz.*upstream machines 2, not 3"):
        score("triple", "p.npz")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("optimum", "Did you mean 'optimal'"),
        ("threshold:3", r"each stage \(upstream, downstream\), as in threshold:3,3"),
        ("threshold", "each stage"),
        ("threshold:3,x", "downstream threshold must be a whole number"),
        ("threshold:0,9", "1 to 5"),
    ],
)
def test_a_bad_name_is_explained(name, message):
    with pytest.raises(InputError, match=message):
        get_policy("paper", name)

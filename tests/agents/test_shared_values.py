"""The lines of a study share one fit of the values that take the noise out of a simulation."""

from pathlib import Path

import pytest

from agents import get_policy, simulated_score
from agents.rules.simulated import without_inspections
from buffer_env import load_line
from buffer_env.approximation.places import Places
from buffer_env.approximation.sites import sites_of
from buffer_env.dynamics.physics import Physics
from buffer_env.simulation.estimate import estimate_gain, shared_values
from exact_solver import evaluate

RULE = "threshold:3,3"


def values_of(line, name=RULE):
    return shared_values(Physics(line), get_policy(line, name))


def both_gains(line, near, name=RULE, **options):
    policy = get_policy(line, name)
    found = estimate_gain(Physics(line), policy, near=near, **options)
    return found, evaluate(line, policy).gain


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("paper", {"buffer.capacity": 12}),
        ("paper", {"downstream.corrective.success": 0.165}),
        ("to-order", {"downstream.buffer.capacity": 4}),
    ],
)
def test_intervals_hold_and_are_about_as_narrow_as_with_a_fit_of_their_own(name, changes):
    line = load_line(name, changes)
    found, exact = both_gains(line, values_of(load_line(name)), at_least=2000)
    assert found.gain == pytest.approx(exact, abs=1.5 * found.half_width)
    assert found.half_width < 2 * both_gains(line, None, at_least=2000)[0].half_width


def test_runs_that_may_be_too_short_are_fewer_and_longer(paper):
    line = load_line(paper, {"buffer.capacity": 200})
    rule = get_policy(line, RULE)
    found = estimate_gain(Physics(line), rule, near=values_of(paper), at_least=2000)
    assert (found.copies, found.periods) == (62, 8000)


def test_a_repair_that_no_run_meets_has_the_price_of_its_own_line():
    path = Path(__file__).parents[1] / "support" / "lines" / "rare-failure.toml"
    today = load_line(path)
    cheaper = load_line(path, {"a.corrective.cost": 1e7})
    near = values_of(today, "threshold:2")
    (before, was), (after, now) = (
        both_gains(line, near, "threshold:2", periods=1000) for line in (today, cheaper)
    )
    assert after.gain - before.gain == pytest.approx(now - was, rel=0.05)


def test_values_do_not_serve_a_line_with_other_states(paper):
    near = values_of(paper)
    for other in load_line(paper, {"upstream.machines": 3}), load_line("three-stage"):
        assert near.on(Places(sites_of(Physics(other)))) is None


def test_a_rule_that_never_inspects_meets_the_same_line_without_inspections():
    line = load_line("inspected")
    blind = without_inspections(line)
    one, other = (simulated_score(own, "age:3,4", periods=200, copies=20) for own in (line, blind))
    assert blind != line
    assert one.gain == pytest.approx(other.gain, rel=1e-12)

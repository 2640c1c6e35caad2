import numpy as np
import pytest

import agents
from agents import get_policy, score, simulated_score
from buffer_env import InputError, load_line

QUICK = {"copies": 20, "periods": 400}


def test_intervals_cover_exact_gains_and_differences():
    # The first periods earn more than the long run, so this fails without a warm-up.
    line, seeds = load_line("one-crew"), range(100)
    rules = [get_policy(line, name) for name in ("threshold:3,3", "threshold:4,3")]
    exact = [score(line, rule).gain for rule in rules]
    gains = differences = unsettled = 0
    for seed in seeds:
        one, other = (
            simulated_score(line, rule, seed=seed, copies=40, periods=200) for rule in rules
        )
        gains += abs(one.gain - exact[0]) <= one.half_width
        mean, half_width = one.minus(other)
        differences += abs(mean - (exact[0] - exact[1])) <= half_width
        unsettled += not one.settled
    assert 0.9 <= gains / len(seeds) <= 0.99
    assert 0.9 <= differences / len(seeds) <= 0.99
    assert unsettled <= 2


def test_common_random_numbers_narrow_a_difference():
    plain = {"periods": 190, "copies": 20}  # Too short for a pilot.
    one, other = (simulated_score("paper", f"threshold:{own},3", **plain) for own in (3, 4))
    assert one.minus(other).half_width < 0.6 * np.hypot(one.half_width, other.half_width)
    apart = simulated_score("paper", "threshold:4,3", seed=1, **plain)
    assert one.minus(apart).half_width == pytest.approx(np.hypot(one.half_width, apart.half_width))


def test_a_rule_its_table_and_a_function_meet_the_same_draws():
    rule = get_policy("workshop", "threshold:3,2,3")
    table = rule.to_table()
    forms = rule, table, lambda observation: table(observation)
    assert len({simulated_score("workshop", own, copies=20, periods=100) for own in forms}) == 1


def test_a_function_with_memory_sees_one_copy_at_a_time():
    levels = []
    simulated_score("paper", lambda seen: levels.append(seen[-1]) or 0, copies=20, periods=100)
    runs = np.reshape(levels, (20, 125))
    assert (runs[:, :2] == [0, 4]).all()


def test_a_run_that_still_drifts_says_so():
    filling = load_line("paper", {"buffer.capacity": 2000, "downstream.machines": 1})
    assert not simulated_score(filling, "threshold:3,3", **QUICK).settled
    assert simulated_score(filling, "threshold:3,3", start=[0, 0, 0, 2000], **QUICK).settled


def test_the_factory_is_large_and_its_crews_bind():
    line = load_line("factory")
    assert line.states > 10**12
    few, many = (
        simulated_score(own, "threshold:4,4,4,4,4,4", **QUICK)
        for own in (line, load_line(line, {"crews": 14}))
    )
    assert few.gain > 10 * few.half_width
    assert many.minus(few).mean > 0.05 * few.gain


def test_what_needs_a_table_names_the_way_past_it():
    with pytest.raises(InputError, match="long-run gain"):
        score("factory", "best-threshold", discount=0.9)
    for agent in "dqn", "differential-q", "model-based":
        with pytest.raises(InputError, match="Use maskable-ppo or ppo or deep-afterstate"):
            agents.train("factory", agent)

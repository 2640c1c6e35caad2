import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("score_your_policy", "network: gain 199.624, 0.65% below"),
        ("score_a_team", "% below the central optimum"),
        ("learn_within_a_limit", "to the best within the limit, with an excess of"),
        ("simulate_a_policy", "exact 200.93"),
        ("train_with_sb3", "4,096 steps: gain"),
        ("critic_error", "4,096 steps: the critic's error is"),
        ("cumulative_regret", "deep-afterstate: regret"),
        ("off_policy_estimates", "doubly robust: 2"),
        ("train_on_a_family", "beyond, PPO with the context: mean gap"),
        ("train_a_team", "% below the central optimum"),
    ],
)
def test_an_example_script(name, expected, capsys, monkeypatch):
    steps = {"cumulative_regret": "60", "train_on_a_family": "1", "train_a_team": "1000"}
    monkeypatch.setattr(sys, "argv", [name, steps.get(name, "4096")])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out

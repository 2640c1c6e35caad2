"""Our own policies on beliefs, tried on a line whose wear or misgrading is another."""

import numpy as np
import pytest
from hidden_oracle import HiddenOracle
from manual import ROOT

from agents import simulated_score
from buffer_env import Features, load_line, load_policy, simulate
from buffer_env.dynamics.beliefs import Knowledge
from buffer_env.policies.networks import NetworkPolicy, weight_shapes

SAVED = ROOT / "tests/released/56e98b9/beliefs.npz"


def table_over_beliefs():
    return load_policy(SAVED)


def network():
    line, rng = load_line("inspected", {"crews": 1}), np.random.default_rng(3)
    return NetworkPolicy(line, [rng.standard_normal(shape) for shape in weight_shapes(line)])


def actions_on_the_beliefs_of(line, policy, run):
    """Along a run: what the policy does when it is called with the plain model's beliefs."""
    layout, oracle, actions = policy.layout, HiddenOracle(line.to_dict()), []
    seen = run.observations.tolist()
    for now, action, following in zip(seen, run.actions.tolist(), seen[1:], strict=False):
        known = Knowledge.of(layout, np.array(layout.locate(now))[:, None])
        known.beliefs[:, 0] = np.concatenate(list(oracle.beliefs.values()))
        actions.append(policy(Features(layout)(now, known)))
        oracle.step(now, action, following)
    return actions


@pytest.mark.parametrize("make", [table_over_beliefs, network])
def test_it_acts_on_the_beliefs_of_its_own_line(make):
    policy = make()
    wear = np.array(policy.line.groups["upstream"].wear_loaded)
    changes = {"upstream.wear_loaded": (wear @ wear).tolist()}
    other = load_line(policy.line, changes | {"downstream.inspection.misgrading": 0.4})
    run = simulate(other, policy, 200, seed=0).trajectory
    own, true = (actions_on_the_beliefs_of(line, policy, run) for line in (policy.line, other))
    assert run.actions[:-1].tolist() == own != true


def test_a_path_is_scored_as_the_policy_in_it():
    policy = load_policy(SAVED)
    other = load_line(policy.line, {"upstream.inspection.misgrading": 0.6})
    one, same = (simulated_score(other, own, periods=100, copies=20) for own in (policy, SAVED))
    assert one.gain == same.gain

"""The algorithms on processes that are no factory."""

import numpy as np
import pytest
from scipy import sparse

from exact_solver.algorithms.explicit import ExplicitProcess, papers_method
from exact_solver.algorithms.long_run import LongRun
from exact_solver.algorithms.multichain import with_any_gains
from exact_solver.algorithms.policy_iteration import policy_iteration
from exact_solver.algorithms.value_iteration import value_iteration


def process(transitions, rewards, states):
    matrix = sparse.csr_array(np.array(transitions, float))
    return ExplicitProcess(matrix, np.array(rewards, float), np.array(states))


@pytest.mark.parametrize("algorithm", [policy_iteration, value_iteration, papers_method])
def test_howards_toymaker(algorithm):
    # Howard (1960), chapter 4: the second action is best in both states, with gain 2.
    moves = [[0.5, 0.5], [0.8, 0.2], [0.4, 0.6], [0.7, 0.3]]
    optimum = with_any_gains(algorithm, process(moves, [6, 4, -3, -5], [0, 0, 1, 1]))
    assert (optimum.lower, optimum.upper) == pytest.approx((2, 2), abs=1e-8)
    assert optimum.choice.tolist() == [1, 3]
    assert optimum.bias == pytest.approx([0, -10], abs=1e-7)


def test_gamblers_ruin():
    # From 1 of 4, a fair game ends at 4 a quarter of the time.
    moves = (np.eye(5, k=1) + np.eye(5, k=-1)) / 2
    moves[[0, 4]] = np.eye(5)[[0, 4]]
    chain = process(moves, [0, 7, 7, 7, 8], range(5)).chain(np.arange(5))
    assert LongRun(chain, start=1).gain == pytest.approx(2, abs=1e-9)


def test_a_cycle_earns_its_mean():
    chain = process(np.roll(np.eye(3), 1, axis=1), [1, 2, 9], range(3)).chain(np.arange(3))
    assert LongRun(chain).gain == pytest.approx(4, abs=1e-9)
    assert LongRun(chain).distribution == pytest.approx([1 / 3] * 3)

"""The factored products against the joint matrix, however they are joined, cut and threaded."""

import itertools
from unittest import mock

import numpy as np
import pytest
from small_lines import general_line

from buffer_env.compiling import threads
from exact_solver import evaluate, numerics, solve
from exact_solver.algorithms import banded, krylov
from exact_solver.factored import axes, chain
from exact_solver.factored.expectation import Expectation
from exact_solver.model import LineModel


def joint_matrix(factors):
    grid = np.ones((factors.decisions, 1))
    for group, row in zip(factors.groups, factors.row, strict=True):
        grid = (grid[:, :, None] * group.moves[row][:, None]).reshape(factors.decisions, -1)
    matrix = np.zeros((factors.decisions, factors.levels, len(factors.combination)))
    matrix[np.arange(factors.decisions), factors.next_level] = grid[:, factors.combination]
    return matrix.reshape(factors.decisions, -1)


@pytest.mark.parametrize("seed", range(25))
def test_every_choice_of_axes_gives_the_joint_matrix(seed, monkeypatch):
    factors = LineModel(general_line(seed, most_states=700)).process.factors
    matrix = joint_matrix(factors)
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(numerics, "PIECE", 64 if seed % 2 else numerics.PIECE)
    count = len(factors.groups)
    for is_cut in itertools.product((False, True), repeat=count - 1):
        cuts = [0, *itertools.compress(range(1, count), is_cut), count]
        monkeypatch.setattr(axes, "_cheapest_cuts", lambda *_, cuts=cuts: cuts)
        for decisions in slice(None), np.flatnonzero(rng.random(factors.decisions) < 0.1):
            expectation = Expectation(axes.Axes(factors), decisions)
            rows = matrix[decisions]
            values = rng.normal(size=factors.states)
            mass = rng.random(len(rows))
            np.testing.assert_allclose(expectation.of_values(values), rows @ values, atol=1e-13)
            np.testing.assert_allclose(expectation.of_mass(mass), mass @ rows, rtol=1e-13)
            selection = rng.integers(factors.states, size=factors.states, dtype=np.uint32)
            selected = expectation.of_selected(selection)(values)
            np.testing.assert_allclose(selected, rows @ values[selection], atol=1e-13)


@pytest.mark.parametrize("line", ["plant", "one-crew", "pausable"])
def test_no_digit_depends_on_the_number_of_threads(line, monkeypatch):
    whole = solve(line)
    monkeypatch.setattr(numerics, "PIECE", 512)
    monkeypatch.setattr(krylov, "LONG", 100)
    found = []
    for count in 1, 3:
        monkeypatch.setattr(threads, "count", lambda count=count: count)
        optimum = solve(line)
        distribution = evaluate(line, optimum.policy).distribution
        found.append([optimum.gain, optimum.bias, optimum.policy.table, distribution])
    np.testing.assert_equal(*found)
    assert found[0][0] == pytest.approx(whole.gain, rel=1e-8)


@pytest.mark.parametrize("long", [1, 10**6])
def test_gmres_stays_accurate_through_a_deep_and_ill_conditioned_solve(long, monkeypatch):
    monkeypatch.setattr(krylov, "LONG", long)
    monkeypatch.setattr(krylov, "_FIRST_BYTES", 0)
    monkeypatch.setattr(numerics, "PIECE", 512)
    diagonal = np.repeat(np.logspace(-6, 0, 60), 50)
    rhs = np.random.default_rng(0).normal(size=len(diagonal))
    found, _ = krylov.gmres(lambda x: diagonal * x, np.copy, rhs, 1e-9)
    assert np.linalg.norm(diagonal * found - rhs) < 1e-8 * np.linalg.norm(rhs)


@pytest.mark.parametrize("line", ["paper", "one-crew", "plant"])
def test_the_coarse_correction_is_built_only_when_patience_runs_out(line, monkeypatch):
    with mock.patch.object(banded, "factorise", wraps=banded.factorise) as factorise:
        light = solve(line)
        shares = evaluate(line, light.policy).distribution
        assert not factorise.called
        monkeypatch.setattr(chain, "_LIGHT_STEPS", 2)
        assert solve(line).gain == pytest.approx(light.gain, rel=1e-8)
        np.testing.assert_allclose(evaluate(line, light.policy).distribution, shares, atol=1e-11)
        assert factorise.called

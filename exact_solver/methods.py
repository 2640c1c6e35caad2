"""Running one of `solve`'s methods on a line's process, until it has a certificate."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from buffer_env import Line
from buffer_env.arrays import Floats
from exact_solver.algorithms.certificate import Certificate, Observer, ignore
from exact_solver.algorithms.classes import backward, closure
from exact_solver.algorithms.krylov import gmres
from exact_solver.algorithms.multichain import with_any_gains
from exact_solver.algorithms.policy_iteration import MAX_ITERATIONS, policy_iteration
from exact_solver.algorithms.protocols import DecisionProcess, NotConverged, Progress
from exact_solver.algorithms.value_iteration import value_iteration
from exact_solver.criteria import periods_counted
from exact_solver.exports import explicit_process
from exact_solver.factored.process import FactoredProcess
from exact_solver.model import LineModel
from exact_solver.precision import FINEST_TOLERANCE, is_imprecise, prohibitive_cost

METHODS = ("policy-iteration", "value-iteration", "paper")
MAX_PAPER_PROBABILITIES = 20_000_000
_WARM_ITERATIONS = 30


def certify(
    model: LineModel,
    method: str,
    discount: float | None,
    progress: Progress | None,
    guess: Floats | None,
) -> Certificate:
    """The optimum by a method. Only policy iteration uses a `guess` at the bias (states,)."""

    def observe(certificate: Certificate) -> None:
        if progress:
            progress(certificate.iterations, *bounds_of(certificate, discount))

    if method == "policy-iteration":
        optimum = _by_policy_iteration(model.process, discount, observe, guess)
        optimum = _sharpened(optimum, model.line, model.process, discount)
        if discount is None and is_imprecise(model.line, optimum.lower, optimum.upper):
            with contextlib.suppress(NotConverged):
                return _avoiding_prohibitive_costs(model) or optimum
        return optimum
    if method == "value-iteration":
        return _run(value_iteration, model.process, discount, observe)
    from exact_solver.algorithms.explicit import papers_method  # SciPy is slow to import.

    process, pairs = explicit_process(model, MAX_PAPER_PROBABILITIES)
    optimum = _run(papers_method, process, discount, observe)
    return optimum._replace(choice=pairs.decision[optimum.choice])


def bounds_of(certificate: Certificate, discount: float | None) -> tuple[float, float]:
    """On the gain, or under a discount on the start's value."""
    periods = 1 if discount is None else periods_counted(discount, None)
    return periods * certificate.lower, periods * certificate.upper


def _by_policy_iteration(
    process: FactoredProcess, discount: float | None, observe: Observer, guess: Floats | None
) -> Certificate:
    if guess is not None:
        with contextlib.suppress(NotConverged):  # A poor guess may cost time, but not the answer.
            return _run(_starting_from(guess), process, discount, observe)
    # Where a poor policy never lowers a level, the better one spreads by a level at a time.
    most = MAX_ITERATIONS + 2 * sum(process.factors.level_shape)
    cold = functools.partial(policy_iteration, max_iterations=most)
    return _run(cold, process, discount, observe)


def _sharpened(
    optimum: Certificate, line: Line, process: DecisionProcess, discount: float | None
) -> Certificate:
    """With narrower bounds, if a huge price has left them wide and rounding allows it."""
    if is_imprecise(line, *bounds_of(optimum, discount)):
        finer = functools.partial(_starting_from(optimum.bias), relative_tolerance=FINEST_TOLERANCE)
        with contextlib.suppress(NotConverged):
            sharper = _run(finer, process, discount, ignore)
            if sharper.width < optimum.width:
                return sharper._replace(iterations=optimum.iterations + sharper.iterations)
    return optimum


def _avoiding_prohibitive_costs(model: LineModel) -> Certificate | None:
    """The optimum with those costs lowered, unless the start then ever pays one.

    Lower costs can only raise the upper bound, and leave the gain of such a policy as it is.
    """
    factors = model.process.factors
    tables = model.assembly.physics.reward.at_least(-prohibitive_cost(model.line))
    reward = model.assembly.money(tables).ravel()
    process = FactoredProcess(dataclasses.replace(factors, reward=reward))
    optimum = _by_policy_iteration(process, None, ignore, None)
    optimum = _sharpened(optimum, model.line, process, None)

    chain = process.chain(optimum.choice)
    excess = (factors.reward - reward)[chain.decisions]
    pays = closure(lambda later: backward(chain, later * 1.0) > 0, excess < 0)
    if chain.select(pays * 1.0)[0]:
        return None
    owed, error = gmres(lambda owed: owed - backward(chain, owed), np.asarray, excess, 1e-12)
    if error > 1e-9:  # Some other state pays for ever.
        return None
    return optimum._replace(bias=optimum.bias + chain.select(owed * pays))


def _starting_from(guess: Floats) -> Callable[..., Certificate]:
    return functools.partial(policy_iteration, guess=guess, max_iterations=_WARM_ITERATIONS)


def _run(
    algorithm: Callable[..., Certificate],
    process: DecisionProcess,
    discount: float | None,
    observe: Observer,
) -> Certificate:
    if discount is None:
        return with_any_gains(algorithm, process, observe)
    return algorithm(process, observe, discount)

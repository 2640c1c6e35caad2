"""Running one of `solve`'s methods on a line's process, until it has a certificate."""

import contextlib
import functools

import numpy as np

from buffer_env.arrays import Floats
from buffer_env.dynamics.rewards import reward_tables
from exact_solver.algorithms.certificate import Algorithm, Certificate, Observer, ignore
from exact_solver.algorithms.krylov import gmres
from exact_solver.algorithms.long_run import backward, leading_to
from exact_solver.algorithms.multichain import by_state, with_any_gains
from exact_solver.algorithms.policy_iteration import MAX_ITERATIONS, policy_iteration
from exact_solver.algorithms.protocols import DecisionProcess, NotConverged, Progress
from exact_solver.algorithms.value_iteration import value_iteration
from exact_solver.criteria import periods_counted
from exact_solver.exports import explicit_process
from exact_solver.factored.process import FactoredProcess
from exact_solver.model import LineModel
from exact_solver.precision import FINEST_TOLERANCE, narrowed, prohibitive_cost

METHODS = ("policy-iteration", "value-iteration", "paper")
MAX_PAPER_PROBABILITIES = 20_000_000
_WARM_ITERATIONS = 30


def certify(
    model: LineModel,
    method: str = METHODS[0],
    discount: float = 1,
    progress: Progress | None = None,
    guess: Floats | None = None,
) -> Certificate:
    """The optimum by a method. Only policy iteration uses a `guess` at the bias (states,).

    A `discount` of 1 stands for the long-run average.
    """
    periods = 1 if discount == 1 else periods_counted(discount, None)

    def observe(found: Certificate) -> None:
        if progress:
            progress(found.iterations, periods * found.lower, periods * found.upper)

    retries = []
    if method == "policy-iteration":
        try:
            optimum = _by_policy_iteration(model.process, observe, discount, guess)
        except NotConverged:  # A huge price takes as huge a horizon to pay for itself.
            with contextlib.suppress(NotConverged):
                if discount == 1:
                    return narrowed(model.line, _avoiding_prohibitive_costs(model))
            raise
        retries.append(lambda: _sharpened(optimum, model.process, discount))
        if discount == 1:
            retries.append(lambda: _avoiding_prohibitive_costs(model))
    elif method == "value-iteration":
        optimum = with_any_gains(value_iteration, model.process, observe, discount)
    else:
        from exact_solver.algorithms.explicit import papers_method  # SciPy is slow to import.

        process, pairs = explicit_process(model, MAX_PAPER_PROBABILITIES)
        optimum = with_any_gains(papers_method, process, observe, discount)
        optimum = optimum._replace(choice=pairs.decision[optimum.choice])
    return narrowed(model.line, optimum, *retries, periods=periods)


def _by_policy_iteration(
    process: FactoredProcess, observe: Observer, discount: float, guess: Floats | None
) -> Certificate:
    guess = process.first_guess(discount) if guess is None else guess
    if guess is not None:
        with contextlib.suppress(NotConverged):  # A poor guess may cost time, but not the answer.
            return with_any_gains(_starting_from(guess), process, observe, discount)
    # Where a poor policy never lowers a level, the better one spreads by a level at a time.
    most = MAX_ITERATIONS + 2 * sum(process.factors.level_shape)
    cold = functools.partial(policy_iteration, max_iterations=most)
    try:
        return with_any_gains(cold, process, observe, discount)
    except NotConverged:  # A better gain may be in reach, but pay only after billions of periods.
        if discount < 1:
            raise
        return by_state(process, observe)


def _sharpened(optimum: Certificate, process: DecisionProcess, discount: float) -> Certificate:
    """With bounds as narrow as rounding allows."""
    finer = _starting_from(optimum.bias)
    sharper = with_any_gains(finer, process, ignore, discount, FINEST_TOLERANCE)
    return sharper._replace(iterations=optimum.iterations + sharper.iterations)


def _avoiding_prohibitive_costs(model: LineModel) -> Certificate:
    """The optimum with those costs lowered. NotConverged if the start then ever pays one.

    Lower costs can only raise the upper bound, and leave the gain of such a policy as it is.
    """
    floor = -prohibitive_cost(model.line)
    tables = reward_tables(model.layout, model.weights)
    full = model.assembly.money(tables).ravel()
    reward = model.assembly.money([own.at_least(floor) for own in tables]).ravel()
    if np.array_equal(reward, full):
        raise NotConverged
    process = model.process.with_reward(reward)
    optimum = _by_policy_iteration(process, ignore, 1, None)
    with contextlib.suppress(NotConverged):
        optimum = _sharpened(optimum, process, 1)

    chain = process.chain(optimum.choice)
    excess = (full - reward)[chain.decisions]
    pays = leading_to(chain, excess < 0)
    if chain.select(pays * 1.0)[process.start]:
        raise NotConverged
    owed, error = gmres(lambda owed: owed - backward(chain, owed), np.asarray, excess, 1e-12)
    if error > 1e-9:  # Some other state pays for ever.
        raise NotConverged
    return optimum._replace(bias=optimum.bias + chain.select(owed * pays))


def _starting_from(guess: Floats) -> Algorithm:
    return functools.partial(policy_iteration, guess=guess, max_iterations=_WARM_ITERATIONS)

"""Running one of `solve`'s methods on a line's process, until it has a certificate."""

import contextlib
import functools
from collections.abc import Callable

from buffer_env.arrays import Floats
from exact_solver.algorithms.certificate import Certificate, Observer, ignore
from exact_solver.algorithms.policy_iteration import MAX_ITERATIONS, policy_iteration
from exact_solver.algorithms.protocols import DecisionProcess, NotConverged, Progress
from exact_solver.algorithms.start_state import from_the_start
from exact_solver.algorithms.value_iteration import value_iteration
from exact_solver.criteria import periods_counted
from exact_solver.exports import explicit_process
from exact_solver.model import LineModel
from exact_solver.precision import FINEST_TOLERANCE, is_blurred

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
        return _sharpened(_by_policy_iteration(model, discount, observe, guess), model, discount)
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
    model: LineModel, discount: float | None, observe: Observer, guess: Floats | None
) -> Certificate:
    if guess is not None:
        with contextlib.suppress(NotConverged):  # A poor guess may cost time, but not the answer.
            return _run(_starting_from(guess), model.process, discount, observe)
    # Where a poor policy never lowers a level, the better one spreads by a level at a time.
    most = MAX_ITERATIONS + 2 * sum(model.process.factors.level_shape)
    cold = functools.partial(policy_iteration, max_iterations=most)
    return _run(cold, model.process, discount, observe)


def _sharpened(optimum: Certificate, model: LineModel, discount: float | None) -> Certificate:
    """With narrower bounds, if a huge price has left them wide and rounding allows it."""
    if is_blurred(model.line, *bounds_of(optimum, discount)):
        finer = functools.partial(_starting_from(optimum.bias), relative_tolerance=FINEST_TOLERANCE)
        with contextlib.suppress(NotConverged):
            sharper = _run(finer, model.process, discount, ignore)
            if sharper.width < optimum.width:
                return sharper._replace(iterations=optimum.iterations + sharper.iterations)
    return optimum


def _starting_from(guess: Floats) -> Callable[..., Certificate]:
    return functools.partial(policy_iteration, guess=guess, max_iterations=_WARM_ITERATIONS)


def _run(
    algorithm: Callable[..., Certificate],
    process: DecisionProcess,
    discount: float | None,
    observe: Observer,
) -> Certificate:
    if discount is None:
        return from_the_start(algorithm, process, observe)
    return algorithm(process, observe, discount)

"""The optimum of a process whose states have unequal gains.

The bounds of `certificate` meet only if all states have one optimal gain. But a state may never
reach some better ones, or chance may decide where it ends. With the residual d = T h - h of any h,

    l <= g* <= u in every state,    if l <= d and l <= P l,    and u >= d and u >= max E u,

where P is the greedy policy's. For the mean of u never rises under any policy, and that of l never
falls under this one (Puterman, 1994, chapter 9). As the horizon of h grows, d tends to g*.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from buffer_env.arrays import Bools, Floats
from exact_solver.algorithms.certificate import (
    RELATIVE_TOLERANCE,
    Algorithm,
    Certificate,
    Observer,
    Tolerance,
    ignore,
)
from exact_solver.algorithms.krylov import solve_linear
from exact_solver.algorithms.long_run import backward, closure
from exact_solver.algorithms.policy_iteration import MAX_ITERATIONS
from exact_solver.algorithms.protocols import Chain, DecisionProcess, Hints, Operator
from exact_solver.numerics import only

_ROUNDING = 2e-15  # Of an expectation.
_DWARFING = 2.0**200  # Values this large leave nothing of the rewards.
_FIRST_LOOK = 7  # Iterations. Each further look waits until there are an eighth more.
_LONGEST_HORIZON = 1e15  # Periods.
_LEAST_RATE = 1e-6  # A step divides its rounding by the square of the rate.
_LEAP_EVERY = 200  # Steps of an envelope. What still rises then would creep on for long.
_STALLED = 0.01  # The change in the bounds' width, relative to it.

Step = Callable[[Bools], Bools]  # From some states to those that can follow them.


def with_any_gains(
    algorithm: Algorithm,
    process: DecisionProcess,
    observe: Observer = ignore,
    discount: float = 1,
    relative: float = RELATIVE_TOLERANCE,
) -> Certificate:
    """Run an algorithm that needs a discount or one gain in all states, until gains differ."""
    tolerance = Tolerance(process.reward_scale, discount, relative)
    next_look = _FIRST_LOOK
    last_width = np.inf

    def watch(certificate: Certificate) -> None:
        nonlocal next_look, last_width
        stalled = abs(last_width - certificate.width) < _STALLED * last_width
        last_width = certificate.width
        if stalled and certificate.iterations >= next_look:
            next_look = certificate.iterations * 9 // 8 + 1
            if certificate.width > 4 * tolerance.tie and _gains_differ(process, certificate):
                raise _GainsDiffer
        observe(certificate)

    try:
        return algorithm(process, watch if discount == 1 else observe, tolerance)
    except _GainsDiffer:
        return by_state(process, observe, relative)


class _GainsDiffer(Exception):
    pass


def _gains_differ(process: DecisionProcess, certificate: Certificate) -> bool:
    """Whether the policy keeps the best state high, while no policy lifts the worst."""
    residual = certificate.residual
    low = residual < certificate.lower + 0.4 * certificate.width
    high = residual > certificate.lower + 0.6 * certificate.width
    if not _stays(process.successors, int(residual.argmin()), low):
        return False
    return _stays(_under(process.chain(certificate.choice)), int(residual.argmax()), high)


def _under(chain: Chain) -> Step:
    return lambda states: chain.move(chain.decide(states * 1.0)) > 0


def _stays(step: Step, state: int, within: Bools) -> bool:
    def until_it_leaves(states: Bools) -> Bools:
        return step(states) if np.all(within[states]) else states

    return bool(np.all(within[closure(until_it_leaves, only(state, len(within)))]))


def by_state(
    process: DecisionProcess, observe: Observer, relative: float = RELATIVE_TOLERANCE
) -> Certificate:
    """Policy iteration, whose horizon is no longer than it takes for the residual to settle."""
    tolerance = Tolerance(process.reward_scale, relative=relative)
    bias: Floats = np.zeros(process.states)
    residual: Floats = np.zeros(process.states)
    choice: Any = None
    change = np.inf
    rate = min(0.1, 1 / process.holding_time)
    horizon = 1 / rate
    hints = Hints()
    start = process.start

    def best_next(values: Floats) -> Floats:
        return process.greedy(_DWARFING * values, None, 0).best / _DWARFING

    for iteration in range(1, MAX_ITERATIONS + 1):
        tie = max(tolerance.tie, _ROUNDING * float(np.ptp(bias)))
        earlier = choice
        best, choice, _ = process.greedy(bias, earlier, tie)
        chain = process.chain(choice)
        certificate = Certificate.of(bias, best, choice, iteration)
        earlier_change = change
        change = np.abs(certificate.residual - residual).max()
        residual = certificate.residual.copy()
        stalls = change > 0.3 * earlier_change and np.array_equal(choice, earlier)
        is_noise = change <= 100 * tie
        is_short_sighted = False
        if tolerance.accepts(4 * change, bias) or (stalls and is_noise):
            most = 8 * tie + 4 * change
            upper = _envelope(best_next, residual, most)
            lower = -_envelope(functools.partial(_next, chain), tie - residual, most)
            is_short_sighted = bool(np.isinf(upper[start]))
            if tolerance.accepts((upper - lower).max(), bias):
                certificate = certificate._replace(
                    lower=float(lower[start]), upper=float(upper[start]), by_state=(lower, upper)
                )
        observe(certificate)
        if certificate.by_state:
            return certificate
        if np.ptp(bias) > _LONGEST_HORIZON * process.reward_scale:
            break
        if is_short_sighted:  # A better gain is in reach, but does not pay within this horizon.
            bias = bias + 3 * horizon * (residual - residual[0])
            horizon *= 4
        else:
            if stalls and not is_noise:
                rate = max(rate / 3, _LEAST_RATE)
            bias = bias + _step(chain, residual, rate, hints)
            horizon += 1 / rate
        bias -= bias[start]
    raise certificate.not_converged("Policy iteration")


def _next(chain: Chain, values: Floats) -> Floats:
    return chain.select(chain.expect(values))


def _step(chain: Chain, residual: Floats, rate: float, hints: Hints) -> Floats:
    """(I - c P)^-1 d, as d / (1 - c) and a correction that vanishes as d settles."""
    discount = 1 - rate
    drift = discount / rate * (_next(chain, residual) - residual)
    later = solve_linear(
        lambda values: values - discount * backward(chain, values),
        functools.partial(chain.preconditioner, discount),
        hints,
        chain.expect(drift),
        rate / 100,
    )
    return np.asarray((residual - residual[0]) / rate + drift + discount * chain.select(later))


def _envelope(step: Operator, floor: Floats, most: float) -> Floats:
    """A low u >= floor with u >= step(u) to rounding. It is infinite past floor + most."""
    rounding = _ROUNDING * np.abs(floor).max()
    # Values that differ by noise are levelled first, which steps would do only at the pace of wear.
    distinct = np.unique(floor)
    tops = distinct[np.diff(distinct, append=np.inf) > most / 8]
    values = tops.take(tops.searchsorted(floor), mode="clip")
    for count in itertools.count(1):
        rise = np.maximum(step(values) - values, 0)
        if not (values - floor).max() <= most:
            break
        if rise.max() <= rounding:
            return values
        values = values + rise * (1 if count % _LEAP_EVERY else max(1, most / 16 / rise.max()))
    return np.full(len(floor), np.inf)

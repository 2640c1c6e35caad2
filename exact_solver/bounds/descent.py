"""Lowering the residual's maximum: L-BFGS (Nocedal, 1980) on its log-sum-exp, as that cools.

An entry's curvature is about its inflow plus outflow over the temperature, and those span many
orders of magnitude. So each step is scaled by their inverse, which SciPy's L-BFGS cannot do.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats
from exact_solver.algorithms.krylov import norm
from exact_solver.bounds.residual import Residual

_MEMORY = 12
_ENOUGH = 1e-4  # Armijo's share of the decrease that the slope promises.
_RAREST = 0.3  # Of the mean flow. A rarer entry is scaled as if it had this much.


class _Point(NamedTuple):
    h: Floats
    value: float
    gradient: Floats
    scale: Floats


def descend(residual: Residual, h: Floats, temperature: float) -> Iterator[Floats]:
    """The best tables so far, after each evaluation of the smoothed maximum. It never ends."""

    def point_at(h: Floats, value: float) -> _Point:
        inflow, outflow = residual.balance()
        flow = inflow + outflow
        return _Point(h, value, inflow - outflow, temperature / (flow + _RAREST * flow.mean()))

    point = point_at(h, residual.soft_maximum(h, temperature))
    history: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
    while True:
        step = _direction(point, history)
        for _ in range(12):
            yield point.h
            tried = point.h + step
            value = residual.soft_maximum(tried, temperature)
            if value <= point.value + _ENOUGH * _dot(point.gradient, step):
                break
            step *= 0.3
        else:
            history.clear()
            continue
        previous = point
        point = point_at(tried, value)
        change = point.gradient - previous.gradient
        if (curvature := _dot(step, change)) > 1e-12 * norm(step) * norm(change):
            history.append((step, change, curvature))


def _direction(point: _Point, history: deque[tuple[Floats, Floats, float]]) -> Floats:
    direction = -point.gradient
    weights = []
    for step, change, curvature in reversed(history):
        weights.append(_dot(step, direction) / curvature)
        direction -= weights[-1] * change
    direction *= point.scale
    if history:
        _, change, curvature = history[-1]
        direction *= curvature / _dot(change, point.scale * change)
    else:
        direction *= 0.2
    for (step, change, curvature), weight in zip(history, reversed(weights), strict=True):
        direction += (weight - _dot(change, direction) / curvature) * step
    return direction


def _dot(one: Floats, other: Floats) -> float:
    """Without BLAS, whose sums depend on its threads."""
    return float(np.einsum("i,i", one, other))

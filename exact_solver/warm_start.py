"""A first guess at a line's bias, from that of a similar line."""

import numpy as np

from exact_solver.adapter import Layout, Line, resized
from exact_solver.numerics import Floats

_LONG = 512  # Lots.
_SHORTENING = 8


def with_shorter_buffers(line: Line) -> Line | None:
    """A quicker line to start from, if a buffer is long.

    A policy depends on the level mostly near a buffer's ends, and a short buffer has those too.
    """
    shorter = {
        f"{key}.capacity": max(1, round(buffer.capacity / _SHORTENING))
        for key, buffer in line.buffers.items()
        if line.lots(buffer.capacity) > _LONG
    }
    return resized(line, shorter) if shorter else None


def carried_over(bias: Floats, source: Layout, target: Layout) -> Floats | None:
    """A bias (states,) of the `source` line for the `target`, or None if they are too unlike.

    They need the same buffers, and groups with the same states. Capacities may differ.
    """
    buffers = source.buffers
    same_groups = np.array_equal(source.configurations, target.configurations)
    if buffers != target.buffers or not same_groups or not np.isfinite(bias).all():
        return None
    guess = bias.reshape(*source.shape[:buffers], -1)
    for b in range(buffers):
        guess = _resized(guess, b, target.shape[b])
    return guess.ravel()


def _resized(values: Floats, axis: int, levels: int) -> Floats:
    """Keep the slopes near an empty and a full buffer, and stretch or shorten the middle."""
    known = values.shape[axis]
    if levels == known:
        return values
    if known == 1:
        return values.repeat(levels, axis)
    step = np.arange(levels - 1)
    middle = (min(known, levels) - 1) // 2
    like = np.where(step < middle, step, np.maximum(step + known - levels, middle))
    slopes = np.diff(values, axis=axis).take(like, axis)
    return np.concatenate([values.take([0], axis), slopes], axis).cumsum(axis)

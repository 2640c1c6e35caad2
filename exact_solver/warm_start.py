"""A first guess at a line's bias, from that of a similar line."""

import numpy as np

from buffer_env import Layout, Line
from buffer_env.arrays import Floats
from buffer_env.line.reading import resized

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
    same_groups = np.array_equal(source.configurations, target.configurations)
    same_parts = source.axes == target.axes and source.exogenous.shape == target.exogenous.shape
    if not same_parts or not same_groups or not np.isfinite(bias).all():
        return None
    guess = bias.reshape(*source.shape[source.axes.block], -1)
    for axis, size in enumerate(target.shape[target.axes.block]):
        guess = _resized(guess, axis, size)
    return guess.ravel()


def _resized(values: Floats, axis: int, levels: int) -> Floats:
    """Cut off the highest levels, or go on with the last slope.

    A buffer that more than doubles keeps the slopes at both its ends, and stretches its middle.
    """
    known = values.shape[axis]
    if known == 1:
        return values.repeat(levels, axis)
    if levels <= known:
        return np.split(values, [levels], axis)[0]
    seam = (known - 1) // 2 if levels > 2 * known else known - 2
    below, above = np.split(values, [seam + 1], axis)
    last = below.take([-1], axis)
    slope = above.take([0], axis) - last
    added = levels - known
    steps = np.arange(1, added + 1).reshape(-1, *[1] * (values.ndim - 1 - axis))
    return np.concatenate([below, last + steps * slope, above + added * slope], axis)

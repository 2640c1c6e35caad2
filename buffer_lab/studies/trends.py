"""Where a series of lines is heading: a start for the next solve, from the last two."""

from dataclasses import replace

import numpy as np

from buffer_env import Line
from buffer_env.arrays import Floats
from exact_solver.solution import Solution

_LONGEST_STRIDE = 3  # In steps like the last.
_MOST_ASIDE = 0.1  # Of a step, the share that may go another way than the last.


def continued(older: Solution, newer: Solution, line: Line) -> Solution | None:
    """A `start` for the line, if its numbers go on as they went from `older` to `newer`.

    Under one policy the bias is linear in prices, and smooth in chances. So with the numbers x,

        h = h_newer + t (h_newer - h_older),  where  x - x_newer = t (x_newer - x_older)
    """
    lines = older.line, newer.line, line
    if len({_shape(each) for each in lines}) > 1:
        return None
    last_step, step = np.diff([_numbers(each) for each in lines], axis=0)
    if not last_step.any():
        return None
    stride = step @ last_step / (last_step @ last_step)
    aside = np.linalg.norm(step - stride * last_step)
    if abs(stride) > _LONGEST_STRIDE or aside > _MOST_ASIDE * np.linalg.norm(step):
        return None
    return replace(newer, bias=newer.bias + stride * (newer.bias - older.bias))


def _shape(line: Line) -> tuple[int, ...]:
    capacities = (line.lots(buffer.capacity) for buffer in line.buffers.values())
    return line.states, len(_numbers(line)), *capacities


def _numbers(line: Line) -> Floats:
    """The prices and the chances."""
    numbers = [line.revenue_per_item, line.callout_cost]
    numbers += [buffer.holding_cost for buffer in line.buffers.values()]
    for group in line.groups.values():
        numbers += [*group.operating_cost, *np.ravel([group.wear_loaded, group.wear_idle])]
        for job in group.jobs.values():
            numbers += [job.success, job.cost]
    return np.array(numbers)

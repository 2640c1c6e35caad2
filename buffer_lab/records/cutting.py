"""Where one period ends and the next begins, when inspections come at any time within theirs."""

import numpy as np

from buffer_env.arrays import Ints


def period_start(times: Ints, machines: Ints, length: int, usual: int | None) -> int:
    """The time, modulo `length`, at which periods begin.

    It is the `usual` one or, without one, such that each time counts for the nearest period from
    the earliest. If that puts inspections of a machine together which another start would part,
    it is that other start.
    """
    default = (int(times.min()) - length // 2 if usual is None else usual) % length
    marks, mark = np.unique(times % length, return_inverse=True)
    widths = np.diff(marks, prepend=marks[-1] - length)
    if usual is None and 2 * widths.max() > length:
        return default

    # A start at marks[k] parts two close inspections if k is in (one's mark, the other's mark].
    order = np.lexsort([times, machines])
    apart = np.diff(times[order])
    close = (np.diff(machines[order]) == 0) & (apart > 0) & (apart < length)
    one = mark[order][:-1][close]
    other = mark[order][1:][close]
    entered, left = (np.bincount(side + 1, minlength=len(marks) + 1) for side in (one, other))
    together = np.sum(one < other) - np.cumsum(entered - left)[:-1]
    by_default = together[np.searchsorted(marks, default) % len(marks)]
    if by_default <= (0 if usual is None else 2) or together.min() > by_default / 10:
        return default
    return int(marks[np.argmax(widths * (together == together.min()))])

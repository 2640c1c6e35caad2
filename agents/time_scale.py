"""A line's time scale: all that a model-free learner is told of its wear."""

import math
import statistics

from buffer_env import Family
from buffer_env.line import LineLike
from buffer_env.line.family import base_of, load_line_or_family

_LONGEST_LIFE = 1e6  # A machine that lasts longer hardly fails within any budget.
_STEPS_IN_A_LIFE = 25


def life(line: LineLike | Family) -> float:
    """The geometric mean of the groups' mean lives, in periods. A family has its centre's."""
    source = load_line_or_family(line)
    groups = (source.centre if isinstance(source, Family) else source).groups.values()
    lives = [group.life for group in groups if group.life <= _LONGEST_LIFE]
    return statistics.geometric_mean(lives or [1])


def stride(line: LineLike | Family) -> int:
    """The periods that one step of a learner should last: 1/25 of a life, and at least 1.

    The life is the geometric mean over the line's groups. A discount, a length of return or a
    chance to explore that suits `paper` then suits this line, if it counts such steps. With a
    calendar, it is raised to the next number that brings the steps to every time of the cycle.

    >>> stride("paper"), stride("plant")
    (1, 14)
    """
    source = load_line_or_family(line)
    periods = max(1, int(life(source) / _STEPS_IN_A_LIFE))
    cycle = len(base_of(source).timetable.jobs)
    while math.gcd(periods, cycle) > 1:
        periods += 1
    return periods

"""How long a machine runs, and how long a job goes on, between two times of a line's calendar.

Times are periods from a time 0 of that calendar, and may be fractions, or NaN if not known.
"""

from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Bools, Floats


class Meter:
    """Counts the periods (T,) of each cycle `during` which it runs, but for holidays.

    `holidays` (2, H) has their starts and their ends, in order.
    """

    def __init__(self, during: Bools, holidays: Floats) -> None:
        self.during = during
        self._so_far = np.append(0, np.cumsum(during))
        # By a meter that knows no holidays: the readings at their ends, and what they have taken.
        self._marks = self._without_holidays(np.append(-len(during), holidays.T))
        lost = np.cumsum(np.append(0, self._marks[2::2] - self._marks[1::2]))
        self._lost = lost.repeat(2)[:-1]

    def at(self, times: Floats) -> Floats:
        """Its readings."""
        readings = self._without_holidays(times)
        return np.asarray(readings - np.interp(readings, self._marks, self._lost))

    def between(self, starts: Floats, ends: Floats) -> Floats:
        """The periods that it counts from each start to its end."""
        return self.at(ends) - self.at(starts)

    def after(self, times: Floats, periods: Floats | float) -> Floats:
        """The first times at which it reads so many periods more."""
        readings = self.at(times) + periods
        passed = np.searchsorted(self._marks - self._lost, readings)
        readings += self._lost[np.maximum(passed - 1, 0)]
        last = np.ceil(readings) - 1
        cycles, position = np.divmod(last, self._so_far[-1])
        begins = np.flatnonzero(self.during)[np.nan_to_num(position).astype(int)]
        return np.asarray(np.maximum(cycles * len(self.during) + begins + readings - last, times))

    def _without_holidays(self, times: Floats) -> Floats:
        cycles, rest = np.divmod(times, len(self.during))
        within = np.interp(rest, np.arange(len(self._so_far)), self._so_far)
        return np.asarray(cycles * self._so_far[-1] + within)


class Meters(NamedTuple):
    """Of one group: its stage's hours, and the hours for jobs, with overtime."""

    running: Meter
    jobs: Meter

"""From a group's work orders to the lengths of its jobs, and of the lives between them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Bools, Floats, Ints
from buffer_lab.fitting.estimating.groups import JOBS, LifeData, Lives, NamedGroup
from buffer_lab.records.words import CORRECTIVE, MAINTENANCE, NONE
from buffer_lab.text import counted, listed

_SHORTEST_LIFE = 0.5  # Periods, for a failure that the log puts at the very end of a job.


class Jobs:
    """`rows` has each job once, with an end. `durations` has those of the jobs that gave theirs.

    `guessed` names the kinds of which no job did. `unused` lists the other rows by reason.
    """

    def __init__(self, rows: NDArray[Any], group: NamedGroup) -> None:
        self._group = group
        self.notes: list[str] = []
        self.unused: dict[str, list[int]] = {}
        rows = self._without(rows, rows["maintenance"] == NONE, "is no job")
        self.rows = rows = self._merged(rows)
        self.durations: dict[str, Floats] = {}
        self.guessed: list[str] = []
        has_end = ~np.isnan(rows["end"])
        for job in JOBS:
            of_kind = rows["maintenance"] == MAINTENANCE.index(job)
            lengths = self.durations[job] = (rows["end"] - rows["period"])[of_kind & has_end]
            if of_kind.any() and not len(lengths):
                self.guessed.append(job)
            usual = lengths.mean() if len(lengths) else 1 / group.success(job)
            rows["end"][of_kind & ~has_end] = rows["period"][of_kind & ~has_end] + usual

    def lives(self, load: float, log_end: float | None, scrapped: bool) -> Lives:
        """A life runs from a job's end to the next job's start, and failed if that is corrective.

        A machine's last life is cut off by the `log_end`, or left out if there is none. The time
        before its first job is left out, since its age then is not known. With `scrapped`, no life
        follows a failure.
        """
        rows = self.rows
        kind = rows["maintenance"]
        last = np.diff(rows["machine"], append=-1) != 0
        length = np.where(last, log_end or 0, np.roll(rows["period"], -1)) - rows["end"]
        failed = ~last & (np.roll(kind, -1) == CORRECTIVE)
        kept = ~last | (log_end is not None)
        self.notes += self._on_scrapping(kind == CORRECTIVE, last, failed, scrapped)
        if scrapped:
            kept &= kind != CORRECTIVE
        closed = length[kept & ~last]
        if len(closed) >= 20 and (gone := last & kept & (length > 3 * closed.max())).any():
            kept &= ~gone
            self.notes.append(out_of_service(self._group.name, rows["row"][gone], "life"))
        length = np.where(length > 1e-9, length, failed * _SHORTEST_LIFE)
        data = LifeData.from_new(length[kept], failed[kept])
        return Lives.at_one_load(data, kind[kept], load, self._group.working)

    def _on_scrapping(self, repair: Bools, last: Bools, failed: Bools, scrapped: bool) -> list[str]:
        name = self._group.name
        if scrapped and (again := repair & failed).any():
            return [
                f"Warning: by --scrapped a unit ends at its failure, but in {name} one fails again "
                f"{counted(int(again.sum()), 'time')}, as in row "
                f"{self.rows['row'][again.argmax() + 1]}. Those lives have no start, and were not "
                "used. If failed units are repaired or replaced at once, leave the option out."
            ]
        if not scrapped and repair.any() and last[repair].all():
            return [never_again(name)]
        return []

    def _without(self, rows: NDArray[Any], which: Bools, reason: str) -> NDArray[Any]:
        if which.any():
            self.unused[reason] = rows["row"][which].tolist()
        return rows[~which]

    def _merged(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Rows that overlap are one job. So are rows of one kind with no running between them."""
        if not len(rows):
            return rows
        start = rows["period"]
        until = np.where(np.isnan(rows["end"]), start + 1, rows["end"])
        # Complex numbers are ordered by their real part first, so each machine starts afresh.
        reach = np.roll(np.maximum.accumulate(rows["machine"] + 1j * until).imag, 1)
        same_machine = np.diff(rows["machine"], prepend=-1) == 0
        overlaps = same_machine & (start < reach)
        opener = np.maximum.accumulate(np.where(overlaps, 0, np.arange(len(rows))))
        same_kind = rows["maintenance"] == np.roll(rows["maintenance"][opener], 1)
        joins = overlaps | (same_machine & (start == reach) & same_kind)
        firsts = np.flatnonzero(~joins)
        rows["end"][firsts] = np.fmax.reduceat(rows["end"], firsts)
        return self._without(rows, joins, "is part of the job before it")


def never_again(group: str) -> str:
    """The warning for a log that looks like one of scrapped units."""
    return (
        f"Warning: no unit of {group} appears again after a failure. Each was taken to be repaired "
        "and to run until the log ends, so the life may be far too long. If a unit ends at its "
        "failure, pass --scrapped."
    )


def out_of_service(group: str, last_rows: Ints, longest: str) -> str:
    """The warning for machines that fall silent for over three times the `longest` of something."""
    return (
        f"Warning: {counted(len(last_rows), 'machine')} of {group} had no row for over three times "
        f"the longest {longest}, up to the log's end. That time was left out, as if out of service "
        f"(after {listed([f'row {number}' for number in last_rows])})."
    )

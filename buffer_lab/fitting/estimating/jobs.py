"""From a group's work orders to the lengths of its jobs, and of the lives between them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Bools, Floats
from buffer_lab.fitting.estimating.groups import JOBS, Lives, NamedGroup
from buffer_lab.fitting.records.words import CORRECTIVE, MAINTENANCE, NONE
from buffer_lab.text import counted, listed


class Jobs:
    """`durations` has the periods of each kind's jobs that give their end.

    A life runs from a job's end to the next job's start, and failed if that job is corrective. A
    machine's last life is cut off by the `log_end`, or left out if there is none. The time before
    its first job is left out, since its age then is not known. `unused` lists rows by reason.
    """

    def __init__(
        self, rows: NDArray[Any], group: NamedGroup, load: float, log_end: float | None
    ) -> None:
        self.notes: list[str] = []
        self.unused: dict[str, list[int]] = {}
        rows = self._without(rows, rows["maintenance"] == NONE, "is no job")
        rows = self._merged(rows)

        start, end, kind = rows["period"], rows["end"], rows["maintenance"]
        self.durations: dict[str, Floats] = {}
        self.lacks_ends = False
        for job in JOBS:
            own, known = kind == MAINTENANCE.index(job), ~np.isnan(end)
            self.durations[job] = lengths = (end - start)[own & known]
            self.lacks_ends |= bool(own.any()) and not len(lengths)
            usual = lengths.mean() if len(lengths) else 1 / getattr(group.base, job).success
            end[own & ~known] = start[own & ~known] + usual

        last = np.diff(rows["machine"], append=-1) != 0
        length = np.where(last, (log_end or 0) - end, np.roll(start, -1) - end)
        failed = ~last & (np.roll(kind, -1) == CORRECTIVE)
        kept = ~last | (log_end is not None)
        if (~last).sum() >= 20 and (gone := last & kept & (length > 3 * length[~last].max())).any():
            kept &= ~gone
            self.notes.append(
                f"Warning: {counted(int(gone.sum()), 'machine')} of {group.name} had no job for "
                "over three times the longest life, up to the log's end. That time was left out, "
                f"as if out of service (after row {listed([*map(str, rows['row'][gone])])})."
            )
        periods = np.maximum(np.floor(length + 0.5), failed).astype(int)
        ages, ones = np.zeros(1, int), np.ones((1, group.working))
        self.lives = Lives(periods[kept], failed[kept], kind[kept], 0, ages, load * ones, 0 * ones)

    def _without(self, rows: NDArray[Any], which: Bools, reason: str) -> NDArray[Any]:
        if which.any():
            self.unused[reason] = rows["row"][which].tolist()
        return rows[~which]

    def _merged(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Rows that overlap are one job. So are rows of one kind with no running between them."""
        if not len(rows):
            return rows
        joins, reach, before = [], -np.inf, (-1, NONE)
        for machine, kind, start, end in rows[["machine", "maintenance", "period", "end"]].tolist():
            same = machine == before[0]
            joins.append(same and (start < reach or (start == reach and kind == before[1])))
            until = start + 1 if end != end else end  # NaN is unequal to itself.
            if joins[-1]:
                reach = max(reach, until)
            else:
                reach, before = until, (machine, kind)
        firsts = np.flatnonzero(np.logical_not(joins))
        rows["end"][firsts] = np.fmax.reduceat(rows["end"], firsts)
        return self._without(rows, np.array(joins), "is part of the job before it")

"""From one inspection of a machine to its next: the steps that the likelihood counts."""

from dataclasses import dataclass

import numpy as np

from buffer_env import Layout
from buffer_env.arrays import Floats, Ints
from buffer_env.two_stage import SIDES
from buffer_lab.fitting.logs import CORRECTIVE, NONE, PREVENTIVE, UNKNOWN, Log

MAX_GAP = 10_000
_MOST_LOADS = 1000

IMPROVED = "the condition improved with no maintenance recorded"


@dataclass(frozen=True)
class Steps:
    """One subsystem's steps, in B batches that share a load and a gap.

    `counts` (B, N + 1, N + 1) is by the condition after the decision, and the one found next.
    With `stops_logged`, a machine runs in every period that has no row.
    """

    load: Floats
    gap: Ints
    counts: Floats
    stops_logged: bool


class History:
    """A log as `steps` by subsystem name.

    `skipped` lists, by reason, the rows at which a step ends that the model cannot explain or use.
    A row that belongs to no step is moved to the log's `left_out`.
    """

    def __init__(
        self, log: Log, layout: Layout, assumed_load: float | None, stops_logged: bool
    ) -> None:
        rows = log.rows
        failed = np.array([side.failed_condition for side in layout.sides])[rows["subsystem"]]
        found, work = rows["condition"], rows["maintenance"]
        decided = np.where((work == PREVENTIVE) & (found < failed), failed + 1, found)
        self.without_load = [
            name
            for side, name in enumerate(SIDES)
            if (own := rows["load"][rows["subsystem"] == side]).size and np.all(own == UNKNOWN)
        ]
        load = rows["load"].copy()
        if assumed_load is not None:
            load[load == UNKNOWN] = assumed_load
        for name in self.without_load if assumed_load is None else ():
            load[rows["subsystem"] == SIDES.index(name)] = 1

        # Step i leads from row i to row i + 1. The last row's wraps round, and is no step.
        follows = np.roll(rows[["subsystem", "machine"]], -1) == rows[["subsystem", "machine"]]
        follows[-1] = False
        gap, following = np.roll(rows["period"], -1) - rows["period"], np.roll(found, -1)
        running, stopped = decided < failed, decided >= failed
        at_once = gap == 1
        faults = {
            "a condition is missing or disputed": (found == UNKNOWN) | (following == UNKNOWN),
            IMPROVED: (work == NONE) & (found <= failed) & (following < found),
            "a failed machine has no corrective maintenance recorded": (
                (found == failed) & (work != CORRECTIVE)
            ),
            "corrective maintenance is recorded on a machine that had not failed": (
                (found != failed) & (work == CORRECTIVE)
            ),
            "the machine is under PM whose start is not recorded": (
                (following > failed) & (decided <= failed)
            ),
            "one period of maintenance left the machine neither new nor under maintenance": (
                stopped & at_once & (following != 0) & (following != decided)
            ),
            "maintenance went on through periods that have no row": (
                stops_logged & ~at_once & (following > failed)
            ),
            "a running machine has no load (see --assume-load)": running & (load == UNKNOWN),
            f"more than {MAX_GAP:,} periods passed since the last inspection": gap > MAX_GAP,
        }
        usable, self.skipped, reasons = follows.copy(), {}, np.full(len(rows), -1)
        for number, (reason, fault) in enumerate(faults.items()):
            if (fault := fault & usable).any():
                self.skipped[reason] = np.sort(rows["row"][np.roll(fault, 1)]).tolist()
                reasons[fault] = number
                usable &= ~fault

        self.steps, self.resumed_load, self.notes = {}, {}, []
        for side in np.unique(rows["subsystem"]):
            own, name = usable & (rows["subsystem"] == side), SIDES[side]
            seen = load[own & running]
            self.resumed_load[name] = round(float(seen.mean()), 3) if len(seen) else 1.0
            if len(np.unique(seen)) > _MOST_LOADS:
                load[own] = load[own].round(3)
                self.notes.append(f"The {name} loads were rounded to three decimals.")
            load[own & stopped] = self.resumed_load[name]
            size = len(layout.sides[side].labels)
            columns = load[own], gap[own], decided[own], following[own]
            self.steps[name] = Steps(*_count(*columns, size), stops_logged)

        # A row in no step takes the reason of the step that it would start, or else end.
        unused = ~(usable | np.roll(usable, 1))
        reasons = np.where(reasons >= 0, reasons, np.roll(reasons, 1))
        for number, reason in (*enumerate(faults), (-1, "the machine has no other inspection")):
            which = unused & (reasons == number)
            log.leave_out(which, reason)
            unused, reasons = unused[~which], reasons[~which]


def _count(
    load: Floats, gap: Ints, decided: Ints, following: Ints, size: int
) -> tuple[Floats, Ints, Floats]:
    loads, load_number = np.unique(load, return_inverse=True)
    batches, batch = np.unique(load_number * (MAX_GAP + 1) + gap, return_inverse=True)
    cells = (batch * size + decided) * size + following
    counts = np.bincount(cells, minlength=len(batches) * size**2).reshape(-1, size, size)
    return loads[batches // (MAX_GAP + 1)], batches % (MAX_GAP + 1), counts.astype(float)

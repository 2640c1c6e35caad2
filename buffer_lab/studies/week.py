"""A week's plan: when each group's PM starts, by condition or age and by the time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from buffer_env import Layout
from buffer_env.arrays import Floats, Ints
from buffer_lab.studies.choices import Behaviour
from buffer_lab.text import YEAR, Table, Text, figure

_AGE_BANDS = 24


class Starts(NamedTuple):
    """One group's PM at each of C moments: a calendar's times, or else the demand rates.

    Attributes:
        ages: (bands + 1,) their edges in periods on a meter, or None where rows are conditions.
        chances: (conditions or bands, C) the share of such machines that start PM, if a job can
            start. It is NaN where that is too rare to tell.
        jobs: (C,) the long-run number of starts in a period, which sums to that of all periods.
    """

    ages: Floats | None
    chances: Floats
    jobs: Floats


@dataclass(frozen=True)
class Week:
    """The `starts` of each group that has PM, by its name."""

    layout: Layout
    starts: dict[str, Starts]

    @classmethod
    def of(cls, seen: Behaviour, mass: Floats, least: float, hidden: Mapping[int, Any]) -> "Week":
        """From periods with their long-run `mass`, of which a case needs at least `least`.

        `hidden` has each such machine's last reading, or its age if it is never inspected, by its
        number in `layout.groups`.
        """
        layout = seen.layout
        moment = seen.time if layout.exogenous.times > 1 else seen.rate
        moment = np.broadcast_to(moment, mass.shape).ravel()
        moments = [*layout.exogenous.shape, 1][0]
        mass = mass * seen.can_start

        def by_moment(machines: Ints) -> Floats:
            return np.bincount(moment, np.ravel(mass * machines), moments).astype(float)

        starts = {}
        for name, groups in layout.named_groups().items():
            group = layout.line.groups[name]
            if not group.has_pm:
                continue
            ages = None
            known = np.array([hidden[g] for g in groups if group.hidden])
            rows: Iterator[tuple[Ints, Ints]]
            if group.inspection == "never":
                ages = np.linspace(0, max(known.max(), 1), _AGE_BANDS + 1)
                rows = _by_row(seen, groups, np.digitize(known, ages[1:-1]), _AGE_BANDS)
            elif group.hidden:
                rows = _by_row(seen, groups, known, group.grades)
            else:
                rows = zip(seen.by_grade(groups, after=False), seen.by_grade(groups), strict=True)
            sums = [(by_moment(before), by_moment(before - after)) for before, after in rows]
            cases, started = np.swapaxes(sums, 0, 1)
            chances = started / np.where(cases >= least, cases, np.nan)
            starts[name] = Starts(ages, chances.clip(0, 1), started.sum(axis=0).clip(0))
        return cls(layout, starts)

    def to_dict(self) -> dict[str, Any]:
        """Each group's PM jobs in a mean cycle, by the time at which they start."""
        timetable = self.layout.line.timetable
        times = list(map(timetable.label, range(timetable.periods)))
        return {
            name: dict(zip(times, (own.jobs * len(times)).tolist(), strict=True))
            for name, own in self.starts.items()
        }

    def describe(self) -> Text:
        """A table of the hours in which PM starts, on a line with a calendar."""
        layout = self.layout
        timetable = layout.line.timetable
        if not (timetable.period and timetable.periods > 1 and self.starts):
            return []
        rows: list[dict[str, object]] = []
        for name, (_, _, jobs) in self.starts.items():
            runs = timetable.runs[:, layout.stage_of[layout.names.index(name)]]
            hours = {"working hours": runs, "off hours": ~runs, "overtime": timetable.overtime}
            yearly = round(float(jobs.sum() * (YEAR / timetable.period)), 3)
            rows.append({"": name, "jobs a year": figure(yearly)})
            if yearly:
                for label, during in hours.items():
                    share = jobs[during].sum() / jobs.sum()
                    rows[-1] |= {f"in {label}": f"{share:.0%}"} if during.any() else {}
                rows[-1]["most often at"] = timetable.label(int(jobs.argmax()))
        return [Table.of(rows, "When PM starts")]


def _by_row(seen: Behaviour, groups: list[int], rows: Ints, count: int) -> Iterator[Any]:
    """The hidden machines of each row that work, before the decision and after it."""
    before, after = (seen.count("running", after)[groups] for after in (False, True))
    for row in range(count):
        yield (before * (rows == row)).sum(axis=0), (after * (rows == row)).sum(axis=0)

"""`buffer-line report` and `sweep`, as whole processes."""

from collections.abc import Iterator

from processes import today_and_before
from releases import SECOND
from results import Result, ratio

STUDIES = {
    "`sweep` of 20 prices": "sweep three-stage --vary revenue_per_item=110:205:5",
    "`sweep` of 20 capacities": "sweep three-stage --vary first.buffer.capacity=1:20",
    "`report` on `workshop`": "report workshop --out report.html",
}


def studies() -> Iterator[Result]:
    for name, command in STUDIES.items():
        today, before = today_and_before(3, *command.split())
        yield ratio(f"{name}, {SECOND} / today", before, today, ">=", 3)

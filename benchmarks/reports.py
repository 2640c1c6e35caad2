"""`buffer-line report`, as a whole process."""

from collections.abc import Iterator

from processes import today_and_before
from releases import SECOND
from results import Result, ratio


def reports() -> Iterator[Result]:
    today, before = today_and_before(3, "report", "workshop", "--out", "report.html")
    yield ratio(f"`report` on `workshop`, {SECOND} / today", before, today, ">=", 3)

"""A measured figure beside its target, and how it is printed."""

from typing import NamedTuple

MIB = 2**20
HEADER = "| work | figures | measured | target | |\n| --- | --- | --- | --- | --- |"


class Result(NamedTuple):
    work: str
    figures: str
    measured: float
    relation: str
    target: float

    @property
    def met(self) -> bool:
        return (
            self.measured >= self.target if self.relation == ">=" else self.measured <= self.target
        )

    def __str__(self) -> str:
        verdict = f"{self.relation} {self.target:g} | {'met' if self.met else '**missed**'}"
        digits = 3 if self.target < 100 else 5
        return f"| {self.work} | {self.figures} | {self.measured:.{digits}g} | {verdict} |"


def ratio(work: str, top: float, bottom: float, relation: str, target: float) -> Result:
    return Result(work, f"{duration(top)} / {duration(bottom)}", top / bottom, relation, target)


def memory_ratio(work: str, top: float, bottom: float, target: float) -> Result:
    figures = f"{top / MIB:.1f} MiB / {bottom / MIB:.1f} MiB"
    return Result(f"{work}, added memory", figures, top / bottom, "<=", target)


def duration(seconds: float) -> str:
    units = (("s", 1), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9))
    name, size = next(unit for unit in units if seconds >= unit[1])
    return f"{seconds / size:.3g} {name}"

"""The parts of a line: stages, their groups of machines, and buffers.

A key in a plant's units (`duration`, `job_cost`, `wear`) stays as it was written, and the number
that it stands for is the default of another key.
"""

import math
from datetime import timedelta
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, model_validator

from buffer_env.line import fields as f
from buffer_env.line.fields import Frozen, optional
from buffer_env.line.spelling import OTHER_SPELLING, PERIOD
from buffer_env.line.units import format_duration, wear_matrix


def _period() -> Any:
    """The line's period, which the line hands down to the parts that hold a time."""
    return Field(None, alias=PERIOD, exclude=True, repr=False)


def _success(given: dict[str, Any]) -> Any:
    period, duration = given.get("period"), given.get("duration")
    return min(1.0, period / duration) if period and duration else None


def _cost(given: dict[str, Any]) -> Any:
    job_cost, success = given.get("job_cost"), given.get("success")
    return None if job_cost is None or success is None else job_cost * success


class Maintenance(Frozen):
    """One kind of maintenance: its chance of success and its cost, both per machine and period.

    `restores` (N - 1,) holds the chance of each working condition after a job. None means new.
    """

    period: timedelta | None = _period()
    duration: f.Duration | None = optional()
    job_cost: Annotated[f.Money, f.CLEAR] | None = optional()
    success: Annotated[float, Field(gt=0, le=1, allow_inf_nan=False), f.SHARE] = Field(
        default_factory=_success
    )
    cost: f.Money = Field(default_factory=_cost)
    restores: tuple[f.Probability, ...] | None = Field(
        None, exclude_if=lambda chances: chances is None or not any(chances[1:])
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.duration and not self.period:
            raise ValueError(_NO_PERIOD.format("duration"))
        _check_one_spelling(self, "success")
        _check_one_spelling(self, "cost")
        if self.restores is not None and abs(math.fsum(self.restores) - 1) > f.SUM_TOLERANCE:
            raise ValueError(
                f"restores sums to {math.fsum(self.restores):.10g}, not 1. Give the chance of each "
                "working condition after a job."
            )
        return self


class Wear(Frozen):
    """The mean running time to failure at load 1, and the share of failures that come unawares."""

    mtbf: f.Duration
    sudden: Annotated[float, Field(ge=0, lt=1, allow_inf_nan=False), f.SHARE] = 0


def _wear_loaded(given: dict[str, Any]) -> Any:
    period, wear, costs = (given.get(key) for key in ("period", "wear", "operating_cost"))
    if not (period and wear and costs):
        return None
    return tuple(map(tuple, wear_matrix(len(costs), wear.mtbf / period, wear.sudden)))


def _no_wear(given: dict[str, Any]) -> Any:
    conditions = range(len(given.get("wear_loaded") or ()))
    return tuple(tuple(float(i == j) for j in conditions) for i in conditions)


class Group(Frozen):
    """Identical machines in parallel, each with N conditions, of which the last is failed.

    Rates are items per machine and period. `operating_cost` (N - 1,) is per period at the nominal
    rate. `wear_loaded` and `wear_idle` (N, N) move a machine at that rate and at rest.
    """

    period: timedelta | None = _period()
    name: f.Name | None = optional()
    machines: Annotated[int, Field(ge=1, le=1000), f.WHOLE]
    nominal_rate: f.Items
    max_rate: f.Items = Field(default_factory=lambda given: given.get("nominal_rate"))
    operating_cost: Annotated[tuple[f.Money, ...], Field(max_length=99)]
    preventive: Maintenance
    corrective: Maintenance
    wear: Wear | None = optional()
    wear_loaded: f.WearMatrix = Field(default_factory=_wear_loaded)
    wear_idle: f.WearMatrix = Field(default_factory=_no_wear)

    @property
    def conditions(self) -> int:
        """N: the working conditions and the failed one."""
        return len(self.wear_loaded)

    @property
    def states(self) -> int:
        """The number of multisets of the machines' conditions, PM included, if none waits."""
        return math.comb(self.machines + self.conditions, self.machines)

    def restored(self, kind: Maintenance) -> tuple[float, ...]:
        """The chance (N - 1,) of each working condition after a job of this kind."""
        return kind.restores or (1.0,) + (0.0,) * (self.conditions - 2)

    def numbers(self) -> tuple[object, ...]:
        """All that the group's behaviour depends on, however it was spelt."""
        jobs = ((k.success, k.cost, self.restored(k)) for k in (self.preventive, self.corrective))
        rates, wear = (self.nominal_rate, self.max_rate), (self.wear_loaded, self.wear_idle)
        return self.machines, *rates, self.operating_cost, *jobs, *wear

    @model_validator(mode="after")
    def _check_wear(self) -> Self:
        if self.wear and not self.period:
            raise ValueError(_NO_PERIOD.format("wear.mtbf"))
        if not self.operating_cost:
            raise ValueError("operating_cost is empty. Give one for each working condition.")
        _check_one_spelling(self, "wear_loaded")
        if self.wear and self.period and (stays := self.wear_loaded[0][0]) < 0:
            raise ValueError(
                f"wear.mtbf of {format_duration(self.wear.mtbf)} is too short for the period: a "
                "condition would last less than one. Use a period of at most "
                f"{format_duration(0.99 * self.period / (1 - stays), 3)}, with rates and running "
                "costs to match, or fewer conditions."
            )
        return self

    @model_validator(mode="after")
    def _check_agreement(self) -> Self:
        if len(self.wear_idle) != self.conditions:
            raise ValueError(
                f"wear_idle has {len(self.wear_idle)} rows and wear_loaded has {self.conditions}. "
                "Give both one row for each condition."
            )
        for key, entries in {
            "operating_cost": self.operating_cost,
            "preventive.restores": self.preventive.restores,
            "corrective.restores": self.corrective.restores,
        }.items():
            if entries is not None and len(entries) != self.conditions - 1:
                raise ValueError(
                    f"{key} has {len(entries)} entries. "
                    f"Give {self.conditions - 1}, one for each working condition."
                )
        if self.max_rate > self.nominal_rate:
            raise ValueError(
                f"max_rate ({self.max_rate}) exceeds nominal_rate ({self.nominal_rate}). "
                "Lower max_rate or raise nominal_rate."
            )
        return self


class Buffer(Frozen):
    """The store after a stage: items that it holds, and cost per item and period."""

    capacity: Annotated[int, Field(ge=0, le=10**12), f.WHOLE]
    holding_cost: f.Money


class Stage(Frozen):
    """Groups of machines side by side, and the buffer that they fill."""

    name: f.Name
    can_pause: bool = optional(False)
    buffer: Buffer | None = optional()
    groups: Annotated[tuple[Group, ...], Field(min_length=1)]

    @property
    def named_groups(self) -> dict[str, Group]:
        """By the stage's name if there is one group, or else as in 'lathes.small' or 'lathes.2'."""
        if len(self.groups) == 1:
            return {self.name: self.groups[0]}
        return {f"{self.name}.{own.name or i}": own for i, own in enumerate(self.groups, start=1)}

    @property
    def machines(self) -> int:
        """How many there are in all groups."""
        return sum(group.machines for group in self.groups)


_NO_PERIOD = '{} is a time, so the line needs a period. Add one at the top, as in period = "1h".'


def _check_one_spelling(table: BaseModel, key: str) -> None:
    other = OTHER_SPELLING[key]
    if getattr(table, key) is None:
        raise ValueError(f"{key} is missing. Add it, or give {other} instead.")
    if key in table.model_fields_set and getattr(table, other) is not None:
        raise ValueError(f"{other} and {key} are two spellings of one thing. Keep one of them.")

"""The parameters of a line: frozen, and validated when they are made."""

import math
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from buffer_env.errors import format_bytes

SIDES = ("upstream", "downstream")
ROW_SUM_TOLERANCE = 5e-7
MAX_CAPACITY = 1_000_000
MAX_MACHINES = 24
MAX_TABLE_BYTES = 2**30


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}.")
    return value


_NUMBER = BeforeValidator(_not_boolean)
Money = Annotated[float, Field(ge=0, le=1e15, allow_inf_nan=False), _NUMBER]
Probability = Annotated[float, Field(ge=0, le=1 + ROW_SUM_TOLERANCE, allow_inf_nan=False), _NUMBER]
Count = Annotated[int, Field(ge=1, le=MAX_CAPACITY), _NUMBER]
Matrix = tuple[tuple[Probability, ...], ...]


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Maintenance(_Frozen):
    """One kind of maintenance: its chance of success and its cost, both per machine and period."""

    success: Annotated[float, Field(gt=0, le=1, allow_inf_nan=False), _NUMBER]
    cost: Money


class Buffer(_Frozen):
    """The store between the subsystems: items that it holds, and cost per item and period."""

    capacity: Count
    holding_cost: Money


class Subsystem(_Frozen):
    """Identical machines in parallel, each with N conditions, of which the last is failed.

    Rates are items per machine and period. `operating_cost` (N - 1,) is per period at the nominal
    rate. `wear_loaded` and `wear_idle` (N, N) move a machine at that rate and at rest.
    """

    machines: Annotated[int, Field(ge=1, le=1000), _NUMBER]
    nominal_rate: Count
    max_rate: Count = Field(default_factory=lambda given: given.get("nominal_rate"))
    operating_cost: tuple[Money, ...]
    preventive: Maintenance
    corrective: Maintenance
    wear_loaded: Matrix
    wear_idle: Matrix

    @property
    def conditions(self) -> int:
        """N: the working conditions and the failed one."""
        return len(self.wear_loaded)

    @property
    def states(self) -> int:
        """The number of multisets of the machines' conditions, PM included."""
        return math.comb(self.machines + self.conditions, self.machines)

    @field_validator("wear_loaded", "wear_idle")
    @classmethod
    def _check_wear(cls, matrix: Matrix) -> Matrix:
        size = len(matrix)
        if not 2 <= size <= 100:
            raise ValueError(
                f"has {size} rows. Give 2 to 100: the working conditions, then failed."
            )
        for number, row in enumerate(matrix, start=1):
            if len(row) != size:
                raise ValueError(
                    f"row {number} has {len(row)} entries, but there are {size} rows. "
                    "Give a square matrix."
                )
            if abs(math.fsum(row) - 1) > ROW_SUM_TOLERANCE:
                raise ValueError(
                    f"row {number} sums to {math.fsum(row):.10g}, not 1. Correct it or, if its "
                    "entries are rounded, pass --rescale-rows (in Python, rescale_rows=True)."
                )
        if any(matrix[-1][:-1]):
            raise ValueError(
                f"row {size} is the failed condition, which must be absorbing: write it as "
                "0, ..., 0, 1. Repair is set by corrective.success."
            )
        return matrix

    @model_validator(mode="after")
    def _check_agreement(self) -> Self:
        if len(self.wear_idle) != self.conditions:
            raise ValueError(
                f"wear_idle has {len(self.wear_idle)} rows and wear_loaded has {self.conditions}. "
                "Give both one row for each condition."
            )
        if len(self.operating_cost) != self.conditions - 1:
            raise ValueError(
                f"operating_cost has {len(self.operating_cost)} entries. "
                f"Give {self.conditions - 1}, one for each working condition."
            )
        if self.max_rate > self.nominal_rate:
            raise ValueError(
                f"max_rate ({self.max_rate}) exceeds nominal_rate ({self.nominal_rate}). "
                "Lower max_rate or raise nominal_rate."
            )
        return self


class Line(_Frozen):
    """Upstream machines, a buffer and downstream machines. Make one with `load_line`.

    Two lines are equal when their numbers are: the name is only a label.
    """

    name: Annotated[str, Field(max_length=300)] = "line"
    revenue_per_item: Money
    buffer: Buffer
    upstream: Subsystem
    downstream: Subsystem

    @property
    def subsystems(self) -> tuple[Subsystem, Subsystem]:
        """Upstream, then downstream."""
        return self.upstream, self.downstream

    @property
    def states(self) -> int:
        """The number of states: upstream x downstream x buffer levels."""
        return self.upstream.states * self.downstream.states * (self.buffer.capacity + 1)

    def to_dict(self) -> dict[str, Any]:
        """Plain data in the shape of a line file. A `max_rate` that was left out stays out."""
        return self.model_dump(mode="json", exclude_unset=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Line) and self._numbers() == other._numbers()

    def __hash__(self) -> int:
        return hash(self._numbers())

    def _numbers(self) -> tuple[object, ...]:
        sides = (tuple(vars(side).values()) for side in self.subsystems)
        return self.revenue_per_item, self.buffer, *sides

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        need = min(max(map(self._table_bytes, self.subsystems)), 10**300)
        machines = self.upstream.machines + self.downstream.machines
        if need > MAX_TABLE_BYTES or machines > MAX_MACHINES:
            raise ValueError(
                f"the line has {self.states:,} states and {machines} machines, and its tables "
                f"would need {format_bytes(need)} of memory. The limits are {MAX_MACHINES} "
                f"machines and {format_bytes(MAX_TABLE_BYTES)}. Use fewer machines or conditions."
            )
        return self

    def _table_bytes(self, side: Subsystem) -> int:
        """Roughly what the tables of states, decisions and wear take for a pair like `side`."""
        flows = min(self.buffer.capacity, side.machines * side.max_rate) + 1
        decisions = side.states * ((1 << side.machines) + side.conditions + side.machines)
        wear = (side.machines + 1) * flows * (side.conditions + 1) ** 2
        return 32 * decisions + 48 * wear

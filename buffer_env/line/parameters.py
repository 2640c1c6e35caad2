"""A whole line: frozen, and validated when it is made."""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from buffer_env import two_stage
from buffer_env.errors import InputError, format_bytes
from buffer_env.line import fields as f
from buffer_env.line import spelling, units
from buffer_env.line.fields import Frozen, optional
from buffer_env.line.parts import Buffer, Group, Stage

MAX_LOTS = 1_000_000
MAX_DECISIONS = 24
MAX_TABLE_BYTES = 2**30
NO_LAST_BUFFER = (
    "the last stage has no buffer, since its items leave the line. Remove it, or add a stage after "
    "it."
)

# A stage's name is a key of the line, and a keyword of `Layout` and `MachineRule`.
_ARGUMENTS = ("base", "format_version", "buffer", "line", "level", "observation", "pauses", "queue")

_Crews = Annotated[
    Annotated[int, f.WHOLE] | None,
    BeforeValidator(lambda value: None if str(value).lower() in ("none", "unlimited") else value),
]


class Line(Frozen):
    """Stages in the order of flow, with buffers between them. Make one with `load_line`.

    Its keys count items. States and flows count lots of `lot` items. Two lines are equal when their
    numbers and their groups' names are: the line's own name is only a label.
    """

    name: Annotated[str, Field(max_length=300)] = "line"
    period: f.Duration | None = optional()
    flow: Literal["buffered", "through"] = optional("buffered")
    lot_size: f.Items | Literal["auto"] | None = optional()
    revenue_per_item: f.Money
    crews: _Crews = optional()
    callout_cost: Annotated[f.Money, f.CLEAR] = optional(0.0)
    stages: Annotated[tuple[Stage, ...], Field(min_length=1, max_length=MAX_DECISIONS)]
    _sources: tuple[Path, ...] = ()

    def model_post_init(self, context: Any) -> None:
        """`load_line` passes the files that it read as the context."""
        self._sources = context["sources"] if context else ()

    @property
    def sources(self) -> tuple[Path, ...]:
        """The files that the line was read from: its own, then its bases in order."""
        return self._sources

    @functools.cached_property
    def groups(self) -> dict[str, Group]:
        """Every group in the order of flow, by the name that its keys start with."""
        return {name: own for stage in self.stages for name, own in stage.named_groups.items()}

    @functools.cached_property
    def buffers(self) -> dict[str, Buffer]:
        """Every buffer by its key: 'buffer' if it is the only one, or else as in 'saw.buffer'."""
        found = {f"{own.name}.buffer": own.buffer for own in self.stages if own.buffer}
        return {"buffer": found.popitem()[1]} if len(found) == 1 else found

    @functools.cached_property
    def lot(self) -> float:
        """The items in a lot."""
        rates = [own for key, own in self.amounts.items() if key.endswith("_rate")]
        if self.lot_size == "auto" or (self.lot_size is None and any(rate % 1 for rate in rates)):
            lot = units.automatic_lot(rates, [own.capacity for own in self.buffers.values()])
            return int(lot) if lot.is_integer() else lot
        return self.lot_size or 1

    @property
    def amounts(self) -> dict[str, float]:
        """Each rate and capacity in items, by its key. These are what rounds to whole lots."""
        found = {
            f"{name}.{key}": getattr(group, key)
            for name, group in self.groups.items()
            for key in ("nominal_rate", "max_rate")
        }
        return found | {f"{name}.capacity": own.capacity for name, own in self.buffers.items()}

    def lots(self, items: float) -> int:
        """The nearest whole number of lots."""
        return units.to_lots(items, self.lot)

    @functools.cached_property
    def states(self) -> int:
        """The number of states, which leaves out those with more jobs than crews."""
        by_jobs = Counter({0: 1})
        for group in self.groups.values():
            ways, before, by_jobs = _states_by_jobs(group, self.crews), by_jobs, Counter()
            for jobs, count in before.items():
                by_jobs.update({jobs + more: count * own for more, own in enumerate(ways)})
        allowed = sum(count for jobs, count in by_jobs.items() if jobs <= (self.crews or 0))
        return allowed * math.prod(self.lots(own.capacity) + 1 for own in self.buffers.values())

    @property
    def format_version(self) -> int:
        """The earliest version of the file formats that holds this line."""
        return spelling.format_version(self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        """Plain data in the shape of a line file, with each key in the spelling that was given."""
        return self.model_dump(mode="json", exclude_unset=True)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy with some top-level keys replaced. Unlike pydantic's own, it is validated."""
        return self.model_validate(self.to_dict() | dict(update or {}))

    def most_flow(self, stage: int) -> int:
        """The most lots that a stage moves in a period."""
        most = sum(own.machines * self.lots(own.max_rate) for own in self.stages[stage].groups)
        beside = list(self.buffers.values())[max(0, stage - 1) : stage + 1]
        return min([most, *(self.lots(own.capacity) for own in beside if self.flow == "buffered")])

    def capacities(self, stage: int) -> list[int]:
        """Each number of lots that a stage's running machines may be able to move, in order."""
        sums = {0}
        for group in self.stages[stage].groups:
            rate = self.lots(group.max_rate)
            sums = {total + n * rate for total in sums for n in range(group.machines + 1)}
        return sorted(sums)

    @property
    def buffer(self) -> Buffer:
        """The buffer of a line that has just one."""
        if "buffer" not in self.buffers:
            raise AttributeError(f"This line has {len(self.buffers)} buffers. See `buffers`.")
        return self.buffers["buffer"]

    @property
    def upstream(self) -> Group:
        """The group of that name."""
        return two_stage.side(self.groups, two_stage.UPSTREAM)

    @property
    def downstream(self) -> Group:
        """The group of that name."""
        return two_stage.side(self.groups, two_stage.DOWNSTREAM)

    @property
    def subsystems(self) -> tuple[Group, ...]:
        """The groups without their names."""
        return tuple(self.groups.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Line) and self._numbers() == other._numbers()

    def __hash__(self) -> int:
        return hash(self._numbers())

    def _numbers(self) -> tuple[object, ...]:
        groups = ((name, own.numbers()) for name, own in self.groups.items())
        stages = ((own.can_pause, own.buffer) for own in self.stages)
        top = self.flow, self.lot, self.revenue_per_item, self.crews, self.callout_cost
        return *top, *stages, *groups

    @model_validator(mode="before")
    @classmethod
    def _from_either_shape(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        data = spelling.overlay({}, spelling.plain(given))
        if data.get("period") is not None:
            with contextlib.suppress(InputError):  # The field `period` reports that.
                period = units.read_duration(data["period"])
                for group in spelling.groups_of(data):
                    for table in group, *(group.get(job) for job in spelling.JOBS):
                        if isinstance(table, dict):
                            table[spelling.PERIOD] = period
        return data

    @model_serializer(mode="wrap")
    def _as_a_file(self, dump: SerializerFunctionWrapHandler, info: SerializationInfo) -> Any:
        data = dump(self)
        if "stages" not in data:
            return data
        tables = list(zip(spelling.groups_of(data), self.groups.values(), strict=True))
        for table, _ in tables:
            for own in table, *(table[job] for job in spelling.JOBS):
                for key in own.keys() & {"duration", "job_cost", "wear"}:
                    own.pop(spelling.OTHER_SPELLING[key], None)
        if spelling.format_version(spelling.written(data)) == 1:
            for table, group in tables:  # Format 1 has no default for it.
                table.setdefault("wear_idle", list(map(list, group.wear_idle)))
        return spelling.written(data)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for check in _check_names, _check_buffers, _check_crews, _check_lots, _check_size:
            check(self)
        return self


def _states_by_jobs(group: Group, crews: int | None) -> list[int]:
    """A group's states by the crews that they hold. j jobs split into PM and CM in j + 1 ways."""
    if crews is None:
        return [group.states]
    machines, free = group.machines, group.conditions
    return [(j + 1) * math.comb(machines - j + free - 1, free - 1) for j in range(machines + 1)]


def _check_names(line: Line) -> None:
    _check_distinct("stages", [own.name for own in line.stages], [*Line.model_fields, *_ARGUMENTS])
    for stage in line.stages:
        names = [own.name or str(i) for i, own in enumerate(stage.groups, start=1)]
        _check_distinct(f"{stage.name}.groups", names, [*Stage.model_fields, *Group.model_fields])


def _check_distinct(key: str, names: list[str], reserved: list[str]) -> None:
    for name in names:
        if name in reserved:
            raise ValueError(f"{key}: the name '{name}' has a meaning of its own. Choose another.")
        if names.count(name) > 1:
            raise ValueError(f"{key}: two have the name '{name}'. Give each a name of its own.")


def _check_buffers(line: Line) -> None:
    *others, last = line.stages
    if last.buffer:
        raise ValueError(f"{last.name}.buffer: {NO_LAST_BUFFER}")
    for stage in others:
        if not stage.buffer:
            key = "buffer" if len(others) == 1 else f"{stage.name}.buffer"
            raise ValueError(
                f"{key} is missing. Every stage but the last needs one, as in "
                "buffer = { capacity = 4, holding_cost = 1 }."
            )
    for key, buffer in line.buffers.items():
        if not buffer.capacity and line.flow == "buffered":
            raise ValueError(
                f"{key}.capacity must be at least 1 where every item rests in the buffer. For a "
                'line without one, set flow = "through".'
            )


def _check_crews(line: Line) -> None:
    if line.crews is not None and line.crews < 1:
        raise ValueError(
            f"crews must be at least 1, not {line.crews}. For no limit, leave it out or set "
            'crews = "unlimited".'
        )


def _check_lots(line: Line) -> None:
    for key, items in line.amounts.items():
        if abs(change := units.rounding(items, line.lot)) > units.MOST_ROUNDING + 1e-12:
            raise ValueError(
                f"{key} of {items:,} rounds to {line.lots(items) * line.lot:,g} in lots of "
                f"{line.lot:g}, a change of {abs(change):.1%}, and the limit is "
                f'{units.MOST_ROUNDING:.0%}. Use a smaller lot_size, or lot_size = "auto".'
            )
        if line.lots(items) > MAX_LOTS:
            raise ValueError(
                f"{key} of {items:,} is more than the limit of {MAX_LOTS:,} lots of {line.lot:g}. "
                "Lower it, or set a larger lot_size."
            )


def _check_size(line: Line) -> None:
    """Roughly what the sampler's tables of states, decisions and wear take."""
    groups = line.groups.values()
    machines = sum(own.machines for own in groups)
    decisions = machines + sum(own.can_pause for own in line.stages)
    labels = max(own.conditions for own in groups) + 1 + bool(line.crews)
    need = max(
        math.comb(own.machines + own.conditions + bool(line.crews), own.machines)
        * ((1 << own.machines) + labels + own.machines)
        for own in groups
    )
    need = min(16 * len(groups) * need, 10**300)
    if decisions <= MAX_DECISIONS:
        regimes = max(
            sum(min(own, most) + 1 for own in line.capacities(i))
            for i, most in enumerate(map(line.most_flow, range(len(line.stages))))
        )
        need += 24 * len(groups) * regimes * labels**2
    if need > MAX_TABLE_BYTES or decisions > MAX_DECISIONS:
        states = f"{line.states:,}" if machines <= 1000 else "too many"
        raise ValueError(
            f"the line has {states} states and {machines} machines, and its tables would need "
            f"{format_bytes(need)} of memory. The limits are {format_bytes(MAX_TABLE_BYTES)}, and "
            f"{MAX_DECISIONS} machines and stages that can pause. Use fewer machines or "
            "conditions, or a larger lot_size."
        )

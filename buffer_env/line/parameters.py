"""A whole line: frozen, and validated when it is made."""

import contextlib
import math
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

from buffer_env import two_stage
from buffer_env.caching import cached_property
from buffer_env.errors import InputError, format_bytes
from buffer_env.line import fields as f
from buffer_env.line import sizes, spelling, units
from buffer_env.line.demand import Demand
from buffer_env.line.fields import Frozen, optional
from buffer_env.line.hours import ALWAYS, open_minutes
from buffer_env.line.parts import JOBS, NO_STORE, Buffer, Group, Stage
from buffer_env.line.sizes import MAX_DECISIONS, MAX_TABLE_BYTES
from buffer_env.line.timetable import Calendar, Timetable, with_calendar, without_calendar

MAX_LOTS = 1_000_000
NO_LAST_BUFFER = (
    "the last stage has no buffer, since its items leave the line. Remove it (over a base, write "
    '"none"), or add a stage after it. For a store of finished goods, add demand.'
)

# A stage's name is a key of the line, and a keyword of `Layout` and `MachineRule`.
_ARGUMENTS = ("base", "format_version", "buffer", "line", "level", "observation", "pauses", "queue")

_Crews = Annotated[
    Annotated[int, Field(ge=1), f.WHOLE] | None,
    BeforeValidator(lambda value: None if str(value).lower() in ("none", "unlimited") else value),
]


class Line(Frozen):
    """Stages in the order of flow, with buffers between them. Make one with `load_line`.

    Its keys count items. States and flows count lots of `lot` items. Two lines are equal when their
    numbers and their groups' names are: the line's own name is only a label.
    """

    name: Annotated[str, Field(max_length=300)] = Field(
        "line", description="A label. A file's line is named after the file."
    )
    period: f.Duration | None = optional(
        'How often you can decide, as in "2h". If you change it, change the rates and running '
        "costs too."
    )
    flow: Annotated[Literal["buffered", "through"], f.WORD] = optional(
        'With "through", items pass straight on. With "buffered", each rests a period in each '
        "buffer.",
        "buffered",
    )
    lot_size: f.Items | Literal["auto"] | None = optional(
        'Stock counts in lots of this many items, and "auto" finds one that fits. Left out, it '
        'is 1, or "auto" if a rate is a fraction.'
    )
    revenue_per_item: f.Money = Field(
        description="Earned for each item that leaves the last stage or, with `demand`, is sold."
    )
    crews: _Crews = optional(
        'How many jobs can go on at once. Left out it is "unlimited", which also lifts the limit '
        "of a base."
    )
    callout_cost: f.Money = optional(
        "The cost of a period with any job in it. Results count it as maintenance.", 0.0
    )
    calendar: Annotated[Calendar | None, f.OR_NONE] = optional(
        "The hours of `production` and of `maintenance`, and any `overtime`. It needs `period`. "
        'With "none", or left out, all periods are alike.'
    )
    demand: Annotated[Demand | None, f.OR_NONE] = optional(
        "What the customers order. A `buffer` in the last stage then stores finished goods. With "
        '"none", or left out, all that is made is sold.'
    )
    stages: Annotated[tuple[Stage, ...], Field(min_length=1, max_length=MAX_DECISIONS)] = Field(
        description="Tables `[[stages]]`, in the order of flow. All but the last have a `buffer`."
    )
    _sources: tuple[Path, ...] = ()

    def model_post_init(self, context: Any) -> None:
        """`load_line` passes the files that it read in the context."""
        if isinstance(context, dict):
            self._sources = context.get("sources", ())

    @property
    def sources(self) -> tuple[Path, ...]:
        """The files that the line was read from: its own, then its bases in order."""
        return self._sources

    @cached_property
    def groups(self) -> dict[str, Group]:
        """Every group in the order of flow, by the name that its keys start with."""
        return {name: group for stage in self.stages for name, group in stage.named_groups.items()}

    @cached_property
    def buffers(self) -> dict[str, Buffer]:
        """Every buffer by its key, as in 'saw.buffer'. With demand, the last is the store.

        In a line of one or two stages, the first stage's is 'buffer'.
        """
        keys = [f"{stage.name}.buffer" for stage in self.stages]
        if len(keys) <= 2:
            keys[0] = "buffer"
        filling = self.stages if self.demand else self.stages[:-1]
        return {key: stage.buffer or NO_STORE for key, stage in zip(keys, filling, strict=False)}

    @cached_property
    def backlog(self) -> int:
        """The ordered lots that may wait."""
        return self.lots(self.demand.backlog.capacity) if self.demand and self.demand.backlog else 0

    @cached_property
    def room(self) -> tuple[int, ...]:
        """Each buffer's top level in lots. The store's levels count from a full backlog up."""
        room = [self.lots(buffer.capacity) for buffer in self.buffers.values()]
        return (*room[:-1], room[-1] + self.backlog) if room else ()

    @cached_property
    def timetable(self) -> Timetable:
        """What may go on in each period of the calendar's cycle."""
        if not (self.calendar and self.period):
            return without_calendar(len(self.stages))
        stages = {stage.name: stage.hours for stage in self.stages}
        orders = self.demand.hours if self.demand else ALWAYS
        return with_calendar(self.calendar, self.period, stages, orders)

    def running_time(self, given: object, group: str, key: str) -> timedelta:
        """A running time of a group's machines, such as an age. A refusal starts with `key`.

        Where the calendar stops their stage, days and weeks have several readings, and are refused.
        """
        time = units.read_duration(given)
        stage = next(i for i, each in enumerate(self.stages) if group in each.named_groups)
        if refusal := self.timetable.ambiguity(key, time, self.timetable.runs[:, stage]):
            raise InputError(refusal)
        return time

    @cached_property
    def hidden(self) -> bool:
        """Whether any machine's condition is hidden."""
        return any(group.hidden for group in self.groups.values())

    @property
    def short_jobs(self) -> dict[str, timedelta]:
        """By key, each `duration` under a period. Only files of formats 2 and 3 may have any."""
        return {
            f"{name}.{kind}.duration": job.duration
            for name, group in self.groups.items()
            for kind, job in group.jobs.items()
            if job.duration and self.period and job.duration < self.period
        }

    def with_known_conditions(self) -> Self:
        """The same line with every condition in sight. A Weibull life shows its phases.

        Where a group would have too many states, each hidden machine becomes a group of its own.
        """
        try:
            return self._in_sight()
        except ValidationError:
            return self._with_hidden_machines_apart()._in_sight()

    def _in_sight(self) -> Self:
        hidden = {name: group for name, group in self.groups.items() if group.hidden}
        return self.with_conditions(
            {
                name: {
                    "operating_cost": group.running_costs,
                    "wear_loaded": group.wear_loaded,
                    "wear_idle": group.wear_idle,
                    **{
                        kind: job.model_dump(exclude_unset=True) | {"restores": group.restored(job)}
                        for kind, job in group.jobs.items()
                    },
                }
                for name, group in hidden.items()
            }
        )

    def _with_hidden_machines_apart(self) -> Self:
        data = spelling.overlay({}, self.to_dict())
        for table, stage in zip(data["stages"], self.stages, strict=True):
            table["groups"] = [
                keys | {"name": None, "machines": 1 if group.hidden else group.machines}
                for keys, group in zip(table["groups"], stage.groups, strict=True)
                for _ in range(group.machines if group.hidden else 1)
            ]
        return self.model_validate(data, context={"sources": self.sources})

    def with_conditions(self, keys: Mapping[str, Mapping[str, Any]]) -> Self:
        """The line in which some groups have other, known conditions: by name, their new keys."""
        if not keys:
            return self
        data = spelling.overlay({}, self.to_dict())
        for name, table in zip(self.groups, spelling.groups_of(data), strict=True):
            if name in keys:
                for key in "wear", "wear_idle", "inspection":
                    table.pop(key, None)
                table |= spelling.plain(keys[name])
        return self.model_validate(data, context={"sources": self.sources, "derived": True})

    @cached_property
    def lot(self) -> float:
        """The items in a lot."""
        amounts = self.amounts
        rates = [items for key, items in amounts.items() if items and not key.endswith(".capacity")]
        if self.lot_size == "auto" or (self.lot_size is None and any(rate % 1 for rate in rates)):
            lot = units.automatic_lot(min(rates), amounts.values())
            return int(lot) if lot.is_integer() else lot
        return self.lot_size or 1

    @property
    def amounts(self) -> dict[str, float]:
        """Each rate and capacity in items, by its key. These are what rounds to whole lots."""
        rates = {
            f"{name}.{key}": getattr(group, key)
            for name, group in self.groups.items()
            for key in ("nominal_rate", "max_rate")
        }
        capacities = {f"{key}.capacity": buffer.capacity for key, buffer in self.buffers.items()}
        return rates | capacities | (self.demand.amounts if self.demand else {})

    def lots(self, items: float) -> int:
        """The nearest whole number of lots."""
        return units.to_lots(items, self.lot)

    @cached_property
    def states(self) -> int:
        """The number of states, which leaves out those with more jobs than crews.

        A hidden machine counts with what can be seen of it.
        """
        exogenous = self.timetable.periods * (len(self.demand.rates) if self.demand else 1)
        levels = math.prod(room + 1 for room in self.room)
        return exogenous * levels * sizes.configurations(self.groups.values(), self.crews)

    @property
    def format_version(self) -> int:
        """The earliest version of the file formats that holds this line."""
        return spelling.format_version(spelling.overlay({}, self.to_dict()))

    def to_dict(self) -> dict[str, Any]:
        """Plain data in the shape of a line file, with each key in the spelling that was given."""
        return self.model_dump(mode="json", exclude_unset=True)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A validated copy with some top-level keys replaced. Pydantic's own keeps stale sizes."""
        data = self.to_dict() | dict(update or {})
        return self.model_validate(data, context={"sources": self.sources})

    def most_flow(self, stage: int) -> int:
        """The most lots that a stage moves in a period. The customers follow the last stage."""
        if self.demand and stage == len(self.stages):
            most = self.lots(max(self.demand.rates))
        else:
            groups = self.stages[stage].groups
            most = sum(group.machines * self.lots(group.max_rate) for group in groups)
        if self.flow == "through":
            return most
        return min([most, *self.room[max(0, stage - 1) : stage + 1]])

    def capacities(self, stage: int) -> list[int]:
        """Each number of lots that a stage, or the customers, may be able to move, in order."""
        sums = {0}
        if self.demand and stage == len(self.stages):
            return sorted(sums.union(map(self.lots, self.demand.rates)))
        for group in self.stages[stage].groups:
            rate = self.lots(group.max_rate)
            sums = {total + n * rate for total in sums for n in range(group.machines + 1)}
        return sorted(sums)

    @property
    def buffer(self) -> Buffer:
        """The buffer between the stages of a line that has two, or a single stage's store."""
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

    def numbers(self) -> dict[str, Any]:
        if not self.calendar:
            return super().numbers()
        overtime = self.calendar.overtime
        cost = overtime.cost if overtime and self.timetable.overtime.any() else 0.0
        return super().numbers() | {"calendar": (*self.timetable.numbers(), cost)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Line) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @cached_property
    def _identity(self) -> tuple[object, ...]:
        return f.hashable(self), self.lot, *self.groups

    @model_validator(mode="before")
    @classmethod
    def _from_either_shape(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        data = spelling.overlay({}, spelling.plain(given))
        if data.get("period") is not None:
            with contextlib.suppress(InputError):  # The field `period` reports that.
                period = units.read_duration(data["period"])
                groups = list(spelling.groups_of(data))
                jobs = [group.get(job) for group in groups for job in JOBS]
                for table in *groups, *jobs, data.get("demand"):
                    if isinstance(table, dict):
                        table[f.PERIOD] = period
        return data

    @model_serializer(mode="wrap")
    def _as_a_file(self, dump: SerializerFunctionWrapHandler) -> Any:
        return spelling.as_given(spelling.plain(dump(self)), self.groups.values())

    @model_validator(mode="after")
    def _check(self) -> Self:
        for check in _CHECKS:
            check(self)
        return self


def _check_names(line: Line) -> None:
    stage_names = [stage.name for stage in line.stages]
    # Older files may have names that have since become keys. The name then comes before the key.
    taken = [key for key in Line.model_fields if key not in spelling.TABLES or getattr(line, key)]
    _check_distinct("stages", stage_names, [*taken, *_ARGUMENTS])
    reserved = list((Stage.model_fields | Group.model_fields).keys() - {"inspection", "hours"})
    for stage in line.stages:
        names = [group.name or str(i) for i, group in enumerate(stage.groups, start=1)]
        _check_distinct(f"{stage.name}.groups", names, reserved)


def _check_distinct(key: str, names: list[str], reserved: list[str]) -> None:
    for name in names:
        if name in reserved:
            raise ValueError(f"{key}: the name '{name}' has a meaning of its own. Choose another.")
        if names.count(name) > 1:
            raise ValueError(f"{key}: two have the name '{name}'. Give each a name of its own.")


def _check_calendar(line: Line) -> None:
    if not line.calendar:
        own = {stage.name: stage.hours for stage in line.stages}
        own |= {"demand": line.demand.hours} if line.demand else {}
        for name, hours in own.items():
            if hours and not open_minutes(hours).all():
                raise ValueError(
                    f"{name}.hours needs a calendar, which gives the hours of all else. Add one, "
                    f'as in calendar.production = "{ALWAYS}", or write {name}.hours = "{ALWAYS}".'
                )
    elif not line.period:
        raise ValueError(f.NO_PERIOD.format("calendar.production"))


def _check_times(line: Line) -> None:
    """Refuse every life and job in days or weeks at once, since a base may bring many."""
    timetable = line.timetable
    times = []
    for stage, runs in zip(line.stages, timetable.runs.T, strict=True):
        for name, group in stage.named_groups.items():
            times += [(f"{name}.wear.{key}", value, runs) for key, value in group.wear or ()]
            for kind, job in group.jobs.items():
                times.append((f"{name}.{kind}.duration", job.duration, timetable.usual_hours))
    if refusals := [text for each in times if (text := timetable.ambiguity(*each))]:
        raise ValueError("\n".join(refusals))


def _check_buffers(line: Line) -> None:
    *others, last = line.stages
    if last.buffer and not line.demand:
        raise ValueError(f"{last.name}.buffer: {NO_LAST_BUFFER}")
    for stage in others:
        if not stage.buffer:
            key = "buffer" if len(others) == 1 else f"{stage.name}.buffer"
            raise ValueError(
                f"{key} is missing. Every stage but the last needs one, as in "
                "buffer = { capacity = 4, holding_cost = 1 }."
            )
    for stage, (key, buffer) in zip(line.stages, line.buffers.items(), strict=False):
        is_store = stage is last
        if line.flow == "buffered" and not (buffer.capacity or (is_store and line.backlog)):
            store = " It is the store of finished goods, which demand.backlog may stand in for."
            raise ValueError(
                f"{key}.capacity must be at least 1 where every item rests in the buffer."
                f'{store * is_store} For a line without one, set flow = "through".'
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
    """Refuse a line whose actions have too many bits, or whose tables take too much memory."""
    groups = line.groups.values()
    machines = sum(group.machines for group in groups)
    inspections = sum(group.machines for group in groups if group.inspection_cost)
    decisions = machines + inspections + sum(stage.can_pause for stage in line.stages)
    regimes = _most_regimes(line) if decisions <= MAX_DECISIONS else 0  # Slow to count otherwise.
    need = sizes.table_bytes(groups, bool(line.crews), regimes)
    if need > MAX_TABLE_BYTES or decisions > MAX_DECISIONS:
        states = f"{line.states:,}" if machines <= 1000 and line.states < 10**100 else "too many"
        twice = ", where a machine with paid inspections counts twice" * bool(inspections)
        raise ValueError(
            f"the line has {states} states and {machines} machines, and its tables would need "
            f"{format_bytes(need)} of memory. The limits are {format_bytes(MAX_TABLE_BYTES)}, and "
            f"{MAX_DECISIONS} machines and stages that can pause{twice}. Use fewer machines or "
            "conditions, or a larger lot_size."
        )


_CHECKS = _check_names, _check_calendar, _check_times, _check_buffers, _check_lots, _check_size


def _most_regimes(line: Line) -> int:
    def regimes(stage: int) -> int:
        most = line.most_flow(stage)
        return sum(min(capacity, most) + 1 for capacity in line.capacities(stage))

    return max(map(regimes, range(len(line.stages))))

"""The parts of a line: stages, their groups of machines, and buffers.

A key in a plant's units (`duration`, `job_cost`, `wear`) stays as it was written, and the number
that it stands for is the default of another key.
"""

import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, Discriminator, Field, Tag, model_validator

from buffer_env.arrays import Floats
from buffer_env.line import fields as f
from buffer_env.line.doubt import Doubt
from buffer_env.line.fields import Frozen, optional
from buffer_env.line.survival import mean_over_scale
from buffer_env.line.units import format_duration, wear_matrix
from buffer_env.line.weibull import Duty, Phases, fit_phases

JOBS = ("preventive", "corrective")
TRANSLATIONS = {"duration": "success", "job_cost": "cost", "wear": "wear_loaded"}
OTHER_SPELLING = TRANSLATIONS | {number: key for key, number in TRANSLATIONS.items()}

LEAST_SHAPE = 0.5
MOST_SHAPE = 8
SHORTEST_WEIBULL_LIFE = 2  # Periods.
LONGEST_WEIBULL_LIFE = 10**9
_DEAREST = 10**4  # A failure's cost, in PMs, up to which phases are fitted.
TABLE_OR_WORD = ("<table>", "<word>")  # Pydantic puts these in the place of an error.


def _success(given: dict[str, Any]) -> Any:
    period = given.get("period")
    duration = given.get("duration")
    return min(1.0, period / duration) if period and duration else None


def _cost(given: dict[str, Any]) -> Any:
    job_cost = given.get("job_cost")
    success = given.get("success")
    return None if job_cost is None or success is None else job_cost * success


class Maintenance(Frozen):
    """One kind of maintenance: its chance of success and its cost, both per machine and period.

    `restores` (N - 1,) holds the chance of each working condition after a job. None means new.
    """

    period: timedelta | None = f.handed_down()
    duration: f.Duration | None = optional(
        "The job's mean length, in place of `success`. It is at least a period."
    )
    job_cost: f.Money | None = optional("The whole job's mean cost, in place of `cost`.")
    success: Annotated[float, Field(gt=0, le=1, allow_inf_nan=False), f.SHARE] = Field(
        default_factory=_success, description="The chance, above 0, that a period ends the job."
    )
    cost: f.Money = Field(default_factory=_cost, description="The cost of a period of the job.")
    restores: tuple[f.Probability, ...] | None = Field(
        None,
        description="The chance of each working condition after the job. Left out, it is new.",
        exclude_if=lambda chances: chances is None or not any(chances[1:]),
    )

    def numbers(self) -> dict[str, Any]:
        chances = self.restores or ()
        return super().numbers() | {"restores": chances if any(chances[1:]) else None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.duration and not self.period:
            raise ValueError(f.NO_PERIOD.format("duration"))
        _check_one_spelling(self, "success")
        _check_one_spelling(self, "cost")
        if self.restores is not None and abs(math.fsum(self.restores) - 1) > f.SUM_TOLERANCE:
            raise ValueError(
                f"restores sums to {math.fsum(self.restores):.10g}, not 1. Give the chance of each "
                "working condition after a job."
            )
        return self


class Wear(Frozen):
    """A machine's running time to failure at load 1.

    With a `shape` it is a Weibull life, whose mean is `mtbf` or whose `scale` is given. Without,
    the machine wears through grades, and the share `sudden` of failures come before the last.
    """

    mtbf: f.Duration | None = optional(
        'The mean life of a new machine with no PM. It is running time: "1d" is 24 hours of work.'
    )
    scale: f.Duration | None = optional("The scale of a Weibull life, in place of `mtbf`.")
    shape: Annotated[float, Field(allow_inf_nan=False), f.CLEAR] | None = optional(
        f"The shape of a Weibull life, from {LEAST_SHAPE} to {MOST_SHAPE}. Left out, the machine "
        "wears through grades."
    )
    sudden: Annotated[float, Field(ge=0, le=1, allow_inf_nan=False), f.SHARE] = Field(
        0, description="The share of failures that strike before the last grade has worn through."
    )

    @property
    def mean_life(self) -> timedelta:
        """`mtbf`, or what `scale` makes it."""
        if self.mtbf:
            return self.mtbf
        assert self.scale
        assert self.shape
        return self.scale * mean_over_scale(self.shape)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shape is not None and not LEAST_SHAPE <= self.shape <= MOST_SHAPE:
            raise ValueError(
                f"shape must be from {LEAST_SHAPE} to {MOST_SHAPE}, not {self.shape:g}. Use the "
                "nearest of those, or give wear_loaded instead."
            )
        if self.mtbf and self.scale:
            raise ValueError("mtbf and scale are two spellings of one thing. Keep one of them.")
        if self.scale and not self.shape:
            raise ValueError("scale belongs to a Weibull life. Add its shape, or write mtbf.")
        if self.shape and not (self.mtbf or self.scale):
            raise ValueError(
                "shape belongs to a Weibull life, which takes the place of a wear matrix. Add its "
                'mtbf or scale, as in wear = { mtbf = "887h", shape = 2.5 }, or remove shape.'
            )
        if not (self.mtbf or self.scale):
            raise ValueError('mtbf is missing. Add it, as in wear = { mtbf = "12d" }.')
        if self.shape and self.sudden:
            raise ValueError(
                "sudden is for wear through grades, and a Weibull life has none. Remove sudden or "
                "shape."
            )
        return self


class Inspection(Frozen):
    """A reading on request, at `cost` each. At cost 0 it is a sensor, which always reads.

    With chance `misgrading` it is one grade off: either way alike, or the only way that there is.
    """

    cost: f.Money = Field(
        description="The cost of a reading. At 0 it is a sensor, which reads in every period."
    )
    misgrading: Annotated[float, Field(ge=0, lt=1, allow_inf_nan=False), f.SHARE] = Field(
        0, description="The chance, below 1, that a reading is one grade off."
    )


def _table_or_word(value: object) -> str:
    table, word = TABLE_OR_WORD
    return table if isinstance(value, dict | Inspection) else word


_Sight = Annotated[
    Annotated[Inspection, Tag(TABLE_OR_WORD[0])]
    | Annotated[Literal["always", "never"], f.WORD, Tag(TABLE_OR_WORD[1])],
    Discriminator(_table_or_word),
]


def _wear_loaded(given: dict[str, Any]) -> Any:
    period = given.get("period")
    wear = given.get("wear")
    costs = given.get("operating_cost")
    if not (period and wear and costs):
        return None
    life = wear.mean_life / period
    if not wear.shape:
        return tuple(map(tuple, wear_matrix(len(costs), life, wear.sudden)))
    if SHORTEST_WEIBULL_LIFE <= life <= LONGEST_WEIBULL_LIFE:
        return fit_phases(_duty(given)).wear
    return None


def _duty(keys: Mapping[str, Any]) -> Duty:
    """Of a Weibull life. Whatever a stop loses, a failure is no dearer than by price or by time."""
    pm, repair = keys.get("preventive"), keys.get("corrective")
    dearness = 1.0
    if pm and repair:
        longer = pm.success / repair.success
        dearness = max(1, longer, longer * repair.cost / max(pm.cost, 1e-100))
    load = min((keys.get("max_rate") or 1) / (keys.get("nominal_rate") or 1), 1)
    life = keys["wear"].mean_life / keys["period"]
    return Duty(keys["wear"].shape, life, load, min(dearness, _DEAREST))


def _no_wear(given: dict[str, Any]) -> Any:
    conditions = range(len(given.get("wear_loaded") or ()))
    return tuple(tuple(float(i == j) for j in conditions) for i in conditions)


def _inspection(given: dict[str, Any]) -> Any:
    wear = given.get("wear")
    return "never" if wear and wear.shape else "always"


class Group(Frozen):
    """Identical machines in parallel, each with N conditions, of which the last is failed.

    Rates are items per machine and period. `operating_cost` (N - 1,) is per period at the nominal
    rate. `wear_loaded` and `wear_idle` (N, N) move a machine at that rate and at rest. The
    working conditions of a Weibull life are its hidden `phases`, and share one operating cost.
    `preventive` is None where the machines have no PM.
    """

    period: timedelta | None = f.handed_down()
    name: f.Name | None = optional(
        "As for a stage. Left out, it is the group's position: 1, 2, ..."
    )
    machines: Annotated[int, Field(ge=1, le=1000), f.WHOLE] = Field(
        description="How many identical machines work in parallel."
    )
    nominal_rate: f.Items = Field(
        description="The items that a machine moves in a period at load 1."
    )
    max_rate: f.Items = Field(
        default_factory=lambda given: given.get("nominal_rate"),
        description="The most items that it moves: `nominal_rate`, unless you give less.",
    )
    operating_cost: f.Costs = Field(
        description="A period's cost at load 1 in each working condition, from new on. A "
        "Weibull life has one number."
    )
    preventive: Annotated[Maintenance | None, f.OR_NONE] = Field(
        None,
        description="PM: a mean `duration` and `job_cost`, or a period's `success` and `cost`. "
        'Left out, it is "none".',
    )
    corrective: Maintenance = Field(
        description="The repair of a failed machine, with the keys of PM."
    )
    wear: Wear | None = optional(
        "The life in running time, in place of `wear_loaded`: its mean `mtbf` and the share of "
        "`sudden` failures, or a Weibull life's `shape` with its `mtbf` or `scale`."
    )
    wear_loaded: f.WearMatrix = Field(
        default_factory=_wear_loaded,
        description="The chances of going from a row's condition to a column's in a period at load "
        "1. The last condition is failed, and its row is 0, ..., 0, 1.",
    )
    wear_idle: f.WearMatrix = Field(
        default_factory=_no_wear,
        description='The same at load 0. With "none", or left out, nothing wears at rest.',
    )
    inspection: _Sight = Field(
        default_factory=_inspection,
        description='How conditions are seen: "always", "never", or by a reading, with its `cost` '
        'and its chance of `misgrading`. Left out, it is "always", or "never" for a Weibull life.',
        exclude_if=lambda inspection: inspection == "always",
    )
    doubt: Doubt | None = optional(
        "What `fit` writes of how far its numbers may be off. `solve` and `report` give ranges by "
        "it. A number that you change counts as certain."
    )

    @property
    def conditions(self) -> int:
        """N: the working conditions and the failed one."""
        return len(self.wear_loaded)

    @property
    def grades(self) -> int:
        """The working conditions that an observer could tell apart: 1 for a Weibull life."""
        return len(self.operating_cost)

    def states(self, has_crews: bool, conditions: int | None = None) -> int:
        """The multisets of the machines' conditions, its own or so many, and of their jobs."""
        labels = (conditions or self.conditions) + self.has_pm + has_crews
        return math.comb(self.machines + labels - 1, self.machines)

    @property
    def has_pm(self) -> bool:
        """Whether a working machine can be maintained."""
        return self.preventive is not None

    @property
    def jobs(self) -> dict[str, Maintenance]:
        """The kinds of maintenance that the machines have, by their keys."""
        return {key: job for key in JOBS if (job := getattr(self, key))}

    @property
    def hidden(self) -> bool:
        """Whether working conditions are known from readings at most."""
        return self.inspection != "always"

    @property
    def sensor(self) -> bool:
        """Whether hidden conditions are read in every period, without being asked."""
        return isinstance(self.inspection, Inspection) and self.inspection.cost == 0

    @property
    def inspection_cost(self) -> float | None:
        """The price of a reading, or None where there is none to ask for."""
        if isinstance(self.inspection, Inspection) and not self.sensor:
            return self.inspection.cost
        return None

    @property
    def misgrading(self) -> float:
        """The chance that a reading is one grade off."""
        return self.inspection.misgrading if isinstance(self.inspection, Inspection) else 0.0

    @property
    def duty(self) -> Duty | None:
        """A Weibull life in periods, with the load and the prices that its phases must suit."""
        return _duty(vars(self)) if self.wear and self.wear.shape and self.period else None

    @property
    def phases(self) -> Phases | None:
        """The phases that stand for a Weibull life, and how closely they do."""
        return fit_phases(duty) if (duty := self.duty) else None

    @property
    def life(self) -> float:
        """The mean periods at load 1 from new to failed, with no PM. At most about 1e12."""
        return float(self.remaining_lives[0])

    @property
    def remaining_lives(self) -> Floats:
        """The same (N - 1,) from each working condition."""
        wear = np.array(self.wear_loaded)
        working = (wear / wear.sum(axis=1, keepdims=True))[:-1, :-1] * (1 - 1e-12)
        return np.linalg.solve(np.eye(len(working)) - working, np.ones(len(working)))

    @property
    def running_costs(self) -> tuple[float, ...]:
        """`operating_cost` (N - 1,) for each working condition or phase."""
        return self.operating_cost * ((self.conditions - 1) // self.grades)

    @property
    def doubtable(self) -> dict[str, Any]:
        """Its numbers that a `doubt` may have draws of, by their keys there."""
        numbers: dict[str, Any] = {"wear_loaded": self.wear_loaded, "wear_idle": self.wear_idle}
        if self.wear and self.wear.shape and self.period:
            scale = self.wear.mean_life / self.period / mean_over_scale(self.wear.shape)
            numbers = {"shape": self.wear.shape, "scale": scale}
        for kind, job in self.jobs.items():
            numbers |= {f"{kind}_success": job.success, f"{kind}_restores": self.restored(job)}
        return numbers

    @property
    def draws(self) -> dict[str, Any]:
        """The draws of its `doubt`, for those numbers that still have their fitted values."""
        own = self.doubtable
        return {
            key: drawn
            for key, (fitted, *drawn) in (self.doubt.lists if self.doubt else {}).items()
            if key in own
            and np.shape(fitted) == np.shape(own[key])
            and np.allclose(fitted, own[key], rtol=2e-4, atol=1e-9)
        }

    def restored(self, kind: Maintenance) -> tuple[float, ...]:
        """The chance (N - 1,) of each working condition after a job of this kind."""
        chances = kind.restores or (1.0,)
        return chances + (0.0,) * (self.conditions - 1 - len(chances))

    def numbers(self) -> dict[str, Any]:
        numbers = super().numbers()
        if self.wear and self.wear.shape and self.period:  # A fit's last digits vary by machine.
            life = self.wear.shape, self.wear.mean_life / self.period
            numbers |= {"wear_loaded": life, "wear_idle": None}
        return numbers

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.wear and not self.period:
            raise ValueError(f.NO_PERIOD.format("wear.scale" if self.wear.scale else "wear.mtbf"))
        if not self.operating_cost:
            raise ValueError("operating_cost is empty. Give one for each working condition.")
        if self.wear and self.wear.shape:
            _check_weibull(self, self.wear)
        else:
            _check_grades(self)
        for key, job in self.jobs.items():
            _check_one_for_each_grade(f"{key}.restores", job.restores, self.grades)
        if self.max_rate > self.nominal_rate:
            raise ValueError(
                f"max_rate ({self.max_rate}) exceeds nominal_rate ({self.nominal_rate}). "
                "Lower max_rate or raise nominal_rate."
            )
        return self


class Buffer(Frozen):
    """The store after a stage: items that it holds, and cost per item and period."""

    capacity: f.Capacity = Field(
        description='The most items that the buffer holds. 0 needs the flow "through".'
    )
    holding_cost: f.Money = Field(description="The cost of an item in the buffer for a period.")


NO_STORE = Buffer(capacity=0, holding_cost=0)


class Stage(Frozen):
    """Groups of machines side by side, and the buffer that they fill."""

    name: f.Name = Field(
        description="Up to 40 characters, without a point, a comma or an equals sign. It may not "
        "be another stage's, or a key such as `buffer`."
    )
    can_pause: bool = optional("Whether the policy may stop the stage for a period.", False)
    hours: f.Hours | None = optional("When the stage runs, if not in `calendar.production`.")
    buffer: Annotated[Buffer | None, f.OR_NONE] = optional(
        "The store after the stage: its `capacity` in items, and an item's `holding_cost`."
    )
    groups: Annotated[tuple[Group, ...], Field(min_length=1)] = Field(
        description="Tables `[[stages.groups]]`, for unlike machines side by side. A stage with "
        "one group may hold that group's keys itself."
    )

    @property
    def named_groups(self) -> dict[str, Group]:
        """By the stage's name if there is one group, or else as in 'lathes.small' or 'lathes.2'."""
        if len(self.groups) == 1:
            return {self.name: self.groups[0]}
        numbered = enumerate(self.groups, start=1)
        return {f"{self.name}.{group.name or number}": group for number, group in numbered}

    @property
    def machines(self) -> int:
        """How many there are in all groups."""
        return sum(group.machines for group in self.groups)

    def numbers(self) -> dict[str, Any]:
        return super().numbers() | {"buffer": self.buffer or NO_STORE}


def _check_grades(group: Group) -> None:
    _check_one_spelling(group, "wear_loaded")
    if group.wear and group.period and (stays := group.wear_loaded[0][0]) < 0:
        raise ValueError(
            f"wear.mtbf of {format_duration(group.wear.mean_life)} is too short for the period: a "
            "condition would last less than one. Use a period of at most "
            f"{format_duration(0.99 * group.period / (1 - stays), 3)}, with rates and running "
            "costs to match, or fewer conditions."
        )
    if len(group.wear_idle) != group.conditions:
        raise ValueError(
            f"wear_idle has {len(group.wear_idle)} rows and wear_loaded has {group.conditions}. "
            "Give both one row for each condition."
        )
    _check_one_for_each_grade("operating_cost", group.operating_cost, group.conditions - 1)


def _check_weibull(group: Group, wear: Wear) -> None:
    for matrix in "wear_loaded", "wear_idle":
        if matrix in group.model_fields_set:
            raise ValueError(
                f"wear.shape makes a Weibull life, which takes the place of {matrix}. Remove "
                "one of them."
            )
    if group.grades > 1:
        raise ValueError(
            f"operating_cost has {group.grades} entries, but a Weibull life (wear.shape) has no "
            f"grades. Give one number, as in operating_cost = {group.operating_cost[0]:g}."
        )
    if group.inspection != "never":
        raise ValueError(
            "inspection: a Weibull life (wear.shape) has no grades to see. Write inspection = "
            '"never", or remove wear.shape for wear through grades.'
        )
    if group.wear_loaded is None:
        raise ValueError(
            f"wear: a mean life of {format_duration(wear.mean_life, 3)} must be from "
            f"{SHORTEST_WEIBULL_LIFE} to {LONGEST_WEIBULL_LIFE:,} periods. Change the period, "
            "with rates and running costs to match."
        )


def _check_one_for_each_grade(key: str, entries: tuple[float, ...] | None, grades: int) -> None:
    if entries is not None and len(entries) != grades:
        raise ValueError(
            f"{key} has {len(entries)} entries. Give {grades}, one for each working condition."
        )


def _check_one_spelling(table: BaseModel, key: str) -> None:
    other = OTHER_SPELLING[key]
    if getattr(table, key) is None:
        raise ValueError(f"{key} is missing. Add it, or give {other} instead.")
    if key in table.model_fields_set and getattr(table, other) is not None:
        raise ValueError(f"{other} and {key} are two spellings of one thing. Keep one of them.")

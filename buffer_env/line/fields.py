"""The kinds of value that a line's keys hold, each with its checks."""

import math
from datetime import timedelta
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationInfo,
)

from buffer_env.caching import cached_property
from buffer_env.line.hours import read_hours
from buffer_env.line.units import (
    check_unambiguous,
    format_as_typed,
    format_duration,
    read_duration,
    read_share,
)

SUM_TOLERANCE = 5e-7
MAX_CONDITIONS = 100
NONE = "none"  # Takes away a table, such as one that a base has.
PERIOD = "<period>"  # Under this key, the line hands its period down.
NO_PERIOD = '{} is a time, so the line needs a period. Add one at the top, as in period = "1h".'
ONE_SPELLING = "one spelling"  # The context of a dump in which equal times are spelt alike.
# Labels, remarks, and keys that count only through the numbers that they become.
_SPELLINGS = {
    *("name", "period", "lot_size", "duration", "job_cost", "wear", "doubt"),
    *("hours", "rate", "lasts"),
}


class Frozen(BaseModel):
    """A table of keys. Their descriptions make the manual's page of keys, and a file's comments."""

    model_config = ConfigDict(frozen=True, extra="forbid", ignored_types=(cached_property,))

    def numbers(self) -> dict[str, Any]:
        """All that its behaviour depends on, however it was spelt. Equal lines have the same."""
        return {key: getattr(self, key) for key in type(self).model_fields if key not in _SPELLINGS}


def hashable(value: Any) -> Any:
    """A value with each table in it as a tuple of its `numbers`."""
    if isinstance(value, Frozen):
        return tuple(map(hashable, value.numbers().values()))
    return tuple(map(hashable, value)) if isinstance(value, tuple) else value


def optional(description: str, default: Any = None) -> Any:
    """A field that is written only where it differs from its default."""
    return Field(default, description=description, exclude_if=lambda value: value == default)


def handed_down() -> Any:
    """The line's period, which the line hands down to the parts that hold a time."""
    return Field(None, alias=PERIOD, exclude=True, repr=False)


def _number(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}.")
    return value


def _clear(value: object) -> object:
    check_unambiguous(value)
    return _number(value)


def _whole(value: object) -> object:
    check_unambiguous(value, whole=True)
    return _number(value)


def _name(name: str) -> str:
    if not 0 < len(name) <= 40 or name != name.strip() or set(name) & set(".,="):
        raise ValueError(
            f"{name!r:.60} cannot be a name. Use 1 to 40 characters, without '.', ',' or '=' and "
            "without a space at either end."
        )
    return name


def _hours(text: object) -> object:
    read_hours(text)
    return text


def _time(time: timedelta, info: SerializationInfo) -> str:
    return format_duration(time) if info.context == ONE_SPELLING else format_as_typed(time)


def _within_limit(conditions: int, info: ValidationInfo) -> None:
    """A line that we derive, to show phases or beliefs as conditions, may have more."""
    if conditions > MAX_CONDITIONS and not (info.context or {}).get("derived"):
        raise ValueError(
            f"makes {conditions:,} conditions with the failed one, and the limit is "
            f"{MAX_CONDITIONS}. Merge some."
        )


def _one_or_several(value: object) -> object:
    return (value,) if isinstance(value, int | float | str) else value


def _costs(costs: tuple[float, ...], info: ValidationInfo) -> tuple[float, ...]:
    _within_limit(len(costs) + 1, info)
    return costs


def _wear(matrix: "Matrix", info: ValidationInfo) -> "Matrix":
    size = len(matrix)
    _within_limit(size, info)
    if size < 2:
        raise ValueError(f"has {size} rows. Give at least 2: the working conditions, then failed.")
    for number, row in enumerate(matrix, start=1):
        if len(row) != size:
            raise ValueError(
                f"row {number} has {len(row)} entries, but there are {size} rows. "
                "Give a square matrix."
            )
        if abs(math.fsum(row) - 1) > SUM_TOLERANCE:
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


WHOLE = BeforeValidator(_whole)
CLEAR = BeforeValidator(_clear)
WORD = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
OR_NONE = BeforeValidator(lambda value: None if str(value).strip().lower() == NONE else value)
SHARE = BeforeValidator(lambda value: read_share(_number(value)))

Money = Annotated[float, Field(ge=0, le=1e15, allow_inf_nan=False), CLEAR]
Probability = Annotated[float, Field(ge=0, le=1 + SUM_TOLERANCE, allow_inf_nan=False), SHARE]
_AS_INT = AfterValidator(lambda items: int(items) if items.is_integer() else items)
_AS_IT_IS = PlainSerializer(lambda items: items)
Items = Annotated[float, Field(ge=1e-9, le=1e12, allow_inf_nan=False), CLEAR, _AS_INT, _AS_IT_IS]
ItemsOrZero = Annotated[float, Field(ge=0, le=1e12, allow_inf_nan=False), CLEAR, _AS_INT, _AS_IT_IS]
Capacity = Annotated[int, Field(ge=0, le=10**12), WHOLE]
Duration = Annotated[timedelta, PlainValidator(read_duration), PlainSerializer(_time)]
Hours = Annotated[str, BeforeValidator(_hours)]
Name = Annotated[str, AfterValidator(_name)]
Costs = Annotated[tuple[Money, ...], BeforeValidator(_one_or_several), AfterValidator(_costs)]
Matrix = tuple[tuple[Probability, ...], ...]
WearMatrix = Annotated[Matrix, AfterValidator(_wear)]

"""What the customers order, and what becomes of orders that are not met."""

import math
from datetime import timedelta
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator, model_validator

from buffer_env.line import fields as f
from buffer_env.line.fields import Frozen, optional
from buffer_env.line.units import check_unambiguous, format_duration, read_duration

MAX_RATES = 100


def _normalised(chances: tuple[float, ...]) -> tuple[float, ...]:
    total = math.fsum(chances)
    if abs(total - 1) > f.SUM_TOLERANCE:
        raise ValueError(f"sums to {total:.10g}, not 1. Give the chance of each of the rates.")
    # Normalising twice must change no digit, or a saved line would be another line.
    return chances if abs(total - 1) < 1e-14 else tuple(chance / total for chance in chances)


def _time_or_periods(value: Any) -> timedelta | float:
    check_unambiguous(value)
    try:
        periods = float(str(value))
    except ValueError:
        return read_duration(value)
    if not 1 <= periods <= 1e12:
        raise ValueError('must be a number of periods from 1 on, or a time such as "4d".')
    return periods


_Lasts = Annotated[
    timedelta | float,
    PlainValidator(_time_or_periods),
    PlainSerializer(lambda time: format_duration(time) if isinstance(time, timedelta) else time),
]


class Backlog(Frozen):
    """Orders that wait."""

    capacity: f.Capacity = Field(description="The most ordered items that wait.")
    cost: f.Money = Field(description="The cost of an item that waits for a period.")


class Demand(Frozen):
    """The items ordered in a period: one of `rates`, which is drawn by `chances` now and then."""

    period: timedelta | None = f.handed_down()
    rate: f.Items | None = optional("The items that are ordered in each period.")
    rates: Annotated[tuple[f.ItemsOrZero, ...], Field(min_length=1, max_length=MAX_RATES)] = Field(
        default_factory=lambda given: (given["rate"],) if given.get("rate") else (),
        description="The possible rates, in place of `rate`. A run starts at the first.",
    )
    chances: Annotated[tuple[f.Probability, ...], AfterValidator(_normalised)] = Field(
        default_factory=lambda given: (1.0,) if len(given.get("rates", ())) == 1 else (),
        description="The chance of each of `rates`.",
    )
    lasts: _Lasts | None = optional(
        "The mean time for which a drawn rate holds, with nights and weekends, or a number of "
        "periods. Left out, it is one period."
    )
    backlog: Annotated[Backlog | None, f.OR_NONE] = optional(
        "Orders that wait: their `capacity` in items, and an item's `cost` for a period. Left out, "
        "none wait."
    )
    lost_sale_cost: f.Money = optional(
        "Paid for each ordered item that is neither delivered nor has room to wait.", 0.0
    )
    hours: f.Hours | None = optional(
        "When orders come. Left out, it is whenever there is production."
    )

    @property
    def redraw(self) -> float:
        """The chance, after each period, that the rate is drawn afresh."""
        if isinstance(self.lasts, timedelta):
            assert self.period
            return self.period / self.lasts
        return 1 / (self.lasts or 1)

    @property
    def amounts(self) -> dict[str, float]:
        """Each rate and capacity in items, by its key."""
        rates = {f"demand.rates entry {n}": rate for n, rate in enumerate(self.rates, start=1)}
        waiting = {"demand.backlog.capacity": self.backlog.capacity} if self.backlog else {}
        return ({"demand.rate": self.rate} if self.rate else rates) | waiting

    def numbers(self) -> dict[str, Any]:
        return super().numbers() | {
            "redraw": self.redraw if len(self.rates) > 1 else 1.0,
            "backlog": self.backlog if self.backlog and self.backlog.capacity else None,
        }

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.rates:
            raise ValueError("rate is missing. Add it, or give rates and chances instead.")
        if self.rate and "rates" in self.model_fields_set:
            raise ValueError("rate and rates are two spellings of one thing. Keep one of them.")
        if len(self.chances) != len(self.rates):
            found = f"has {len(self.chances)} entries" if self.chances else "is missing"
            raise ValueError(f"chances {found}. Give {len(self.rates)}, one for each rate.")
        if not any(rate * chance for rate, chance in zip(self.rates, self.chances, strict=True)):
            raise ValueError("rates has none above 0 that has a chance, so nothing is ordered.")
        if isinstance(self.lasts, timedelta):
            if not self.period:
                raise ValueError(f.NO_PERIOD.format("lasts"))
            if self.lasts < self.period:
                raise ValueError(
                    f"lasts must be at least the period, {format_duration(self.period)}, not "
                    f"{format_duration(self.lasts)}. Leave it out for a new rate in each period."
                )
        return self

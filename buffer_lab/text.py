"""Numbers, users' text and tables as a person reads them, in a terminal, a plot or a page."""

import math
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

from buffer_env import Line
from buffer_env.line.units import format_duration, legible
from exact_solver.figures import Figures

HOUR = timedelta(hours=1)
WEEK = timedelta(weeks=1)
YEAR = timedelta(days=365)
TOO_SHORT = "(run too short)"  # After a simulated figure that has no interval.
NOT_SETTLED = (
    "A run that is too short has no interval, and may be far from the long-run gain. Give more "
    "--periods, or leave that out."
)
JOB_NAMES = {"preventive": "PM", "corrective": "repair"}

_UNSAFE = ("Cc", "Cs", "Zl", "Zp")
_REORDERING = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


class Table(NamedTuple):
    """Its first `left` columns are text, and the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    left: int = 1
    title: str = ""

    @classmethod
    def of(cls, rows: Sequence[dict[str, object]], title: str = "") -> "Table":
        """From each row's cells by their headings. A cell that a row lacks is empty."""
        header = list(dict.fromkeys(key for cells in rows for key in cells))
        return cls(header, [[cells.get(key, "") for key in header] for cells in rows], 1, title)


Text = list[str | Table]  # Paragraphs and tables.


def facts(rows: Sequence[tuple[str, str]]) -> Table:
    """Labels and their values."""
    return Table(["", ""], rows, left=2)


def printable(text: str) -> str:
    """The text with control characters spelt out, so that they cannot steer a terminal."""
    return "".join(
        ascii(c)[1:-1]
        if unicodedata.category(c) in _UNSAFE or unicodedata.bidirectional(c) in _REORDERING
        else c
        for c in text
    )


def amount(value: float, scale: float, decimals: int = 2) -> str:
    """Money, with more decimals on a line whose sums, about `scale`, are small."""
    if 1e-9 < abs(scale) < 10:
        decimals += 1 - math.floor(math.log10(abs(scale)))
    return f"{value:z,.{decimals}f}"


def give_or_take(value: float, half_width: float | None, scale: float, decimals: int = 2) -> str:
    """Money with its interval, such as '12.30 ± 0.25'. An exact figure has a half-width of 0."""
    if half_width == 0:
        return amount(value, scale, decimals)
    doubt = TOO_SHORT if half_width is None else f"± {_margin(half_width, scale, decimals)}"
    return f"{amount(value, scale, min(decimals, 2))} {doubt}"


def change(value: float, half_width: float | None, scale: float, decimals: int = 2) -> str:
    """A difference, such as '+1.20 ± 0.25', unless it cannot be told from 0."""
    if half_width and abs(value) <= half_width:
        return f"within the noise (± {_margin(half_width, scale, decimals)})"
    text = give_or_take(value, half_width, scale, decimals)
    return text if text.startswith("-") else f"+{text}"


def running_time(periods: float, line: Line) -> str:
    """Such as '492h' or '3.5 periods'. With a calendar, days would have more than one reading."""
    if math.isinf(periods):
        return "never"
    if line.period and periods:
        hours = periods * line.period / HOUR
        in_hours = hours > 48 and (hours < 2400 or line.calendar)
        return f"{hours:,.0f}h" if in_hours else format_duration(periods * line.period, 3)
    return counted(float(f"{periods:.3g}"), "period")


def waiting_time(seconds: float) -> str:
    """A rough time, such as '20 s' or '3 min'."""
    if seconds < 55:
        return f"{max(5, 5 * round(seconds / 5))} s"
    return f"{round(seconds / 60)} min" if seconds < 5400 else f"{seconds / 3600:.0f} h"


def _margin(half_width: float, scale: float, decimals: int) -> str:
    """Never rounded to 0, which would look exact."""
    text = amount(half_width, scale, min(decimals, 2))
    return text if text.strip("0.") else text[:-1] + "1"


def percent(value: float | None, decimals: int = 2) -> str:
    """A percentage, which may be undefined."""
    return "undefined" if value is None else f"{value:z,.{decimals}f}%"


def span(first: float, last: float) -> str:
    """Such as '3' or '3 to 8'."""
    return quantity(first) if first == last else f"{quantity(first)} to {quantity(last)}"


def counted(count: float, noun: str) -> str:
    """Such as '1 row' or '1,200 rows'."""
    return f"{quantity(count)} {noun}{'' if count == 1 else 's'}"


def listed(texts: Sequence[str], most: int = 12) -> str:
    """Such as 'a, b, c' or 'a, b and 7 more'."""
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(text[:60] for text in texts[:most]) + more


def time_unit(periods: float, period_hours: float | None, days: bool = True) -> tuple[float, str]:
    """The unit in which about this many periods read best, after a period's length in it."""
    if period_hours is None:
        return 1, "periods"
    in_days = days and (period_hours >= 24 or periods * period_hours >= 2400)
    return (period_hours / 24, "days") if in_days else (period_hours, "hours")


def quantity(value: float) -> str:
    """Items, or a price as it was typed: '600', '37.5' or '3,000'."""
    return f"{value:,}" if isinstance(value, int) else f"{legible(value):,.10g}"


def joined(words: Iterable[str]) -> str:
    """Such as 'a', 'a and b' or 'a, b and c'."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def a_period(period: timedelta | None) -> str:
    """What follows a rate: 'a period', 'an hour' or 'a period of 8h'."""
    if period is None:
        return "a period"
    return "an hour" if period == HOUR else f"a period of {format_duration(period)}"


class Basis(NamedTuple):
    """The time for which a person is told gains: so many `periods`, in `words` such as 'a week'."""

    periods: float
    words: str

    @classmethod
    def of(cls, line: Line) -> "Basis":
        """A week where a calendar or demand makes periods unlike, and otherwise a period."""
        if line.period and (line.calendar or line.demand):
            return cls(WEEK / line.period, "a week")
        return cls(1, a_period(line.period))

    @classmethod
    def yearly(cls, line: Line) -> "Basis":
        """A year of a line that has a period."""
        assert line.period
        return cls(YEAR / line.period, "a year")

    @property
    def suffix(self) -> str:
        """For a heading whose figures are a period's unless it says otherwise."""
        return f" {self.words}" * (self.periods != 1)

    def gain(self, value: float, half_width: float | None, scale: float, decimals: int = 2) -> str:
        """`give_or_take`, from a period's figures."""
        return give_or_take(*self._scaled(value, half_width, scale, decimals))

    def change(
        self, value: float, half_width: float | None, scale: float, decimals: int = 2
    ) -> str:
        """`change`, from a period's figures."""
        return change(*self._scaled(value, half_width, scale, decimals))

    def _scaled(
        self, value: float, half_width: float | None, scale: float, decimals: int
    ) -> tuple[float, float | None, float, int]:
        """Digits that are gained before the point are dropped after it."""
        n = self.periods
        decimals = max(0, decimals - round(math.log10(n)))
        return n * value, half_width and n * half_width, n * scale, decimals


def rate(
    value: float, line: Line, scale: float, decimals: int = 2, half_width: float | None = 0
) -> str:
    """Money a period. Then that of a week and a year where those are told, or else of an hour."""
    period = line.period
    text = f"{give_or_take(value, half_width, scale, decimals)} {a_period(period)}"
    if period and (line.calendar or line.demand):
        week, year = Basis.of(line), Basis.yearly(line)
        longer = (f"{each.gain(value, 0, scale)} {each.words}" for each in (week, year))
        return f"{text} ({', '.join(longer)})"
    if period is None or period == HOUR:
        return text
    hours = period / HOUR
    return f"{text} ({amount(value / hours, scale / hours)} an hour)"


def criterion(discount: float | None, horizon: int | None) -> str:
    """What follows a total, such as 'in 20 periods'. The long-run average has nothing."""
    span = "" if horizon is None else f"in {counted(horizon, 'period')}"
    return span if discount is None else f"{span or 'in all'}, at a discount of {discount} a period"


def ratio(value: float | None, decimals: int) -> str:
    """A ratio, which may be undefined."""
    return "undefined" if value is None else f"{value:z.{decimals}f}"


def run_length(of: Any) -> str:
    """What a simulation covers, from its `copies`, `periods` and `warm_up`."""
    return f"{of.copies:,} copies of {of.periods:,} periods after a warm-up of {of.warm_up:,}"


def figure(value: float) -> str:
    """Three digits, or all that stand before the point."""
    if not value:
        return "0"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(max(value, 0.01))))}f}"


def time_shares(line: Line, figures: Figures) -> Table:
    """Where each stage's time goes, with only the columns that the line has a use for."""
    fields = {"up" if line.calendar else "running": "running", "in PM": "in_pm", "failed": "failed"}
    if line.crews:
        fields["no crew"] = "waiting"
    if any(stage.can_pause for stage in line.stages):
        fields["paused"] = "paused"
    if line.buffers:
        fields |= {"starved": "starved", "blocked": "blocked"}
    rows = [
        [stage, *(percent(100 * getattr(times, key), 1) for key in fields.values())]
        for stage, times in figures.stages.items()
    ]
    title = "Shares of all hours, with those at rest" if line.calendar else "Shares of time"
    return Table(["", *fields], rows, title=title)

"""What a policy is to maximise: its average reward, perhaps within a limit, or a total."""

import contextlib
import math
import re
from numbers import Real
from typing import Any, NamedTuple

from buffer_env import InputError, Line
from buffer_env.dynamics.rewards import COSTS
from buffer_env.errors import check_choice, whole_number
from buffer_env.line.units import check_unambiguous, read_span
from exact_solver.algorithms.finite_horizon import annuity
from exact_solver.algorithms.long_run import LongRun
from exact_solver.model import check_limit_in_reach

MAX_DISCOUNT = 1 - 1e-8
MAX_HORIZON = 1_000_000


class Limit(NamedTuple):
    """At most `amount` of a `cost`, as a long-run mean over a `span` of so many `periods`."""

    cost: str
    amount: float
    span: str = "a period"  # As in 'a year' or 'in 8h'.
    periods: float = 1

    @property
    def mean(self) -> float:
        """The limit for one period."""
        return self.amount / self.periods

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        return {"limit_on": self.cost, "limit": self.mean, "periods_in_span": self.periods}

    def spent(self, run: LongRun) -> float:
        """The mean of a chain whose reward is the cost. Rounding alone never breaks the limit."""
        cost = max(0.0, run.gain)
        return min(cost, self.mean) if max(0.0, run.lower) <= self.mean else cost

    def out_of_reach(self, line: Line, least: float) -> str:
        """The refusal. The least is rounded up, so that it can be given as the limit."""
        decimals = 6 if self.periods == 1 else 2
        least = math.ceil(round(least * self.periods * 10**decimals, 3)) / 10**decimals
        return (
            f"No policy keeps '{self.cost}' on the line '{line.name}' to {self.amount:.12g} "
            f"{self.span}. The least that can be met is {least:.{decimals}f}. Raise the limit."
        )


def check_limit(line: Line, cost: str | None, limit: object, *others: object) -> Limit | None:
    """A number, or text such as '90000/year', checked. `others` are a discount and a horizon."""
    if isinstance(limit, Limit) or (cost is None and limit is None):
        return limit
    check_choice("cost", cost, COSTS)
    if cost is None or limit is None:
        raise InputError('Give both a cost and its limit, as in cost="failed", limit=0.4.')
    if any(other is not None for other in others):
        raise InputError("A limit is on a long-run mean. Leave out the discount and the horizon.")
    check_limit_in_reach(line)
    number, has_span, span = map(str.strip, re.split("(/|$)", str(limit), maxsplit=1))
    check_unambiguous(number if isinstance(limit, str) else limit)
    amount = math.nan
    with contextlib.suppress(ValueError):
        amount = float(number)
    if not 0 <= amount < math.inf:
        raise InputError(f"A limit is 0 or more, as in 104.5 or 90000/year, not {limit!r:.60}.")
    if not has_span or span.lower() == "period":
        return Limit(cost, amount)
    if cost == "failed":
        raise InputError(
            "'failed' is the mean number of machines that are down, and no count of failures. "
            f"Leave out '/{span:.60}'."
        )
    if line.period is None:
        raise InputError(
            f"The line '{line.name}' does not say how long a period is. Give the limit for one "
            "period, or give the line a period."
        )
    words, length = read_span(span)
    return Limit(cost, amount, words, length / line.period)


def check_criterion(discount: float | None, horizon: int | None) -> tuple[float | None, int | None]:
    """A discount and a horizon, checked. With neither, the criterion is the long-run average.

    Over a horizon, a discount of 1 is the same as none.
    """
    if horizon is not None:
        horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
    if discount is None:
        return None, horizon
    if isinstance(discount, Real) and not isinstance(discount, bool):
        if horizon and discount == 1:
            return None, horizon
        if 0 <= discount <= (1 if horizon else MAX_DISCOUNT):
            return float(discount), horizon
    if horizon:
        raise InputError(f"With a horizon, discount must be from 0 to 1, not {discount!r}.")
    raise InputError(
        f"discount must be at least 0 and below 1 (at most {MAX_DISCOUNT:.8f}), not {discount!r}. "
        "Without a discount, leave it out for the long-run average, or give a horizon."
    )


def periods_counted(discount: float | None, horizon: int | None) -> float:
    """The value, under a discount or a horizon or both, of a reward of 1 in every period."""
    return annuity(1 if discount is None else discount, horizon or math.inf)

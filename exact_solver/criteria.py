"""What a policy can be asked to maximise: its average reward, or a total."""

import math
from numbers import Real

from buffer_env import InputError
from buffer_env.errors import whole_number
from exact_solver.algorithms.finite_horizon import annuity

MAX_DISCOUNT = 1 - 1e-8
MAX_HORIZON = 1_000_000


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

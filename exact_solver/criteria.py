"""The three things that a policy can be asked to maximise."""

from numbers import Real

from exact_solver.adapter import InputError, whole_number

MAX_DISCOUNT = 1 - 1e-8
MAX_HORIZON = 1_000_000


def check_criterion(discount: float | None, horizon: int | None) -> tuple[float | None, int | None]:
    """A discount or a horizon, checked. With neither, the criterion is the long-run average."""
    if discount is not None and horizon is not None:
        raise InputError("Give a discount or a horizon, not both: they are two criteria.")
    if horizon is not None:
        return None, whole_number("horizon", horizon, 1, MAX_HORIZON)
    if discount is None:
        return None, None
    if (
        isinstance(discount, bool)
        or not isinstance(discount, Real)
        or not 0 <= discount <= MAX_DISCOUNT
    ):
        raise InputError(
            f"discount must be at least 0 and below 1 (at most {MAX_DISCOUNT:.8f}), not "
            f"{discount!r}. Without a discount, leave it out for the long-run average, or give a "
            "horizon."
        )
    return float(discount), None

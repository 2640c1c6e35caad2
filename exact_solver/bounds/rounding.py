"""What a computed maximum must be raised by, to be a bound in exact arithmetic."""

# A term passes through fewer than 2 ** 20 roundings of 2 ** -53 each: those of its chances, of the
# sums over its window's axes, and of the sum along the line.
_RELATIVE_ERROR = 2.0**-33


def rounded_up(maximum: float, magnitude: float) -> float:
    """A number that is at least the true maximum of sums whose terms' sizes add to `magnitude`."""
    return float(maximum + _RELATIVE_ERROR * magnitude)

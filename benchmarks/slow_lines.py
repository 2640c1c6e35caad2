"""Lines with slow wear and long buffers, as changes to `paper`."""

from typing import NamedTuple


class SlowLine(NamedTuple):
    lives: tuple[int, int]  # Periods that a condition lasts, in each stage.
    rates: tuple[int, int]
    capacity: int
    holding_cost: float
    job_speed: float  # Relative to `paper`.


SLOW_LINES = {
    "equal-200": SlowLine((300, 300), (2, 2), 200, 1, 1),
    "equal-400": SlowLine((500, 500), (2, 2), 400, 0.05, 0.2),
    "unequal-300": SlowLine((200, 400), (3, 2), 300, 0.1, 0.25),
    "tenfold-200": SlowLine((200, 200), (20, 2), 200, 1, 0.3),
}

"""Small seeded lines with a calendar or demand, each with the oracle's words for its cycle."""

import numpy as np
from small_lines import random_line

from buffer_env import load_line

# A day of four periods from 06:00. By the hours that it takes: the periods of each.
_HOURS = {
    "Mon-Sun 06:00-18:00": (0, 1),
    "Mon-Sun 06:00-24:00": (0, 1, 2),
    "Mon-Sun 18:00-06:00": (2, 3),
    "Mon-Sun 12:00-24:00": (1, 2),
    "always": (0, 1, 2, 3),
}
CALENDAR = {"period": "6h", "calendar": {"production": "Mon-Sun 06:00-18:00"}}


def scheduled_line(seed, most_states=700):
    """The line as plain data, and its cycle."""
    rng = np.random.default_rng(seed)
    while True:
        line = random_line(int(rng.integers(10**9)), 60)
        line["stages"] = [
            line.pop("upstream") | {"name": "a", "buffer": line.pop("buffer")},
            line.pop("downstream") | {"name": "b", "can_pause": bool(rng.random() < 0.3)},
        ]
        line |= {"flow": str(rng.choice(["buffered", "through"])), "callout_cost": 3}
        line |= {"crews": 1} if rng.random() < 0.4 else {}
        if seed % 3:
            _add_demand(line, rng)
        cycle = _add_calendar(line, rng) if seed % 3 != 1 else ["01JC"]
        if load_line(line).states <= most_states:
            return line, cycle


def _add_demand(line, rng):
    several = {"rates": [2, 0, 1], "chances": [0.2, 0.3, 0.5], "lasts": 2.5}
    choices = {"rate": 1}, {"rates": [1, 3], "chances": [0.4, 0.6]}, several
    line["demand"] = choices[rng.integers(3)] | {"lost_sale_cost": 7}
    if has_backlog := rng.random() < 0.6:
        line["demand"]["backlog"] = {"capacity": int(rng.integers(1, 3)), "cost": 2}
    if rng.random() < 0.5 or not (has_backlog or line["flow"] == "through"):
        line["stages"][-1]["buffer"] = {"capacity": 1, "holding_cost": 1.5}


def _add_calendar(line, rng):
    production = list(_HOURS)[rng.integers(2)]
    usual, overtime, own, orders = map(str, rng.choice(list(_HOURS), 4))
    line |= {"period": "6h", "calendar": {"production": production, "maintenance": usual}}
    hours = {"0": own, "1": production, "J": usual, "C": orders}
    line["stages"][0]["hours"] = own
    if "demand" in line:
        line["demand"]["hours"] = orders
    if rng.random() < 0.5:
        line["calendar"]["overtime"] = {"hours": overtime, "cost": 11}
        hours["O"] = overtime
    words = ["".join(key for key in hours if time in _HOURS[hours[key]]) for time in range(4)]
    return [word.replace("O", "") if "J" in word else word for word in words]

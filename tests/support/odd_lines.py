"""Small lines at the corners of the general format."""

from buffer_env import load_line

_WEAR = [[0.7, 0.25, 0.05], [0, 0.6, 0.4], [0, 0, 1]]
WEARS = {
    "machines": 1,
    "nominal_rate": 2,
    "operating_cost": [2, 6],
    "preventive": {"success": 0.9, "cost": 8, "restores": [0.8, 0.2]},
    "corrective": {"success": 0.3, "cost": 30},
    "wear_loaded": _WEAR,
}
BREAKS = WEARS | {
    "nominal_rate": 1,
    "operating_cost": [3],
    "preventive": {"success": 1, "cost": 5},
    "wear_loaded": [[0.9, 0.1], [0, 1]],
}


def _line(*stages, **keys):
    return load_line({"revenue_per_item": 60, "stages": list(stages)} | keys)


def _buffer(capacity):
    return {"buffer": {"capacity": capacity, "holding_cost": 2}}


_HALVES = WEARS | {"nominal_rate": 2.5}
ODD_LINES = {
    "lone stage": _line(WEARS | {"name": "lone", "machines": 2, "can_pause": True}, crews=1),
    "no room": _line(
        WEARS | _buffer(0) | {"name": "<b>[red] x"}, WEARS | {"name": "旋盤"}, flow="through"
    ),
    "lots": _line(
        _HALVES | _buffer(10) | {"name": "a", "nominal_rate": 5, "can_pause": True},
        _HALVES | {"name": "b", "can_pause": True},
    ),
    "everything": _line(
        WEARS | _buffer(3) | {"name": "a", "can_pause": True},
        _buffer(1) | {"name": "b", "groups": [WEARS | {"nominal_rate": 3, "max_rate": 2}, BREAKS]},
        WEARS | {"name": "c"},
        flow="through",
        crews=2,
        callout_cost=7,
    ),
}

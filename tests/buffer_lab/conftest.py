import json
from pathlib import Path

import pytest

from buffer_env import load_line


def machine(rate, **more):
    return {
        "machines": 1,
        "nominal_rate": rate,
        "operating_cost": [1, 3],
        "preventive": {"success": 0.9, "cost": 6},
        "corrective": {"success": 0.3, "cost": 12},
        "wear_loaded": [[0.8, 0.15, 0.05], [0, 0.6, 0.4], [0, 0, 1]],
    } | more


@pytest.fixture(scope="session")
def shop():
    """A small line with crews, a pause, unlike groups, two buffers and awkward names."""
    stock = {"holding_cost": 3}
    stages = [
        {"name": "saw-2", "can_pause": True, "buffer": stock | {"capacity": 2}} | machine(2),
        {
            "name": "<b>旋盤 $x$",
            "buffer": stock | {"capacity": 1},
            "groups": [machine(1, name="old"), machine(2, name="level")],
        },
        {"name": "+[red]pack"} | machine(2),
    ]
    top = {"flow": "through", "crews": 1, "callout_cost": 2, "revenue_per_item": 40}
    return load_line(top | {"stages": stages})


@pytest.fixture
def files(shop):
    """shop.json, and lone.json with a single stage."""
    Path("shop.json").write_text(json.dumps(shop.to_dict()))
    lone = {"revenue_per_item": 40, "stages": [{"name": "kiln"} | machine(2, machines=2)]}
    Path("lone.json").write_text(json.dumps(lone))

"""Another period, rate or life never changes what a line means in silence."""

import json
import tomllib
from pathlib import Path

import pytest

from buffer_env import InputError, load_line, save_line
from exact_solver import solve

FASTER = {"upstream.nominal_rate": 6, "downstream.nominal_rate": 4, "buffer.capacity": 24}
LONG_LIVED = {"period": "1h", "upstream.wear.mtbf": "1000h", "downstream.wear.mtbf": "1000h"}
SLOW_WEAR = [[0.99 * (i == j) + 0.01 * (j == 4) for j in range(5)] for i in range(5)]


def daily(**more):
    machine = {"name": "m", "machines": 1, "nominal_rate": 240, "operating_cost": [0]}
    machine |= {"wear": {"mtbf": "5d"}, "corrective": {"duration": "1h", "job_cost": 0}}
    return {"period": "1d", "revenue_per_item": 1, "stages": [machine]} | more


def asked_for(base, changes):
    """The keys that the refusal lists, each with the value that it suggests."""
    with pytest.raises(InputError, match="Give them too") as refusal:
        load_line(base, changes)
    rows = [row.strip().split(" = ") for row in str(refusal.value).splitlines()[1:]]
    return {key: tomllib.loads("v = " + value.replace("...", '""'))["v"] for key, value in rows}


@pytest.mark.parametrize(
    ("base", "changes", "gain"),
    [
        ("plant", {"period": "2h"}, 2 * 82.97),
        ("paper", FASTER, 557.33),
        ("paper", LONG_LIVED, 575.17),
    ],
)
def test_following_the_refusal_gives_the_line_that_was_meant(base, changes, gain):
    line = load_line(base, changes | asked_for(base, changes))
    assert solve(line).gain == pytest.approx(gain, abs=0.01)


def test_all_that_counts_per_period_is_asked_for_and_nothing_else():
    base = load_line("inspected", {"period": "1h", "callout_cost": 3, "buffer.holding_cost": 0})
    keys = asked_for(base, {"period": "2h", "upstream.corrective.duration": "10h"})
    assert {key: value for key, value in keys.items() if not key.startswith("downstream")} == {
        "callout_cost": 6,
        "upstream.nominal_rate": 6,
        "upstream.max_rate": 4,
        "upstream.operating_cost": [10, 20, 24, 30],
        "upstream.preventive.success": "",
        "upstream.preventive.cost": 100,
        "upstream.corrective.cost": 200,
        "upstream.wear_loaded": "",
        "upstream.wear_idle": "",
    }
    shop = load_line("workshop", {"period": "1h"})
    assert "lathes.small.nominal_rate" in asked_for(shop, {"period": "2h"})


def test_a_matrix_by_which_rest_would_wear_more_than_work_needs_its_wear_idle():
    assert asked_for("paper", {"upstream.wear_loaded": SLOW_WEAR}) == {"upstream.wear_idle": "none"}


@pytest.mark.parametrize(
    ("base", "changes"),
    [
        ("plant", {"period": "60min"}),
        ("paper", {"period": "8h"}),
        ("paper", {"upstream.nominal_rate": 2}),
        ("paper", {"upstream.nominal_rate": 4, "upstream.max_rate": 2}),
        ("plant", {"press.wear.mtbf": "99d"}),
        (
            "plant",
            {
                "period": "1d",
                "stages": [daily()["stages"][0] | {"corrective": {"success": 1, "cost": 0}}],
            },
        ),
    ],
)
def test_what_still_fits_is_inherited(base, changes):
    assert load_line(base, changes).revenue_per_item == load_line(base).revenue_per_item


def test_a_later_change_may_give_what_a_file_left_unfit():
    Path("a.toml").write_text('base = "paper"\nupstream.nominal_rate = 6')
    Path("b.toml").write_text('base = "a.toml"\ncrews = 1')
    assert asked_for("b.toml", {}) == {"upstream.max_rate": 6}
    assert load_line("b.toml", {"upstream.max_rate": 5}).upstream.max_rate == 5


def test_a_job_shorter_than_a_period_is_refused_with_a_period_that_fits():
    with pytest.raises(InputError, match='m.corrective.duration .1h.. Use period = "1h"'):
        load_line(daily())
    line = load_line(daily(), {"period": "1h", "m.nominal_rate": 10})
    assert 24 * solve(line).gain == pytest.approx(240 * 120 / 121)


def test_a_short_job_cannot_be_edited_into_a_new_file():
    save_line(load_line("plant"), "a.toml")
    Path("a.toml").write_text(Path("a.toml").read_text().replace('"4h"', '"20min"'))
    with pytest.raises(InputError, match='period = "20min"'):
        load_line("a.toml")


def test_a_stored_line_keeps_its_short_job_but_gains_no_other():
    Path("old.json").write_text(json.dumps(daily(format_version=3)))
    line = load_line("old.json")
    assert solve(line).gain == pytest.approx(200)
    save_line(load_line(line, {"crews": 1}), "again.toml")
    assert load_line({"base": "again.toml", "crews": None}) == line
    for changes in {"m.corrective.duration": "2h"}, {"period": "2d", "m.nominal_rate": 480}:
        with pytest.raises(InputError, match="at least a whole period"):
            load_line("old.json", changes)


@pytest.mark.parametrize(
    "key",
    [
        "revenue_per_item",
        "buffer.holding_cost",
        "upstream.corrective.cost",
        "upstream.operating_cost",
    ],
)
def test_no_price_may_be_misread_by_a_factor_of_1000(run, key):
    assert "could mean 1.5 or 1500" in run(f"solve --set {key}=1.500", code=2).err


def test_a_lone_operating_cost_may_be_in_quotes():
    assert load_line("pump", {"pump.operating_cost": "80.5"}).groups["pump"].operating_cost == (
        80.5,
    )

"""A plant's units on the command line: what they became, the keys as written, and likely slips."""

import json
from pathlib import Path

import pytest

from buffer_env import InputError, load_line
from buffer_env.line import NAMED_LINES
from buffer_lab import Runner, notes, sensitivity, sweep
from buffer_lab.studies.grids import grid, parse_values
from exact_solver import solve

HERE = Runner(jobs=1)
SMALL = {"buffer.capacity": 25}
QUICK = "plant --set buffer.capacity=25"


def points(line, vary, tie=None):
    return [changes for changes, _ in grid(load_line(line), vary, tie or {})]


def test_an_init_file_in_a_plants_units_is_short_and_shows_what_they_became(run):
    run("init my-line.toml --base plant")
    assert len(Path("my-line.toml").read_text().splitlines()) < 45
    solved = run("solve my-line.toml")
    assert "82.957917 an hour" in solved.out
    assert "lots of 12.5 items" in solved.err
    assert "PM ends with chance 0.25 and costs 100; repair ends with chance 0.0417" in solved.err
    assert "Note" not in solved.err
    assert "Warning" not in solved.err


def test_rounding_and_a_stored_short_job_are_told(run):
    Path("a.json").write_text(
        json.dumps(load_line("plant").to_dict() | {"period": "8h", "format_version": 2})
    )
    result = run("solve a.json --set buffer.capacity=101 --json")
    assert "buffer.capacity of 101 is rounded to 100 (-0.99%)" in result.err
    assert "whole period of 8h: press.preventive.duration (4h) and weld" in result.err
    units = result.json["units"]
    assert (units["period_hours"], units["lot"]) == (8, 12.5)
    assert units["rounded"] == {"buffer.capacity": 100}
    assert units["became"]["weld.corrective.cost"] == 1250
    assert "a machine makes 37.5 items (4.688 an hour)" in result.err
    hourly = f"a period of 8h ({result.json['gain'] / 8:.3f} an hour)"
    assert hourly in run("solve a.json --set buffer.capacity=101").out


def test_levels_are_typed_and_shown_in_items(run):
    result = run(f"advise {QUICK} --state press=1,1 --state weld=1 --level 14 --json")
    assert "buffer 12.5/25" in result.json["state"]
    assert "14 in buffer counts as 12.5" in result.err
    assert run(f"structure {QUICK} --json").json["thresholds"][-1]["last_level"] == 25


def test_a_buffer_that_holds_the_line_back_is_warned_of(run):
    rates = [
        f"--set={side}stream.{key}_rate=45" for side in ("up", "down") for key in ("max", "nominal")
    ]
    result = run("evaluate --policy threshold:3,3 --set buffer.capacity=20 --json", *rates)
    assert "holds the line to 10 items a period, though its machines could make 90" in result.err
    assert 'flow = "through"' in result.err
    assert result.json["throughput"] <= 10
    assert not notes.tight_buffers(load_line("paper", {"buffer.capacity": 2, "flow": "through"}))


@pytest.mark.parametrize("name", NAMED_LINES)
def test_a_named_line_and_its_init_file_get_no_note(run, name):
    for err in run(f"init a.toml --base {name}").err, run("init b.toml --base a.toml").err:
        assert "Note" not in err
        assert "Warning" not in err


def test_a_max_rate_left_over_from_init_is_noted(run):
    run("init a.toml")
    Path("a.toml").write_text(Path("a.toml").read_text().replace("nal_rate = 3", "nal_rate = 4"))
    assert "--set upstream.max_rate=4 lifts it" in run("solve a.toml").err


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("8d,12d", ["8d", "12d"]),
        ("8d:10d", ["8d", "9d", "10d"]),
        ("1 h:2 h:0.5 h", ["1h", "1.5h", "2h"]),
        ("30min:1.5h:30min", ["30min", "1h", "1.5h"]),
        ("10%:30%:10%", ["10%", "20%", "30%"]),
    ],
)
def test_a_range_of_times_or_shares(text, values):
    assert parse_values(text) == values


@pytest.mark.parametrize("text", ["8:12d", "12h:2d", "1x:3x", "1.000h:3.000h"])
def test_an_unclear_range_of_times_is_refused(text):
    with pytest.raises(InputError, match=r"is not a|could mean"):
        parse_values(text)


@pytest.mark.parametrize(
    "option",
    [
        "--set buffer.capacity=1.000 --vary crews=1",
        "--set buffer.capacity=1,000 --vary crews=1",
        *(f"--vary buffer.capacity={own}" for own in ("1.000", "1,000", "2:1.000:-1", "1:5:1.000")),
    ],
)
def test_a_capacity_that_may_be_misread_is_refused_with_both_readings(run, option):
    assert "could mean 1 or 1000" in run(f"sweep {option}", code=2).err


def test_a_clear_number_is_not_refused_and_comes_out_plain():
    rates = points("plant", {"weld.nominal_rate": "1:1.5:0.125"})
    assert [row["weld.nominal_rate"] for row in rates] == [1, 1.125, 1.25, 1.375, 1.5]
    costs = points("paper", {"buffer.holding_cost": "1.0:2.0:0.500,3.25"})
    assert [type(row["buffer.holding_cost"]) for row in costs] == [float] * 4
    assert (
        type(
            load_line("paper", {"buffer.holding_cost": parse_values("1.5")[0]}).buffer.holding_cost
        )
        is float
    )


def test_a_sweep_of_times_with_a_tie(run):
    tie = "--tie=weld.wear.mtbf=2 * press.wear.mtbf"
    rows = run(
        f"sweep {QUICK} --vary press.wear.mtbf=8d,12d --jobs 1 --plot a.svg --json", tie
    ).json["rows"]
    line = load_line("plant", SMALL | {"press.wear.mtbf": "8d", "weld.wear.mtbf": "16d"})
    assert (rows[0]["weld.wear.mtbf"], rows[0]["gain"]) == ("16d", solve(line).gain)
    assert "press.wear.mtbf (days)" in Path("a.svg").read_text()


def test_a_tie_follows_what_a_varied_key_became():
    tie = {"weld.preventive.success": "press.preventive.success"}
    [row] = points("plant", {"press.preventive.duration": "2h"}, tie)
    assert row["weld.preventive.success"] == 0.5


def test_a_tie_takes_any_name_and_either_spelling(shop):
    [row] = points(shop, {"crews": [1]}, {"callout_cost": "saw-2.corrective.cost * 0.5"})
    assert row["callout_cost"] == 6
    [row] = points("plant", {"press.buffer.capacity": [50]}, {"callout_cost": "2*buffer.capacity"})
    assert row["callout_cost"] == 100


def test_two_spellings_of_a_key_are_refused(run):
    for command in "sweep plant --vary {} --vary {}", "solve plant --set {} --set {}":
        result = run(command.format("buffer.capacity=25", "press.buffer.capacity=50"), code=2)
        assert "are the same key" in result.err


def test_a_sweep_marks_a_capacity_by_its_stage_and_shows_another_lot():
    rows = sweep("plant", {"press.buffer.capacity": [0, 25, 20]}, runner=HERE).rows
    assert [(row["lot"], row["best_capacity"]) for row in rows] == [
        (12.5, False),
        (12.5, True),
        (2.5, False),
    ]


def test_sensitivity_ranks_the_keys_as_written():
    line = load_line("plant", SMALL | {"callout_cost": 10, "weld.preventive.duration": "65min"})
    result = sensitivity(line, runner=HERE)
    rows = {row["key"]: row for row in result.rows}
    assert len(rows) == 14
    improved = {
        "press.wear.mtbf": "13.2d",
        "weld.corrective.duration": "14.4h",
        "weld.preventive.duration": "1h",
        "press.corrective.job_cost": 2700,
        "callout_cost": 9,
    }
    assert {key: rows[key]["improved"] for key in improved} == improved
    better = solve(load_line(line, {"press.wear.mtbf": "13.2d"})).gain
    assert rows["press.wear.mtbf"]["change"] == pytest.approx(better - result.gain)


@pytest.mark.parametrize(
    ("time", "share", "hours"), [("8 h", "20 %", 8), ("8 hours", "20%", 8), ("1,5h", "20,0 %", 1.5)]
)
def test_a_time_and_a_share_as_people_type_them(run, time, share, hours):
    run("init a.toml --base plant")
    text = Path("a.toml").read_text().replace('"4h"', f'"{time}"').replace("0.2 ", f'"{share}" ')
    Path("a.toml").write_text(text)
    press = load_line("a.toml").groups["press"]
    assert (press.preventive.success, press.wear.sudden) == (1 / hours, 0.2)


def test_a_name_in_a_legacy_code_page_is_refused_rather_than_garbled(run):
    run("init a.toml --base plant")
    text = Path("a.toml").read_text()
    Path("a.toml").write_text(text.replace('"press"', '"пресс"'), encoding="cp1251")
    assert "Save it as UTF-8" in run("solve a.toml", code=2).err
    Path("a.toml").write_text(f"# пресс\n{text}", encoding="cp1251")
    assert load_line("a.toml") == load_line("plant")


def test_a_sweep_tells_of_rounding_at_its_points():
    vary = {"weld.nominal_rate": [62.5, 63]}
    [rounded] = sweep(load_line("plant", SMALL), vary, runner=HERE).warnings
    assert "63 is rounded to 62.5 (-0.79%). The like holds at 1 of 2 points" in rounded


def test_another_period_is_not_taken_for_the_same_plant(run):
    for command in "solve plant --set period=30min", "sweep plant --vary period=1h,30min":
        assert "press.nominal_rate = 18.75" in run(command, code=2).err
    tie = {"upstream.max_rate": "upstream.nominal_rate"}
    assert points("paper", {"upstream.nominal_rate": "4"}, tie)[0]["upstream.max_rate"] == 4


def test_a_large_line_that_counts_single_items_is_told_of_lots():
    rates = {"press.nominal_rate": 40, "weld.nominal_rate": 60, "buffer.capacity": 2000}
    line = load_line("plant", rates | {"lot_size": None})
    [note] = notes.larger_lots(line)
    assert f"lots of 20, and have {load_line('plant', rates).states:,}" in note
    assert notes.larger_lots(load_line(line, {"lot_size": 1})) == []
    assert [own for name in NAMED_LINES for own in notes.larger_lots(load_line(name))] == []


def test_a_lot_that_is_an_endless_fraction_is_shown_short(run):
    line = "plant --set press.nominal_rate=37.3 --set buffer.capacity=25"
    result = run(f"advise {line} --state press=1,1 --state weld=1 --level 12.433")
    assert "lots of 12.433 items" in result.err
    assert "counts as" not in result.err
    assert "buffer 12.433/24.867 " in result.out

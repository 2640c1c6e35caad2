"""Simulated records as plants export them: each is read right, or its hint leads to that.

The right values come from separate calculations.
"""

import re
import shlex
import shutil
from datetime import datetime, timedelta
from pathlib import Path

import plant
import pytest

from agents import get_policy
from buffer_env import InputError, load_line, simulate
from buffer_lab import LogFormat, fit

FIELD = Path(__file__).parent / "records" / "field"
WEEKDAYS = '--working-hours "Mon-Fri 06:00-22:00"'
NO_ROLES = "--column machine=none --column maintenance=none"

# A file, the options that its refusals lead to in turn, and figures in hours. Where an option has
# a <value>, the refusal has a placeholder.
CASES = [
    ("lives-found-at-inspection.csv", [], {"shape": 2.2542, "scale": 1552.2}),
    ("lives-start-end.csv", [], {"shape": 2.2542, "scale": 1552.2}),
    ("lives-L-U-T.csv", ['--column "entry=T"'], {"shape": 5.0402, "scale": 95.83}),
    (
        "lives-censor-zero-is-suspended.csv",
        ["--status 1=failed,0=suspended"],
        {"shape": 2.2461, "scale": 825.6},
    ),
    ("lives-T-E.csv", [], {"shape": 2.2461, "scale": 825.6}),
    ("lives-two-columns.csv", [], {"shape": 2.2461, "scale": 825.6}),
    ("lives-category-column.csv", [], {"shape": 1.92, "scale": 2361.4, "failures": 8}),
    ("lives-several-parts.csv", ["--subsystem <pump>"], {"shape": 3.4275, "scale": 704.5}),
    ("lives-entry-unused.csv", [], {"shape": "2.39", "mean_life": 880}),
    ("lives-whole-months.csv", ["--rounded up"], {"shape": "1.06"}),
    ("lives-cycles.csv", ["--use-per-period <60>"], {"failures": 40}),
    (
        "lives-meter-repeated-unit.csv",
        ['--column "meter=hours"'],
        {"shape": 1.0298, "scale": 1224.4},
    ),
    (
        "lives-date-in-date-out.csv",
        ["--until <2025-12-31>"],
        {"shape": 2.8433, "scale": 405.3 * 24},
    ),
    ("lives-counts-failed.csv", [], {"shape": 2.3723, "scale": 1414.4, "failures": 79}),
    (
        "orders-date-and-time-apart.csv",
        [],
        {"mean_repair_time": "6.13", "shape": 2.7939, "scale": 413.2},
    ),
    ("orders-with-duration.csv", [], {"mean_repair_time": "6.13", "shape": 2.7939}),
    ("orders-maximo-headings.csv", [], {"mean_life": 106.13}),
    ("orders-round-the-clock.csv", [], {"failures": 18}),
    (
        f"orders-weekend-pm.csv --base cell.toml {WEEKDAYS}",
        [],
        {"mean_pm_time": 4},
    ),
    ("orders-weekdays-60.csv", [WEEKDAYS], {"mean_life": 272.8}),
    ("orders-scrapped.csv", ["--scrapped"], {"shape": 3.003, "mean_life": 947.6}),
    ("orders-meters.csv --time-unit h", ["--until <1200>"], {"mean_life": 831.1}),
    ("orders-no-end.csv --set pump.corrective.duration=100h", [], {"mean_life": 261.4}),
    ("orders-hours-40000.csv", ["--time-unit h"], {"mean_life": "235"}),
    ("orders-unix-time.csv", [], {"shape": 2.5325, "scale": 474.3}),
    (
        "orders-pump-tag.csv",
        ["--column machine=<Pump>", "--until each"],
        {"shape": 2.376, "mean_life": 883},
    ),
    ("orders-failures-with-type.csv", [NO_ROLES], {"shape": 2.5325, "scale": 474.3}),
    (
        "orders-failures-with-type.csv --work orders-failures-with-type.csv=corrective",
        ["--column machine=none"],
        {"shape": 2.5325, "scale": 474.3},
    ),
    (
        "orders-pm-on-second-sheet.xlsx",
        ["--sheet <Breakdowns> --sheet <PM>", '--work "PM=preventive"'],
        {"shape": 3.2035, "scale": 1057.2},
    ),
    ("orders-open-end-9999.csv", ["--longest-job 7d"], {"shape": 3.0802, "scale": 588.6}),
    (
        "orders-whole-plant.csv --base machining-base.toml",
        [
            '--side "WSH-01=<washer>" --side <FORKLIFT-3=none>',
            '--work "PM03=<none>" --work <PM01=corrective,PM02=preventive>',
            WEEKDAYS,
        ],
        {"shape": "2.67", "mean_life": "304"},
    ),
    ("orders-machine-two-spellings.csv", [], {"shape": "1.76", "mean_life": "618"}),
    ("orders-closed-late.csv", ["--longest-job 7d"], {"mean_pm_time": 4, "mean_repair_time": 4}),
]
REFUSED = {
    "orders-wrong-year.csv": "row 22 lies far from all others",
    "orders-open-end-9999.csv": "row 41 takes far longer",
    "orders-closed-late.csv": "row 17, row 28, row 47, .* row 169 takes far longer",
    "orders-blank-machine.csv": "no machine is given in row 3, row 7",
    "orders-repairs-do-not-renew.csv": "show a trend.* every 9[34]. hours.* 1.5[123] per hour",
    "lives-suspended-no-age.csv": "no age is given in row 3, row 4",
    "lives-cut-by-pm.csv --base graded-base.toml --graded": "3 grades cannot",
    "lives-steep.csv": "shape 26.*PM is best at 84[67]h, and earns -1.22[78]",
}


@pytest.fixture
def fit_file(run):
    shutil.copytree(FIELD, ".", dirs_exist_ok=True)

    def fit_file(command, code=0):
        kind = "--lives" if command.startswith("lives") else "--events"
        base = "" if "--base" in command else "--base base.toml"
        return run(f"fit --json {kind} {base}", *shlex.split(command), code=code)

    return fit_file


@pytest.mark.parametrize(("command", "options", "right"), CASES, ids=[case[0] for case in CASES])
def test_following_the_hints_gives_the_right_value(fit_file, command, options, right):
    for option in options:
        refusal = " ".join(fit_file(command, code=2).err.split())
        for each in re.findall(r"--[^<]*?(?= --|<|$)", option):
            assert each.strip() in refusal
        command += " " + re.sub("[<>]", "", option)
    result = fit_file(command).json
    summary = result["summary"].get("pump") or result["summary"]["cnc"]
    for key, value in right.items():
        found = summary[key]
        found = found if key == "failures" else found.get("hours", found)["value"]
        # A text is a figure that is known only to its digits.
        within = 0.6 * 10.0 ** -len(value.partition(".")[2]) if isinstance(value, str) else None
        assert found == pytest.approx(float(value), rel=6e-4, abs=within), key


@pytest.mark.parametrize(("command", "cause"), REFUSED.items(), ids=list(REFUSED))
def test_a_refusal_names_the_cause_and_can_be_overruled(fit_file, command, cause):
    refusal = " ".join(fit_file(command, code=2).err.split())
    assert re.search(cause, refusal)
    if overrule := re.search(r"--accept \w+", refusal):
        assert re.search(cause, str(fit_file(f"{command} {overrule[0]}").json["warnings"]))
    else:
        assert fit_file(f"{command} --longest-job 9000y").json["rows_used"]


def lives_of(fitted):
    [summary] = fitted.summary.values()
    return summary.shape.value, summary.scale.value, summary.mean_repair_time.value


def fit_orders(rows, header, name="log.csv", **form):
    log = plant.write(rows, name, header)
    return fit(log, FIELD / "base.toml", LogFormat(events=True, **form))


_, *ORDERS = (row.split(",") for row in (FIELD / "orders-closed-late.csv").read_text().splitlines())
ORDERS = [[datetime.fromisoformat(start), machine, work] for start, _, machine, work in ORDERS]
FOUR = timedelta(hours=4)
LAYOUTS = {
    "Date,Start,End": lambda start: [
        f"{start:%Y-%m-%d}",
        f"{start:%H:%M}",
        f"{start + FOUR:%H:%M}",
    ],
    "Start time,End time": lambda start: [start, start + FOUR],
    "Start date,Start time,End date,End time": lambda start: [
        f"{time:{part}}" for time in (start, start + FOUR) for part in ("%d.%m.%Y", "%I:%M %p")
    ],
    "Started,Downtime (min)": lambda start: [start, 240],
    "Date,Duration": lambda start: [start, "4:00"],
    "Timestamp,End": lambda start: [
        round((time - datetime(1970, 1, 1)).total_seconds() * 1000)
        for time in (start, start + FOUR)
    ],
}


@pytest.mark.parametrize("headings", LAYOUTS)
def test_every_layout_of_times_gives_the_same_fit(headings):
    plain = [[start, start + FOUR, *rest] for start, *rest in ORDERS]
    expected = fit_orders(plain, ["date", "end", "machine", "maintenance"], until="each")
    rows = [[*LAYOUTS[headings](start), *rest, "x"] for start, *rest in ORDERS]
    fitted = fit_orders(rows, [*headings.split(","), "Asset", "Work type", "Note"], until="each")
    assert lives_of(fitted) == pytest.approx(lives_of(expected))
    assert (fitted.warnings, fitted.columns_unused) == (expected.warnings, ("Note",))


def test_a_meter_beside_the_dates_gives_the_running_time():
    # The machines run half of the time.
    rows = [
        [start, start + FOUR, (start - ORDERS[0][0]) / FOUR * 2 + 1000, *rest]
        for start, *rest in ORDERS
    ]
    header = ["date", "end", "Meter (h)", "machine", "maintenance"]
    by_meter = fit_orders(rows, header)
    by_dates = fit_orders(rows, header, columns={"meter": "none"}, until="each")
    assert lives_of(by_meter)[1:] == pytest.approx((lives_of(by_dates)[1] / 2 + 2, 4), rel=0.005)
    rows[5][2] = 0
    with pytest.raises(InputError, match="runs backwards in row 7"):
        fit_orders(rows, header)


def test_a_last_reading_ends_a_machines_meter():
    header, *rows = (row.split(",") for row in (FIELD / "orders-meters.csv").read_text().split())
    rows += [[1200, "", machine, ""] for machine in {row[2] for row in rows}]
    life = fit_orders(rows, header, time_unit="h").summary["pump"].mean_life
    assert life.value == pytest.approx(831.1, abs=0.05)


def test_rows_are_filtered_before_they_are_read(fit_file):
    command = (
        'orders-whole-plant.csv --base machining-base.toml --where "Equipment=cnc*" --where '
        f'"order type!=PM03,PM04" --work PM01=corrective,PM02=preventive {WEEKDAYS}'
    )
    result = fit_file(command).json
    assert result["summary"]["cnc"]["mean_life"]["hours"]["value"] == pytest.approx(304, abs=2)
    assert (result["rows"], result["rows_used"]) == (369, 82)
    assert "cnc has 2 machines: CNC-01, CNC-02." in result["notes"]
    assert "names none of its columns" in fit_file(f"{command} --where Line=1", code=2).err


def test_one_stage_of_an_export_takes_no_other_machines(fit_file):
    command = "orders-whole-plant.csv --base machining-base.toml --subsystem cnc"
    result = fit_file(f"{command} --work PM01=cm,PM02=pm,PM03=none {WEEKDAYS}").json
    assert result["summary"]["cnc"]["failures"] == 30
    assert "Left out, as of other subsystems: SAW-01, WSH-01, FORKLIFT-3." in result["notes"]


def test_two_lists_of_the_same_units_are_refused():
    rows = [[f"P{i}", 100 + 7 * i, i % 2] for i in range(20)]
    files = [plant.write(rows, name, ["unit", "age", "failed"]) for name in ("a.csv", "b.csv")]
    with pytest.raises(InputError, match="row 2 of b.csv: the unit 'P0'.*--column machine=none"):
        fit(files, "pump", LogFormat(lives=True))
    assert fit(files, "pump", LogFormat(lives=True, columns={"machine": "none"})).rows_used == 40


def test_a_start_and_an_end_are_asked_about():
    rows = [[10 * i, 10 * i + 100 + 7 * i] for i in range(20)]
    log = plant.write(rows, header=["Start", "End"])
    with pytest.raises(InputError, match="lower=Start.*entry=Start.*installed=Start,removed=End"):
        fit(log, "pump", LogFormat(lives=True))
    form = LogFormat(lives=True, columns={"installed": "Start", "removed": "End"})
    ages = plant.write([[end - start] for start, end in rows], "ages.csv", ["age"])
    assert lives_of(fit(log, "pump", form)) == lives_of(fit(ages, "pump", LogFormat(lives=True)))


def test_meters_are_asked_about_under_any_heading_for_the_unit(fit_file):
    header, *rows = (FIELD / "lives-meter-repeated-unit.csv").read_text().splitlines()
    Path("lives.csv").write_text("\n".join([f"Pump,{header.partition(',')[2]}", *rows]))
    hint = '--column "meter=hours,machine=Pump"'
    assert hint in " ".join(fit_file("lives.csv", code=2).err.split())
    scale = fit_file(f"lives.csv {hint}").json["summary"]["pump"]["scale"]["value"]
    assert scale == pytest.approx(1224.4, abs=0.1)
    plant.write(
        [["AB"[i % 2], 100 + i * 7 % 30] for i in range(30)], "lives.csv", ["unit", "hours"]
    )
    assert "meter=hours" in fit_file("lives.csv", code=2).err
    by_age = [[100 + 30 * i, i % 3 > 0, "AB"[i % 2], "North"] for i in range(30)]
    plant.write(by_age, "lives.csv", ["hours", "status", "Cause", "Site"])
    assert fit_file("lives.csv").json["rows_used"] == 30


@pytest.mark.parametrize("pumps", [1, 4, 27])
def test_shuffled_readings_with_no_suspension_are_asked_about(fit_file, pumps):
    lives = [100 + i * 7 % 30 * 9 for i in range(30)]
    rows = [[f"P{i % pumps}", sum(lives[i % pumps : i + 1 : pumps]), 1] for i in range(30)]
    plant.write([rows[i * 11 % 30] for i in range(30)], "lives.csv", ["Pump", "hours", "status"])
    hint = '--column "meter=hours,machine=Pump"'
    assert hint in " ".join(fit_file("lives.csv", code=2).err.split())
    life = fit_file(f"lives.csv {hint}").json["summary"]["pump"]["mean_life"]["value"]
    assert life == pytest.approx(sum(lives) / 30, rel=0.01)


def test_a_few_short_jobs_give_their_mean():
    rows = [[start, start + FOUR / 2, "CM"] for start, *_ in ORDERS[:18]]
    base = load_line(FIELD / "cell.toml")
    log = plant.write(rows, header=["date", "end", "maintenance"])
    fitted = fit(log, base, LogFormat(events=True, subsystem="cnc"), assume_load=1)
    assert fitted.line.groups["cnc"].corrective.duration == FOUR / 2


def test_a_whole_lines_log_needs_no_loads(run):
    """Here stops hold the machines to 0.4 and 0.8, and the rates alone to 0.67 and 1."""
    run("simulate paper --policy run-to-failure --periods 3000 --log log.csv")
    header, *rows = (row.split(",")[:5] for row in Path("log.csv").read_text().splitlines())
    plant.write(rows, header=header)
    for name, found in run("fit log.csv --json").json["summary"].items():
        life = load_line("paper").groups[name].life
        assert found["mean_life"]["value"] == pytest.approx(life, rel=0.1)


def test_stops_with_a_row_in_each_period_are_asked_about():
    log = plant.write(plant.inspections(20_000, loads=(1,), gaps=(21,), log_stops=True))
    with pytest.raises(InputError, match="pass --stops-logged"):
        fit(log)
    repair = fit(log, stops_logged=True).summary["upstream"].mean_repair_time
    assert repair.low < 1 / plant.CORRECTIVE < repair.high


def test_our_own_log_of_a_stage_that_looks_like_a_formula():
    line = load_line("plant").to_dict()
    line["stages"][0]["name"] = "+1"
    simulate(line, get_policy(line, "run-to-failure"), 300, seed=0).trajectory.to_log("log.csv")
    assert "'+1" in Path("log.csv").read_text()
    assert list(fit("log.csv", line).summary) == ["+1", "weld"]


def test_clean_logs_are_neither_refused_nor_warned_of():
    # benchmarks/fit_margins.py measures the rates. Here a check that cries wolf would fail.
    warned = 0
    for seed in range(10):
        rows = plant.work_orders(lambda rng: rng.weibullvariate(300, 3), 3000, seed, 1 + seed % 5)
        start = datetime(2025, 1, 1)
        dated = [[*(start + timedelta(hours=t) for t in row[:2]), *row[3:]] for row in rows]
        warned += bool(fit_orders(dated, ["date", "end", "machine", "maintenance"]).warnings)
    assert warned <= 1


@pytest.mark.parametrize(
    ("name", "heading", "other", "hint"),
    [
        ("lives-category-column.csv", "quantity", "units", "--column count=NAME"),
        ("lives-L-U-T.csv", "T", "Hours when records began", "--column entry=NAME"),
        ("lives-counts-failed.csv", "inspected", "n", "--column inspected=NAME"),
        ("lives-cycles.csv", "km to failure", "Mileage", "--use-per-period"),
        ("orders-with-duration.csv", "downtime (h)", "downtime", "--time-unit h"),
        ("orders-unix-time.csv", "timestamp", "when", "--time-unit unix"),
    ],
)
def test_a_heading_that_leaves_it_open_is_asked_about(fit_file, name, heading, other, hint):
    Path(name).write_text(Path(name).read_text().replace(heading, other, 1))
    assert hint in " ".join(fit_file(name, code=2).err.split())

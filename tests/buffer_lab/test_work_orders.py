"""Work orders as a Weibull life, logs in several files, and bases with hidden conditions."""

import random
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import plant
import pytest
from plant import fit_at_full_load as fit

from buffer_env import InputError, load_line
from buffer_lab import LogFormat

RECORDS = Path(__file__).parent / "records"
DAILY = RECORDS / "day-base.toml"
EVENTS = LogFormat(events=True)
ORDERS = plant.work_orders(lambda rng: round(rng.weibullvariate(60, 2.5)) + 1, 1500, pm_age=70)
START = date(2020, 1, 1)
DAYS = np.cumsum(np.random.default_rng(0).weibull(3, 40) * 50 + 2).astype(int).tolist()


def write_orders(rows, name="log.csv"):
    return plant.write(rows, name, plant.JOB_HEADER)


def life(fitted):
    [summary] = fitted.summary.values()
    return summary.mean_life


def test_a_pump_that_nobody_inspects(run):
    files = str(RECORDS / "pump-orders.csv"), "--base", str(RECORDS / "pump-base.toml")
    result = run("fit --events --time-unit period --json --out a.toml", *files).json
    summary = result["summary"]["pump"]
    assert summary["shape"]["value"] == pytest.approx(2.58, abs=0.005)
    assert summary["scale"]["hours"]["value"] == pytest.approx(1025, abs=0.5)
    assert result["warnings"] == []
    pump = load_line("a.toml").groups["pump"]
    assert (pump.inspection, pump.wear.shape) == ("never", pytest.approx(2.58, abs=0.005))
    graded = run("fit --events --graded --time-unit period --json", *files).json
    assert graded["line"]["stages"][0]["wear"].keys() <= {"mtbf", "sudden"}
    assert "cannot tell how wear divides" in str(graded["notes"])
    assert graded.keys() == result.keys()


def test_pm_censors_a_life_and_a_part_load_shortens_it():
    summary = fit(write_orders(ORDERS), log_format=EVENTS).summary["upstream"]
    assert summary.shape.low < 2.5 < summary.shape.high
    assert summary.scale.low < 61 < summary.scale.high
    halved = fit("log.csv", log_format=EVENTS, assume_load=0.5)
    assert halved.summary["upstream"].scale.value == pytest.approx(summary.scale.value / 2)
    assert halved.warnings == ()


def test_units_that_are_scrapped_at_their_failure():
    log = RECORDS / "scrapped-at-failure.csv"
    scrapped = fit(log, DAILY, LogFormat(events=True, scrapped=True))
    assert life(scrapped).value == pytest.approx(100, rel=0.01)
    assert "--scrapped" not in str(scrapped.warnings)
    with pytest.raises(InputError, match="pass --scrapped"):
        fit(log, DAILY, EVENTS)
    repaired = fit(write_orders(ORDERS), log_format=LogFormat(events=True, scrapped=True))
    assert "fails again" in repaired.warnings[0]
    with pytest.raises(InputError, match="Add --events"):
        fit(log, DAILY, LogFormat(scrapped=True))


@pytest.mark.parametrize("header", [["period"], ["Date"], ["Pump 3 broke on"], []])
@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d %b %Y"])
def test_one_column_of_dates_is_a_log(header, spelling):
    dates = [f"{START + timedelta(day):{spelling}}" for day in DAYS]
    full = [[day, "A", "corrective"] for day in dates]
    expected = fit(plant.write(full, header=["period", "machine", "maintenance"]), DAILY, EVENTS)
    fitted = fit(plant.write([[day] for day in dates], header=header), DAILY, EVENTS)
    assert (fitted.line, fitted.rows_used) == (expected.line, len(DAYS))
    assert fitted.warnings == expected.warnings


def test_a_column_under_another_name_is_not_taken_for_a_constant():
    log = plant.write([[day, "x"] for day in DAYS], header=["period", "Objekt"])
    with pytest.raises(
        InputError, match="Objekt.*--column machine=NAME.*--column maintenance=none"
    ):
        fit(log, DAILY, EVENTS)
    form = LogFormat(events=True, columns={"machine": "Objekt", "maintenance": "none"})
    assert fit(log, DAILY, form).rows_used == len(DAYS)


def test_the_inspections_of_one_machine_need_no_machine_column():
    rows = plant.graded(plant.in_a_row(20), 500, machines=1)
    expected = fit(plant.write(rows)).line
    header = [name for name in plant.HEADER if name != "machine"]
    assert fit(plant.write([[*row[:2], *row[3:]] for row in rows], header=header)).line == expected


def test_several_files_are_one_log(run):
    expected = fit(write_orders(ORDERS), log_format=EVENTS).line
    early = write_orders([row for row in ORDERS if row[0] < 800], "2024.csv")
    late = [row[::-1] for row in ORDERS if row[0] >= 700]
    plant.write(late, "2025.csv", plant.JOB_HEADER[::-1], delimiter=";")
    fitted = fit([early, "2025.csv"], log_format=EVENTS)
    assert fitted.line == expected
    [(reason, numbers)] = fitted.rows_left_out.items()
    assert reason.endswith("in 2025.csv")
    assert numbers == [number for number, row in enumerate(late, start=2) if row[-1] < 800]

    for name, kind in ("failures.csv", "corrective"), ("pm.csv", "preventive"):
        plant.write([row[:4] for row in ORDERS if row[4] == kind], name, plant.JOB_HEADER[:4])
    command = "fit failures.csv pm.csv --events --assume-load 1"
    assert '--work "pm.csv=preventive"' in run(command, code=2).err
    run(command, "--work", "pm.csv=preventive", "--out", "a.toml")
    assert load_line("a.toml") == expected
    assert "also reads it" in run(command, "--out", "pm.csv", "--force", code=2).err
    with pytest.raises(InputError, match="also reads it"):
        fitted.save("2025.csv")


def test_files_that_cannot_be_one_log():
    one = write_orders(ORDERS, "a.csv")
    for files, message in (
        ([one, write_orders([[5, 4, "up", "A", "PM"]], "b.csv")], "^row 2 of b.csv: the job ends"),
        ([one, "./a.csv"], "named twice"),
        ([one, plant.write([[5, "up"]], "c.csv", ["period", "subsystem"])], "c.csv.*'machine'"),
    ):
        with pytest.raises(InputError, match=message):
            fit(files, log_format=EVENTS)
    rows = plant.inspections(50)
    in_percent = plant.write(rows, "d.csv", [*plant.HEADER[:5], "load %"])
    with pytest.raises(InputError, match="one unit"):
        fit([in_percent, plant.write(rows)])
    pumps = [plant.write([[d + i] for d in DAYS], f"pump{i}.csv", ["period"]) for i in (0, 9)]
    assert "another machine" in str(fit(pumps, DAILY, EVENTS).warnings)


@pytest.mark.parametrize("misgrading", [0, 0.1])
def test_inspections_and_work_orders_together(misgrading):
    files = plant.write_apart(
        plant.graded(plant.in_a_row(60), 6000, 0, 4, misgrading, pm_age=70), 10
    )
    fitted = fit(files)
    summary = fitted.summary["upstream"]
    assert summary.records == "misgraded " * bool(misgrading) + "inspections and work orders"
    for interval, truth in (
        (summary.mean_life, 60),
        (summary.mean_repair_time, 1 / plant.CORRECTIVE),
    ):
        assert interval.low < truth < interval.high < 1.3 * interval.low
    assert (fitted.warnings, fitted.steps_left_out) == ((), {})
    assert fit(files[::-1], log_format=EVENTS).line == fitted.line


def test_orders_beside_daily_inspections_tell_what_one_log_would():
    rows = plant.graded(plant.in_a_row(20), 600, pm_grade="4")
    whole = fit(plant.write(rows)).line.upstream
    apart = fit(plant.write_apart(rows, 1)).line.upstream
    np.testing.assert_allclose(apart.wear_loaded, whole.wear_loaded, atol=2e-3)
    assert apart.preventive.success == pytest.approx(whole.preventive.success, abs=0.01)


HOLIDAYS = """Closed in 2020
from,to,name
2020-04-10,,Good Friday
2020-05-01,,1st of May
2020-07-20,2020-08-07,Shutdown 2020
3 Aug 2020 to 14 Aug 2020  # 2 weeks
2020-12-24..2021-01-01
"""
CLOSED = {date(2020, 4, 10), date(2020, 5, 1)}
CLOSED |= {date(2020, 7, 20) + timedelta(day) for day in range(26)}
CLOSED |= {date(2020, 12, 24) + timedelta(day) for day in range(9)}


@pytest.mark.parametrize("events", [False, True])
@pytest.mark.parametrize(
    ("length", "hours"),
    [("1d", None), ("1d", "Mon-Fri"), ("8h", None), ("8h", "Mon-Fri 06:00-22:00")],
)
def test_holidays_do_not_count(events, length, hours):
    Path("closed.txt").write_text(HOLIDAYS)
    days = (START + timedelta(day) for day in range(2400))
    open_days = [day for day in days if day not in CLOSED and (not hours or day.weekday() < 5)]
    clocks = [""] if length == "1d" else [" 06:00", " 14:00", " 22:00"][: 2 if hours else 3]
    times = [f"{day}{clock}" for day in open_days for clock in clocks]
    if events:
        rows = ORDERS
        dated = [[times[start], times[end], *rest] for start, end, *rest in rows]
    else:
        rows = plant.inspections(1200, loads=(1,), gaps=(1, 3))
        dated = [[times[period], *rest] for period, *rest in rows]
    header = plant.JOB_HEADER if events else plant.HEADER
    form = {"events": events, "period_length": length}
    expected = fit(
        plant.write(rows, header=header), log_format=LogFormat(time_unit="period", **form)
    )
    log = plant.write(dated, header=header)
    fitted = fit(log, log_format=LogFormat(working_hours=hours, holidays="closed.txt", **form))
    assert (fitted.line, fitted.warnings) == (expected.line, ())
    assert fit(log, log_format=LogFormat(working_hours=hours, **form)).line != expected.line


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("24-26 Dec 2020", "row 1: .* is not a date or a range"),
        ("2020-12-24,3", "row 1: .* is not a date or a range"),
        ("2020-12-24\n2020-12-26 to 2020-12-20", "row 2: the range does not end after"),
        ("01.05.2020", "--date-order"),
        ("Christmas", "has no holiday"),
    ],
)
def test_holidays_that_cannot_be_read(text, message):
    Path("closed.txt").write_text(text)
    with pytest.raises(InputError, match=f"^closed.txt.*{message}"):
        fit(write_orders(ORDERS), log_format=LogFormat(events=True, holidays="closed.txt"))


def test_holidays_need_dates_within_the_log(run):
    Path("closed.txt").write_text("1990-01-01")
    write_orders(ORDERS)
    command = "fit log.csv --events --assume-load 1 --holidays closed.txt"
    assert "--holidays is for dates" in run(command, code=2).err
    assert "also reads it" in run(command, "--out", "closed.txt", "--force", code=2).err
    plant.write([[START + timedelta(day)] for day in DAYS], header=["period"])
    assert "take no period out" in run(command, "--base", str(DAILY)).out


def test_a_base_with_no_pm_keeps_none(run):
    base = load_line("paper", {"upstream.preventive": "none"})
    inspections = plant.write(plant.inspections(1000), "inspections.csv")
    assert (
        fit(inspections, base).line.upstream.wear_loaded
        == fit(inspections).line.upstream.wear_loaded
    )
    failures = write_orders([[start, "", *rest] for start, _, *rest in ORDERS])
    for fitted in (
        fit(inspections, base),
        fit(failures, base, EVENTS),
        fit(failures, base, EVENTS, graded=True),
    ):
        assert fitted.line.upstream.preventive is None
        assert not any("preventive" in estimate.key for estimate in fitted.estimates)
    out = run("fit log.csv --events --assume-load 1 --set upstream.preventive=none").out
    assert "not known: the base has no PM" in out


def test_a_base_with_a_weibull_life():
    form = LogFormat(events=True, sides={"upstream": "pump"})
    pump = fit(write_orders(ORDERS), "pump", form).line.groups["pump"]
    assert pump.wear == fit("log.csv", log_format=EVENTS).line.upstream.wear
    with pytest.raises(InputError, match="a Weibull life, which has no grades"):
        fit("log.csv", "pump", form, graded=True)
    with pytest.raises(InputError, match="a Weibull life, which has no grades"):
        fit(plant.write(plant.inspections(50)), "pump", LogFormat(sides=form.sides))


def test_the_misgrading_is_written_where_the_base_has_an_inspection(run):
    plant.write(plant.graded(plant.in_a_row(20), 600, misgrading=0.2))
    unwritten = run("fit log.csv --json").json
    assert "--set upstream.inspection.cost=0" in str(unwritten["notes"])
    run("fit log.csv --set upstream.inspection.cost=5 --out a.toml")
    inspection = load_line("a.toml").upstream.inspection
    assert (inspection.cost, inspection.misgrading) == (5, pytest.approx(0.2, abs=0.03))


def test_overlapping_rows_are_one_job_in_any_order():
    rng = random.Random(0)
    pieces = [
        [middle if half else start, end if half else middle + rng.randint(0, end - middle), *rest]
        for start, end, *rest in ORDERS
        for middle in [rng.randint(start + 1, end) if end > start + 1 else start]
        for half in (0, 1)
        if half or middle > start
    ]
    pieces = [row for row in pieces if row[0] < row[1]]
    rng.shuffle(pieces)
    expected = fit(write_orders(ORDERS), log_format=EVENTS).line
    assert fit(write_orders(pieces), log_format=EVENTS).line == expected


def test_inspected_units_that_are_scrapped_or_retired():
    rows = plant.graded(plant.in_a_row(60), 100, machines=300)
    ends = {row[2]: row[0] for row in reversed(rows) if row[3] == "D"}
    rows = [row for row in rows if row[0] <= ends.get(row[2], 100)]
    files = plant.write_apart(rows, 30)
    scrapped = fit(files, log_format=LogFormat(events=True, scrapped=True))
    inspected_daily = fit(plant.write(rows))
    assert life(scrapped).value == pytest.approx(life(inspected_daily).value, rel=0.01)
    assert scrapped.warnings == ()
    with pytest.raises(InputError, match="pass --scrapped"):
        fit(files)

    rows = plant.graded(plant.in_a_row(60), 3000)
    retired = [row for row in rows if row[2] != "M0" or row[0] < 100]
    fitted = fit(plant.write_apart(retired, 10))
    assert life(fitted).low < 60 < life(fitted).high
    assert "out of service" in fitted.warnings[0]

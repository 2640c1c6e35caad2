"""Records of a plant that stands still at night, fitted on the base's calendar."""

import csv
import re
from datetime import datetime, timedelta
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np
import pytest

from agents import get_policy
from buffer_env import load_line, simulate
from buffer_env.files import write_csv
from buffer_lab import LogFormat, fit
from buffer_lab.fitting.likelihood import Batches, Counts
from buffer_lab.records.meters import Meter

WEEK = "Mon-Fri 06:00-22:00"
HOUR = timedelta(hours=1)
FAST = {"mill.wear.mtbf": "40h", "wash.wear.mtbf": "60h", "mill.hours": "Mon-Sat 06:00-22:00"}
FAST |= {"mill.wear.sudden": 0.5, "wash.wear.sudden": 0.5}
WRONG = {
    f"{stage}.{key}": "20h"
    for stage in ("mill", "wash")
    for key in ("wear.mtbf", "preventive.duration", "corrective.duration")
}


def simulated(changes, periods, rule="threshold:4,4"):
    line = load_line("two-shifts", FAST | changes)
    simulate(line, get_policy(line, rule), periods, seed=2).trajectory.to_log("log.csv")
    with Path("log.csv").open() as file:
        return line, list(csv.reader(file))


def assert_fits_back(fitted, truth):
    """Within three standard errors, which are small enough to tell the sets of hours apart."""
    for name, group in truth.groups.items():
        found = fitted.summary[name]
        pairs = [(found.mean_life, group.life)]
        pairs += [(found.mean_pm_time, 1 / group.preventive.success)]
        pairs += [(found.mean_repair_time, 1 / group.corrective.success)]
        for interval, true in pairs:
            assert (
                abs(np.log(interval.value / true))
                < 1.5 * np.log(interval.high / interval.value)
                < 0.4
            )


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"calendar.overtime": None, "crews": None, "wash.hours": "Mon-Sat 06:00-22:00"},
        {"calendar": {"overtime": None, "maintenance": "22:00-06:00"}},
    ],
)
def test_a_simulated_log_fits_back(changes):
    truth, rows = simulated(changes, 12_000)
    assert [row[0] for row in rows[:5:2]] == ["date", "2001-01-01 06:00:00", "2001-01-01 08:00:00"]
    fitted = fit("log.csv", load_line(truth, WRONG))
    assert (fitted.warnings, fitted.steps_left_out) == ((), {})
    assert_fits_back(fitted, truth)
    fitted.save("fitted.toml")
    assert load_line("fitted.toml") == fitted.line


def test_a_log_with_no_rows_at_night_and_times_that_are_early_or_late():
    truth, (header, *rows) = simulated({"calendar.overtime": None}, 12_000)
    whole = fit("log.csv", truth)
    offsets = np.random.default_rng(0).integers(-10, 10, len(rows)) * HOUR / 60
    times = [datetime.fromisoformat(row[0]) for row in rows]
    by_day = [
        [time + offset, *row[1:]]
        for time, offset, row in zip(times, offsets, rows, strict=True)
        if 6 <= time.hour < 22 and time.weekday() < 6
    ]
    write_csv("days.csv", [header, *by_day])
    fitted = fit("days.csv", truth)
    for name, summary in fitted.summary.items():
        for key in "mean_life", "mean_pm_time", "mean_repair_time":
            expected = getattr(whole.summary[name], key).value
            assert getattr(summary, key).value == pytest.approx(expected, rel=1e-3)


def test_daily_rounds_and_work_orders_of_a_machine_that_wears_at_rest():
    machine = load_line("paper").to_dict()["downstream"] | {"name": "m"}
    calendar = {"production": WEEK}
    truth = load_line(
        {"revenue_per_item": 1, "period": "8h", "calendar": calendar, "stages": [machine]}
    )
    simulate(truth, get_policy(truth, "run-to-failure"), 12_000, seed=0).trajectory.to_log("a.csv")
    header, *rows = (row.split(",")[:5] for row in Path("a.csv").read_text().splitlines())
    jobs = [["date", "end", "machine"]]
    for name in "M1", "M2":
        own = groupby((row for row in rows if row[2] == name), key=lambda row: row[3] == "D")
        changes = [(failed, next(stretch)[0]) for failed, stretch in own]
        jobs += [[start, end, name] for (failed, start), (_, end) in pairwise(changes) if failed]
    write_csv("repairs.csv", jobs)
    mornings = (row for row in rows if " 06:" in row[0] and row[3] != "D")
    write_csv(
        "rounds.csv", [header, *(r for r in mornings if datetime.fromisoformat(r[0]).weekday() < 5)]
    )
    fitted = fit(["rounds.csv", "repairs.csv"], truth, LogFormat(subsystem="m"))
    assert fitted.warnings == ()
    assert fitted.summary["m"].mean_life.value == pytest.approx(truth.groups["m"].life, rel=0.06)
    assert fitted.summary["m"].mean_repair_time.value == pytest.approx(1 / 0.15, rel=0.1)


def test_the_likelihood_of_a_gap_that_begins_or_ends_at_rest():
    theta = np.random.default_rng(0).dirichlet(np.ones(5), (2, 5))
    counts = np.zeros((2, 4, 4))
    counts[:, 0, 1] = 1
    steps = Counts(Batches(np.ones(2), np.array([3, 5]), False, np.array([1, -2])), counts)
    work, rest = theta[0], np.vstack([theta[1, :2], theta[0, 2:]])
    paths = work @ work @ rest, rest @ rest @ work @ work @ work
    value, gradient = steps.log_likelihood(theta)
    assert value == pytest.approx(sum(np.log(path[0, 1]) for path in paths))
    for place in (0, 0, 1), (1, 1, 0), (0, 3, 1):
        nudged = theta.copy()
        nudged[place] += 1e-8
        assert gradient[place] == pytest.approx(
            (steps.log_likelihood(nudged)[0] - value) / 1e-8, rel=1e-4
        )


def pump(changes=()):
    return load_line("pump", {"calendar.production": WEEK, **dict(changes)})


def orders(line, holiday=None, count=60):
    """Lives and repairs of known lengths, laid out hour by hour on the line's calendar."""
    rng = np.random.default_rng(0)
    lives = np.ceil(3000 * rng.weibull(2.5, count) / 10).astype(int)
    repairs = rng.integers(2, 12, count)
    table = line.timetable
    monday = datetime(2024, 1, 1, 6)
    hour = 0

    def after(length, during):
        nonlocal hour
        while length:
            away = holiday and holiday[0] <= monday + hour * HOUR < holiday[1]
            length -= during[hour % 168] and not away
            hour += 1
        return monday + hour * HOUR

    rows = [
        (after(a, table.runs[:, 0]), after(b, table.jobs), b)
        for a, b in zip(lives, repairs, strict=True)
    ]
    write_csv("ages.csv", [["age (h)"], *zip(lives[1:])])
    return rows, repairs


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"pump.hours": "Mon-Sat 06:00-14:00", "calendar.overtime": {"hours": "always", "cost": 9}},
        {"calendar.maintenance": "Sat 06:00-14:00"},
    ],
)
@pytest.mark.parametrize("column", ["end", "duration (h)", "removed"])
def test_lives_count_the_stages_hours_and_jobs_theirs(changes, column):
    line = pump(changes)
    Path("closed.txt").write_text("2024-07-15 to 2024-08-04")
    rows, repairs = orders(line, (datetime(2024, 7, 15, 6), datetime(2024, 8, 5, 6)))
    if column == "removed":
        table = [
            ["installed", column],
            *((a[1], b[0]) for a, b in pairwise(rows)),
        ]
    else:
        table = [["date", column], *((row[0], row[1 if column == "end" else 2]) for row in rows)]
    write_csv("a.csv", table)
    kind = {"lives" if column == "removed" else "events": True}
    found = fit("a.csv", line, LogFormat(holidays="closed.txt", **kind)).summary["pump"]
    expected = fit("ages.csv", line, LogFormat(lives=True)).summary["pump"]
    assert (found.shape.value, found.scale.value) == pytest.approx(
        (expected.shape.value, expected.scale.value)
    )
    if column != "removed":
        assert found.mean_repair_time.value == pytest.approx(repairs.mean())


def test_working_hours_overrule_the_calendar():
    write_csv("a.csv", [["date", "end"], *(row[:2] for row in orders(pump())[0])])
    other = pump({"calendar.production": "always"})
    by_option = fit("a.csv", other, LogFormat(events=True, working_hours=WEEK))
    by_calendar = fit("a.csv", pump(), LogFormat(events=True))
    assert by_option.line.groups == by_calendar.line.groups
    assert by_calendar.warnings == ()
    nights = fit("a.csv", pump({"calendar.maintenance": "Sun 00:00-04:00"}), LogFormat(events=True))
    assert "outside the base's hours for jobs" in nights.warnings[0]


def test_a_fit_writes_no_days_and_reads_none(run):
    lives = np.random.default_rng(0).weibull(2, 40) * 300
    write_csv("days.csv", [["age (d)"], *zip(lives.round(2))])
    base = "--base pump --set period=8h --set calendar.production=Mon-Fri"
    base += " --set pump.preventive.duration=8h --set pump.corrective.duration=8h"
    base += " --set pump.nominal_rate=8"
    refusal = run(f"fit --lives days.csv {base}", code=2).err
    assert re.search(r"age \(d\).*24h.*17.143h.*--time-unit", refusal, re.DOTALL)
    said = run(f"fit --lives days.csv {base} --time-unit 24h --out a.toml").out
    assert " hours (95%" in said
    assert " days" not in said
    assert load_line("a.toml").groups["pump"].life == pytest.approx(3 * lives.mean(), rel=0.02)


def test_a_log_that_does_not_suit_the_calendar_gets_a_warning():
    truth, (header, *rows) = simulated({}, 3000)
    narrow = load_line(truth, {"mill.hours": "Mon-Wed 06:00-22:00", "calendar.overtime": None})
    warnings = " ".join(fit("log.csv", narrow).warnings)
    assert "jobs of mill often end outside" in warnings
    assert "mill often wears outside its hours" in warnings
    write_csv(
        "numbers.csv", [["period", *header[1:]], *([n // 3, *r[1:]] for n, r in enumerate(rows))]
    )
    assert "the periods are numbers" in fit("numbers.csv", truth).warnings[0]


@pytest.mark.parametrize("changes", [{}, {"demand.rate": 40}])
def test_a_log_with_no_load_fits_back_under_hours_and_demand(changes):
    truth, rows = simulated(changes, 4000, "run-to-failure")
    write_csv("bare.csv", [row[:5] for row in rows])
    bare, logged = (fit(log, load_line(truth, WRONG)).summary for log in ("bare.csv", "log.csv"))
    assert bare["mill"].implied_load < 0.9
    for name in truth.groups:
        assert bare[name].mean_life.value == pytest.approx(logged[name].mean_life.value, rel=0.06)


def test_a_round_that_finds_a_repair_going_on_after_a_weekend_shows_no_later_failure():
    base = load_line("two-shifts", {"calendar.overtime": None})
    fridays = [datetime(2024, 1, 5, 20) + timedelta(weeks=week) for week in range(8)]
    jobs = [[day, day + 60 * HOUR, "corrective"] for day in fridays]  # Two hours on each side.
    write_csv("jobs.csv", [["date", "end", "maintenance"], *jobs])
    rounds = [[day + 58 * HOUR, "D", "corrective"] for day in fridays]
    rounds += [[day - 24 * HOUR, 2, "none"] for day in fridays]
    write_csv("rounds.csv", [["date", "condition", "maintenance"], *rounds])
    fitted = fit(["rounds.csv", "jobs.csv"], base, LogFormat(subsystem="wash"), min_count=5)
    assert fitted.summary["wash"].mean_repair_time.value == pytest.approx(2, abs=1e-3)


def test_a_line_that_was_fitted_with_no_calendar_can_take_one():
    write_csv("ages.csv", [["age (h)"], *zip(range(100, 900, 20))])
    base = load_line("two-shifts", {"calendar": None})
    form = LogFormat(lives=True, subsystem="mill")
    fit("ages.csv", base, form, graded=True, assume_load=1).save("fitted.toml")
    line = load_line("fitted.toml", {"calendar.production": WEEK})
    assert 2 * line.groups["mill"].life == pytest.approx(490, rel=0.03)


def test_a_meter_against_counting():
    during = np.array([0, 1, 1, 0, 1], bool)
    meter = Meter(during, np.array([[6.5, 12], [9.5, 13]]))
    times = np.arange(0, 30, 0.5)
    runs = during[times.astype(int) % 5] & ~((times >= 6.5) & (times < 9.5)) & (times // 1 != 12)
    readings = np.append(0, np.cumsum(runs / 2))[:-1]
    np.testing.assert_array_equal(meter.at(times), readings)
    for more in 0.5, 1, 2.5:
        expected = times[np.searchsorted(readings, readings[:40] + more)]
        np.testing.assert_array_equal(meter.after(times[:40], more), expected)

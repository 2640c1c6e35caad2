"""Any stage or group of any line, with crews, imperfect jobs and a plant's units."""

import csv
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import plant
import pytest

from agents import get_policy
from buffer_env import InputError, load_line, simulate
from buffer_lab import LogFormat, fit

JOBS = {"preventive": {"success": 0.4}, "corrective": {"success": 0.6}}


@pytest.fixture(scope="module")
def workshop(tmp_path_factory):
    """The line with one crew, so that machines often wait, and a simulated log of it."""
    line = load_line("workshop", {"crews": 1})
    log = tmp_path_factory.mktemp("log") / "log.csv"
    simulate(line, get_policy(line, "threshold:3,4,3"), 8000, seed=0).trajectory.to_log(log)
    return line, log


def rows_of(log):
    with log.open() as file:
        return list(csv.reader(file))


def test_every_group_with_crews_and_imperfect_pm(workshop):
    truth, log = workshop
    wrong = {
        name: JOBS | {"wear_loaded": np.eye(5), "wear_idle": group.wear_idle}
        for name, group in truth.groups.items()
    }
    base = load_line(load_line(truth, wrong), {"saw.preventive.restores": [0.4, 0.2, 0.2, 0.2]})
    fitted = fit(log, base)
    assert sum(row[3:5] == ["D", "none"] for row in rows_of(log)) > 1000
    assert (list(fitted.summary), fitted.rows_left_out) == (list(truth.groups), {})
    assert fitted.warnings == ()
    covered = []
    for estimate in fitted.estimates:
        if not estimate.kept:
            name = max((name for name in truth.groups if estimate.key.startswith(name)), key=len)
            value = truth.groups[name]
            for key in estimate.key.removeprefix(f"{name}.").split("."):
                value = getattr(value, key)
            values = np.ravel(value[estimate.row - 1] if estimate.row else value)
            covered += [
                a <= p <= b
                for a, p, b in zip(estimate.low, values, estimate.high, strict=True)
                if p
            ]
    assert len(covered) > 60
    assert np.mean(covered) > 0.9
    for name, group in truth.groups.items():
        found = fitted.line.groups[name].corrective.success
        assert found == pytest.approx(group.corrective.success, rel=0.15)
    saw = fitted.line.groups["saw"].preventive
    assert (saw.success, *saw.restores) == pytest.approx((0.8, 0.7, 0.3, 0, 0), abs=0.06)


def test_one_stage_or_one_group(workshop, run):
    line, log = workshop
    stage = fit(log, line, LogFormat(subsystem="lathes"))
    assert list(stage.summary) == ["lathes.large", "lathes.small"]
    assert stage.line.groups["saw"] == line.groups["saw"]
    rows = [[row[0], *row[2:6]] for row in rows_of(log) if row[1] in ("subsystem", "lathes.small")]
    plant.write(rows[1:], header=rows[0])
    run("fit log.csv --base workshop --subsystem lathes.small --out a.toml --plot a.svg")
    assert load_line("a.toml").groups["lathes.small"] == stage.line.groups["lathes.small"]
    assert "lathes.small" in Path("a.svg").read_text()
    assert (
        "no column 'subsystem'" in run("fit log.csv --base workshop --subsystem lathes", code=2).err
    )
    assert "Did you mean 'saw'" in run("fit log.csv --base workshop --subsystem sw", code=2).err


def test_waits_are_told_from_repairs_without_a_maintenance_column(workshop):
    line, log = workshop
    header, *rows = (
        [*row[:4], row[5]] for row in rows_of(log) if row[1] in ("subsystem", "grinder")
    )
    fitted = fit(plant.write(rows, header=header), line)
    assert fitted.line == fit(log, line, LogFormat(subsystem="grinder")).line


def test_jobs_that_do_not_renew_need_a_base_that_says_so(workshop):
    line, log = workshop
    base = load_line(line, {"saw.preventive.restores": [1, 0, 0, 0]})
    assert "`restores`" in fit(log, base, LogFormat(subsystem="saw")).warnings[0]


def test_work_orders_after_imperfect_pm():
    # PM leaves the machine in its third condition, so the life after it is half as long.
    base = load_line("paper", {"upstream.preventive.restores": [0, 0, 1, 0]})
    rng = np.random.default_rng(0)
    rows = []
    end = 0
    conditions = 4
    for _ in range(400):
        age = rng.geometric(4 / 60, conditions).sum()
        work, conditions = ("corrective", 4) if age <= 50 else ("preventive", 2)
        rows.append([start := end + min(age, 50), end := start + 1, "up", "A", work])
    log = plant.write(rows, header=plant.JOB_HEADER)
    renewed = fit(log, base, LogFormat(events=True), assume_load=1)
    assert "To keep `restores`, pass --graded" in renewed.warnings[0]
    fitted = fit(log, base, LogFormat(events=True), graded=True, assume_load=1)
    assert fitted.summary["upstream"].mean_life.value == pytest.approx(60, rel=0.06)
    assert fitted.line.upstream.preventive.restores == (0, 0, 1, 0)
    assert fitted.warnings == ()


def test_a_base_in_a_plants_units(run):
    def time(period):
        return f"{datetime(2025, 1, 1) + timedelta(hours=period):%d.%m.%Y %H:%M}"

    orders = plant.work_orders(plant.in_a_row(200), 8000, pm_age=240)
    plant.write(
        [[time(a), time(b), "Press", *job] for a, b, _, *job in orders], header=plant.JOB_HEADER
    )
    command = "fit log.csv --base plant --events --graded --assume-load 1 --out a.toml --json"
    result = run(command).json
    assert result["summary"]["press"]["mean_life"]["hours"]["value"] == pytest.approx(200, rel=0.1)
    base = load_line("plant")
    fitted = load_line("a.toml")
    press = fitted.groups["press"]
    assert plant.mean_life(press.wear_loaded) == pytest.approx(200, rel=0.1)
    assert press.corrective.success == pytest.approx(plant.CORRECTIVE, rel=0.2)
    for time, key in (
        (press.wear.mtbf, "mean_life"),
        (press.corrective.duration, "mean_repair_time"),
    ):
        hours = result["summary"]["press"][key]["hours"]["value"]
        assert time / timedelta(hours=1) == pytest.approx(hours, rel=1e-4)
    assert press.corrective.cost / press.corrective.success == pytest.approx(3000)
    assert (fitted.period, fitted.groups["weld"]) == (base.period, base.groups["weld"])
    form = LogFormat(events=True, period_length="60min")
    assert fit("log.csv", base, form, graded=True, assume_load=1).line == fitted
    with pytest.raises(InputError, match="--period-length is 8h, but .* a period of 1h"):
        fit("log.csv", base, LogFormat(events=True, period_length="8h"))


def test_numbered_periods_have_the_bases_length(run):
    simulate("plant", get_policy("plant", "run-to-failure"), 12_000, seed=0).trajectory.to_log(
        "log.csv"
    )
    result = run("fit log.csv --base plant --json").json
    assert (result["period_hours"], result["warnings"]) == (1, [])
    for name, life, repair in ("press", 12 * 24, 24), ("weld", 20 * 24, 16):
        for key, truth in ("mean_life", life), ("mean_repair_time", repair):
            hours = result["summary"][name][key]["hours"]
            assert hours["low"] < truth < hours["high"]

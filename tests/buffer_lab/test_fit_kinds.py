"""Misgraded inspections and work orders, and what an engineer sees of any fit."""

import itertools
import math
import random
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import plant
import pytest
from plant import fit_at_full_load as fit

from buffer_env import InputError, load_line
from buffer_lab import LogFormat, Runner, plots
from buffer_lab.fitting.likelihood import Batches, Histories
from buffer_lab.plots.figures import new_axes

ORDERS = plant.work_orders(plant.in_a_row(50), 2000, pm_age=60)


def fit_orders(rows, header=plant.JOB_HEADER, base="paper", **form):
    return fit(plant.write(rows, header=header), base, LogFormat(events=True, **form), graded=True)


def life(fitted):
    return fitted.summary["upstream"].mean_life


def covers(interval, truth):
    return interval.low <= truth <= interval.high


@pytest.mark.parametrize(
    ("true_life", "periods", "options"),
    [
        (20, 600, {"misgrading": 0.2, "pm_age": 25}),
        (100, 3000, {"misgrading": 0.05}),
        (100, 3000, {"misgrading": 0.1, "gap": 4}),
        (400, 8000, {"misgrading": 0.005}),
    ],
)
def test_wrong_grades_do_not_shorten_the_life(true_life, periods, options):
    fitted = fit(plant.write(plant.graded(plant.in_a_row(true_life), periods, **options)))
    assert life(fitted).value == pytest.approx(true_life, rel=0.15)
    rate = fitted.summary["upstream"].misgrading_rate.value
    assert rate == pytest.approx(options["misgrading"], rel=0.2)
    assert f"hidden Markov model was fitted. Its misgrading rate is {rate:.1%}" in str(fitted.notes)
    assert (fitted.rows_used, fitted.warnings) == (fitted.rows, ())


def test_a_slower_stage_sets_the_load_unless_one_is_declared(run):
    plant.write(ORDERS, header=plant.JOB_HEADER)

    def fit_at(rate, options="", code=0):
        rates = f"--set upstream.nominal_rate={rate} --set upstream.max_rate={rate}"
        return run(f"fit --events log.csv --json {rates} {options}", code=code)

    def mean_life(result):
        return result.json["summary"]["upstream"]["mean_life"]["value"]

    logged = mean_life(fit_at(4, "--assume-load 1"))
    held = fit_at(4, "--assume-load downstream=1")
    found = held.json["summary"]["upstream"]
    assert found["life_at_that_load"]["value"] == logged
    assert found["implied_load"] < 0.5
    assert mean_life(held) == pytest.approx(logged * found["implied_load"])
    assert mean_life(fit_at(4, "--use-per-period 1")) == logged
    assert "upstream.wear_idle=none" in fit_at(4, "--graded", code=2).err
    assert mean_life(fit_at(4, "--assume-load upstream=0.5")) == pytest.approx(logged / 2)
    assert "Did you mean 'upstream'" in fit_at(4, "--assume-load upstrem=1", code=2).err
    assert "takes 0.8" in fit_at(4, "--assume-load half", code=2).err


def test_the_hidden_likelihood_is_the_sum_over_all_paths():
    theta = np.random.default_rng(0).dirichlet(np.ones(5), (3, 5))
    theta[2, 2:4] = np.eye(5)[2:4]
    theta[2, :2, 2:] = 0
    theta[2, 4, 2:] = 0
    grades = [1, 0, 1, 1]
    batches = Batches(np.array([0.3]), np.array([1]), False, np.array([0]))
    arrays = [0, 0, 0], grades[1:], [0, 3], grades[:1]
    histories = Histories(batches, *map(np.array, arrays))
    moves = 0.3 * theta[0] + 0.7 * theta[1]
    grading = theta[2]
    total = sum(
        grading[4, path[0]] * moves[path[:-1], path[1:]].prod() * grading[path, grades].prod()
        for path in itertools.product((0, 1), repeat=4)
    )
    value, gradient = histories.log_likelihood(theta)
    assert value == pytest.approx(math.log(total * (grading[0, 0] * grading[1, 1]) ** 5))
    for place in (0, 0, 1), (1, 1, 1), (2, 0, 0), (2, 1, 0), (2, 4, 1):
        nudged = theta.copy()
        nudged[place] += 1e-8
        slope = (histories.log_likelihood(nudged)[0] - value) / 1e-8
        assert gradient[place] == pytest.approx(slope, rel=1e-4)


def test_a_noisy_sensor_on_machines_that_wear_steadily():
    rng = random.Random(0)
    rows = []
    lives = range(80, 120)
    for machine, last in enumerate(lives):
        grades = [min(max(int(4 * (t / last) ** 2 + rng.gauss(1, 0.7)), 1), 4) for t in range(last)]
        rows += [[t, "upstream", machine, grade, "", 1] for t, grade in enumerate(grades)]
        rows += [[last, "upstream", machine, "D", "corrective", 1]]
    fitted = fit(plant.write(rows))
    assert life(fitted).value == pytest.approx(np.mean(lives), rel=0.1)
    assert "disagrees with the log's own lives" in fitted.warnings[0]


def test_a_failure_that_was_none():
    rows = plant.graded(plant.in_a_row(40), 1500, misgrading=0.05)
    true_life = life(fit(plant.write(rows))).value
    rng = random.Random(0)
    for row in rows:
        row[3] = "D" if row[3] == "4" and rng.random() < 0.1 else row[3]
    fitted = fit(plant.write(rows))
    assert life(fitted).value == pytest.approx(true_life, rel=0.02)
    assert "They were read as condition 4" in " ".join(fitted.notes)


def test_repairs_with_no_failure_are_a_warning():
    rows = plant.graded(plant.in_a_row(20), 300)
    fitted = fit(plant.write([[*row[:3], row[3].replace("D", "4"), *row[4:]] for row in rows]))
    assert "repaired but not graded D" in fitted.warnings[0]


def test_a_few_slips_leave_the_grades_true():
    rows = plant.graded(plant.in_a_row(20), 500)
    for row in [row for row in rows if row[3] == "4"][::200]:
        row[3] = "2"
    assert fit(plant.write(rows)).summary["upstream"].records == "inspections"


@pytest.mark.parametrize("fault", ["reversed scale", "no record of PM"])
def test_other_improvements_are_not_taken_for_wrong_grades(fault):
    rows = plant.graded(plant.in_a_row(40), 1500, pm_grade="4")
    if fault == "reversed scale":
        rows = [
            [*row[:3], row[3].translate(str.maketrans("1234", "4321")), *row[4:]] for row in rows
        ]
    else:
        rows = [[*row[:4], "none", 1] for row in rows if row[3] != "PM"]
    fitted = fit(plant.write(rows))
    assert fitted.summary["upstream"].misgrading_rate is None
    assert "improve without maintenance" in fitted.warnings[0]


@pytest.mark.parametrize(
    ("wear", "periods", "pm_age"),
    [
        (plant.in_a_row(10), 400, 12),
        (plant.in_a_row(100), 4000, 120),
        (plant.in_a_row(5000), 150_000, math.inf),
        (plant.LOADED, 500, 10),
    ],
)
def test_work_orders_give_the_life_and_the_jobs(paper, wear, periods, pm_age):
    fitted = fit_orders(plant.work_orders(wear, periods, pm_age=pm_age))
    found = fitted.line.upstream
    assert plant.mean_life(found.wear_loaded) == pytest.approx(life(fitted).value, rel=1e-5)
    assert life(fitted).value == pytest.approx(plant.mean_life(wear), rel=0.15)
    assert found.corrective.success == pytest.approx(plant.CORRECTIVE, rel=0.15)
    assert found.preventive.success == pytest.approx(0.8 if pm_age > 1e9 else 0.6, rel=0.15)
    idle, in_base = (plant.mean_life(each.wear_idle) for each in (found, paper.upstream))
    slowed = life(fitted).value / paper.upstream.life if life(fitted).value > in_base else 1
    assert (idle, fitted.warnings) == (pytest.approx(in_base * slowed, rel=1e-4), ())
    assert "Work orders cannot tell" in " ".join(fitted.notes)


def test_work_orders_by_hand():
    # With one working condition, the life is the running time over the failures.
    one = {"wear_loaded": [[0.5, 0.5], [0, 1]], "wear_idle": np.eye(2), "operating_cost": [1]}
    rows = [
        [100, 102, "up", "A", "CM"],
        [112, 113, "up", "A", "PM"],  # Cut off after 10.
        [133, 135, "up", "A", "CM"],  # Failed after 20.
        [134, 137, "up", "A", "CM"],
        [140, "", "up", "A", ""],
        [150, 153, "up", "B", "CM"],
        [160, 163, "up", "B", "CM"],  # Failed after 7, when A has run for 26.
    ]
    plant.write(rows, header=plant.JOB_HEADER)
    base = load_line("paper", {"upstream": one})
    fitted = fit("log.csv", base, LogFormat(events=True), min_count=2, graded=True)
    assert life(fitted).value == pytest.approx((10 + 20 + 7 + 26) / 2, rel=1e-5)
    assert fitted.summary["upstream"].mean_repair_time.value == (2 + 4 + 3 + 3) / 4
    assert fitted.rows_left_out == {"is no job": [6], "is part of the job before it": [5]}
    curves = fitted.survival["upstream"]
    assert curves.observed[[6, 7, 19, 20, 26]] == pytest.approx([1, 3 / 4, 3 / 4, 3 / 8, 3 / 8])


def test_other_forms_of_work_orders(run):
    clean = fit_orders(ORDERS).line
    assert fit_orders([[start, end - 1, *rest] for start, end, *rest in ORDERS]).line == clean

    def shift(number):  # Two a day, from Monday to Friday.
        weeks, rest = divmod(number, 10)
        return datetime(2025, 1, 6, 6) + timedelta(7 * weeks + rest // 2, hours=8 * (rest % 2))

    words = {"preventive": "Service", "corrective": "Breakdown"}
    rows = [[shift(start), shift(end), asset, words[job]] for start, end, _, asset, job in ORDERS]
    plant.write(rows[::-1], header=["Opened", "Closed", "Asset", "Type"])
    command = (
        "fit log.csv --events --assume-load 1 --graded --subsystem upstream --period-length 8h "
        "--out a.toml --force "
        "--column period=Opened,end=Closed,machine=Asset,maintenance=Type "
        "--work service=preventive"
    )
    assert "--working-hours" in run(command, code=2).err
    assert "Warning" not in run(command, "--working-hours", "Mon-Fri 06:00-22:00").out
    assert load_line("a.toml") == clean


def test_work_orders_with_no_end_keep_the_bases_jobs(paper):
    header = [name for name in plant.JOB_HEADER if name != "end"]
    fitted = fit_orders([[start, *rest] for start, _, *rest in ORDERS], header)
    assert life(fitted).value == pytest.approx(50, rel=0.15)
    assert fitted.line.upstream.corrective == paper.upstream.corrective
    assert "have no end" in fitted.warnings[0]


def test_work_orders_that_cannot_carry_a_fit(paper):
    few = fit_orders(ORDERS[:3])
    assert (few.line, life(few).low, life(few).caveat) == (paper, None, "has the base's wear")
    early = fit_orders(plant.work_orders(plant.in_a_row(100), 3000, pm_age=50))
    assert "would outlast the longest life" in early.warnings[0]
    retired = fit_orders([*ORDERS, [5, 6, "upstream", "sold", "corrective"]])
    assert life(retired) == life(fit_orders(ORDERS))
    assert "out of service" in retired.warnings[0]
    with pytest.raises(InputError, match="log.csv, row 2: the job ends before it starts"):
        fit_orders([[5, 4, "upstream", "A", "PM"]])
    with pytest.raises(InputError, match="no column 'condition'.*--events"):
        fit("log.csv")


@pytest.mark.parametrize("kind", ["true grades", "misgraded", "work orders"])
def test_the_margins_of_the_means_cover_the_truth(kind):
    # benchmarks/fit_margins.py measures this closely. Here a margin half as wide would fail.
    wear = plant.in_a_row(12)
    covered = []
    widths = []
    for seed in range({"true grades": 120, "misgraded": 40, "work orders": 20}[kind]):
        if kind == "work orders":
            fitted = fit_orders(plant.work_orders(wear, 200, seed, pm_age=15))
        else:
            fitted = fit(
                plant.write(plant.graded(wear, 200, seed, 4, 0.08 * (kind == "misgraded")))
            )
        repair = fitted.summary["upstream"].mean_repair_time
        covered += [covers(life(fitted), 12), covers(repair, 1 / plant.CORRECTIVE)]
        widths.append(life(fitted).high / life(fitted).low)
    assert np.mean(covered) >= 0.9
    assert np.median(widths) < 1.45


@pytest.mark.parametrize("kind", ["misgraded", "work orders"])
def test_the_bootstrap_resamples_each_kind(kind):
    def spread(periods):
        wear = plant.in_a_row(12)
        if kind == "work orders":
            fitted = fit_orders(plant.work_orders(wear, periods))
        else:
            fitted = fit(plant.write(plant.graded(wear, periods, misgrading=0.05)))
        found = fitted.bootstrap(8, runner=Runner(jobs=1))
        assert found.gain_low < found.gain < found.gain_high
        return found.gain_high - found.gain_low

    assert spread(2400) < spread(150) / 2


def test_the_means_come_first_and_in_hours(run):
    rows = plant.graded(plant.in_a_row(20), 200)
    plant.write([[datetime(2025, 1, 6) + timedelta(hours=8 * row[0]), *row[1:]] for row in rows])
    result = run("fit log.csv --period-length 8h --json").json
    assert list(result)[:2] == ["format_version", "summary"]
    mean = result["summary"]["upstream"]["mean_life"]
    assert mean["value"] == pytest.approx(
        plant.mean_life(result["line"]["upstream"]["wear_loaded"]), rel=1e-4
    )
    assert mean["hours"] == {key: 8 * mean[key] for key in ("value", "low", "high")}
    lines = run("fit log.csv --period-length 8h").out.splitlines()
    expected = "mean life {value:.0f} hours (95%: {low:.0f} to {high:.0f})".format(**mean["hours"])
    assert " ".join(lines[1].split()).startswith(expected)
    assert "mean repair time" in lines[2]


def test_a_life_that_the_log_cannot_give_has_no_margin(run):
    partly = life(fit(plant.write(plant.graded(plant.in_a_row(20), 300, pm_grade="4"))))
    assert (partly.low, partly.caveat) == (None, "has the base's wear in condition 4")
    plant.write([[period, "upstream", "A", 1, "", 1] for period in range(50)])
    assert "not known" in run("fit log.csv --plot a.svg").out
    assert run("fit log.csv --json").json["summary"]["upstream"]["mean_life"]["value"] is None


def test_pm_on_worn_machines_is_no_disagreement():
    fitted = fit(plant.write(plant.inspections(10_000)))
    curves = fitted.survival["upstream"]
    assert np.abs(curves.observed - curves.fitted)[:15].max() < 0.04
    assert np.abs(curves.observed - curves.unattended).max() > 0.3
    assert fitted.warnings == ()


def test_lives_that_no_chain_of_four_conditions_fits(run):
    fitted = fit_orders(plant.work_orders(lambda rng: rng.randint(90, 110), 3000))
    ax = plots.survival_curves(fitted, new_axes())
    curves = fitted.survival["upstream"]
    observed, model, bar = (line.get_ydata() for line in ax.lines)
    assert (list(observed), list(model)) == (list(curves.observed), list(curves.fitted))
    assert bar[0] - bar[1] > 0.3
    result = run("fit log.csv --events --assume-load 1 --graded --json --plot a.png")
    assert result.json["warnings"][0] in result.err
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_the_picture_destroys_nothing(run):
    log = plant.write(ORDERS, "log.svg", plant.JOB_HEADER)
    assert "also reads it" in run("fit log.svg --events --plot log.svg", code=2).err
    assert "ends in .png" in run("fit log.svg --events --plot a.txt", code=2).err
    assert Path(log).read_text().startswith("period")

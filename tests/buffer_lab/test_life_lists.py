"""A list of lives gives its Weibull life, however it is headed and saved."""

import csv
import math
import runpy
from dataclasses import astuple
from pathlib import Path

import numpy as np
import openpyxl
import plant
import pytest
from plant import fit_at_full_load as fit
from scipy import optimize, stats

from buffer_env import InputError, load_line
from buffer_lab import LogFormat, plots
from buffer_lab.fitting.groups import LifeData
from buffer_lab.fitting.weibull import fit_weibull
from buffer_lab.plots.figures import new_axes

RECORDS = Path(__file__).parent / "records"
EXAMPLES = Path(__file__).parents[2] / "examples"
HEADER, *TEXTS = csv.reader((RECORDS / "life-list.csv").read_text().splitlines())
ROWS = [[int(cell) for cell in row] for row in TEXTS]


def fit_list(rows, header=HEADER, base="paper", **form):
    log = plant.write(rows, header=header)
    return fit(
        log, base, LogFormat(lives=True, subsystem=form.pop("subsystem", "upstream"), **form)
    )


def figures(fitted):
    [summary] = fitted.summary.values()
    return summary.shape.value, summary.scale.value, summary.mean_life.value


@pytest.fixture(scope="module")
def clean():
    form = LogFormat(lives=True, subsystem="upstream")
    return pytest.approx(figures(fit(RECORDS / "life-list.csv", log_format=form)), rel=1e-6)


def simulated(rng, draw, units):
    """Ages, failures and entries of units that were there when records began, or came later."""
    life = draw(units)
    entry = np.where(rng.random(units) < 0.4, rng.uniform(0, 100, units), 0)
    until = entry + rng.uniform(0, 200, units)
    seen = life > entry
    return np.minimum(life, until)[seen], (life <= until)[seen], entry[seen]


def test_the_reference_list(run):
    command = "fit --subsystem upstream --assume-load 1 --json --out a.toml --plot a.svg --lives"
    result = run(command, str(RECORDS / "life-list.csv")).json
    summary = result["summary"]["upstream"]
    for key, expected in ("shape", 3.04), ("scale", 394.5), ("mean_life", 352.5):
        assert summary[key]["value"] == pytest.approx(expected, abs=0.05 if expected > 9 else 0.005)
        assert summary[key]["low"] < expected < summary[key]["high"]
    assert result["warnings"] == []
    group = load_line("a.toml").upstream
    assert group.inspection == "never"
    assert (group.wear.shape, group.wear.scale / group.period) == pytest.approx((3.04, 394.5), 2e-3)
    assert "show no condition" in Path("a.toml").read_text()
    assert "shape 3.04" in Path("a.svg").read_text()
    without_entry = fit_list([row[:2] for row in ROWS], HEADER[:2])
    assert figures(without_entry)[2] == pytest.approx(375.7, abs=0.05)


def test_the_intervals_are_those_of_the_profile_likelihood():
    age, failed, entry = np.transpose(ROWS)

    def log_likelihood(shape, scale):
        life = stats.weibull_min(shape, scale=scale)
        return (np.where(failed, life.logpdf(age), life.logsf(age)) - life.logsf(entry)).sum()

    def most(function, bounds):
        return -optimize.minimize_scalar(lambda x: -function(x), bounds=bounds).fun

    summary = fit_list(ROWS).summary["upstream"]
    best = log_likelihood(summary.shape.value, summary.scale.value)
    profiles = {
        "shape": lambda at: most(lambda scale: log_likelihood(at, scale), (200, 800)),
        "scale": lambda at: most(lambda shape: log_likelihood(shape, at), (1, 6)),
        "mean_life": lambda at: most(
            lambda s: log_likelihood(s, at / math.gamma(1 + 1 / s)), (1, 6)
        ),
    }
    for key, profile in profiles.items():
        interval = getattr(summary, key)
        drops = [best - profile(at) for at in (interval.low, interval.value, interval.high)]
        assert drops == pytest.approx([1.9207, 0, 1.9207], abs=0.005)


def test_the_intervals_cover_the_truth():
    rng = np.random.default_rng(0)
    covered = []
    for shape in [0.7, 1.5, 4] * 100:
        age, failed, entry = simulated(rng, lambda n, s=shape: 100 * rng.weibull(s, n), 80)
        found = fit_weibull(LifeData.of(age, failed, entry))
        truths = shape, 100, 100 * math.gamma(1 + 1 / shape)
        covered.append(
            [a.low < truth < a.high for a, truth in zip(found[1:4], truths, strict=True)]
        )
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.03)


@pytest.mark.parametrize(
    ("heading", "failed", "suspended"),
    [
        ("Failed", "Yes", "No"),
        ("FAILED?", "TRUE", "FALSE"),
        ("failed", "T", "F"),
        ("failed", "x", ""),
        ("event", "1.0", "0.0"),
        ("Status", "F", "S"),
        ("status", "Failure", "Right Censored"),
        ("State", "failed", "running"),
        ("censored", "0", "1"),
        ("Censored", "F", "T"),
        ("censored", "F", "C"),
        ("censored", "", "yes"),
        ("Suspended (1/0)", "no", "yes"),
    ],
)
def test_the_spellings_of_a_failure(clean, heading, failed, suspended):
    rows = [[age, failed if event else suspended, entry] for age, event, entry in ROWS]
    assert figures(fit_list(rows, ["Life", heading, "Age at entry"])) == clean


def test_an_untidy_list(clean):
    header = ["Unit", " AGE ", "Event", "Entry", "Note", "n"]
    rows = [
        [f"P{i}", f"{age},0", event, entry or "", "a; b", i + 1]
        for i, (age, event, entry) in enumerate(ROWS)
    ]
    rows = [[], header, *rows[:9], [""] * 6, header, *rows[9:], ["Total", 9999, 1, "", "", ""]]
    log = plant.write(rows, header=["Pumps, 2025"], encoding="utf-16", delimiter=";")
    fitted = fit(log, log_format=LogFormat(lives=True, subsystem="upstream"))
    assert (figures(fitted), fitted.warnings) == (clean, ())
    assert list(fitted.rows_left_out) == ["repeats the header", "is a total"]


def test_a_count_stands_for_rows():
    counted = [[*row, i % 3] for i, row in enumerate(ROWS)]
    repeated = fit_list([row[:3] for row in counted for _ in range(row[3])])
    fitted = fit_list(counted, [*HEADER, "Count"])
    for key in "shape", "scale", "mean_life":
        one, other = (
            astuple(getattr(each.summary["upstream"], key))[:3] for each in (fitted, repeated)
        )
        assert one == pytest.approx(other, rel=1e-6)
    assert fitted.survival["upstream"].observed == pytest.approx(
        repeated.survival["upstream"].observed
    )


@pytest.mark.parametrize(
    ("heading", "spelt", "form"),
    [
        ("age", lambda periods: periods, {"time_unit": "period"}),
        ("km to failure", lambda periods: 60 * periods, {"use_per_period": 60}),
        ("Age (h)", lambda periods: 8 * periods, {}),
        ("life_days", lambda periods: periods / 3, {}),
        ("Running hours", lambda periods: f"{8 * periods:,}.0", {}),
        ("age", lambda periods: 8 * periods, {"time_unit": "h"}),
        ("age", lambda periods: f"{periods // 3} d" if periods % 3 == 0 else f"{8 * periods}h", {}),
        ("age", lambda periods: f"{8 * periods}:00", {}),
        ("age (periods)", lambda periods: f"{periods:.3f}", {}),
    ],
)
def test_ages_in_a_unit(clean, heading, spelt, form):
    rows = [[spelt(age), event, spelt(entry)] for age, event, entry in ROWS]
    fitted = fit_list(rows, [heading, *HEADER[1:]], period_length="8h", **form)
    assert (figures(fitted), fitted.period_hours) == (clean, 8)
    assert fitted.line.upstream.wear.scale.total_seconds() == pytest.approx(394.5 * 8 * 3600, 1e-3)


def test_durations_in_a_workbook(clean):
    book = openpyxl.Workbook()
    book.active.append(HEADER)
    for number, (age, event, entry) in enumerate(ROWS, start=2):
        book.active.append([age / 24, bool(event), entry / 24])
        for column in "AC":
            book.active[f"{column}{number}"].number_format = "[h]:mm"
    book.save("lives.xlsx")
    assert figures(fit("lives.xlsx", "pump", LogFormat(lives=True))) == clean


def test_groups_and_several_files(clean):
    rows = [[*row, "Up"] for row in ROWS] + [[2 * age, e, 2 * entry, "B"] for age, e, entry in ROWS]
    summary = fit_list(rows, [*HEADER, "Group"], subsystem=None, sides={"B": "downstream"}).summary
    assert summary["downstream"].scale.value == pytest.approx(2 * summary["upstream"].scale.value)
    failures = plant.write([[age, entry] for age, e, entry in ROWS if e], "a.csv", ["age", "entry"])
    others = [[age, "yes", entry] for age, event, entry in ROWS if not event]
    files = [failures, plant.write(others, "b.csv", ["time", "censored", "entry"])]
    assert figures(fit(files, "pump", LogFormat(lives=True))) == clean


@pytest.mark.parametrize("header", [["Pump lives"], ["TTF"], []])
def test_one_column_is_a_list_of_failures(header):
    ages = [age for age, event, _ in ROWS if event]
    shape, _, scale = stats.weibull_min.fit(ages, floc=0)
    fitted = fit_list([[age] for age in ages], header)
    assert figures(fitted)[:2] == pytest.approx((shape, scale), rel=1e-5)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([-5, 1, 0], "row 302: an age is negative"),
        ([50, 1, 60], "row 302: the entry is past the age"),
        ([50, 2, 0], "row 302: the status '2' is not known.*--status"),
        ([50, "", 0], "row 302: the status '' is not known"),
        (["2025-01-06", 1, 0], "row 302: the age '2025-01-06' is not a number.*--events"),
        (["inf", 1, 0], "row 302: the age 'inf'"),
        (["#REF!", 1, 0], "#REF! in A302"),
        (["1.200", 1, 0], "could be 1.2 or 1200.*--decimal-mark"),
    ],
)
def test_a_bad_row_is_named(row, message):
    with pytest.raises(InputError, match=message):
        fit_list([*ROWS, row])


def test_what_the_headings_leave_open(clean):
    with pytest.raises(InputError, match="both 'time' and 'life' could be the age"):
        fit_list([[*row, 1] for row in ROWS], [*HEADER, "life"])
    with pytest.raises(InputError, match="no column 'age'.*--column age=NAME"):
        fit_list(ROWS, ["x", "y", "z"])
    with pytest.raises(InputError, match="columns y.*--column status=NAME.*--column status=none"):
        fit_list(ROWS, ["time", "y", "entry"])
    assert figures(fit_list(ROWS, ["time", "y", "entry"], columns={"status": "y"})) == clean
    unused = {"status": "none", "machine": "none"}
    all_failed = fit_list(ROWS, ["time", "y", "entry"], columns=unused)
    assert all_failed.summary["upstream"].failures == len(ROWS)
    with pytest.raises(InputError, match="--column entry=NAME"):
        fit_list(ROWS, ["time", "event", "Meter on entry"])
    with pytest.raises(InputError, match="'time' names no unit.*--time-unit h"):
        fit_list(ROWS, period_length="8h")
    as_in_r = [[age, event + 1, entry] for age, event, entry in ROWS]
    form = {"columns": {"age": "x", "event": "y"}, "statuses": {1: "suspended", 2: "failed"}}
    assert figures(fit_list(as_in_r, ["x", "y", "entry"], **form)) == clean
    assert "no age is given" in fit_list([*ROWS, ["", 0, 0]], accept=["blanks"]).warnings[0]
    at_once = fit_list([*ROWS, [0, 1, 0]])
    assert (figures(at_once), at_once.rows_left_out) == (clean, {"failed at age 0": [302]})
    assert "age 0" in at_once.warnings[0]


@pytest.mark.parametrize(
    ("rows", "why"),
    [
        ([[age, 0, 0] for age in range(1, 50)], "show no failure"),
        ([[10, 1, 0], [30, 1, 0], [90, 0, 0]], "it takes 5 failures"),
        ([[100, 1, 0]] * 20, "do not tell the shape"),
    ],
)
def test_too_few_failures_give_no_figure(run, rows, why):
    plant.write(rows, header=HEADER)
    result = run("fit --lives log.csv --base pump --json --plot a.png").json
    assert why in result["warnings"][0]
    assert [result["summary"]["pump"][k]["value"] for k in ("shape", "scale", "mean_life")] == [
        None
    ] * 3
    assert "not known" in run("fit --lives log.csv --base pump").out
    assert why in run("fit --lives log.csv --base pump --out a.toml", code=2).err
    assert not Path("a.toml").exists()


def test_shapes_at_which_advice_is_in_doubt():
    def fit_shape(shape, units):
        ages = 500 * (-np.log1p(-(np.arange(units) + 0.5) / units)) ** (1 / shape)
        return fit_list([[age] for age in ages], ["age"], "pump", subsystem=None, accept=["shape"])

    steep = fit_shape(20, 100)
    wear = steep.line.groups["pump"].wear
    assert (wear.shape, figures(steep)[0]) == (8, pytest.approx(20, rel=0.02))
    assert wear.mean_life / steep.line.period == pytest.approx(figures(steep)[2], rel=1e-4)
    assert "with the same mean life" in str(steep.warnings)
    assert "may be 1 or less" in str(fit_shape(1.2, 10).notes)
    assert "PM cannot pay" in str(fit_shape(0.7, 100).notes)


def test_a_poor_fit_is_said_and_shown():
    rng = np.random.default_rng(0)

    def fit_drawn(draw):
        age, failed, entry = simulated(rng, draw, 400)
        return fit_list(zip(age, failed * 1, entry, strict=True), base="pump", subsystem=None)

    good = [fit_drawn(lambda n: 100 * rng.weibull(2, n)) for _ in range(10)]
    assert [fitted.warnings for fitted in good] == [()] * 10
    mixed = fit_drawn(lambda n: rng.choice([20, 120], n) * rng.weibull(4, n))
    assert "a Weibull life fits pump poorly" in mixed.warnings[0]
    ax = plots.probability_plot(mixed, new_axes())
    assert ax.get_title().endswith("a poor fit")
    ages, heights = ax.lines[1].get_data()
    assert np.polyfit(np.log(ages), heights, 1)[0] == pytest.approx(figures(mixed)[0])


def test_kaplan_meier_with_late_entries():
    # 30 units are watched from new up to 100, and 30 from 200 on. Nobody is seen in between.
    young = [[100, 0, 0]] * 27 + [[50, 1, 0]] * 3
    old = [[300, 0, 200]] * 15 + [[250, 1, 200]] * 15
    curves = fit_list(young + old, rounded="no").survival["upstream"]
    observed, fitted = (
        np.interp([75, 200, 275], curves.ages, c) for c in (curves.observed, curves.fitted)
    )
    assert (observed[0], observed[2] / observed[1]) == pytest.approx((0.9, 0.5), abs=0.01)
    at_100 = np.interp(100, curves.ages, curves.fitted)
    assert (observed[1] / 0.9, curves.borrowed) == (pytest.approx(fitted[1] / at_100, 0.01), True)


def test_grades_from_lives_count_late_entries():
    rng = np.random.default_rng(0)
    age, failed, entry = simulated(rng, lambda n: rng.geometric(0.05, (4, n)).sum(axis=0), 3000)
    log = plant.write(zip(age, failed * 1, entry, strict=True), header=HEADER)
    fitted = fit(log, log_format=LogFormat(lives=True, subsystem="upstream"), graded=True)
    assert plant.mean_life(fitted.line.upstream.wear_loaded) == pytest.approx(80, rel=0.03)
    assert fitted.warnings == ()


def test_the_bootstrap_resamples_the_life(run):
    plant.write(ROWS, header=HEADER)
    result = run("fit --lives log.csv --base pump --bootstrap 200 --json").json
    assert result["bootstrap"]["gain"] is None
    for key, resampled in result["bootstrap"]["lives"]["pump"].items():
        for end in "low", "high":
            assert resampled[end] == pytest.approx(result["summary"]["pump"][key][end], rel=0.08)
    assert "from 20 resamples" in run("fit --lives log.csv --base pump --bootstrap 20").out


def test_the_example_is_what_its_script_writes():
    runpy.run_path(str(EXAMPLES / "make_life_list.py"))
    assert Path("pump-lives.csv").read_text() == (EXAMPLES / "pump-lives.csv").read_text()


@pytest.mark.parametrize("factor", [1e-3, 1e9])
def test_a_life_that_no_line_can_hold_is_given_but_not_written(clean, factor):
    fitted = fit_list(
        [[f"{age * factor:.4f}", e, f"{entry * factor:.4f}"] for age, e, entry in ROWS]
    )
    assert tuple(np.divide(figures(fitted), [1, factor, factor])) == clean
    with pytest.raises(InputError, match="a.toml was not written.*--time-unit"):
        fitted.save("a.toml")


def test_intervals_entries_and_counts_have_one_likelihood():
    age, failed, entry = np.transpose(ROWS)
    kind = np.arange(len(age)) % 3
    lower = np.where(failed & (kind > 0), np.maximum(age - 90 * kind**2, entry), age)
    upper = np.where(failed, age + 20 * kind, np.inf)
    count = 1 + np.arange(len(age)) % 2

    def log_likelihood(shape, scale):
        life = stats.weibull_min(shape, scale=scale)
        chances = np.where(lower == upper, life.pdf(age), life.sf(lower) - life.sf(upper))
        return count @ (np.log(chances) - life.logsf(entry))

    best = optimize.minimize(lambda x: -log_likelihood(*x), (3, 400), method="Nelder-Mead")
    rows = np.transpose([lower, upper, entry, count])
    fitted = fit_list(rows, ["lower", "upper", "entry", "count"])
    assert figures(fitted)[:2] == pytest.approx(best.x, rel=1e-4)
    for end in astuple(fitted.summary["upstream"].scale)[1:3]:
        profile = optimize.minimize_scalar(lambda k, s=end: -log_likelihood(k, s), bounds=(1, 6))
        assert profile.fun - best.fun == pytest.approx(1.9207, abs=0.01)


def test_the_curve_of_inspected_units_is_their_share():
    rows = [[100, 40, 4], [200, 40, 10], [300, 40, 30]]
    curves = fit_list(rows, ["age", "inspected", "failed"]).survival["upstream"]
    shares = np.interp([100, 200, 300], curves.ages, curves.observed)
    assert shares == pytest.approx([0.9, 0.75, 0.25], abs=0.01)

"""A fit's doubt is kept in its line, and reaches the advice as ranges."""

import math
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import plant
import pytest
from scipy import integrate, optimize

from agents import plan
from buffer_env import InputError, load_line, load_policy
from buffer_lab import LogFormat, Runner, fit
from buffer_lab.studies.ranges import ranges

BASE = Path(__file__).parent / "records" / "field" / "base.toml"
HERE = Runner(jobs=1)


def fit_lives(lives, shape=2.5, base=BASE, **form):
    ages = 1000 * (-np.log1p(-(np.arange(lives) + 0.5) / lives)) ** (1 / shape)
    log = plant.write(ages[:, None], header=["age (h)"])
    return fit(log, base, LogFormat(lives=True, **form))


def ranges_of(line):
    return ranges(line, plan(line), HERE)


def cost(age, shape, scale):
    """An hour, with PM at this age: the renewal formula, for the jobs of BASE."""
    running = integrate.quad(lambda t: math.exp(-((t / scale) ** shape)), 0, age)[0]
    return (5000 - 4000 * math.exp(-((age / scale) ** shape))) / (running + 1)


def test_the_ranges_are_those_of_the_renewal_formula_over_the_draws():
    line = fit_lives(12).line
    advice = plan(line)
    lives = list(zip(*(line.groups["pump"].draws[key] for key in ("shape", "scale")), strict=True))
    best = [optimize.minimize_scalar(cost, bounds=(100, 3000), args=life) for life in lives]
    costs = np.array([cost(advice.rule.timers[0, 0], *life) for life in lives])
    found = ranges(line, advice, HERE)
    for ends, values in (
        (found.gain, -costs),
        (found.pm_age["pump"], [each.x for each in best]),
        (found.loss, costs - [each.fun for each in best]),
    ):
        assert ends == pytest.approx(
            np.percentile(values, [5, 95], method="hazen"), rel=0.01, abs=0.002
        )


def test_more_lives_leave_less_doubt():
    few, many = (ranges_of(fit_lives(lives).line) for lives in (7, 700))
    assert np.ptp(many.gain) < np.ptp(few.gain) / 8
    assert many.loss[1] < few.loss[1] / 30
    assert few.pm_age["pump"][0] < many.pm_age["pump"][0] < 495 < many.pm_age["pump"][1]


def test_solve_gives_ranges_that_may_reach_never(run):
    fit_lives(7, shape=1.3).save("a.toml")
    assert tomllib.loads(Path("a.toml").read_text())["format_version"] == 4
    result = run("solve a.toml --json --out a.npz").json
    low, high = result["ranges"]["gain"]
    assert low < result["gain"] < high
    assert result["ranges"]["pm_age"]["pump"][1] is None
    assert load_policy("a.npz").line == load_line("a.toml")
    assert run("solve a.toml").out.split()[-1] == "never"
    assert "ranges" not in run("solve a.toml --json --certain").json
    assert "ranges" not in run("solve pump --json").json


def test_a_number_that_is_changed_counts_as_certain(run):
    fit_lives(7).save("a.toml")
    whole = run("solve a.toml --json --set pump.preventive.job_cost=900")
    assert "dropped" not in whole.err
    part = run("solve a.toml --json --set pump.wear.shape=3")
    assert (
        "doubt is dropped, as the number is no longer the fitted one, for pump's shape." in part.err
    )
    assert np.ptp(part.json["ranges"]["gain"]) < np.ptp(whole.json["ranges"]["gain"])
    none = run("solve a.toml --json --set pump.wear.shape=3 --set pump.wear.scale=900h")
    assert "ranges" not in none.json
    text = Path("a.toml").read_text()
    Path("a.toml").write_text(text.replace('scale = "', 'scale = "1'))
    assert "pump's scale" in run("solve a.toml").err


@pytest.mark.parametrize(
    "doubt", [{"shape": [2, 3], "scale": [9, 8, 7]}, {"wear_loaded": [[[1]], [[0.5]]]}, {"x": 1}]
)
def test_a_damaged_doubt_is_refused(doubt):
    with pytest.raises(InputError, match="doubt"):
        load_line("pump", {"pump.doubt": doubt})


def test_the_bootstrap_has_the_lines_draws():
    fitted = fit_lives(20)
    shape = fitted.bootstrap(40).lives["pump"]["shape"]
    kept = np.percentile(fitted.line.groups["pump"].draws["shape"], [2.5, 97.5])
    assert (shape.low, shape.high) == pytest.approx(kept, rel=1e-4)


def test_grades_have_ranges_too():
    fitted = fit(plant.write(plant.inspections(600)), load_line("paper", {"buffer.capacity": 2}))
    fitted.save("a.toml")
    line = load_line("a.toml")
    found = ranges_of(line)
    assert found.gain[0] < plan(line).gain < found.gain[1]
    assert 0 <= found.loss[0] < found.loss[1] < np.ptp(found.gain)
    assert (list(found.pm_from), found.pm_age) == (["upstream"], {})


def test_simulated_ranges_agree_with_the_formula():
    keys = load_line(fit_lives(12).line, {"pump.machines": 2}).to_dict()
    doubt = keys["stages"][0]["doubt"]
    doubt |= {key: doubt[key][:3] for key in ("shape", "scale")}
    apart = ranges_of(load_line(keys))
    line = load_line(keys)
    joined = ranges(line, replace(plan(line), method="plan"), HERE)
    assert joined.gain == pytest.approx(apart.gain, rel=0.06)
    assert joined.pm_age["pump"] == pytest.approx(apart.pm_age["pump"], rel=0.25)


def test_the_report_has_the_ranges_and_the_curve(run):
    fit_lives(7).save("a.toml")
    run("report a.toml --out a.html --jobs 1")
    page = Path("a.html").read_text()
    assert "best age of PM" in page
    assert "fitted, and by the records" in page
